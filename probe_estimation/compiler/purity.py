"""Proving that some code will do again what it did before, so that it need not be traced again.

A `Snapshot` accounts for everything that a value can reach: the whole of each object, each member of its class, and
each global and closure variable in their code. It does not guess. On meeting anything whose state it cannot read in
full, such as a file, a clock or a pandas table, it gives up, and the caller traces again.
"""

import builtins
import collections
import contextlib
import dis
import enum
import functools
import gc
import hashlib
import importlib.util
import sys
import types
import weakref
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.namespace import Parameters


class References(NamedTuple):
    """The names in some code, nested functions included. A path is a name and the attributes read straight from it."""

    global_paths: tuple[tuple[str, ...], ...]
    closure_paths: tuple[tuple[str, ...], ...]
    imports: tuple[str, ...]
    names: frozenset[str]


@functools.lru_cache(maxsize=1024)
def references(code: types.CodeType) -> References:
    """List what the code reads. For ``np.linalg.norm(x)`` the one global path is ("np", "linalg", "norm")."""
    paths: dict[str, list[list[str]]] = {"global": [], "closure": []}
    imports, names = [], set[str]()
    for block in _blocks(code):
        path: list[str] = []
        names.update(block.co_names)
        instructions = [each for each in dis.get_instructions(block) if each.opname != "EXTENDED_ARG"]
        for k, instruction in enumerate(instructions):
            operation, name = instruction.opname, instruction.argval
            if operation in ("LOAD_ATTR", "LOAD_METHOD"):
                path.append(name)
            else:
                path = [name]
                if operation in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
                    paths["global"].append(path)
                elif operation.startswith("LOAD") and operation.endswith("DEREF") and name in code.co_freevars:
                    paths["closure"].append(path)
                elif operation == "IMPORT_NAME":  # Its number of leading dots is loaded two instructions before.
                    imports.append("." * instructions[k - 2].argval + name)
    global_paths, closure_paths = (tuple(dict.fromkeys(map(tuple, found))) for found in paths.values())
    return References(global_paths, closure_paths, tuple(imports), frozenset(names))


@functools.lru_cache(maxsize=1024)
def handles_errors(code: types.CodeType) -> bool:
    """Tell whether the code has a ``try`` or a ``with``, either of which may swallow an error."""
    return any(instruction.opname == "PUSH_EXC_INFO" for instruction in dis.get_instructions(code))


def is_raised_by_statement(error: BaseException) -> bool:
    """Tell an error that a ``raise`` statement made from one that broke in from outside, as Ctrl-C does."""
    last: Any = error.__traceback__
    while last.tb_next is not None:
        last = last.tb_next
    return dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


