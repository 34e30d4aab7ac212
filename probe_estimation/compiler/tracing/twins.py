"""Running the user's code on private copies of all that it reaches, so that tracing leaves no mark on the originals.

Tracing takes branches that the filter may never take, with symbols for numbers. So it runs a *twin* of each function,
whose globals and closure hand out twins of the user's classes, objects, containers and arrays as the code reads them.
Whatever the code writes lands on a twin, where it can be found afterwards. Only an object of a library whose state is
hidden, such as a file or a random generator, is shared.
"""

import builtins
import collections
import copy
import enum
import functools
import sys
import types
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.compiler.purity import MAX_ARRAY_BYTES, package_of, references, slots_of, written_in_python
from probe_estimation.compiler.tracing.symbol import NeedsValueError
from probe_estimation.core.namespace import Parameters

LIBRARIES = frozenset({"numpy", "scipy", "pandas", "xarray", "attr", "probe_estimation", *sys.stdlib_module_names})

_SCALARS = (float, int, str, bytes, type(None))
_CONTAINERS = (tuple, list, dict, set, collections.deque, collections.OrderedDict, collections.defaultdict)
_BUILT_ON_THEM = (collections.Counter, collections.ChainMap, collections.UserDict, types.SimpleNamespace, Parameters)
# A twin gets its own slots and caches when it is made. It must not register itself, nor close what it only shares.
_NOT_INHERITED = frozenset({"__dict__", "__weakref__", "__slots__", "_abc_impl", "__init_subclass__", "__del__"})
# Code with these names does not go through `_Globals.__missing__`. The last is in the body of every class.
_READS_GLOBALS_DIRECTLY = frozenset({"eval", "exec", "globals", "__module__"})
_ABSENT = object()


class SideEffectError(NeedsValueError):
    """Traced code changed something that outlives its call."""

    def __init__(self, changed: str) -> None:
        super().__init__(
            f"it changes {changed}, and so differs from call to call; "
            "use a local variable, or keep what it remembers in the state"
        )


