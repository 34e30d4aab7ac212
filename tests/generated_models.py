"""Random expressions over the operations that trace, and what plain Python says of their values and derivatives."""

import math
import re

import numpy as np
import scipy.linalg
import scipy.special

import probe_estimation as pe

_UNARY = """
    sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh exp exp2 expm1 log log2 log10 log1p sqrt
    cbrt square abs sign floor ceil rint trunc sinc deg2rad nan_to_num
"""
_BINARY = "hypot arctan2 maximum minimum fmax fmin fmod copysign logaddexp heaviside power"
_MATH = "sin atan tanh exp log sqrt asin erf erfc fabs"

ARITHMETIC = ["({0} + {1})", "({0} - {1})", "({0} * {1})", "({0} / {1})", "(-{0})"]
# Each takes numbers one by one, and so must be right at every awkward number, infinite and NaN too.
ELEMENTWISE = [
    *ARITHMETIC,
    *(f"np.{name}({{0}})" for name in _UNARY.split()),
    *(f"np.{name}({{0}}, {{1}})" for name in _BINARY.split()),
    *(f"np.power({{0}}, {exponent})" for exponent in (0.0, 2.0, 3.0, -2.0, 1.5, -0.5, 17.0)),
    *(f"np.where({{0}} {test} {{1}}, {{0}}, 2.5)[()]" for test in ("<", ">=", "==", "!=")),
    *(f"scipy.special.{name}({{0}})" for name in ("erf", "erfc", "expit", "ndtr")),
    "({0} % {1})",
    "({0} // {1})",
    "np.round({0}, 1)",
    "np.clip({0}, -1, 1)",
    "np.clip({0}, {1}, 2)",
    "np.interp({0}, [-1, 0, 0.5, 3], [2, 1, 4, -1])",
    "(1.0 * (np.greater({0}, 0) & ~np.greater({1}, 0)))",
    "(1.0 * np.isclose({0}, {1}))",
    *(f"np.{name}([{{0}}, {{1}}, 0.5])" for name in ("median", "nanmean", "nanmax")),
    "np.sort([{0}, {1}, 0.5])[1]",
    "(1.0 * np.argsort([{0}, {1}, 0.5], stable=True)[0])",
    "(1.0 * np.argmin([{0}, {1}, 0.5]))",
    "(1.0 * np.searchsorted([-1, 0, 2], {0}) + 4 * np.digitize({0}, [0, 1]))",
    "max({0}, {1})",
    "min({0}, {1}, 1.0)",
]
OPERATIONS = [
    *ELEMENTWISE,
    *(f"math.{name}({{0}})" for name in _MATH.split()),
    "math.hypot({0}, {1})",
    "math.atan2({0}, {1})",
    "(0.5 * math.floor({0}))",
    "float({0})",
    "({0} if {1} > 0 else {2})",
    "({0} if {1} > 0 and not {2} < 1 else 0.5)",
    "({0} or {1})",
    "(1.0 * (({0} > 0) + ({1} > 0)))",
    "(1.0 * (({0} > 0) * ({1} > 0) + ({2} > 0)))",
    "(1.0 * sum([{0} > 0, {1} > 0]))",
    "(1.0 * np.sum([{0} > 0, {1} > 0]))",
    "LEVELS[int(abs({0})) % 3]",
    "SPLINE({0})",
    "SURFACE({0}, {1})",
    "np.select([{0} < 0, {1} < 1], [{1}, {2}], 3.0)[()]",
    "np.polyval([{0}, 2, {1}], {2})",
    *(f"np.{name}(np.array([{{0}}, {{1}}, {{2}}]))" for name in ("sum", "prod", "mean", "max", "std", "linalg.norm")),
    "np.cross([{0}, {1}, 1], [2, {2}, 0])[2]",
    "(np.array([{0}, {1}]) @ [{2}, 0.0])",
    "np.linalg.solve([[{0}, 1], [{1}, 3]], [1, {2}])[0]",
    "np.linalg.det([[{0}, 1], [{1}, {2}]])",
    "np.linalg.cholesky([[2, {0}], [{0}, 3]])[1, 1]",
    "masked({0}, {1})",
]
# These are defined everywhere, and take complex numbers too.
SMOOTH = ["({0} + {1})", "({0} - {1})", "np.sin({0})", "np.cos({0})", "({0} * np.tanh({1}))", "np.exp(-{0} ** 2)"]
SMOOTH += ["({0} / (2 + {1} ** 2))", "np.sqrt(1 + {0} ** 2)", "({0} * np.sin({1}))"]
CONSTANTS = ["0.0", "1.0", "-1.0", "2.0", "0.5", "-0.3", "np.pi"]
AWKWARD = [0.0, 1.0, -1.0, 0.5, -0.5, 2.0, 2.5, -3.0, 1e-9, -1e-9, 1000.0, -1000.0, math.pi, math.pi / 2, 0.1]
EXTREME = [*AWKWARD, 1e-300, 1e300, -1e300, 1e15, np.inf, -np.inf, np.nan]


