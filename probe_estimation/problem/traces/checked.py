"""Getting a trace that can be trusted, or the reason why there is none."""

import functools
import linecache
import traceback
import types
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.compiler.purity import constant_key, is_raised_by_statement, references
from probe_estimation.compiler.tracing.paths import MAX_PATHS, Way
from probe_estimation.compiler.tracing.symbol import NeedsValueError
from probe_estimation.compiler.tracing.twins import LIBRARIES, SideEffectError
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.core.namespace import is_numeric
from probe_estimation.model.equation import Context
from probe_estimation.model.source import Source
from probe_estimation.problem.traces.plain import PlainEvaluator, is_single_precision
from probe_estimation.problem.traces.trace import MAX_ARGUMENT_ARRAY, Trace, on_twins

SAMPLE_POINTS = 4


def typical_scale(source: Source, prior: Belief, context: Context) -> Array:
    """Guess how far each component of a point may move: by its standard deviation, unless that is 0 or vague."""
    spread, size = np.linalg.norm(prior.factor, axis=1), np.maximum(np.abs(prior.mean), 1.0)
    if source.inner_noise:
        with np.errstate(all="ignore"):
            noise = source.noise_factor(*source.anchored(prior.mean, context))
        spread, size = np.append(spread, np.linalg.norm(noise, axis=1)), np.append(size, np.ones(len(noise)))
    return np.where(spread > 0, np.minimum(spread, size), 1.0)


def likely_points(
    source: Source, prior: Belief, contexts: Sequence[Context], scale: Array
) -> list[tuple[Array, Context]]:
    """Return the prior's mean and a few draws from it, each with one of the rows."""
    n, samples = len(prior.mean), []
    for k, draws in enumerate(_standard_draws(source.size)):
        offset, context = prior.factor @ draws[:n], contexts[k % len(contexts)]
        state = source.states.plus(prior.mean, offset) if source.states.curved else prior.mean + offset
        try:
            with np.errstate(all="ignore"):
                x, context = source.localized(state, context)
        except Exception:  # The state may lie outside the model's domain.
            x, context = source.anchored(state, context)
        # The nudge moves what the prior leaves at a special value: a known state, a rotation's step, the noise.
        samples.append((x + 1e-3 * draws * scale, context))
    return samples


@functools.lru_cache(maxsize=32)
def _standard_draws(n: int) -> Array:
    return np.vstack([np.zeros(n), np.random.default_rng(0).standard_normal((SAMPLE_POINTS - 1, n))])


Sample = tuple[Array, Context]

# The ways to call a function, in the order in which they are tried. The first costs least. The second traces the
# most, but can trip code that looks closely at the objects that it is given.
WAYS = (Way(1, stand_ins=False), Way(MAX_PATHS, stand_ins=True), Way(MAX_PATHS, stand_ins=False))
WRITES_AN_ARRAY = "it writes into an array from outside the function; write into a copy, as in F = F0.copy()"
TERM_PAIR = np.array([2.0, 1.5])  # where the functions of a noise's distribution are compared
TYPE_TESTS = frozenset({"isinstance", "isscalar"})


@attrs.frozen
class Untraceable:
    """Why something cannot be traced: where, the cause and the cure. `changes` marks code with a side effect."""

    reason: str
    changes: bool = False


