"""Letting old pickles find their classes, which they name by the modules that held them in a release."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

PACKAGE = "probe_estimation"
# Each module that is gone, and those that now hold its contents.
SUCCESSORS = {
    "config.parts": ("registry.parts",),
    "core.blocks": ("spaces.space", "core.namespace"),
    "core.elements": ("model.source",),
    "core.gaussian": ("model.gaussian",),
    "core.labelled_gaussian": ("model.gaussian",),
    "core.model": ("model.model",),
    "core.product": ("spaces.product",),
    "core.rotation": ("spaces.rotation",),
    "core.rotation_space": ("spaces.rotation",),
    "core.rows": ("core.tables",),
    "core.runge_kutta": ("model.runge_kutta",),
    "core.scenario": ("model.scenario",),
    "core.signature": ("model.signature",),
    "core.space": ("spaces.space",),
    "core.switching": ("model.switching",),
    "filtering": (),
    "filtering.mixture": ("estimators.mixture.filter",),
    "filtering.recursion": ("estimators.recursion",),
    "running.data": (),
    "running.data.clock": ("data.clock",),
    "running.fitting": ("fitting",),
    "running.fitting.verdict": ("fitting",),
    **dict.fromkeys(("systems.growth", "systems.lorenz63", "systems.pendulum"), ("systems.classics",)),
}


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports a former module as one that looks each name up in its successors."""

    def find_spec(self, fullname: str, *_: Any) -> importlib.machinery.ModuleSpec | None:  # type: ignore[override]
        package, _dot, name = fullname.partition(".")
        known = package == PACKAGE and name in SUCCESSORS
        return importlib.machinery.ModuleSpec(fullname, self, is_package=True) if known else None

    def exec_module(self, module: ModuleType) -> None:
        def look_up(name: str) -> Any:
            for successor in SUCCESSORS[module.__name__.partition(".")[2]]:
                if name in (names := vars(importlib.import_module(f"{PACKAGE}.{successor}"))):
                    return names[name]
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up


# It comes first, so that a folder of stale bytecode is not taken for a package.
sys.meta_path.insert(0, _Finder())
