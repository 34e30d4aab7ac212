"""Answering a NumPy call on traced values: with whole arrays if they are large, and otherwise entry by entry."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from probe_estimation.compiler.tracing import elementwise
from probe_estimation.compiler.tracing.arrays.indexing import rearranged
from probe_estimation.compiler.tracing.arrays.matrices import product, reduced
from probe_estimation.compiler.tracing.arrays.unrolled import bare, numbers, plain_if_constant, rewrapped, traced
from probe_estimation.compiler.tracing.arrays.whole import Whole, broadcast, concatenated, moved, settled, stored, whole
from probe_estimation.compiler.tracing.elementwise import NUMBERS, OPERATIONS
from probe_estimation.compiler.tracing.stand_ins.functions import REPLACEMENTS
from probe_estimation.compiler.tracing.symbol import Symbol, Traced, active, refuse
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
        result = _on_wholes(ufunc, method, inputs, options)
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
    if function in ON_ANY_ARRAY:
        return ON_ANY_ARRAY[function](*args, **kwargs)
    if function in FUNCTIONS:
        arrays = args[0] if type(args[0]) in (list, tuple) else args[: 3 if function is np.where else 1]
        if _is_large(arrays, broadcasts=function is np.where):
            return FUNCTIONS[function](*args, **kwargs)
    if function in REPLACEMENTS:
        return rewrapped(REPLACEMENTS[function](*args, **kwargs))
    if function.__module__.startswith("numpy.linalg") and function.__name__ not in _BUILT_FROM_PRODUCTS:
        refuse(f"np.linalg.{function.__name__} has no traced form; solve, inv, det, norm and cholesky have")
    args = [traced(arg) if type(arg) is Symbol else arg for arg in args]
    if function not in BUILT_FROM_METHODS:
        args = [_unrolled(arg) for arg in args]
    return rewrapped(function._implementation(*args, **kwargs))


def _unrolled(argument: Any) -> Any:
    if type(argument) in (list, tuple):
        return type(argument)(map(_unrolled, argument))
    return argument.unrolled() if type(argument) is Whole else argument


_FOLDS = (np.add, np.multiply, np.maximum, np.minimum, np.fmax, np.fmin, np.logical_and, np.logical_or)

# Where a result is known to be zero, given where its operands are.
_ZEROS: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((np.add, np.subtract), np.logical_and),
    np.multiply: np.logical_or,
    **dict.fromkeys((np.negative, np.positive, np.absolute, np.square, np.sqrt, np.divide), lambda first, *_: first),
}


def _on_wholes(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Run a ufunc or its reduction on whole arrays, or return NotImplemented."""
    if method == "reduce" and ufunc in _FOLDS and options.keys() <= {"axis", "keepdims"}:
        return _reduction(ufunc)(*inputs, **({"axis": 0} | options))
    if method != "__call__" or options:
        return NotImplemented
    if ufunc is np.matmul:
        return settled(product(*map(whole, inputs)))
    if ufunc is np.vecdot:
        return np.sum(np.multiply(*inputs), axis=-1)
    if ufunc not in OPERATIONS:
        return NotImplemented
    operands = _alike(inputs)
    zeros = _ZEROS[ufunc](*(each.zeros for each in operands)) if ufunc in _ZEROS else False
    return settled(Whole(OPERATIONS[ufunc](*(each.entry for each in operands)), operands[0].shape, zeros))


def _alike(arrays: Sequence[Any]) -> list[Whole]:
    wholes = [whole(array) for array in arrays]
    shape = np.broadcast_shapes(*(each.shape for each in wholes))
    return [broadcast(each, shape) for each in wholes]


def _where(condition: Any, a: Any, b: Any) -> Any:
    test, first, second = _alike([condition, a, b])
    entry = lambda: elementwise.where(test.entry, first.entry, second.entry)
    if isinstance(mask := plain_if_constant(condition), Traced):
        return settled(Whole(entry(), test.shape, first.zeros & second.zeros))
    if np.logical_or(mask, first.zeros & second.zeros).all():
        return settled(first.copy())  # as when a triangular matrix is made triangular
    return settled(stored(Whole(entry(), test.shape, np.where(mask, first.zeros, second.zeros))))