def trace_source(source: Source, samples: Sequence[Sample], varying: Collection[str] = ()) -> Trace | Untraceable:
    """Trace an equation in the most reusable way that works, and check it against the plain function.

    `varying` names parameters that are about to take many values, and so are arguments whatever their size.
    """
    reason, needed = "", set(varying) & set(source.p)
    small = {name for name, value in source.p.items() if is_numeric(value) and np.size(value) <= MAX_ARGUMENT_ARRAY}
    key = constant_key((source.function, source.noise, source.p))
    # Fixed parameters serve wherever a plain number is needed, but changing one then compiles again.
    for free in dict.fromkeys(map(frozenset, (small | needed, needed, ()))):
        for way in WAYS[1:] if _may_test_types(key) else WAYS:
            try:
                trace = Trace(source, *samples[0], free, way)
            except SideEffectError as error:
                place = _place_of(source.function)
                return Untraceable(f"the model's {source.name} cannot be traced {place}: {error}", changes=True)
            except Exception as error:
                failure = f"the model's {source.name} cannot be traced {explain(error)}"
            else:
                # The samples cannot show a random number or a clock on a path that none of them takes.
                repeats = key is not None or trace.is_current()
                gap = mismatch(trace, source, samples) if repeats else "it differs from call to call"
                if gap is None:
                    return trace
                failure = (
                    f"the trace of the model's {source.name} {_place_of(source.function)} disagrees with the plain "
                    f"function ({gap}); make it depend only on its arguments, with no randomness, counter or type test"
                )
            # Tracing with stand-ins gets furthest, so its failure is the one to report.
            reason = failure if way.stand_ins else reason
    return _examined(on_twins(source), samples, reason)


def _may_test_types(key: Any) -> bool:
    """Tell whether some code may ask if a value is a number. Only among stand-ins does a symbol say yes."""
    codes = (entry for entry in key or () if type(entry) is types.CodeType)
    return key is None or any(TYPE_TESTS & references(code).names for code in codes)


@np.errstate(all="ignore")
def mismatch(trace: Trace, source: Source, samples: Sequence[Sample]) -> str | None:
    """Describe the first sample at which a trace is not the plain function, if there is one."""
    pairs = [(trace.derivative(0), source.value), *([(trace.noise, source.noise_covariance)] if trace.noise else [])]
    pairs += [(formula, functools.partial(source.noise_term, k, TERM_PAIR)) for k, formula in enumerate(trace.terms)]
    for formula, plain in pairs:
        checked = [(x, context, value) for x, context in samples if (value := _tried(plain, x, context)) is not None]
        sizes = np.abs([np.where(np.isfinite(value), value, 0.0) for _, _, value in checked])
        for (x, context, expected), size in zip(checked, sizes, strict=True):
            # Two maths libraries may differ in the last digit of a term, and the terms may then cancel.
            largest_term = max(sizes.max(), np.abs([*x, *context.anchor, *context.origin]).max())
            slack = 1e-7 * size + 1e-8 * sizes.max(axis=0) + 1e-12 * largest_term
            found = formula([*trace.arguments(x, context), *TERM_PAIR]).ravel()
            # One value that is not finite is enough to mark a run.
            if np.isfinite(expected).all() != np.isfinite(found).all() or (np.abs(found - expected) > slack).any():
                return f"{found} against {expected} at x = {x}"
    return None


def _tried(plain: Callable[[Array, Context], Array], x: Array, context: Context) -> Array | None:
    try:
        return plain(x, context).ravel()
    except Exception:  # A sample may lie outside the model's domain.
        return None


@np.errstate(all="ignore")
def _examined(source: Source, samples: Sequence[Sample], reason: str) -> Untraceable:
    """Call an untraceable function on floats, to learn whether it changes anything, and how precise it is."""
    values = []
    for x, _ in samples:
        try:
            values.append(source.value(x, samples[0][1]))
        except SideEffectError:
            return Untraceable(reason, changes=True)
        except Exception:  # A sample may lie outside the model's domain.
            continue
    # Whole numbers and simple fractions fit in float32 too, but they need few of its 24 bits.
    fill_it = (np.frexp(values)[0] * 2**16 % 1 > 0).any(axis=0)
    coarse = np.any(is_single_precision(np.array(values)) & fill_it)
    remark = ". Its values have the precision of float32, 7 digits, so use float64" if coarse else ""
    return Untraceable(reason + remark, changes=WRITES_AN_ARRAY in reason)


