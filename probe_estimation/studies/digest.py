"""A digest of what a study computes, so that a store can tell its own study from any other."""

import functools
import hashlib
import sys
import types
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.config.parts import arguments_of
from probe_estimation.config.recipe import Recipe, named_parts
from probe_estimation.core.model import Model
from probe_estimation.core.rows import Rows
from probe_estimation.engines.binding import BoundEquation
from probe_estimation.engines.watch import UNWATCHED, names_in, package_of
from probe_estimation.studies.setups import Setup
from probe_estimation.studies.simulator import Simulator

_LIBRARIES = UNWATCHED | {"probe_estimation", "builtins"}
_STANDARD_WITHOUT_DATA = sys.stdlib_module_names - {"types", "argparse"}  # locks, loggers, open files


def digest(labels: str, setups: Sequence[Setup], pipelines: Iterable[Recipe]) -> str:
    """Hash a study's labels, the numbers and functions of every setup, and the options and code of every part."""
    hashed = hashlib.sha256(labels.encode())
    for text in _descriptions(setups, pipelines):
        hashed.update(text.encode(errors="backslashreplace") + b"\0")
    return hashed.hexdigest()


def _descriptions(setups: Sequence[Setup], pipelines: Iterable[Recipe]) -> Iterator[str]:
    for pipeline in pipelines:
        for _, _, part in named_parts(pipeline):
            yield from _Contents(outside=False).of([type(part), arguments_of(part)])
    known: set[tuple[int, ...]] = set()
    for setup in setups:
        scenario = setup.scenario
        yield from _Contents(outside=False).of([scenario, setup.parameters])
        functions = tuple(id(each) for model in (scenario.model, scenario.true_model) for each in _functions(model))
        if functions not in known:
            known.add(functions)
            simulator = Simulator(scenario)
            for bound in (*simulator.equations.values(), *simulator.true_equations.values()):
                yield from _equation(bound)


def _functions(model: Model | None) -> list[Any]:
    return [] if model is None else [each for each in attrs.astuple(model, recurse=False) if callable(each)]


def _equation(bound: BoundEquation) -> Iterator[str]:
    """Describe an equation by its graph. Without one, by all that its code can reach, and by a few of its values."""
    if hasattr(bound.trace, "key"):
        yield bound.trace.key
        return
    source = bound.source
    yield from _Contents(outside=True).of([source.function, source.noise, source.p])
    for x, context in bound.samples():
        with np.errstate(all="ignore"):
            values = np.append(bound.values(x[None], context), bound.noise_factor(x, context))
        yield " ".join(f"{value:.9e}" for value in values)  # rounded, so that another libm gives the same


class _Contents:
    """Spells values out, in words that are the same in every process.

    With `outside`, a function includes the data in its globals. Without, only the functions that it calls.
    """

    def __init__(self, *, outside: bool) -> None:
        self._outside = outside
        self._seen: dict[int, Any] = {}

    def of(self, value: Any) -> Iterator[str]:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, str | bytes | int | float | complex | range | None):
            yield repr(value)
        elif isinstance(value, Rows):
            yield value.digest
        elif isinstance(value, np.ndarray) and value.dtype != object:
            yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, set | frozenset):
            yield from sorted(" ".join(self.of(item)) for item in value)
        elif isinstance(value, tuple) or id(value) not in self._seen:
            self._seen[id(value)] = value  # Holding it keeps its id from being used again.
            yield f"({getattr(value, '__qualname__', type(value).__qualname__)}"
            for member in self._members(value):
                yield from self.of(member)
            yield ")"

    def _members(self, value: Any) -> Iterable[Any]:
        if isinstance(value, list | tuple):
            return value
        if isinstance(value, Mapping):
            return value.items()
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_consts, value.co_names
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, types.MethodType | staticmethod | classmethod):
            return value.__func__, getattr(value, "__self__", None)
        if isinstance(value, types.FunctionType):
            return () if _installed(value) else self._reached_by(value)
        if isinstance(value, type):
            own = [vars(cls) for cls in value.__mro__ if not _installed(cls)]
            return [
                item
                for members in own
                for name, item in members.items()
                if (name == "__call__" or not name.startswith("__")) and (self._outside or _is_code(item))
            ]
        if isinstance(value, types.ModuleType):
            return ()
        if hasattr(value, "__array__"):
            return [np.asarray(value).tolist()]
        if attrs.has(type(value)):
            return type(value), *attrs.astuple(value, recurse=False)
        if package_of(type(value)) in _STANDARD_WITHOUT_DATA:
            return [getattr(value, "__wrapped__", None)]
        slots = [name for cls in type(value).__mro__ for name in vars(cls).get("__slots__", ())]
        return type(value), getattr(value, "__dict__", None), *(getattr(value, name, None) for name in slots)

    def _reached_by(self, function: types.FunctionType) -> list[Any]:
        names = sorted(names_in(function.__code__))
        reached = [function.__globals__[name] for name in names if name in function.__globals__]
        reached += [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
        for module in [each for each in reached if isinstance(each, types.ModuleType)]:
            if not _installed(module):
                reached += [vars(module)[name] for name in names if name in vars(module)]
        kept = [each for each in reached if self._outside or _is_code(each)]
        return [function.__code__, function.__defaults__, function.__kwdefaults__, *kept]


def _installed(code: Any) -> bool:
    """Tell a library's code, which is known by its name. Its objects, such as a spline, are known by their data."""
    home = getattr(sys.modules.get(package_of(code)), "__file__", None) or ""
    return package_of(code) in _LIBRARIES or "site-packages" in home or "dist-packages" in home


def _is_code(value: Any) -> bool:
    """Pick out functions, and the real numbers beside them. Flags, counters and caches are not what code computes."""
    return isinstance(value, types.FunctionType | staticmethod | classmethod | float | np.ndarray)
