"""An unrolled array: a NumPy object array with a symbol or a number for each entry."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import Value
from probe_estimation.compiler.tracing.arrays.masks import Selection
from probe_estimation.compiler.tracing.paths import known_key
from probe_estimation.compiler.tracing.symbol import (
    Symbol,
    Traced,
    active,
    as_number,
    element_of,
    is_truth,
    refuse,
    value_of,
)
from probe_estimation.core.control import Array


class TracedArray(Traced, np.ndarray):
    """An object array on which everyday NumPy records its operations."""

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        """Convert between floats, whole numbers and booleans, all of which symbols can stand for."""
        if np.dtype(dtype) == object:
            return self.copy()
        if np.dtype(dtype) == bool:
            return self != 0
        if np.dtype(dtype) not in (np.dtype(float), np.dtype(int)):
            refuse(f"it converts traced values to {np.dtype(dtype)}; keep them as floats")
        return np.trunc(numbers(self)) if np.dtype(dtype) == int else numbers(self).copy()

    def clip(self, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        """Clip, as `np.clip` does."""
        return np.clip(self, *args, **kwargs)

    def round(self, decimals: int = 0) -> Any:  # type: ignore[override]
        """Round, as `np.round` does."""
        return np.round(self, decimals)

    def argmin(self, axis: int | None = None) -> Any:  # type: ignore[override]
        """Find the least entry, as `np.argmin` does."""
        return np.argmin(self, axis)

    def argmax(self, axis: int | None = None) -> Any:  # type: ignore[override]
        """Find the greatest entry, as `np.argmax` does."""
        return np.argmax(self, axis)

    def argsort(self, axis: int | None = -1, **options: Any) -> Any:  # type: ignore[override]
        """Find the order of the entries, as `np.argsort` does."""
        return np.argsort(self, axis, **options)

    def sort(self, axis: int = -1, **options: Any) -> None:  # type: ignore[override]
        """Sort in place."""
        self[...] = np.sort(self, axis, **options)

    def __getitem__(self, key: Any) -> Any:
        return active().index(self, key) if is_traced_key(key) else super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        is_mask = isinstance(key, TracedArray) and key.shape == self.shape and key.size and is_truth(key.item(0))
        if is_mask and type(value) is Selection and value.is_by(key):
            key, value = ..., np.where(key, value.entries, self)
        elif is_mask and np.ndim(value) == 0:
            key, value = ..., np.where(key, value, self)  # y[y < 0] = 0
        if is_traced_key(key):
            key = known_key(key, self.shape)
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if self.size and not is_truth(self.item(0)):
            value = numbers(value) if isinstance(value, np.ndarray | list | tuple | Traced) else as_number(value)
            value = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
        super().__setitem__(key, value)


def is_traced_key(key: Any) -> bool:
    """Tell whether an index, or a part of it, is not known yet."""
    return any(isinstance(part, Traced) for part in key) if type(key) is tuple else isinstance(key, Traced)


def bare(value: Any) -> Array:
    """View as an object array that NumPy does not dispatch on."""
    return np.asarray(value, dtype=object)


def traced(value: Any) -> TracedArray:
    """View as a traced array. Its entries are made alike, as they are in an array of NumPy's own."""
    array = bare(value)
    elements = array.ravel().tolist()
    if any(isinstance(each, np.ndarray) or _is_native(each) for each in elements) or _mixes_truths(elements):
        elements = [each.item() if isinstance(each, np.ndarray) else each for each in elements]
        convert = as_number if _mixes_truths(elements) else _as_numpy
        array = _object_array([convert(each) for each in elements], array.shape)
    return array.view(TracedArray)


def _is_native(element: Any) -> bool:
    return element.native if type(element) is Symbol else type(element) is bool


def _as_numpy(element: Any) -> Any:
    if type(element) is Symbol:
        return Symbol(element.node, element.truth)
    return np.bool_(element) if type(element) is bool else element


def _mixes_truths(elements: list[Any]) -> bool:
    return len(set(map(is_truth, elements))) > 1


def numbers(value: Any) -> TracedArray:
    """Return a traced array whose booleans count as 0 and 1."""
    array = traced(value)
    if array.size and is_truth(array.item(0)):
        return _object_array([as_number(each) for each in array.flat], array.shape).view(TracedArray)
    return array


def rewrapped(result: Any) -> Any:
    """Give the results of a NumPy call their traced type back."""
    if type(result) in (list, tuple):
        return type(result)(map(rewrapped, result))
    if isinstance(result, np.ndarray) and result.dtype == object:
        return traced(result)
    if type(result) is Symbol:
        return _as_numpy(result) if result.native else result
    return np.float64(result) if type(result) is float else result


def values_of(array: Any) -> list[Value]:
    """List the nodes and constants of an array or a number, in C order."""
    return [value_of(element) for element in bare(array).flat]


def array_of(values: Sequence[Value], shape: tuple[int, ...]) -> Any:
    """Undo `values_of`."""
    elements = [element_of(value) for value in values]
    return _object_array(elements, shape).view(TracedArray) if shape else elements[0]


def plain_if_constant(array: Any) -> Any:
    """Return floats for an unrolled array that holds no symbol."""
    if isinstance(array, np.ndarray) and array.dtype == object and Symbol not in map(type, array.flat):
        return bare(array).astype(float)
    return array


def _object_array(elements: list[Any], shape: tuple[int, ...]) -> Array:
    return np.fromiter(elements, dtype=object, count=len(elements)).reshape(shape)
