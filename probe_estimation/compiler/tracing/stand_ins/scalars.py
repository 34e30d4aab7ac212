"""Stand-ins for `math` and for Python's own functions of numbers. Each is called only when a symbol is among them."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from probe_estimation.compiler.tracing.elementwise import erf
from probe_estimation.compiler.tracing.paths import raises_if
from probe_estimation.compiler.tracing.stand_ins import functions
from probe_estimation.compiler.tracing.stand_ins.special import erfc, gammaln
from probe_estimation.compiler.tracing.symbol import Symbol, as_number


def _number(value: Any) -> Any:
    return as_number(value.item() if isinstance(value, np.ndarray) else value)


def _native(value: Any) -> Any:
    return value.item() if type(value) is Symbol or isinstance(value, np.generic) else value


def _total(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make the stand-in of a function that takes any numbers."""
    return lambda *args: _native(function(*map(_number, args)))


def _partial(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """Make the stand-in of a function that raises where NumPy's would turn finite numbers into NaN or infinity."""

    def stand_in(*args: Any) -> Any:
        value = function(*map(_number, args))
        ordinary = functools.reduce(np.logical_and, [np.isfinite(_number(each)) for each in args])
        raises_if(ordinary & ~np.isfinite(value), f"math.{name}")
        return _native(value)

    return stand_in


def _whole(name: str, rounding: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Make the stand-in of a function that returns an int, and so has no answer for NaN or infinity."""

    def stand_in(value: Any) -> Any:
        raises_if(~np.isfinite(value := _number(value)), name)
        return _native(rounding(value))

    return stand_in


def _hypot(*sides: Any) -> Any:
    return functools.reduce(np.hypot, sides[1:], abs(sides[0]))


def _isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    slack = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return _native((a == b) | (np.isfinite(a - b) & (abs(a - b) <= slack)))


def _extreme(function: Callable[..., Any], beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Make `min` or `max` a choice, which needs no paths. As in Python, the first of equals or of a NaN stays."""

    def stand_in(*args: Any, **options: Any) -> Any:
        items: Any = list(args[0]) if len(args) == 1 else args
        if options or not items or not all(type(each) is Symbol or np.isscalar(each) for each in items):
            return function(items, **options)
        choose = lambda best, each: functions.where(beats(each, best), each, best)
        return functools.reduce(choose, items) if Symbol in map(type, items) else function(items)

    return stand_in


def _sum(values: Iterable[Any]) -> Any:
    return _native(sum(map(_number, values)))


def _example(value: Any) -> Any:
    """Return a number of the type that a symbol stands for, and any other value as it is."""
    if type(value) is not Symbol:
        return value
    example = np.True_ if value.truth else np.float64(0)
    return example.item() if value.native else example


def is_instance(value: Any, kinds: Any) -> bool:
    """Stand in for `isinstance`."""
    return isinstance(_example(value), kinds)


to_float, to_int = _total(lambda value: value), _whole("int", np.trunc)
least, greatest = _extreme(min, np.less), _extreme(max, np.greater)

_ALIKE = "sin cos tan tanh fabs copysign cbrt degrees radians isnan isinf isfinite"
_TOTAL = {name: getattr(np, name) for name in _ALIKE.split()}
_TOTAL |= {"atan": np.arctan, "atan2": np.arctan2, "asinh": np.arcsinh, "hypot": _hypot, "erf": erf, "erfc": erfc}
_PARTIAL = {name: getattr(np, name) for name in "sqrt exp exp2 expm1 log2 log10 log1p sinh cosh fmod".split()}  # noqa: SIM905
_PARTIAL |= {"asin": np.arcsin, "acos": np.arccos, "acosh": np.arccosh, "atanh": np.arctanh, "pow": np.float_power}
_PARTIAL |= {
    "lgamma": gammaln,
    "log": lambda a, *base: np.log(a) / np.log(*base) if base else np.log(a),
    "remainder": lambda a, b: a - b * np.rint(np.divide(a, b)),
}

STAND_INS: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): _total(function) for name, function in _TOTAL.items()},
    **{getattr(math, name): _partial(name, function) for name, function in _PARTIAL.items()},
    **{getattr(math, name): _whole(f"math.{name}", getattr(np, name)) for name in ("floor", "ceil", "trunc")},
    math.dist: lambda p, q: _native(_hypot(*(a - b for a, b in zip(p, q, strict=True)))),
    math.isclose: _isclose,
    math.fsum: _sum,
    np.isscalar: lambda value: np.isscalar(_example(value)),
    round: lambda a, ndigits=None: _whole("round", np.rint)(a) if ndigits is None else np.round(a, ndigits),
    divmod: lambda a, b: (a // b, a % b),
}
