"""An unrolled array: a NumPy object array with a symbol or a number for each entry."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import Value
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


class Selection(Traced, np.lib.mixins.NDArrayOperatorsMixin):
    """An array whose length is not known.

    Element-wise arithmetic is done on all the `entries`, picked or not, and assigning through the same mask then
    chooses among them. Any other use has to know which were picked, and takes a path for each case.
    """

    has_shape = False

    def __init__(self, entries: Array, mask: Array) -> None:
        self.entries, self.mask = active().array(np.array(entries, object)), np.array(mask, object)

    @functools.cached_property
    def known(self) -> Array:
        """The entries that were picked on the present path."""
        return self.entries[known_key(self.mask, self.mask.shape)]

    def is_by(self, mask: Any) -> bool:
        """Tell whether this is still all the entries, and was made by an equal mask."""
        alike = "known" not in vars(self) and np.shape(mask) == self.mask.shape
        return alike and [*map(value_of, np.asarray(mask).flat)] == [*map(value_of, self.mask.flat)]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", ())
        fits = lambda each: each.is_by(self.mask) if type(each) is Selection else np.ndim(each) == 0
        if method == "__call__" and not (options or ufunc.signature) and all(map(fits, (*inputs, *out))):
            entries = ufunc(*(each.entries if type(each) is Selection else each for each in inputs))
            if not out:
                return Selection(entries, self.mask)
            out[0].entries[...] = entries
            return out[0]
        options |= {"out": tuple(map(_known, out))} if out else {}
        return getattr(ufunc, method)(*map(_known, inputs), **options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.known, dtype, copy=copy)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.known, name)

    def __getitem__(self, key: Any) -> Any:
        return self.known[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.known[key] = value

    def __len__(self) -> int:
        return len(self.known)

    def __bool__(self) -> bool:
        return bool(self.known)


def _known(value: Any) -> Any:
    return value.known if type(value) is Selection else value


def _as_method(function: Any) -> Any:
    return lambda self, *args, **options: function(self, *args, **options)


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

    # NumPy's own methods of these names would ask for values. Its functions hand over to their stand-ins.
    clip, round, argmin, argmax, argsort = map(_as_method, (np.clip, np.round, np.argmin, np.argmax, np.argsort))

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