class Twins:
    """The twins of one call. A value always gets the same one, so that `is` and recursion work."""

    def __init__(self) -> None:
        self._twins: dict[int, Any] = {}
        self._originals: dict[int, Any] = {}  # by the id of the twin. Holding both keeps either id from being reused.
        self._attributes: dict[int, Any] = {}  # the values in twin objects, which get their own twins when read
        self._in_enums: set[type] = set()  # the user's classes that are values of an Enum, which cannot be copied
        self._unfinished: list[Callable[[], None]] = []
        self._watched: list[tuple[str, Callable[[], dict[Any, Any]], dict[Any, Any]]] = []
        self.pair(builtins.__import__, lambda *args, **named: self.of(__import__(*args, **named)))

    def pair(self, original: Any, twin: Any) -> Any:
        """Make one value the twin of another, and return it."""
        self._twins[id(original)] = self._twins[id(twin)] = twin
        self._originals[id(twin)] = original
        return twin

    def of(self, value: Any) -> Any:
        """Return what the traced code sees in place of a value."""
        twin = self._begun(value)
        while self._unfinished:
            self._unfinished.pop()()
        if any(id(kind) in self._twins for kind in self._in_enums):  # A twin would not equal such a value.
            raise NeedsValueError("it uses a class both inside an Enum and outside it; compare the Enum's members")
        return twin

    def changed(self) -> str | None:
        """Name something that the code has changed since the last time of asking, if there is anything."""
        found = None
        for k, (label, read, before) in enumerate(self._watched):
            self._watched[k] = label, read, (now := read())
            for key in (*now, *before):
                old, new = before.get(key, _ABSENT), now.get(key, _ABSENT)
                if not _same(old, new) and self._twins.get(id(old), old) is not new:
                    found = found or label.format(key)
        return found

    def array(self, array: Any) -> Any:
        """Return the twin of an array. A large one is not worth copying, and is made read-only instead."""
        if type(array) is np.ndarray and array.flags.writeable and array.nbytes <= MAX_ARRAY_BYTES:
            twin = array.copy("K")
            self._watch("an array", lambda: {0: twin.tobytes()})
        else:
            twin = array.view()
            twin.flags.writeable = False
        return twin

    def container_type(self, kind: type) -> type:
        """Return the class of the twin of one of Python's own containers."""
        return kind

    def library(self, value: Any) -> Any:
        """Return what stands for a library's module or function."""
        return value

    def _begun(self, value: Any) -> Any:
        """Return a twin whose contents may still have to be filled in. That order lets values refer to each other."""
        if type(value) in _SCALARS:
            return value
        if id(value) not in self._twins:
            self.pair(value, self._new(value, type(value)))
        return self._twins[id(value)]

    def _new(self, value: Any, kind: Any) -> Any:
        see = self._begun
        if isinstance(value, np.ndarray):
            return self.array(value)
        if kind is types.MethodType:
            return kind(see(value.__func__), see(value.__self__))
        if kind is types.BuiltinMethodType and isinstance(value.__self__, (*_CONTAINERS, np.ndarray)):
            return getattr(see(value.__self__), value.__name__)
        if kind in (functools.partial, functools.partialmethod):
            return kind(see(value.func), *map(see, value.args), **{k: see(v) for k, v in value.keywords.items()})
        if kind in (staticmethod, classmethod):
            return kind(see(value.__func__))
        if kind is property:
            return kind(see(value.fget), see(value.fset), see(value.fdel))
        if kind is functools.cached_property:
            twin = kind(see(value.func))
            twin.attrname = value.attrname
            return twin
        # These are searched by identity, so they must know the twins of what they hold.
        if kind is frozenset:
            return kind(map(self.of, value))
        if kind is types.MappingProxyType:
            return kind(see(dict(value)))
        if kind in (weakref.WeakKeyDictionary, weakref.WeakValueDictionary):
            return see(dict(value))
        if kind is functools.singledispatchmethod:
            return self._dispatcher(kind, value.dispatcher.registry)
        if kind is types.FunctionType and {"dispatch", "registry"} <= vars(value).keys():
            return self._dispatcher(functools.singledispatch, value.registry)
        if hasattr(kind, "cache_info"):  # A cache must never come to hold a twin.
            return lambda *args, **named: self.of(value(*(self._originals.get(id(a), a) for a in args), **named))
        if isinstance(members := kind if isinstance(value, enum.Enum) else value, enum.EnumType):
            kinds: set[Any] = {type(each.value) for each in members}  # type: ignore[var-annotated]
            self._in_enums |= {each for each in kinds if _can_be_rebuilt(each)}
        if isinstance(value, type):
            return self._class(value) if _can_be_rebuilt(value) else value
        if isinstance(value, types.ModuleType):
            return self.library(value) if package_of(value) in LIBRARIES else self.module(value)
        if kind is types.FunctionType and package_of(value) not in LIBRARIES:
            namespace = self._globals(value.__globals__)
            if not _READS_GLOBALS_DIRECTLY.isdisjoint(references(value.__code__).names):
                self._unfinished.append(namespace.fill)
            return self._function(value, namespace, see)
        if kind in (*_CONTAINERS, *_BUILT_ON_THEM) or _can_be_rebuilt(kind):
            return self._instance(value, kind)
        if (stand_in := self.library(value)) is not value:
            return stand_in
        # A library's own closure or object, such as `runge_kutta` returns or a pipeline is, may hold the user's code.
        if kind is types.FunctionType and value.__closure__:
            return self._function(value, value.__globals__, self._part)
        return self._holder(value) if attrs.has(kind) and package_of(kind) == "probe_estimation" else value

    def module(self, module: types.ModuleType) -> Any:
        """Return the twin of a module. It shares its variables with the twins of the module's functions."""
        variables = self._globals(vars(module))

        class Module:
            def __getattribute__(_, name: str) -> Any:
                return variables[name] if name in variables else self.of(getattr(module, name))

            def __setattr__(_, name: str, value: Any) -> None:
                variables[name] = value

        return Module()

    def _globals(self, namespace: dict[str, Any]) -> "_Globals":
        if (key := -id(namespace)) not in self._twins:  # The positive key is for the same dict read as a value.
            twin = self._twins[key] = _Globals(namespace, self.of)
            self._watch("the global {}", twin.assigned)
        return self._twins[key]

    def _function(self, function: Any, namespace: dict[str, Any], see: Callable[[Any], Any]) -> types.FunctionType:
        code, cells = function.__code__, []
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            cells.append(self._twins[id(cell)] if id(cell) in self._twins else self._cell(name, cell, see))
        twin = types.FunctionType(code, namespace, function.__name__, None, tuple(cells))

        def finish() -> None:
            twin.__defaults__ = tuple(map(see, function.__defaults__ or ()))
            twin.__kwdefaults__ = {name: see(value) for name, value in (function.__kwdefaults__ or {}).items()}
            vars(twin).update({name: see(value) for name, value in vars(function).items()})
            self._watch(f"{code.co_name}.{{}}", lambda: _variables(vars(twin)))

        self._unfinished.append(finish)
        return twin

    def _cell(self, name: str, cell: types.CellType, see: Callable[[Any], Any]) -> types.CellType:
        twin = self.pair(cell, types.CellType())

        def finish() -> None:
            for value in _contents(cell).values():
                twin.cell_contents = see(value)
            self._watch(f"the variable {name}", lambda: _contents(twin))

        self._unfinished.append(finish)
        return twin

    def _class(self, cls: type) -> type:
        def read(instance: Any, name: str) -> Any:
            value = super(twin, instance).__getattribute__(name)
            if name == "__dict__":
                value.update({key: self.of(item) for key, item in value.items() if id(item) in self._attributes})
            return self.of(value) if id(value) in self._attributes else value

        def finish() -> None:
            for name, member in list(vars(cls).items()):
                if name not in _NOT_INHERITED and type(member) is not types.MemberDescriptorType:
                    type.__setattr__(twin, name, self._begun(member))
            self._watch(f"{cls.__name__}.{{}}", lambda: _variables(vars(twin)))

        first = {name: vars(cls)[name] for name in ("__module__", "__slots__", "__orig_bases__") if name in vars(cls)}
        # The user's own metaclass is passed over, since it may keep a register of its classes.
        maker: Any = next(each for each in type(cls).__mro__ if package_of(each) in LIBRARIES)
        bases = tuple(self._begun(base) if _can_be_rebuilt(base) else base for base in cls.__bases__)
        twin: Any = maker.__new__(type(cls), cls.__name__, bases, first | {"__getattribute__": read})
        twin.__qualname__, twin.__abstractmethods__ = cls.__qualname__, frozenset()
        self._unfinished.append(finish)
        return twin

    def _instance(self, value: Any, kind: type) -> Any:
        """Copy an object or a container. Only the attributes that are read get twins, so a large owner costs little."""
        own, see = _can_be_rebuilt(kind) and self._begun(kind) is not kind, self._begun
        cls = see(kind) if own else self.container_type(kind)
        base: Any = next(each for each in kind.__mro__ if not written_in_python(each))
        twin = base.__new__(cls, map(see, base.__iter__(value))) if base is tuple else base.__new__(cls)
        for name, item in _attributes(value).items():
            self._attributes[id(item)] = item
            object.__setattr__(twin, name, item if own else see(item))
        self._watch(f"the attribute {{}} of a {kind.__name__}", lambda: _without_caches(_attributes(twin), kind))

        def fill() -> None:
            # A key has to be finished before it can be hashed.
            items: Any = map(self.of if issubclass(base, dict | set) else see, base.__iter__(value))
            if issubclass(base, dict):
                items = dict(zip(items, map(see, base.values(value)), strict=True))
            before = [value.default_factory] if base is collections.defaultdict else []
            base.__init__(twin, *before, items, *([value.maxlen] if base is collections.deque else []))
            self._watch(f"a {kind.__name__}", lambda: dict(twin if isinstance(twin, dict) else enumerate(twin)))

        if base in _CONTAINERS[1:]:
            self._unfinished.append(fill)
        return twin

    def _dispatcher(self, make: Any, registry: Mapping[type, Any]) -> Any:
        twin = make(self._begun(registry[object]))
        for cls, function in registry.items():
            twin.register(self._begun(cls) if _can_be_rebuilt(cls) else cls, self._begun(function))
        return twin

    def _holder(self, value: Any) -> Any:
        twin = value
        for field in attrs.fields(type(value)):
            if (part := self._part(original := getattr(value, field.name, None))) is not original:
                twin = copy.copy(value) if twin is value else twin
                object.__setattr__(twin, field.name, part)
        return twin

    def _part(self, value: Any) -> Any:
        """Return the twin of what a library holds. Its own arrays and containers it does not change."""
        if type(value) is tuple:
            parts = tuple(map(self._part, value))
            return value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
        return value if type(value) in (*_CONTAINERS, np.ndarray) else self._begun(value)

    def _watch(self, label: str, read: Callable[[], dict[Any, Any]]) -> None:
        self._watched.append((label, read, read()))


