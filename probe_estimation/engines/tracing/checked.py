"""Getting a trace that can be trusted, or the reason why there is none."""

import itertools
import linecache
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.equation import Context
from probe_estimation.engines.finite_differences import is_single_precision
from probe_estimation.engines.source import Source
from probe_estimation.engines.tracing.constructors import LIBRARIES
from probe_estimation.engines.tracing.equation import Trace
from probe_estimation.engines.tracing.symbol import NeedsValueError


@attrs.frozen
class Untraceable:
    """Why something cannot be traced: where, the cause and the cure."""

    reason: str


def trace_source(source: Source, samples: Sequence[tuple[Array, Context]]) -> Trace | Untraceable:
    """Trace an equation in the most reusable way that works, and check it against the plain function."""
    failure = Untraceable("")
    # Fixed parameters let a model branch on them, or pass them to math, at the price of recompiling.
    for free_parameters, adapt in itertools.product((True, False) if source.p else (True,), (False, True)):
        try:
            trace = Trace(source, free_parameters=free_parameters, adapt=adapt)
        except Exception as error:
            failure = Untraceable(f"the model's {source.name} cannot be traced {explain(error)}")
            continue
        if (gap := _disagreement(trace, source, samples)) is None:
            return trace
        failure = Untraceable(
            f"the trace of the model's {source.name} {_place_of(source.function)} disagrees with the plain "
            f"function ({gap}); make it depend only on its arguments, with no randomness, counters or type tests"
        )
    if _gives_single_precision(source, samples):
        return Untraceable(f"{failure.reason}. Its values have the precision of float32, 7 digits, so use float64")
    return failure


def is_current(trace: Any, source: Source) -> bool:
    """Tell whether tracing again gives the same graph. What does not trace is called, and so is always current."""
    if isinstance(trace, Untraceable):
        return True
    again = trace_source(source, ())
    return isinstance(again, Trace) and again.key == trace.key and np.array_equal(again.constants, trace.constants)


def _gives_single_precision(source: Source, samples: Sequence[tuple[Array, Context]]) -> bool:
    try:
        with np.errstate(all="ignore"):
            values = np.array([source.value(x, samples[0][1]) for x, _ in samples[1:]])
            # Whole numbers and simple fractions fit in float32 too, but they need few of its 24 bits.
            fill_it = np.frexp(values)[0] * 2**16 % 1 > 0
            return bool((is_single_precision(values) & fill_it.any(axis=0)).any())
    except Exception:
        return False


@np.errstate(all="ignore")
def _disagreement(trace: Trace, source: Source, samples: Sequence[tuple[Array, Context]]) -> str | None:
    pairs = [(trace.derivative(0), source.value)]
    if callable(source.noise):
        pairs.append((trace.noise, source.noise_factor))
    for graph, plain in pairs:
        checked = [(x, context, value) for x, context in samples if (value := _tried(plain, x, context)) is not None]
        sizes = np.abs(np.nan_to_num([value for _, _, value in checked], posinf=0, neginf=0))
        for (x, context, expected), size in zip(checked, sizes, strict=True):
            # Two maths libraries may differ in the last digit of a term, and the terms may then cancel.
            largest_term = max(sizes.max(), np.abs([*x, *context.anchor, *context.origin]).max())
            slack = 1e-7 * size + 1e-8 * sizes.max(axis=0) + 1e-12 * largest_term
            found = trace.evaluate(graph, x[None], context)[0]
            # One value that is not finite is enough to mark a run.
            if np.isfinite(expected).all() != np.isfinite(found).all() or (np.abs(found - expected) > slack).any():
                return f"{found} against {expected} at x = {x}"
    return None


def _tried(plain: Callable[[Array, Context], Array], x: Array, context: Context) -> Array | None:
    try:
        return plain(x, context).ravel()
    except Exception:  # A sample may lie outside the model's domain.
        return None


def explain(error: BaseException) -> str:
    """Name the last line outside the libraries that an error passed through, then its cause and cure."""
    place, modules = "here", []
    for frame, number in traceback.walk_tb(error.__traceback__):
        modules.append(str(frame.f_globals.get("__name__")))
        if modules[-1].partition(".")[0] not in (*LIBRARIES, "probe_estimation", "contextlib"):
            place = _place(frame.f_code.co_filename, number)
    if any(name.startswith("scipy.spatial.transform") for name in modules):
        return f"{place}: it uses SciPy's Rotation; use pe.Rotation, which has the same methods"
    if isinstance(error, NeedsValueError):
        return f"{place}: {error}"
    return f"{place}: it raised {type(error).__name__} ({error}); use NumPy's own functions there, or pe.Table"


def _place_of(function: Any) -> str:
    code = getattr(function, "__code__", None)
    return _place(code.co_filename, code.co_firstlineno) if code else repr(function)


def _place(filename: str, number: int) -> str:
    text = linecache.getline(filename, number).strip()
    return f"at line {number} of {filename}" + (f" (`{text}`)" if text else "")