def _blocks(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _blocks(constant)


def module_of(value: Any) -> str:
    """Name a module, or the module that defines a function or a class."""
    if isinstance(value, types.ModuleType):
        return value.__name__
    # A decorator copies __module__ from the function that it wraps, so only the globals tell whose code this is.
    if isinstance(value, types.FunctionType):
        return str(value.__globals__.get("__name__"))
    return str(getattr(value, "__module__", None) or type(value).__module__)


def package_of(value: Any) -> str:
    """Name the top-level package of a module, a function or a class."""
    return module_of(value).partition(".")[0]


# Past these sizes, tracing again is cheaper than comparing.
MAX_ENTRIES, MAX_ARRAY_BYTES = 5000, 2**20

# The functions of these packages compute from their arguments alone, except for those named in IMPURE.
PURE_PACKAGES = frozenset({
    "probe_estimation", "numpy", "scipy", "attr", "attrs", "abc", "bisect", "_bisect", "builtins", "cmath",
    "collections", "contextlib", "copy", "dataclasses", "enum", "functools", "_functools", "itertools", "math",
    "numbers", "operator", "_operator", "statistics", "types", "typing", "warnings", "_warnings",
})  # fmt: skip
IMPURE = frozenset({
    "eval", "exec", "globals", "input", "open", "__import__", "__builtins__", "__globals__", "__subclasses__",
    "random", "rvs", "datetime64", "io", "fromfile", "genfromtxt", "load", "loadtxt", "memmap", "read_log",
})  # fmt: skip

_SCALARS = frozenset({type(None), bool, int, str, bytes, range, type(...), type(NotImplemented)})
_DESCRIPTORS = (
    types.MemberDescriptorType, types.GetSetDescriptorType, types.WrapperDescriptorType, types.MethodDescriptorType,
    type(vars(References)["names"]), attrs.Attribute,
)  # fmt: skip
# The attributes through which each of Python's own wrappers reaches other values.
_WRAPPERS: dict[type, tuple[str, ...]] = {
    types.MethodType: ("__func__", "__self__"),
    types.MethodWrapperType: ("__name__", "__self__"),
    functools.partial: ("func", "args", "keywords"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget", "fset"),
    functools.cached_property: ("func",),
    slice: ("start", "stop", "step"),
}
_READABLE_BASES = (object, tuple, list, dict, set, frozenset, collections.deque, types.SimpleNamespace)
_BOOKKEEPING = ("__repr__", "__hash__", "__getstate__", "__setstate__", "__replace__", "__subclasshook__", "_abc_impl")
_MEMOIZED, _ABSENT = type(functools.cache(len)), object()
_digests: dict[int, bytes] = {}  # of this library's read-only arrays, by id


class UnprovenError(Exception):
    """A value reaches something whose state cannot be read in full."""


class Snapshot:
    """The present state of all that a value can reach.

    `entries` spells that state out by value. `conditions` holds Python expressions, each with the objects that fill
    its braces, which all stay true for as long as nothing has changed.
    """

    max_entries: float = MAX_ENTRIES

    def __init__(self, value: Any) -> None:
        self.entries: list[Any] = []
        self.conditions: list[tuple[Any, ...]] = []
        self._seen: dict[int, tuple[int, Any]] = {}  # Holding each value keeps its id from being used again.
        self.add(value)

    def is_fixed(self, code: Any) -> bool:
        """Tell a library's module, class or function, for which its name says all."""
        return package_of(code) in PURE_PACKAGES

    def add_unreadable(self, value: Any) -> None:
        """Give up."""
        raise UnprovenError

    def add(self, value: Any) -> None:
        """Account for one value, and for all that it reaches."""
        kind = type(value)
        if kind in _SCALARS:
            self.entries += kind, value
        elif kind in (float, complex) or (isinstance(value, np.generic) and kind is not np.void):
            self.entries += kind, repr(value.item() if isinstance(value, np.generic) else value)  # -0.0 is not 0.0.
        elif kind is tuple:
            self._add_all(kind, value)
        elif id(value) in self._seen:
            self.entries += "again", self._seen[id(value)][0]
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add_new(value, kind)

    def _add_all(self, kind: type, values: Iterable[Any]) -> None:
        self.entries.append(kind)
        for value in values:
            self.add(value)
            if len(self.entries) > self.max_entries:
                raise UnprovenError
        self.entries.append("end")

    def _add_new(self, value: Any, kind: type) -> None:
        if kind is np.ndarray and not value.dtype.hasobject and value.nbytes <= MAX_ARRAY_BYTES:
            self.entries += value.shape, value.dtype, (contents := value.tobytes())
            self.conditions.append(("{0}.tobytes() == {1} and {0}.shape == {2}", value, contents, value.shape))
        elif kind in _WRAPPERS:
            self._add_all(kind, [getattr(value, name) for name in _WRAPPERS[kind]])
        elif kind is types.FunctionType:
            self._add_function(value)
        elif kind is _MEMOIZED:
            self.add(value.__wrapped__)
            if not self.is_fixed(value.__wrapped__):
                self.add_remembered(value)
        elif isinstance(value, type):
            self._add_class(value)
        elif kind is types.BuiltinMethodType and not isinstance(value.__self__, types.ModuleType | None):
            self._add_all(kind, [value.__name__, value.__self__])
        elif isinstance(value, types.ModuleType | types.BuiltinFunctionType | np.ufunc | type(np.sum)):  # type: ignore[misc]
            self._add_by_name(value)
        elif isinstance(value, _DESCRIPTORS):
            self.entries += kind, getattr(value, "__name__", None)
        elif isinstance(value, np.dtype | types.UnionType | types.GenericAlias):
            self.entries.append(repr(value))
        elif isinstance(value, enum.Enum):
            self._add_all(enum.Enum, [kind, value.name, value.value])
            if added := {name: item for name, item in vars(value).items() if name[0] != "_"}:
                self._add_items(added, vars(value))
        elif kind is Parameters:
            self._add_constant(kind, [*value, *value.values()])
        else:
            self._add_instance(value, kind)

    def add_remembered(self, cached: Any) -> None:
        """Add the answers that a cache holds, which may be older than what its function now reads."""
        held = gc.get_referents(cached)  # Only the garbage collector can list them.
        self.conditions.append(("same_items(referents({}), {})", cached, held))
        self._add_all(_MEMOIZED, [each for each in held if each is not vars(cached) and not _is_bookkeeping(each)])

    def _add_by_name(self, code: Any) -> None:
        if self.is_fixed(code) and IMPURE.isdisjoint([*module_of(code).split("."), code.__name__]):
            self.entries.append(code)
        else:
            self.add_unreadable(code)

    def _add_constant(self, kind: type, fields: list[Any]) -> None:
        """Add one of this library's read-only objects. The arrays that it has copied for itself need no watching."""
        self._add_all(kind, map(_by_contents, fields))

    def _add_function(self, function: types.FunctionType) -> None:
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        if self.is_fixed(function):
            # A library's globals are constants, but its closures may hold the user's functions.
            self._add_by_name(function)
            self._add_all(types.CellType, [cell.cell_contents for cell in cells.values() if cell != types.CellType()])
            return
        self.entries.append(code := function.__code__)
        self.conditions.append(("{}.__code__ is {}", function, code))
        for name in ("__defaults__", "__kwdefaults__"):
            if getattr(function, name):
                self._add_attribute(function, name)
        self._add_items({name: item for name, item in vars(function).items() if name[:2] != "__"}, vars(function))
        found = references(code)
        for name, *attributes in found.global_paths:
            self._add_path(function.__globals__, name, attributes)
        for name, *attributes in found.closure_paths:
            self._follow(self._attribute(cells[name], "cell_contents"), attributes)
        for name in found.imports:
            self._add_import(name, function.__globals__.get("__package__"))
        if not IMPURE.isdisjoint(name for name in found.names if found.imports or name[:2] == "__" or name == "rvs"):
            self.add_unreadable(code)

    def _add_import(self, name: str, package: str | None) -> None:
        with contextlib.suppress(ImportError):
            name = importlib.util.resolve_name(name, package)
        if name in sys.modules:
            self.add(sys.modules[name])
        else:  # A module that is not loaded yet could hold anything.
            self.add_unreadable(_ABSENT)

    def _add_path(self, namespace: dict[str, Any], name: str, attributes: list[str]) -> None:
        if name in namespace:
            self.conditions.append(("{}[{}] is {}", namespace, name, namespace[name]))
            self._follow(namespace[name], attributes)
        else:
            self.conditions.append(("{1} not in {0}", namespace, name))
            self.add(getattr(builtins, name, _ABSENT))

    def _follow(self, value: Any, attributes: list[str]) -> None:
        """Add a value. Of a module, only the attribute that the code reads from it can matter."""
        if not attributes or not isinstance(value, types.ModuleType):
            self.add(value)
        elif self.is_fixed(value):
            self._follow(getattr(value, attributes[0], _ABSENT), attributes[1:])
        elif attributes[0] in vars(value):
            self._add_path(vars(value), attributes[0], attributes[1:])
        else:
            self.add_unreadable(value)

    def _add_class(self, cls: type) -> None:
        if self.is_fixed(cls) or not written_in_python(cls):
            self._add_by_name(cls)
            return
        self.entries.append(cls)
        members = {
            name: member
            for name, member in vars(cls).items()
            if name not in _BOOKKEEPING and (name[:2] != "__" or callable(member) or type(member) in _WRAPPERS)
        }
        self._add_items(members, vars(cls))
        self._add_all(type, [type(cls), *cls.__bases__])

    def _add_instance(self, value: Any, kind: type) -> None:
        readable, slots, constant = _layout(kind)
        if not readable:
            self.add_unreadable(value)
            return
        self.add(kind)
        if constant:
            self._add_constant(kind, [getattr(value, name, _ABSENT) for name in slots])
            return
        self.conditions.append(("type({}) is {}", value, kind))
        for name in slots:
            self._add_attribute(value, name)
        if kind.__dictoffset__:
            self._add_items(vars(value), self._attribute(value, "__dict__"))
        if isinstance(value, dict):
            self._add_items(value, value)
            self.conditions.append(("tuple({}) == {}", value, tuple(value)))
        elif isinstance(value, _READABLE_BASES[1:-1]):
            if not isinstance(value, tuple | frozenset):
                self.conditions.append(("same_items({}, {})", value, tuple(value)))  # type: ignore[arg-type]
            self._add_all(kind, sorted(value, key=repr) if isinstance(value, set | frozenset) else value)  # type: ignore[arg-type]

    def _add_items(self, items: dict[Any, Any], holder: Any) -> None:
        self.conditions.append(("len({}) == {}", holder, len(holder)) if holder else ("not {}", holder))
        self.conditions += [("{}[{}] is {}", holder, key, item) for key, item in items.items()]
        self._add_all(dict, list(items.items()))

    def _attribute(self, owner: Any, name: str) -> Any:
        try:
            value = object.__getattribute__(owner, name)
        except (AttributeError, ValueError):  # an empty slot or cell
            self.conditions.append(("is_unset({}, {})", owner, name))
            return _ABSENT
        self.conditions.append((f"{{}}.{name} is {{}}", owner, value))
        return value

    def _add_attribute(self, owner: Any, name: str) -> None:
        self.add(self._attribute(owner, name))


def _is_bookkeeping(held: Any) -> bool:
    """Tell the parts of a cache that are no answers. One with a limit lists those apart from its dict of links."""
    links = type(held) is dict and any(type(each).__name__ == "_lru_list_elem" for each in held.values())
    return links or isinstance(held, type) or type(held) is object


def _by_contents(field: Any) -> Any:
    """Replace the read-only arrays in a field by their digests. A map may be large, so each is hashed only once."""
    if type(field) is tuple:
        return tuple(map(_by_contents, field))
    if type(field) is not np.ndarray or field.dtype != float or field.flags.writeable or not field.flags.owndata:
        return field
    if id(field) not in _digests:
        _digests[id(field)] = hashlib.sha256(field.tobytes()).digest()
        weakref.finalize(field, _digests.pop, id(field), None)
    return field.shape, _digests[id(field)]


def written_in_python(cls: type) -> bool:
    """Tell a class that adds no state to its instances but attributes."""
    heap_type, immutable_type = 1 << 9, 1 << 8
    compiled_constructor = isinstance(vars(cls).get("__new__"), types.BuiltinFunctionType)
    return cls.__flags__ & (heap_type | immutable_type) == heap_type and not compiled_constructor


@functools.lru_cache(maxsize=512)
def _layout(kind: type) -> tuple[bool, tuple[str, ...], bool]:
    """Tell whether all of an instance's state shows in Python, name its slots, and tell whether it is our constant."""
    own = [cls for cls in kind.__mro__ if cls not in _READABLE_BASES]
    if package_of(kind) == "probe_estimation" and attrs.has(kind) and "frozen" in kind.__setattr__.__name__:
        return True, tuple(field.name for field in attrs.fields(kind)), True
    return all(map(written_in_python, own)) and package_of(kind) not in ("pandas", "xarray"), slots_of(kind), False


def slots_of(kind: type) -> tuple[str, ...]:
    """Name the attributes that an instance keeps outside its dict."""
    members = (item for cls in kind.__mro__ if written_in_python(cls) for item in vars(cls).items())
    return tuple(name for name, member in members if type(member) is types.MemberDescriptorType)


def constant_key(value: Any) -> Hashable | None:
    """Return a key that changes whenever a function's or an object's behaviour may have. Without proof, None."""
    try:
        return tuple(Snapshot(value).entries)
    except (UnprovenError, RecursionError):
        return None