def explain(error: BaseException) -> str:
    """Name the last line outside the libraries that an error passed through, then its cause and cure."""
    place, modules = "here", []
    for frame, number in traceback.walk_tb(error.__traceback__):
        modules.append(str(frame.f_globals.get("__name__")))
        if modules[-1].partition(".")[0] not in LIBRARIES:
            place = _place(frame.f_code.co_filename, number)
    if any(name.startswith("scipy.spatial.transform") for name in modules):
        return f"{place}: it uses SciPy's Rotation; use pe.Rotation, which has the same methods"
    if isinstance(error, NeedsValueError):
        return f"{place}: {error}"
    if modules and modules[-1].partition(".")[0] not in LIBRARIES and is_raised_by_statement(error):
        return f"{place}: it may raise {type(error).__name__}, which compiled code cannot do; return NaN there"
    if "read-only" in str(error):
        return f"{place}: {WRITES_AN_ARRAY}"
    return f"{place}: it raised {type(error).__name__} ({error}); use NumPy's own functions there, or pe.Table"


def _place_of(function: Any) -> str:
    code = getattr(function, "__code__", None)
    return _place(code.co_filename, code.co_firstlineno) if code else repr(function)


def _place(filename: str, number: int) -> str:
    text = linecache.getline(filename, number).strip()
    return f"at line {number} of {filename}" + (f" (`{text}`)" if text else "")


# Checking a trace's derivatives against the plain function, and against the user's own Jacobian.
#
# A graph's derivative is that of the branch which is taken. Where a guard such as ``np.where(abs(w) < 1e-9, a, b)``
# patches the value at one point, the values are right and the derivative at that point may not be.

# The steps of the secants, as shares of the states' scale. They are long enough to leave a guard such as `if x == 0`,
# and short enough that they seldom cross a knot of a table.
STEPS = np.array([-8e-5, -1e-5, 1e-5, 8e-5])
HIGHER_ORDER_STRETCH = 300
ROUNDING = 64 * np.finfo(float).eps
JACOBIAN_TOLERANCE = 1e-4
CURE = (
    "give each branch of a guard the right slope as well as the right value, "
    "or use a form that needs no guard, such as np.sinc, np.hypot or scipy.special.expit"
)


class Verdict(NamedTuple):
    """What is wrong with the traced derivative, or else with the user's Jacobian."""

    against_trace: str | None = None
    against_jacobian: str | None = None


Derivative = Callable[[int, Array, Context], Array]


@np.errstate(all="ignore")
def check_derivative(order: int, traced_at: Derivative, plain: PlainEvaluator, samples: Sequence[Sample]) -> Verdict:
    """Check the trace's derivative of one order, given that those below it are right."""
    if order == 1:
        return _check_first(traced_at, plain, samples)
    (x, context), direction = samples[0], _direction(plain)

    def lower(point: Array) -> Array:
        return functools.reduce(np.dot, [direction] * (order - 1), traced_at(order - 1, point, context))

    # Just outside a guard, a derivative is a difference of large terms. These longer steps leave its rounding behind.
    value, steps = lower(x), HIGHER_ORDER_STRETCH * STEPS
    secants = _Secants.of(value, np.array([lower(x + step * direction) - value for step in steps]), x, direction, steps)
    traced = functools.reduce(np.dot, [direction] * (order - 1), traced_at(order, x, context))
    if not (wrong := secants.contradict(traced)).any():
        return Verdict()
    return Verdict(
        f"the traced derivative of order {order} of the model's {plain.source.name} disagrees with its slopes nearby "
        f"(for {plain.source.results.names[wrong.argmax()]} at x = {x}); {CURE.replace('slope', 'slope and curvature')}"
    )


def _direction(plain: PlainEvaluator) -> Array:
    return plain.scale * (1 + np.sin(np.arange(len(plain.scale))) / 2)  # along no axis or diagonal


