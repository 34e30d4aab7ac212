"""An array of symbols and numbers that answers NumPy's dispatch protocols."""

from typing import Any

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.engines.tracing.elementwise import OPERATIONS
from probe_estimation.engines.tracing.functions import REPLACEMENTS
from probe_estimation.engines.tracing.symbol import Symbol, refuse

MAX_PARTIAL_SUMS = 4


class TracedArray(np.ndarray):
    """An object array on which everyday NumPy records its operations."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return apply_function(func, args, kwargs)

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        """Copy: symbols already stand for floats."""
        if np.dtype(dtype) not in (np.dtype(float), np.dtype(object)):
            refuse(f"it converts traced values to {np.dtype(dtype)}; keep them as floats")
        return self.copy()

    def clip(self, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        """Clip, as `np.clip` does."""
        return REPLACEMENTS[np.clip](self, *args, **kwargs)

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_checked_index(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, TracedArray) and key.shape == self.shape and np.ndim(value) == 0:
            key, value = ..., REPLACEMENTS[np.where](key, value, self)  # y[y < 0] = 0
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        super().__setitem__(_checked_index(key), value)


def _checked_index(key: Any) -> Any:
    if isinstance(key, TracedArray):
        refuse("it indexes with traced values; use np.where, np.interp or pe.Table")
    return key


def bare(value: Any) -> Array:
    """View as an object array that NumPy does not dispatch on."""
    return np.asarray(value, dtype=object)


def traced(value: Any) -> TracedArray:
    """View as a traced array, unpacking the zero-dimensional arrays that NumPy leaves as elements."""
    array = bare(value)
    if any(isinstance(element, np.ndarray) for element in array.flat):
        array = bare([np.asarray(element).item() for element in array.flat]).reshape(array.shape)
    return array.view(TracedArray)


def rewrapped(result: Any) -> Any:
    """Give the results of a NumPy call their traced type back."""
    if type(result) in (list, tuple):
        return type(result)(map(rewrapped, result))
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(TracedArray)
    return np.float64(result) if type(result) is float else result


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Run a ufunc, or one of its reductions, element by element."""
    (out,) = options.pop("out", (None,))
    for ignored in ("dtype", "casting", "subok"):
        options.pop(ignored, None)
    if options.pop("where", True) is not True:
        refuse(f"it passes where= to np.{ufunc.__name__}; use np.where")
    if ufunc is np.matmul and not options:
        elementwise: Any = _product
    elif ufunc in (np.matmul, np.vecdot) or (method != "__call__" and ufunc in (np.add, np.multiply)):
        elementwise = ufunc  # NumPy's own loops for objects only add and multiply.
    elif ufunc in OPERATIONS:
        elementwise = np.frompyfunc(OPERATIONS[ufunc], ufunc.nin, 1, identity=ufunc.identity)
    else:
        refuse(f"it calls {ufunc.__name__}, which has no traced form; build it from NumPy's functions or pe.Table")
    result = rewrapped(getattr(elementwise, method)(*map(bare, inputs), **options))
    if out is None:
        return result
    out[...] = result
    return out


def _product(left: Array, right: Array) -> Any:
    """Multiply matrices. A long sum is split, because each addition of a single sum waits for the one before."""
    terms = len(right) if right.ndim in (1, 2) and left.shape[-1:] == right.shape[:1] else 0
    parts = min(terms // 4, MAX_PARTIAL_SUMS)
    return sum(left[..., k::parts] @ right[k::parts] for k in range(parts)) if parts > 1 else left @ right


def apply_function(function: Any, args: Any, kwargs: Any) -> Any:
    """Run a NumPy function. Most only move elements about, and work as they are."""
    if function in REPLACEMENTS:
        return rewrapped(REPLACEMENTS[function](*args, **kwargs))
    if function.__module__.startswith("numpy.linalg") and function.__name__ not in _BUILT_FROM_PRODUCTS:
        refuse(f"np.linalg.{function.__name__} has no traced form; solve, inv, det, norm and cholesky have")
    args = [traced(arg) if type(arg) is Symbol else arg for arg in args]
    return rewrapped(function._implementation(*args, **kwargs))


_BUILT_FROM_PRODUCTS = {"matrix_power", "multi_dot", "outer", "cross", "trace", "matmul", "vecdot", "diagonal"}
