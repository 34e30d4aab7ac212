"""Running a user's function among stand-ins, so that `math.sin`, `float` and `np.zeros` can take symbols."""

import inspect
import types
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from probe_estimation.compiler.purity import package_of
from probe_estimation.compiler.tracing.stand_ins import scalars, special
from probe_estimation.compiler.tracing.stand_ins.constants import CONTAINERS, LibraryFunction, read_only
from probe_estimation.compiler.tracing.symbol import holds_symbols, refuse
from probe_estimation.compiler.tracing.twins import LIBRARIES, SideEffectError, Twins

MATHEMATICS = frozenset({"numpy", "scipy", "math"})


def isolated(function: Any, *, stand_ins: bool = False, shared: Iterable[type] = ()) -> Any:
    """Wrap a model's function so that each call runs on twins, and raises `SideEffectError` if it changes one.

    The `shared` classes get no twin, because the function is given their objects or must return some.
    """

    def call(*args: Any, **named: Any) -> Any:
        twins = _StandIns() if stand_ins else _Guarded()
        for kind in shared:
            if package_of(kind) not in LIBRARIES:
                twins.pair(kind, kind)
        named = {name: twins.of(value) if name == "p" else value for name, value in named.items()}
        try:
            return twins.of(function)(*args, **named)
        finally:
            if changed := twins.changed():
                raise SideEffectError(changed)

    return call if callable(function) else function


class _Guarded(Twins):
    """Twins among which the libraries of mathematics are as they are, but for what must not meet a symbol."""

    def __init__(self) -> None:
        super().__init__()
        self.pair(np.errstate, _error_state)

    def library(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType):
            return self.module(value) if package_of(value) in MATHEMATICS else value
        return special.for_floats_only(value) if inspect.isroutine(value) else value


class _StandIns(_Guarded):
    """Twins among which the libraries of mathematics, constant arrays and containers all accept symbols."""

    def __init__(self) -> None:
        super().__init__()
        for original, stand_in in _BUILT_IN:
            self.pair(original, stand_in)

    def array(self, array: Any) -> Any:
        if type(array) is np.ndarray and array.dtype != object:
            return read_only(array)
        return super().array(array)

    def container_type(self, kind: type) -> type:
        return CONTAINERS.get(kind, kind)

    def library(self, value: Any) -> Any:
        routine = inspect.isroutine(value) or isinstance(value, np.ufunc)
        return LibraryFunction(value) if routine and package_of(value) in MATHEMATICS else super().library(value)


def _error_state(**handling: Any) -> Any:
    if "raise" in handling.values():
        refuse("it asks NumPy to raise errors, which compiled code cannot do; test with if instead")
    return np.errstate(**handling)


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