class _Globals(dict[str, Any]):
    """A function's globals. It starts empty, and Python asks `__missing__` for each name, the built-in ones too."""

    def __init__(self, real: dict[str, Any], see: Callable[[Any], Any]) -> None:
        super().__init__({name: real[name] for name in ("__name__", "__package__", "__spec__") if name in real})
        self["__builtins__"] = vars(builtins) | {"__import__": see(builtins.__import__)}
        self._real, self._see = real, see

    def __missing__(self, name: str) -> Any:
        return self._see(self._real[name] if name in self._real else vars(builtins)[name])

    def fill(self) -> None:
        """Make the twin of every variable at once."""
        for name in _variables(self._real):
            self[name] = self[name]

    def assigned(self) -> dict[str, Any]:
        """Return the variables that the code has given another value."""
        return {k: v for k, v in _variables(self).items() if not _same(v, self._see(self._real.get(k, _ABSENT)))}


@functools.lru_cache(maxsize=512)
def _can_be_rebuilt(cls: type) -> bool:
    """Tell a class of the user's whose instances keep all of their state where Python can copy it."""
    if package_of(cls) in LIBRARIES or issubclass(cls, enum.Enum):
        return False
    closes = any("__del__" in vars(each) for each in cls.__mro__ if package_of(each) in LIBRARIES)
    plain = (object, types.SimpleNamespace, *_CONTAINERS)
    return not closes and all(written_in_python(each) or each in plain for each in cls.__mro__)


def _attributes(instance: Any) -> dict[str, Any]:
    """Read an object's slots and its dict, without running any of its code."""
    kind, found = type(instance), {}
    for name in slots_of(kind):
        try:
            found[name] = object.__getattribute__(instance, name)
        except AttributeError:
            continue
    return found | (object.__getattribute__(instance, "__dict__") if kind.__dictoffset__ else {})


def _without_caches(attributes: dict[str, Any], kind: type) -> dict[str, Any]:
    return {k: v for k, v in attributes.items() if type(getattr(kind, k, None)) is not functools.cached_property}


def _variables(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the names under which Python keeps its own books."""
    return {name: value for name, value in namespace.items() if not name.startswith("__")}


def _contents(cell: types.CellType) -> dict[int, Any]:
    try:
        return {0: cell.cell_contents}
    except ValueError:
        return {}


def _same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and isinstance(a, (*_SCALARS, np.number)) and bool(a == b))
