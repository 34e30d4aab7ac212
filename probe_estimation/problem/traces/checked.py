"""Getting a trace that can be trusted, or the reason why there is none."""

import functools
import linecache
import traceback
import types
from collections.abc import Callable, Collection, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.compiler.bytecode import is_raised_by_statement, references
from probe_estimation.compiler.purity import constant_key
from probe_estimation.compiler.tracing.paths import MAX_PATHS, Way
from probe_estimation.compiler.tracing.symbol import NeedsValueError
from probe_estimation.compiler.tracing.twins import LIBRARIES, SideEffectError
from probe_estimation.core.control import Array
from probe_estimation.core.namespace import is_numeric
from probe_estimation.model.equation import Context
from probe_estimation.model.source import Source
from probe_estimation.problem.traces.finite_differences import is_single_precision
from probe_estimation.problem.traces.trace import Trace, on_twins

Sample = tuple[Array, Context]

# Larger arrays of parameters are tables or fixed matrices, and compile better as constants.
MAX_ARGUMENT_ARRAY = 16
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
                gap = disagreement(trace, source, samples) if repeats else "it differs from call to call"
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
def disagreement(trace: Trace, source: Source, samples: Sequence[Sample]) -> str | None:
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
