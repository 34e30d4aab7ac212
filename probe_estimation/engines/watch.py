"""Noticing, cheaply, that something a model reads from outside its arguments has changed.

A trace holds such values as constants. A live filter cannot afford to trace again at every step, so
it watches the globals, closures and containers that the model's code can reach by name.
"""

import collections
import functools
import inspect
import numbers
import sys
import types
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.tables import Table

MAX_WATCHED_LENGTH = 1000
_ABSENT = ...  # what an attribute that does not exist reads as
UNWATCHED = frozenset({"numpy", "scipy", "pandas", "xarray", *sys.stdlib_module_names}) - {
    "builtins",
    "types",
    "argparse",
}


def names_in(code: types.CodeType) -> set[str]:
    """Return the global and attribute names that code uses, nested functions included."""
    return set(code.co_names).union(*(names_in(each) for each in code.co_consts if isinstance(each, types.CodeType)))


def package_of(value: Any) -> str:
    """Name the top-level package that a module, function, class or instance comes from."""
    home = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    return str(home).partition(".")[0]


class Watch:
    """A snapshot of what some functions can reach."""

    def __init__(self, roots: Iterable[Any]) -> None:
        self._items: list[tuple[Any, Any, Any]] = []
        self._attributes: list[tuple[Any, str, Any]] = []
        self._arrays: list[tuple[Array, bytes]] = []
        self._lengths: list[tuple[Any, int]] = []
        self._seen: set[int] = set()
        self._names: set[str] = {"__call__"}
        for root in roots:
            self._visit(root)

    def changed(self) -> bool:
        """Tell whether anything differs from the snapshot."""
        try:
            for container, key, value in self._items:
                if container[key] is not value:
                    return True
            for owner, name, value in self._attributes:
                if getattr(owner, name) is not value:
                    return True
            for container, length in self._lengths:
                if len(container) != length:
                    return True
        except (LookupError, AttributeError, ValueError):
            return True
        for array, contents in self._arrays:  # noqa: SIM110 (a generator would cost more than the filter)
            if array.tobytes() != contents:
                return True
        return False

    def _visit(self, value: Any) -> None:
        if id(value) in self._seen or isinstance(value, numbers.Number | str | types.EllipsisType | None):
            return
        self._seen.add(id(value))
        if isinstance(value, np.ndarray):
            if value.flags.writeable and value.size <= MAX_WATCHED_LENGTH:
                self._arrays.append((value, value.tobytes()))
        elif isinstance(value, dict | list | set | collections.deque):
            self._lengths.append((value, len(value)))
            if len(value) <= MAX_WATCHED_LENGTH and not isinstance(value, set):
                self._watch(value, value if isinstance(value, dict) else range(len(value)))
        elif isinstance(value, tuple | Mapping):
            for item in value.values() if isinstance(value, Mapping) else value:
                self._visit(item)
        elif isinstance(value, functools.partial):
            self._visit_all(value.func, *value.args, *value.keywords.values())
        elif isinstance(value, types.MethodType):
            self._visit_all(value.__func__, value.__self__)
        elif isinstance(value, staticmethod | classmethod):
            self._visit(value.__func__)
        elif package_of(value) in UNWATCHED or isinstance(value, Table):
            return
        elif isinstance(value, types.FunctionType):
            self._visit_function(value)
        elif isinstance(value, property):
            self._visit(value.fget)
        else:
            self._visit_attributes(value)

    def _visit_attributes(self, owner: Any) -> None:
        done: set[str] = set()
        while names := self._names - done:  # A method that is visited may name more attributes.
            done |= names
            for name in names:
                found = inspect.getattr_static(owner, name, _ABSENT)
                if isinstance(found, types.MemberDescriptorType):  # a slot
                    found = getattr(owner, name, _ABSENT)
                if found is not _ABSENT and not hasattr(found, "__get__"):
                    self._attributes.append((owner, name, found))
                self._visit(found)

    def _visit_all(self, *values: Any) -> None:
        for value in values:
            self._visit(value)

    def _visit_function(self, function: types.FunctionType) -> None:
        names = names_in(function.__code__)
        self._names |= names
        if package_of(function) != "probe_estimation":  # Our own globals are constants.
            self._watch(function.__globals__, names & function.__globals__.keys())
        for cell in function.__closure__ or ():
            if cell != types.CellType():
                self._attributes.append((cell, "cell_contents", cell.cell_contents))
                self._visit(cell.cell_contents)
        self._visit_all(*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())

    def _watch(self, container: Any, keys: Iterable[Any]) -> None:
        for key in list(keys):
            if not isinstance(container[key], types.ModuleType):
                self._items.append((container, key, container[key]))
            self._visit(container[key])
