"""Running a user's function among stand-ins, so that `math.sin`, `float` and `np.zeros` can take symbols.

The function's own code runs, as a copy whose globals hand out a stand-in for each value at the moment that the code
reads it. So nothing has to be found in advance, and no module, function or object of the user's is changed.
"""

import builtins
import enum
import functools
import inspect
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.compiler.bytecode import package_of
from probe_estimation.compiler.tracing.stand_ins import scalars
from probe_estimation.compiler.tracing.stand_ins.constants import LibraryFunction, holds_symbols, read_only
from probe_estimation.compiler.tracing.stand_ins.proxies import CONTAINERS, Proxy, container_like, proxy_of
from probe_estimation.core.namespace import Parameters

MATHEMATICS = frozenset({"numpy", "scipy", "math"})
LIBRARIES = frozenset({*MATHEMATICS, "pandas", "xarray", "attr", "probe_estimation", *sys.stdlib_module_names})


def among_stand_ins(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function so that each call of it, and of all that it calls, sees stand-ins."""

    def call(*args: Any, **named: Any) -> Any:
        see = _StandIns().of
        return see(function)(*args, **{name: see(value) if name == "p" else value for name, value in named.items()})

    return call


class _StandIns:
    """The stand-ins of one call. A value always gets the same one, so that `is` and recursion work."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, Any]] = {}  # Holding each value keeps its id from being used again.
        self._globals: dict[int, _Globals] = {}
        self._cells: dict[int, types.CellType] = {}
        own = [(super, self._super), (builtins.__import__, lambda *args, **named: self.of(__import__(*args, **named)))]
        for value, stand_in in (*_BUILT_IN, *own):
            self._known[id(value)] = value, stand_in

    def of(self, value: Any) -> Any:
        """Return what the traced code sees in place of a value."""
        if isinstance(value, float | int | str | None) or issubclass(type(value), Proxy):
            return value
        if id(value) not in self._known:
            self._known[id(value)] = value, value  # for a container that holds itself
            self._known[id(value)] = value, self._new(value, type(value))
        return self._known[id(value)][1]

    def _new(self, value: Any, kind: type) -> Any:
        if kind is np.ndarray and value.dtype != object:
            return read_only(value)
        if kind in CONTAINERS:
            return container_like(value, self.of)
        if kind is types.MethodType:
            return types.MethodType(self.of(value.__func__), self.of(value.__self__))
        if kind is functools.partial:
            return functools.partial(self.of(value.func), *self.of(value.args), **self.of(value.keywords))
        home = package_of(value if isinstance(value, type | types.ModuleType) or inspect.isroutine(value) else kind)
        if kind is types.ModuleType:
            return proxy_of(value, self.of) if home in MATHEMATICS or home not in LIBRARIES else value
        if home in MATHEMATICS and (inspect.isroutine(value) or isinstance(value, np.ufunc)):
            return LibraryFunction(value)
        if kind is types.FunctionType:
            return self._copied(value) if home not in LIBRARIES or value.__closure__ else value
        if hasattr(kind, "cache_info"):  # A cache must never come to hold a stand-in.
            return lambda *args, **named: self.of(value(*args, **named))
        if issubclass(value if isinstance(value, type) else kind, BaseException | enum.Enum | np.ndarray):
            return value
        return (
            proxy_of(value, self.of) if home not in LIBRARIES or kind in (Parameters, types.SimpleNamespace) else value
        )

    def _copied(self, function: types.FunctionType) -> types.FunctionType:
        """Copy a function. Of a library's, such as `runge_kutta` returns, only the closure can hold the user's code."""
        namespace, code, originals = function.__globals__, function.__code__, function.__closure__ or ()
        if package_of(function) not in LIBRARIES:
            namespace = self._globals.setdefault(id(namespace), _Globals(namespace, self.of))
        new = [cell for cell in originals if id(cell) not in self._cells]
        cells = tuple(self._cells.setdefault(id(cell), types.CellType()) for cell in originals)
        copy = types.FunctionType(code, namespace, function.__name__, None, cells)
        self._known[id(function)] = function, copy
        for name, cell, original in zip(code.co_freevars, cells, originals, strict=True):
            if any(original is each for each in new) and original != types.CellType():
                cell.cell_contents = original.cell_contents if name == "__class__" else self.of(original.cell_contents)
        copy.__defaults__ = tuple(map(self.of, function.__defaults__ or ()))
        copy.__kwdefaults__ = {name: self.of(value) for name, value in (function.__kwdefaults__ or {}).items()}
        vars(copy).update(vars(function))
        return copy

    def _super(self, *args: Any) -> Any:
        caller = sys._getframe(1)
        cls, instance = args or (caller.f_locals["__class__"], caller.f_locals[caller.f_code.co_varnames[0]])
        return _Super(super(getattr(cls, "_real_", cls), instance), self.of)


class _Super:
    """Finds a parent's method as `super` does, and makes it see stand-ins too."""

    def __init__(self, parent: Any, see: Callable[[Any], Any]) -> None:
        self._find = lambda name: see(getattr(parent, name))

    def __getattribute__(self, name: str) -> Any:
        return object.__getattribute__(self, "_find")(name)


class _Globals(dict[str, Any]):
    """A function's globals. Python asks `__missing__` for each name, the built-in ones too."""

    def __init__(self, real: dict[str, Any], see: Callable[[Any], Any]) -> None:
        super().__init__({name: real[name] for name in ("__name__", "__package__", "__spec__") if name in real})
        self["__builtins__"] = vars(builtins) | {"__import__": see(builtins.__import__)}
        self._real, self._see = real, see

    def __missing__(self, name: str) -> Any:
        return self._see(self._real[name] if name in self._real else vars(builtins)[name])


class _NumberType(type):
    """The stand-in of `float` or `int`. It converts symbols, and still serves as a dtype and for `isinstance`."""

    real: Any
    convert: Any

    def __call__(cls, *args: Any) -> Any:
        return cls.convert(*args) if holds_symbols(args) else cls.real(*args)

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, cls.real)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other == cls.real

    def __hash__(cls) -> int:
        return hash(cls.real)


def _number_type(real: type, convert: Callable[[Any], Any]) -> tuple[type, type]:
    return real, _NumberType(real.__name__, (), {"real": real, "convert": convert, "dtype": np.dtype(real)})


_BUILT_IN = (
    _number_type(float, scalars.to_float),
    _number_type(int, scalars.to_int),
    _number_type(np.float64, lambda values: LibraryFunction(np.asarray)(values, float)[()]),
    _number_type(np.int64, lambda values: LibraryFunction(np.asarray)(values, int)[()]),
    (isinstance, scalars.is_instance),
    (min, scalars.least),
    (max, scalars.greatest),
    (round, LibraryFunction(round)),
    (divmod, LibraryFunction(divmod)),
)