def _check_first(traced_at: Derivative, plain: PlainEvaluator, samples: Sequence[Sample]) -> Verdict:
    """Compare first derivatives at some samples. The first is the prior's mean, which is often a special point."""
    name, outputs, differences = plain.source.name, plain.source.results.names, {}
    for k, (x, context) in enumerate(samples if plain.source.own_jacobian else samples[:2]):
        try:
            secants = _Secants.at(plain, x, context)
        except Exception:  # A sample may lie outside the model's domain.
            continue
        traced = traced_at(1, x, context)
        if (wrong := secants.contradict(traced)).any():
            place = f"for {outputs[wrong.argmax()]} at x = {x}"
            return Verdict(
                f"the traced derivative of the model's {name} disagrees with the plain function ({place}); {CURE}"
            )
        if plain.source.own_jacobian and (
            entry := _differing_entry(traced, given := plain.derivative(1, x, context), secants)
        ):
            differences[k] = (
                f"{name}_jacobian disagrees with the traced derivative of the model's {name} "
                f"({given[entry]:.6g} against {traced[entry]:.6g} in row {entry[0]}, column {entry[1]}, at x = {x})"
            )
    if not differences:
        return Verdict()
    if max(differences) == 0:  # Being right everywhere else, the Jacobian knows better than a guard.
        return Verdict(f"{differences[0]}; {CURE}")
    return Verdict(
        None, f"{differences[max(differences)]}. The traced one is used. Correct {name}_jacobian, or leave it out."
    )


class _Secants(NamedTuple):
    """A function's slopes along one direction, a row for each of four steps, and the rounding in them."""

    direction: Array
    slopes: Array
    rounding: Array

    @classmethod
    def at(cls, plain: PlainEvaluator, x: Array, context: Context) -> "_Secants":
        direction, value = _direction(plain), plain.values(x[None], context)[0]
        return cls.of(value, plain.changes(value, context, x + STEPS[:, None] * direction), x, direction, STEPS)

    @classmethod
    def of(cls, value: Array, changes: Array, x: Array, direction: Array, steps: Array) -> "_Secants":
        slopes = changes / steps[:, None]
        size = np.abs(value) + np.abs(slopes).max(axis=0) * np.abs(x / direction).max()
        return cls(direction, slopes, ROUNDING * size / np.abs(steps).min())

    @property
    def smooth(self) -> Array:
        """Tell for each output whether its slopes agree. At a kink or a jump, no derivative is wrong."""
        return np.ptp(self.slopes, axis=0) <= 0.1 * np.abs(self.slopes).max(axis=0) + self.rounding

    def contradict(self, jacobian: Array) -> Array:
        """Tell for each output whether this Jacobian is surely not the function's."""
        near, far = self.slopes[1:3], self.slopes[[0, 3]]
        gap = np.abs(jacobian @ self.direction - near.mean(axis=0))
        slack = 4 * np.ptp(self.slopes, axis=0) + self.rounding + 0.01 * (np.abs(jacobian) @ self.direction)
        # Where the function is level, as |v| v is at rest, its slopes shrink with the step and cannot agree.
        level = np.abs(near).max(axis=0) < np.abs(far).min(axis=0) / 4
        return np.where(np.isfinite(jacobian).all(axis=1), self.smooth & (gap > slack), self.smooth | level)


def _differing_entry(traced: Array, given: Array, secants: _Secants) -> tuple[int, int] | None:
    """Return the row and the column where the user's Jacobian differs most from the traced one, if it does."""
    gaps = np.abs(traced - given) * secants.direction
    sizes = np.maximum(np.abs(traced), np.abs(given)) * secants.direction
    differs = secants.smooth[:, None] & (gaps > JACOBIAN_TOLERANCE * sizes + 1e-7 * sizes.max(axis=1, keepdims=True))
    row, column = divmod(int(np.where(differs, gaps / sizes, 0).argmax()), gaps.shape[1])
    return (row, column) if differs.any() else None
