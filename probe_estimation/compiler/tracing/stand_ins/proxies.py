"""Stand-ins for the user's objects, modules and containers, whose members come out as stand-ins in turn."""

import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.compiler.tracing.paths import known_position, raises_if
from probe_estimation.compiler.tracing.symbol import Symbol, active, refuse

See = Callable[[Any], Any]

_OWN_METHODS = frozenset(vars(object)) - {"__eq__", "__ne__", "__lt__", "__le__", "__gt__", "__ge__", "__hash__"}
_NOT_FORWARDED = _OWN_METHODS | {"__getattr__", "__del__", "__class_getitem__", "__get__", "__set_name__"}


def _check_kept(*values: Any) -> None:
    """Let the model count its calls or set a flag, as it does on floats, but keep nothing of the trace."""
    if not all(isinstance(value, float | int | str | None) for value in values):
        refuse("it keeps a value in an object from outside, which compiled code cannot do; use a local variable")


class Proxy:
    """Stands for an object. Its methods and properties run with the proxy as their ``self``."""

    def __init__(self, real: Any, see: See, local: bool = False) -> None:
        """`local` marks an object that the traced call made for itself, and so may write into."""
        object.__setattr__(self, "parts", (real, see, local))

    def __getattribute__(self, name: str) -> Any:
        real, see, local = object.__getattribute__(self, "parts")
        if name in ("__class__", "_real_"):
            return real if name == "_real_" else type(real)
        if isinstance(member := inspect.getattr_static(type(real), name, None), property):
            return see(member.fget)(self)
        value = getattr(real, name)
        if type(value) is types.MethodType and value.__self__ is real:
            return types.MethodType(see(value.__func__), self)
        return value if local and not callable(value) else see(value)

    def __setattr__(self, name: str, value: Any) -> None:
        real, _, local = object.__getattribute__(self, "parts")
        if not local:
            _check_kept(value)
        setattr(real, name, value)


class _ClassProxy(Proxy):
    def __call__(self, *args: Any, **named: Any) -> Any:
        cls, see, _ = object.__getattribute__(self, "parts")
        written = not getattr(cls.__init__, "__code__", _check_kept.__code__).co_filename.startswith("<attrs")
        if cls.__new__ is not object.__new__ or cls.__setattr__ is not object.__setattr__ or not written:
            return proxy_of(cls(*args, **named), see, local=True)
        instance = proxy_of(object.__new__(cls), see, local=True)
        instance.__init__(*args, **named)
        return instance

    def __instancecheck__(self, instance: Any) -> bool:
        return isinstance(instance, self._real_)


def proxy_of(real: Any, see: See, *, local: bool = False) -> Any:
    """Return a proxy that has just the operators of the real object."""
    kind: Any = type(real)
    return (_ClassProxy if isinstance(real, type) else _proxy_type(kind))(real, see, local)


@functools.lru_cache(maxsize=256)
def _proxy_type(kind: type) -> type:
    def forwarded(name: str) -> Any:
        def method(self: Proxy, *args: Any, **named: Any) -> Any:
            real, see, local = object.__getattribute__(self, "parts")
            if type(getattr(kind, name)) is types.FunctionType:
                return getattr(self, name)(*args, **named)
            if name == "__setitem__" and not local:
                _check_kept(*args)
            result = getattr(real, name)(
                *(each._real_ if issubclass(type(each), Proxy) else each for each in args), **named
            )
            return result if local else map(see, result) if name == "__iter__" else see(result)

        return method

    special = [name for name in dir(kind) if name.startswith("__") and name not in _NOT_FORWARDED]
    return type(
        kind.__name__, (Proxy,), {name: forwarded(name) for name in special if callable(getattr(kind, name, None))}
    )


def _item_of_sequence(self: Any, key: Any) -> Any:
    if type(key) is not Symbol:
        return type(self.original).__getitem__(self, key)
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


def _changing_both(name: str) -> Any:
    def method(self: Any, *args: Any, **named: Any) -> Any:
        _check_kept(*args, *named.values())
        getattr(self.original, name)(*args, **named)
        return getattr(type(self.original), name)(self, *args, **named)

    return method


def _container_type(kind: type, item: Any, changes: str) -> type:
    return type(
        kind.__name__, (kind,), {"__getitem__": item} | {name: _changing_both(name) for name in changes.split()}
    )


CONTAINERS: dict[type, type] = {
    tuple: _container_type(tuple, _item_of_sequence, ""),
    list: _container_type(list, _item_of_sequence, "__setitem__ __delitem__ __iadd__ append extend insert pop clear"),
    dict: _container_type(dict, _item_of_dict, "__setitem__ __delitem__ __ior__ update setdefault pop clear"),
}


def container_like(real: Any, see: See) -> Any:
    """Copy a tuple, a list or a dict into one that holds stand-ins, and that a symbol can index."""
    items = {key: see(value) for key, value in real.items()} if type(real) is dict else map(see, real)
    copy = CONTAINERS[type(real)](items)
    copy.original = real
    return copy
