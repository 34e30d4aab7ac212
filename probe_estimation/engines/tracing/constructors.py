"""Letting a function build arrays from traced parts.

NumPy does not dispatch on `np.array([x[0], 1.0])` or `np.zeros(3)`, so what they return cannot do
everything that a traced array can. A copy of the function is therefore given a stand-in for NumPy.
The function itself, and NumPy, are left untouched.
"""

import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.engines.tracing.array import rewrapped, traced
from probe_estimation.engines.tracing.symbol import Symbol
from probe_estimation.engines.watch import names_in, package_of

LIBRARIES = ("numpy", "scipy", "casadi")


def _holds_symbols(values: Any) -> bool:
    array = np.asarray(values)
    return array.dtype == object and any(isinstance(element, Symbol | np.ndarray) for element in array.flat)


def _converting(function: Callable[..., Any]) -> Callable[..., Any]:
    def convert(values: Any, dtype: Any = None, **options: Any) -> Any:
        if dtype in (None, float, np.float64) and _holds_symbols(values):
            return traced(function(values, dtype=object, **options))
        array = function(values, dtype=dtype, **options)
        return traced(array) if array.dtype == float and isinstance(values, list) else array  # It may be filled in.

    return convert


def _allocating(function: Callable[..., Any]) -> Callable[..., Any]:
    def allocate(*args: Any, **options: Any) -> Any:
        array = function(*args, **options)
        return traced(array) if array.dtype in (float, object) else array

    return allocate


def _joining(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **options: rewrapped(function(*args, **options))


_STAND_INS: dict[Any, Callable[..., Any]] = {
    **{function: _converting(function) for function in (np.array, np.asarray, np.asanyarray)},
    **{
        function: _allocating(function)
        for function in (np.zeros, np.ones, np.full, np.eye, np.identity, np.diag, np.zeros_like)
    },
    **{function: _joining(function) for function in (np.block, np.stack, np.hstack, np.vstack, np.concatenate)},
    np.empty: _allocating(np.zeros),
}


class _NumPy:
    """NumPy, or one of its submodules, whose functions see a list of symbols as a traced array."""

    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _numpy_member(getattr(self._module, name))


def _numpy_member(member: Any) -> Any:
    if isinstance(member, types.ModuleType):
        return _NumPy(member)
    if not callable(member) or isinstance(member, type):
        return member
    return _STAND_INS.get(member) or _ListAware(member)


class _ListAware:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return rewrapped(self._function(*map(_traced_if_symbolic, args), **options))


def _traced_if_symbolic(value: Any) -> Any:
    try:
        return traced(value) if type(value) in (list, tuple, np.ndarray) and _holds_symbols(value) else value
    except ValueError:  # a ragged list
        return value


def adapted(value: Any, done: dict[int, Any] | None = None) -> Any:
    """Copy a function, and the Python functions that it calls by name, to use the stand-in for NumPy."""
    done = {} if done is None else done
    if isinstance(value, functools.partial):
        return functools.partial(adapted(value.func, done), *value.args, **value.keywords)
    if isinstance(value, types.MethodType):
        return types.MethodType(adapted(value.__func__, done), value.__self__)
    home = package_of(value)
    if isinstance(value, np.ufunc) or home == "numpy":
        return _numpy_member(value)
    if not isinstance(value, types.FunctionType) or home in LIBRARIES:
        return value
    # Of our own functions, only those that wrap a user's, as runge_kutta does, have anything to adapt.
    ours = home == "probe_estimation"
    if id(value) not in done:
        namespace, cells = dict(value.__globals__), [types.CellType() for _ in value.__closure__ or ()]
        copy = done[id(value)] = types.FunctionType(value.__code__, namespace, None, value.__defaults__, tuple(cells))
        copy.__kwdefaults__ = value.__kwdefaults__
        for name in () if ours else names_in(value.__code__) & namespace.keys():
            namespace[name] = adapted(namespace[name], done)
        for cell, original in zip(cells, value.__closure__ or (), strict=True):
            cell.cell_contents = adapted(original.cell_contents, done)
    return done[id(value)]
