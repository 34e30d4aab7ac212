"""Stand-ins for functions of `scipy.special` and `scipy.linalg`."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.compiler.tracing import elementwise
from probe_estimation.compiler.tracing.stand_ins.linalg import expm
from probe_estimation.compiler.tracing.symbol import holds_symbols, refuse
from probe_estimation.core.control import Array, as_array
from probe_estimation.core.special import log_gamma


def erf(x: Any) -> Any:
    """Stand in for `scipy.special.erf`."""
    return as_array(np.frompyfunc(elementwise.erf, 1, 1)(np.asarray(x, dtype=object)))[()]


def erfc(x: Any) -> Any:
    """Stand in for `scipy.special.erfc`. In the tail, where 1 - erf cancels, use a continued fraction."""
    return np.where(x < 2.5, 1 - erf(x), np.exp(-x * x) / _laplace_fraction(x))[()]


def _laplace_fraction(x: Any) -> Any:
    """Return exp(-x x) / erfc(x), for x of 2.5 or more."""
    fraction = x
    for k in range(32, 0, -1):
        fraction = x + k / 2 / fraction
    return math.sqrt(math.pi) * fraction


def log_ndtr(x: Any) -> Any:
    """Stand in for `scipy.special.log_ndtr`, which stays finite however far out in the tail."""
    far = np.abs(x) / math.sqrt(2)
    log_tail = -far * far - np.log(2 * _laplace_fraction(far))
    in_tails = np.where(x < 0, log_tail, np.log1p(-np.exp(log_tail)))
    return np.where(far < 2.5, np.log((1 + erf(x / math.sqrt(2))) / 2), in_tails)[()]


def gammaln(x: Any) -> Any:
    """Stand in for `scipy.special.gammaln`. Below zero, use the reflection Γ(x) Γ(1 - x) = π / sin(π x)."""
    positive = log_gamma(np.where(x < 0, 1 - x, x))
    return np.where(x < 0, np.log(np.pi / np.abs(np.sin(np.pi * (x - np.rint(x))))) - positive, positive)[()]


def expit(x: Any) -> Any:
    """Stand in for `scipy.special.expit`. Neither it nor its derivatives overflow."""
    small = np.exp(np.where(x < 0, x, -x))
    return (np.where(x < 0, small, 1.0) / (1 + small))[()]


def _solve(a: Any, b: Any, lower: bool = False, *, assume_a: str | None = None, check_finite: bool = True) -> Array:
    a = as_array(a)
    if assume_a in ("sym", "symmetric", "pos", "positive definite"):  # SciPy then reads only one triangle.
        a = np.where(np.tri(len(a), dtype=bool) == lower, a, a.T)
    elif assume_a not in (None, "gen", "general"):
        refuse(f"it passes assume_a={assume_a!r} to scipy.linalg.solve; leave that out")
    return np.linalg.solve(a, as_array(b))


def _solve_triangular(a: Any, b: Any, *, lower: bool = False, check_finite: bool = True) -> Array:
    return np.linalg.solve((np.tril if lower else np.triu)(as_array(a)), as_array(b))


def _logsumexp(a: Any, axis: int | None = None) -> Any:
    return np.logaddexp.reduce(np.ravel(a) if axis is None else a, axis or 0)


def _block_diag(*blocks: Any) -> Array:
    parts = [np.atleast_2d(as_array(block)) for block in blocks]
    gap = lambda row, column: np.zeros((len(row), column.shape[1]))
    rows = [[row if i == j else gap(row, column) for j, column in enumerate(parts)] for i, row in enumerate(parts)]
    return np.concatenate([np.concatenate(row, axis=1) for row in rows])


_STAND_INS: dict[str, tuple[str, Callable[..., Any]]] = {
    "erf": ("scipy.special", erf),
    "erfc": ("scipy.special", erfc),
    "ndtr": ("scipy.special", lambda x: erfc(-x / math.sqrt(2)) / 2),
    "log_ndtr": ("scipy.special", log_ndtr),
    "gammaln": ("scipy.special", gammaln),
    "expit": ("scipy.special", expit),
    "logit": ("scipy.special", lambda p: np.log(p / (1 - p))),
    "logsumexp": ("scipy.special", _logsumexp),
    "solve_triangular": ("scipy.linalg", _solve_triangular),
    "expm": ("scipy.linalg", expm),
    "solve": ("scipy.linalg", _solve),
    "inv": ("scipy.linalg", lambda a: np.linalg.inv(a)),
    "det": ("scipy.linalg", lambda a: np.linalg.det(a)),
    "norm": ("scipy.linalg", np.linalg.norm),
    "cholesky": ("scipy.linalg", lambda a, lower=False: np.linalg.cholesky(a, upper=not lower)),
    "block_diag": ("scipy.linalg", _block_diag),
}


def stand_in_for(function: Any) -> Callable[..., Any] | None:
    """Return the stand-in for one of SciPy's functions, if it has one. SciPy is not imported for that."""
    name = getattr(function, "__name__", "")
    module, stand_in = _STAND_INS.get(name, ("", None))
    return stand_in if getattr(sys.modules.get(module), name, None) is function else None


def for_floats_only(function: Any) -> Any:
    """Keep symbols from SciPy's linear algebra, which cannot compute with them, and warns of their type first."""
    home = str(getattr(function, "__module__", None))
    if not home.startswith("scipy.linalg"):
        return function

    def guarded(*args: Any, **options: Any) -> Any:
        if not holds_symbols([*args, *options.values()]):
            return function(*args, **options)
        if not home.endswith("_special_matrices"):
            refuse(f"scipy.linalg.{function.__name__} has no traced form; use one that has, or write it out")
        if function.__name__ not in ("toeplitz", "hankel", "circulant") or options:
            return function(*args, **options)
        # These only arrange their entries, so they can be given the entries' positions. Position 0 holds a zero.
        parts = [np.ravel(as_array(each)) for each in (0.0, *args)]
        ends = np.cumsum([*map(len, parts)])
        return as_array(np.concatenate(parts))[function(*map(np.arange, ends[:-1], ends[1:]))]

    return guarded