def masked(a, b):
    y = np.zeros(2)
    y[0], y[1] = a, b
    y[y < 0.25] *= 3
    return y[0] - y[1]


NAMES = {"np": np, "math": math, "scipy": scipy, "masked": masked, "LEVELS": np.array([0.5, -2.0, 3.0])}
NAMES["SPLINE"] = pe.Table([-2, -1, 0.5, 1, 3], [1, 0, 2, -1, 1], method="cubic")
NAMES["SURFACE"] = pe.Table(([-1, 0, 1], [0, 2]), [[0, 1], [3, -1], [2, 2]], beyond="hold")


def expression(random, depth=3, operations=OPERATIONS):
    """Return the text of a function of x[0], x[1] and x[2]. Each term stands in r(...), which is where it rounds."""
    if depth == 0 or random.random() > 0.55 + depth / 6:
        return f"r(x[{random.randrange(3)}])" if random.random() < 0.8 else f"r({random.choice(CONSTANTS)})"
    form = random.choice(ARITHMETIC if operations is OPERATIONS and random.random() < 0.3 else operations)
    operands = [expression(random, depth - 1, operations) if f"{{{k}}}" in form else "" for k in range(3)]
    return f"r({form.format(*operands)})"


def function_of(text, rounding=None):
    if rounding is None:
        text = re.sub(r"\br\(", "(", text)
    return eval(f"lambda x: {text}", NAMES | {"r": rounding})


@np.errstate(all="ignore")
def value_at(function, x):
    """Return None where Python gives no real number, since it raises."""
    try:
        return float(function(np.array(x, float)))
    except (ArithmeticError, ValueError):
        return None


def terms_of(text, x):
    terms = []
    value_at(function_of(text, lambda term: terms.append(term) or term), x)
    return np.array(terms, float)


def passes_through_infinity(text, x):
    """Tell whether a term is infinite, as in erf(x / 0). The slope is then NaN, which marks the run."""
    return np.isinf(terms_of(text, x)).any()


def is_right(found, text, x):
    """Tell whether a value is Python's, or one that other rounding or another sign of a zero could have given."""
    expected = value_at(function_of(text), x)
    if expected is None or np.isclose(found, expected, rtol=1e-12, atol=0, equal_nan=True):
        return True
    # Exception: LAPACK stops at a pivot of zero, and so may give a determinant of 0 for a matrix that is not finite.
    if np.isnan(found) and "linalg.det" in text and not np.isfinite(terms_of(text, x)).all():
        return True
    rng = np.random.default_rng(0)
    shaken = function_of(text, lambda value: value * (1 + 1e-14 * rng.normal() if value else int(rng.choice([-1, 1]))))
    others = np.array([value_at(shaken, x) for _ in range(100)], float)
    if not np.isfinite([found, *others]).all():  # One value that is not finite is as good as another, to mark a run.
        return np.isfinite(found) in np.isfinite([expected, *others])
    return abs(found - expected) <= 4 * np.ptp([expected, *others]) + 1e-15


@np.errstate(all="ignore")
def along(function, x, direction):
    """Return the first two derivatives along a line, and bounds on their errors. Where it is rough, those are huge."""
    found = []
    for step in (1e-3, 0.37e-3):
        values = np.array([value_at(function, x + k * step * direction) for k in range(-2, 3)], float)
        found.append([values @ [1, -8, 0, 8, -1] / (12 * step), values @ [-1, 16, -30, 16, -1] / (12 * step**2)])
    size = 1 + np.abs([*values, *found[1]]).max()
    return found[1], 30 * np.abs(np.subtract(*found)) + np.array([1e-9, 1e-6]) * size