def _reduction(ufunc: Any) -> Callable[..., Any]:
    def reduce(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
        array = whole(a)
        axes = tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim)
        result = reduced(ufunc, array != 0 if ufunc in (np.logical_and, np.logical_or) else array, axes)
        return settled(moved(result, lambda each: np.expand_dims(each, axes)) if keepdims else result)

    return reduce


def _moving(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, *args, **options: rearranged(whole(a), lambda each: function(each, *args, **options))


def _joining(function: Callable[..., Any], axis_of: Callable[..., int]) -> Callable[..., Any]:
    """Join arrays as the function does. Given one alone, it shows what shape each takes before they are joined."""

    def join(arrays: Sequence[Any], *args: Any, **options: Any) -> Any:
        parts = [moved(whole(array), lambda each: function([each], *args, **options)) for array in arrays]
        return settled(concatenated(parts, axis_of(parts[0].ndim, *args, **options)))

    return join


def _diag(v: Any) -> Any:
    return np.diagonal(v) if v.ndim == 2 else _where(np.eye(len(v), dtype=bool), v, 0.0)


def _lower_part(m: Any, k: int) -> Any:
    return np.tri(m.shape[-2], m.shape[-1], k, dtype=bool)


def _filled(value: float) -> Callable[..., Any]:
    return lambda a, dtype=None, *, shape=None: settled(
        Whole(value, np.empty(a.shape if shape is None else shape).shape)
    )


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(a, axis, keepdims=keepdims)
    return total * (np.size(total) / a.size)


def _dot(a: Any, b: Any) -> Any:
    if not (np.ndim(a) and np.ndim(b)):
        return np.multiply(a, b)
    return np.matmul(a, b) if np.ndim(b) <= 2 else np.tensordot(a, b, (-1, -2))


def _position_of(extreme: Callable[..., Any]) -> Callable[..., Any]:
    def position(a: Any, axis: int | None = None) -> Any:
        values = np.ravel(a) if axis is None else np.moveaxis(a, axis, -1)
        count = values.shape[-1]
        found = (values == extreme(values, axis=-1, keepdims=True)) | np.isnan(values)
        return np.fmin.reduce(np.where(found, np.arange(float(count)), count - 1), axis=-1)

    return position


_MOVES = (
    np.transpose, np.matrix_transpose, np.reshape, np.ravel, np.moveaxis, np.swapaxes, np.diagonal, np.squeeze,
    np.expand_dims, np.broadcast_to, np.flip, np.flipud, np.fliplr, np.roll, np.take, np.repeat, np.tile, np.delete,
    np.atleast_1d, np.atleast_2d, np.copy,
)  # fmt: skip
_REDUCTIONS = {np.sum: np.add, np.prod: np.multiply, np.max: np.maximum, np.min: np.minimum}
_REDUCTIONS |= {np.any: np.logical_or, np.all: np.logical_and}

# NumPy's functions on whole arrays. For any that is missing here, the array is unrolled.
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{function: _moving(function) for function in _MOVES},
    **{function: _reduction(ufunc) for function, ufunc in _REDUCTIONS.items()},
    **{function: _joining(function, lambda _, axis=0: axis or 0) for function in (np.concatenate, np.stack, np.vstack)},
    np.hstack: _joining(np.hstack, lambda dimensions: min(dimensions - 1, 1)),
    np.column_stack: _joining(np.column_stack, lambda _: 1),
    np.where: _where,
    np.mean: _mean,
    np.diag: _diag,
    np.tril: lambda m, k=0: _where(_lower_part(m, k), m, 0.0),
    np.triu: lambda m, k=0: _where(~_lower_part(m, k - 1), m, 0.0),
    np.trace: lambda a, offset=0, axis1=0, axis2=1: np.sum(np.diagonal(a, offset, axis1, axis2), axis=-1),
    np.zeros_like: _filled(0.0),
    np.empty_like: _filled(0.0),
    np.ones_like: _filled(1.0),
}

# These are written in terms of the others, and so serve unrolled arrays too.
ON_ANY_ARRAY: dict[Any, Callable[..., Any]] = {
    np.argmin: _position_of(np.min),
    np.argmax: _position_of(np.max),
    np.dot: _dot,
    np.outer: lambda a, b: np.ravel(a)[:, None] * np.ravel(b),
}

# NumPy's own code for these only uses an array's attributes, indexing and arithmetic.
BUILT_FROM_METHODS = frozenset({np.split, np.array_split})
