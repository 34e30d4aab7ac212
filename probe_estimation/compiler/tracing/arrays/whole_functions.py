"""NumPy's functions on whole arrays. For any that is missing here, the array is unrolled."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from probe_estimation.compiler.tracing import elementwise
from probe_estimation.compiler.tracing.arrays.indexing import rearranged
from probe_estimation.compiler.tracing.arrays.matrices import product, reduced
from probe_estimation.compiler.tracing.arrays.movement import broadcast, concatenated, moved
from probe_estimation.compiler.tracing.arrays.unrolled import plain_if_constant
from probe_estimation.compiler.tracing.arrays.whole import Whole, settled, stored, whole
from probe_estimation.compiler.tracing.symbol import Traced

_FOLDS = (np.add, np.multiply, np.maximum, np.minimum, np.fmax, np.fmin, np.logical_and, np.logical_or)

# Where a result is known to be zero, given where its operands are.
_ZEROS: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((np.add, np.subtract), np.logical_and),
    np.multiply: np.logical_or,
    **dict.fromkeys((np.negative, np.positive, np.absolute, np.square, np.sqrt, np.divide), lambda first, *_: first),
}


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Run a ufunc or its reduction, or return NotImplemented."""
    if method == "reduce" and ufunc in _FOLDS and options.keys() <= {"axis", "keepdims"}:
        return _reduction(ufunc)(*inputs, **({"axis": 0} | options))
    if method != "__call__" or options:
        return NotImplemented
    if ufunc is np.matmul:
        return settled(product(*map(whole, inputs)))
    if ufunc is np.vecdot:
        return np.sum(np.multiply(*inputs), axis=-1)
    if ufunc not in elementwise.OPERATIONS:
        return NotImplemented
    operands = _alike(inputs)
    zeros = _ZEROS[ufunc](*(each.zeros for each in operands)) if ufunc in _ZEROS else False
    return settled(Whole(elementwise.OPERATIONS[ufunc](*(each.entry for each in operands)), operands[0].shape, zeros))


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


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    a = a if low is None else np.where(a < low, low, a)
    return a if high is None else np.where(a > high, high, a)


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

FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{function: _moving(function) for function in _MOVES},
    **{function: _reduction(ufunc) for function, ufunc in _REDUCTIONS.items()},
    **{function: _joining(function, lambda _, axis=0: axis or 0) for function in (np.concatenate, np.stack, np.vstack)},
    np.hstack: _joining(np.hstack, lambda dimensions: min(dimensions - 1, 1)),
    np.column_stack: _joining(np.column_stack, lambda _: 1),
    np.where: _where,
    np.clip: _clip,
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
