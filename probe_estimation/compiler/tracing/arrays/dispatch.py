"""Answering a NumPy call on traced values: with whole arrays if they are large, and otherwise entry by entry."""

import math
from typing import Any

import numpy as np

from probe_estimation.compiler.tracing.arrays import whole_functions
from probe_estimation.compiler.tracing.arrays.unrolled import bare, numbers, rewrapped, traced
from probe_estimation.compiler.tracing.arrays.whole import Whole
from probe_estimation.compiler.tracing.elementwise import NUMBERS, OPERATIONS
from probe_estimation.compiler.tracing.stand_ins.functions import REPLACEMENTS
from probe_estimation.compiler.tracing.symbol import Symbol, active, refuse
from probe_estimation.core.control import Array

MAX_PARTIAL_SUMS = 4

_BUILT_FROM_PRODUCTS = {"matrix_power", "multi_dot", "outer", "cross", "trace", "matmul", "vecdot", "diagonal"}


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Run a ufunc, or one of its reductions."""
    if not options and ufunc in OPERATIONS and method == "__call__" and all(map(_is_one_number, inputs)):
        return rewrapped(OPERATIONS[ufunc](*inputs))
    (out,) = options.pop("out", (None,))
    for ignored in ("dtype", "casting", "subok"):
        options.pop(ignored, None)
    if options.pop("where", True) is not True:
        refuse(f"it passes where= to np.{ufunc.__name__}; use np.where")
    result = NotImplemented
    if _is_large(inputs, products=ufunc is np.matmul, broadcasts=ufunc in OPERATIONS):
        result = whole_functions.apply_ufunc(ufunc, method, inputs, options)
    if result is NotImplemented:
        result = rewrapped(_entry_by_entry(ufunc, method, inputs, options))
    if out is None:
        return result
    out[...] = result
    return out


def _is_one_number(value: Any) -> bool:
    return type(value) is Symbol or isinstance(value, NUMBERS)


def _is_large(inputs: Any, *, products: bool = False, broadcasts: bool = False) -> bool:
    """Tell whether any of the inputs, or what they make together, is too large to unroll."""
    if any(type(each) is Whole for each in inputs):
        return not active().unrolls_all
    if (limit := active().largest_unrolled) == math.inf:
        return False
    shapes = [np.shape(each) for each in inputs]
    if broadcasts:
        return math.prod(np.broadcast_shapes(*shapes)) > limit
    return any(math.prod(shape) > limit for shape in [*shapes, shapes[0][:-1] + shapes[1][1:] if products else ()])


def _entry_by_entry(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if ufunc is np.matmul and not options:
        return active().product(*map(bare, inputs))
    if (ufunc, method) == (np.add, "reduce") and options.keys() <= {"axis", "keepdims"}:
        return _unrolled_sum(bare(numbers(inputs[0])), **options)
    if ufunc in (np.matmul, np.vecdot) or (method != "__call__" and ufunc in (np.add, np.multiply)):
        # NumPy's own loops for objects only add and multiply. They count booleans, as its sums do.
        return getattr(ufunc, method)(*(bare(numbers(each)) for each in inputs), **options)
    if ufunc not in OPERATIONS:
        refuse(f"it calls {ufunc.__name__}, which has no traced form; build it from NumPy's functions or pe.Table")
    elementwise = np.frompyfunc(OPERATIONS[ufunc], ufunc.nin, 1, identity=ufunc.identity)
    return getattr(elementwise, method)(*(bare(traced(each)) for each in inputs), **options)


def _unrolled_sum(array: Array, axis: Any = 0, keepdims: Any = False) -> Any:
    """Add along some axes. A long sum is split, because each addition of a single sum waits for the one before."""
    along = 0 if axis is None else np.ravel(axis)[0] if np.size(axis) else None
    terms = array.shape[along] if array.ndim and along is not None else 0
    parts = min(terms // 4, MAX_PARTIAL_SUMS)
    pieces = [array.take(range(k, terms, parts), along) for k in range(parts)] if parts > 1 else [array]
    return sum(np.add.reduce(piece, axis, keepdims=keepdims) for piece in pieces)


def unrolled_product(left: Array, right: Array) -> Any:
    """Multiply matrices, splitting long sums likewise."""
    terms = len(right) if right.ndim in (1, 2) and left.shape[-1:] == right.shape[:1] else 0
    parts = min(terms // 4, MAX_PARTIAL_SUMS)
    return sum(left[..., k::parts] @ right[k::parts] for k in range(parts)) if parts > 1 else left @ right


def apply_function(function: Any, args: Any, kwargs: Any) -> Any:
    """Run a NumPy function. Most only move entries about, and work on an unrolled array as they are."""
    if function in whole_functions.ON_ANY_ARRAY:
        return whole_functions.ON_ANY_ARRAY[function](*args, **kwargs)
    if function in whole_functions.FUNCTIONS:
        arrays = args[0] if type(args[0]) in (list, tuple) else args[: 3 if function is np.where else 1]
        if _is_large(arrays, broadcasts=function is np.where):
            return whole_functions.FUNCTIONS[function](*args, **kwargs)
    if function in REPLACEMENTS:
        return rewrapped(REPLACEMENTS[function](*args, **kwargs))
    if function.__module__.startswith("numpy.linalg") and function.__name__ not in _BUILT_FROM_PRODUCTS:
        refuse(f"np.linalg.{function.__name__} has no traced form; solve, inv, det, norm and cholesky have")
    args = [traced(arg) if type(arg) is Symbol else arg for arg in args]
    if function not in whole_functions.BUILT_FROM_METHODS:
        args = [_unrolled(arg) for arg in args]
    return rewrapped(function._implementation(*args, **kwargs))


def _unrolled(argument: Any) -> Any:
    if type(argument) in (list, tuple):
        return type(argument)(map(_unrolled, argument))
    return argument.unrolled() if type(argument) is Whole else argument
