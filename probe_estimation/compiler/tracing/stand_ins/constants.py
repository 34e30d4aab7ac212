"""A model's constant arrays and its calls of NumPy and SciPy, in a form that symbols can join.

An array of floats cannot hold a symbol, so each new one is made a traced array. It turns back into floats
whenever it is passed to a library with no symbol in it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.compiler.tracing.arrays.unrolled import TracedArray, is_traced_key, numbers, rewrapped, traced
from probe_estimation.compiler.tracing.paths import known_position, raises_if
from probe_estimation.compiler.tracing.stand_ins import scalars, special
from probe_estimation.compiler.tracing.symbol import Symbol, active, holds_symbols, is_truth
from probe_estimation.core.control import Array, as_array

MAX_FILLABLE = 20_000  # A larger array is a table, which is read and not filled in.
_CONVERSIONS: tuple[Callable[..., Any], ...] = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)


class Constant(np.ndarray):
    """An array of plain numbers that a symbol can index, and whose copies symbols can fill."""

    def __getitem__(self, key: Any) -> Any:
        if is_traced_key(key):
            return active().index(np.asarray(self), key)
        part = super().__getitem__(key)
        return fillable(part) if isinstance(part, np.ndarray) and not np.may_share_memory(part, self) else part

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        return array if array is self else fillable(array) if array.ndim else array[()]

    def _as_new(name: str) -> Any:  # type: ignore[misc]
        return lambda self, *args, **options: fillable(getattr(np.asarray(self), name)(*args, **options))

    copy, flatten, astype, dot = map(_as_new, ("copy", "flatten", "astype", "dot"))
    __copy__, __deepcopy__ = map(_as_new, ("__copy__", "__deepcopy__"))


def read_only(array: Array) -> Constant:
    """View one of the user's arrays, which tracing must not change."""
    view = array.view(Constant)
    view.flags.writeable = False
    return view


def fillable(result: Any) -> Any:
    """Make a library's new arrays ready to take symbols."""
    if type(result) in (list, tuple):
        return type(result)(map(fillable, result))
    if isinstance(result, tuple) and hasattr(result, "_make"):
        return result._make(map(fillable, result))
    if type(result) not in (np.ndarray, Constant):
        return result
    if result.dtype == float and result.flags.writeable and result.size <= MAX_FILLABLE:
        floats = np.fromiter(np.asarray(result).flat, object, result.size)  # NumPy's own, which never raise
        return floats.reshape(result.shape).view(TracedArray)
    return traced(result) if result.dtype == object else result.view(Constant)


class LibraryFunction:
    """A function of NumPy, SciPy or `math`. With symbols among its arguments, its stand-in answers if it has one."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = np.zeros if function is np.empty else function

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._function, name)
        return LibraryFunction(member) if callable(member) else member

    def __call__(self, *args: Any, **options: Any) -> Any:
        """Call the function."""
        if holds_symbols([*args, *options.values()]):
            return self._on_symbols(args, options)
        made: list[Array] = []
        result = self._function(*_floats(args, made), **{name: _floats(item, made) for name, item in options.items()})
        arrays = [
            each for each in (result if type(result) in (list, tuple) else [result]) if isinstance(each, np.ndarray)
        ]
        # What writes into an argument, or returns a view of one, has to be given the traced array itself.
        if made and (result is None or any(np.may_share_memory(a, b) for a in arrays for b in made)):
            return self._on_symbols(args, options)
        return fillable(result)

    def _on_symbols(self, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        function = self._function
        if function in scalars.STAND_INS:
            return scalars.STAND_INS[function](*args, **options)
        if function in _CONVERSIONS:
            return _converted(function, *args, **options)
        if function is np.take and len(args) == 2 and options.keys() <= {"axis"}:
            array, axis = (np.ravel(args[0]), 0) if options.get("axis") is None else (args[0], options["axis"])
            return active().index(as_array(array), (*[slice(None)] * (axis % np.ndim(array)), args[1]))
        if function is np.full:
            return fillable(np.zeros(args[0])) + numbers(options.get("fill_value", args[-1]))
        function = special.stand_in_for(function) or special.for_floats_only(function)
        # Only to np.block does a list mean something else than the array of its items.
        return rewrapped(function(*(args if function is np.block else map(_array_if_symbolic, args)), **options))


def _floats(value: Any, made: list[Array]) -> Any:
    """Turn traced arrays that hold no symbol into plain ones, and list those in `made`."""
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return (list if isinstance(value, list) else tuple)(_floats(each, made) for each in value)
    if isinstance(value, TracedArray):
        made.append(np.asarray(value).astype(bool if value.size and is_truth(value.item(0)) else float))
        return made[-1]
    return np.asarray(value) if isinstance(value, Constant) else value


def _converted(function: Callable[..., Any], values: Any, dtype: Any = None, **options: Any) -> Any:
    array = traced(function(values, dtype=object, **options))
    if dtype is None or np.dtype(dtype) == object:
        return array
    return numbers(array) if np.dtype(dtype) == float else array.astype(dtype)


def _array_if_symbolic(value: Any) -> Any:
    """NumPy does not look inside a list for symbols, so make it an array."""
    if type(value) is np.ndarray and value.dtype == object:
        return traced(value)
    if not isinstance(value, list | tuple) or not holds_symbols(value):
        return value
    parts = [_array_if_symbolic(each) for each in value]
    return traced(parts) if len({np.shape(part) for part in parts}) == 1 else parts


def _item_of_sequence(self: Any, key: Any) -> Any:
    if type(key) is not Symbol:
        return (tuple if isinstance(self, tuple) else list).__getitem__(self, key)
    if all(isinstance(item, float | int) for item in self):
        return active().index(np.array(self, float), key)
    return self[known_position(key, len(self))]


def _item_of_dict(self: Any, key: Any) -> Any:
    if type(key) is not Symbol:
        return dict.__getitem__(self, key)
    *others, last = (each for each in self if isinstance(each, float | int | np.number))
    for each in others:
        if key == each:
            return self[each]
    raises_if(key != last, "a look-up")
    return self[last]


CONTAINERS: dict[type, type] = {
    kind: type(kind.__name__, (kind,), {"__getitem__": item, "__slots__": ()})
    for kind, item in ((tuple, _item_of_sequence), (list, _item_of_sequence), (dict, _item_of_dict))
}
