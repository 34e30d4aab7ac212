"""Finding plugins, looking up what they offer, and adding more by hand. The built-ins are plugins like any other."""

import functools
import importlib
import importlib.metadata
import inspect
import itertools
import sys
import threading
from collections.abc import Mapping
from typing import Any

import attrs
import pluggy

from probe_estimation.core.errors import unknown_name, warn
from probe_estimation.core.forks import held_at_fork

PROJECT = "probe_estimation"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


class Hooks:
    """The hooks that a plugin may implement, each marked with `hookimpl`."""

    @hookspec
    def probe_moment_rules(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer moment rules: classes with ``moments(g, mean, factor)``."""

    @hookspec
    def probe_system_models(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer systems: classes with ``model()`` and, for studies, ``scenario()``."""

    @hookspec
    def probe_gain_stages(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer gain stages: classes with ``correct(update)``."""

    @hookspec
    def probe_recalibration_stages(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer recalibration stages: classes with ``recalibrate(update, correction)``."""

    @hookspec
    def probe_back_out_stages(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer back-out stages: classes with ``resolve(update, correction)``."""

    @hookspec
    def probe_state_spaces(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer spaces for blocks of states and outputs: classes with ``size``, ``plus(x, e)`` and ``minus(y, x)``."""

    @hookspec
    def probe_estimators(self) -> dict[str, type]:  # type: ignore[empty-body]
        """Offer estimators: subclasses of `Filter`, with ``estimator(model)``."""


DISTRIBUTION = "probe-estimation"
BUILT_IN = ("rules", "stages", "systems", "spaces", "running")


@attrs.frozen
class Kind:
    """A kind of part: the hook that offers it, and the method that it must have."""

    hook: str
    method: str


KINDS = {
    "rule": Kind("probe_moment_rules", "moments"),
    "system": Kind("probe_system_models", "model"),
    "gain": Kind("probe_gain_stages", "correct"),
    "recalibration": Kind("probe_recalibration_stages", "recalibrate"),
    "back_out": Kind("probe_back_out_stages", "resolve"),
    "space": Kind("probe_state_spaces", "plus"),
    "estimator": Kind("probe_estimators", "estimator"),
}


@attrs.frozen
class Entry:
    """One registered part, and the package (or the registered object) that it came from."""

    kind: str
    name: str
    cls: type
    source: str
    version: str

    @property
    def origin(self) -> str:
        """The source with its version, if it has one."""
        return f"{self.source} {self.version}".strip()


class Registry:
    """The plugins of this process, and the parts that they offer."""

    def __init__(self) -> None:
        self._manager = pluggy.PluginManager(PROJECT)
        self._manager.add_hookspecs(Hooks)
        self._offers: dict[str, list[Entry]] = {}
        self._waiting: list[importlib.metadata.EntryPoint] = []
        self.failures: dict[str, str] = {}  # why each installed package that was left out failed to load

    @property
    def entries(self) -> list[Entry]:
        """Everything on offer, in the order of registration."""
        return [entry for offered in self._offers.values() for entry in offered]

    def discover(self) -> None:
        """Load the built-ins and every installed plugin. One that fails is reported and left out."""
        for module in BUILT_IN:
            self.add(importlib.import_module(f"{PROJECT}.{module}"), DISTRIBUTION, library_version())
        self._waiting = list(importlib.metadata.entry_points(group=PROJECT))
        self.load_waiting()

    def load_waiting(self) -> None:
        """Load the installed plugins, except any that is half imported and so has yet to define its hooks."""
        for point in [point for point in self._waiting if not _being_imported(point.module)]:
            if point in self._waiting:  # Importing an earlier plugin may have loaded this one already.
                self._waiting.remove(point)
                self._load(point)

    def _load(self, point: importlib.metadata.EntryPoint) -> None:
        package, version = (point.dist.name, point.dist.version) if point.dist else (point.module, "")
        try:
            self.add(point.load(), package, version)
        except (Exception, SystemExit) as error:
            self.failures[package] = f"{type(error).__name__}: {error}"
            warn(
                f"The plugin {point.value} of the package {package} failed to load and is left out "
                f"({self.failures[package]}). Repair or uninstall {package}."
            )

    def add(self, plugin: Any, source: str, version: str = "") -> list[Entry]:
        """Register a plugin whole, or not at all."""
        key = str(id(plugin))
        if key in self._offers:
            return self._offers[key]
        try:
            self._manager.register(plugin() if inspect.isclass(plugin) else plugin, key)
            self._manager.check_pending()
            self._offers[key] = self._collect(key, source, version)
        except BaseException:
            if self._manager.has_plugin(key):
                self._manager.unregister(name=key)
            raise
        return self._offers[key]

    def remove(self, plugin: Any) -> None:
        """Forget a plugin."""
        self._forget(str(id(plugin)), plugin)

    def remove_source(self, source: str) -> None:
        """Forget whatever came from a source."""
        for key in [key for key, offered in self._offers.items() if offered[0].source == source]:
            self._forget(key, source)

    def _forget(self, key: str, plugin: Any) -> None:
        if self._offers.pop(key, None) is None:
            raise ValueError(f"plugin {plugin!r} is not registered. Pass the object that was given to register.")
        self._manager.unregister(name=key)

    def _collect(self, key: str, source: str, version: str) -> list[Entry]:
        others = [plugin for name, plugin in self._manager.list_name_plugin() if name != key]
        entries = []
        for kind, spec in KINDS.items():
            for offer in self._manager.subset_hook_caller(spec.hook, others)():
                if not isinstance(offer, Mapping) or not all(isinstance(name, str) for name in offer):
                    raise TypeError(f"{spec.hook} of {source} returned {offer!r}. Return a dict from name to class.")
                for name, cls in offer.items():
                    if not inspect.isclass(cls) or not hasattr(cls, spec.method):
                        raise TypeError(
                            f"{spec.hook} of {source} offers {cls!r} as {name!r}. "
                            f"Offer a class, not an instance, with a {spec.method} method."
                        )
                    entries.append(Entry(kind, name, cls, source, version))
        if not entries:
            raise ValueError(f"plugin {source} offers nothing. Mark its hook functions with @pe.hookimpl.")
        return entries

    def claims(self, kind: str, name: str) -> list[Entry]:
        """List the entries that go by a name. More than one is a conflict.

        A class with ``yields_name = True`` gives its name up to any other that claims it. So a package can add a
        part under a common name without breaking the programs that already register their own.
        """
        claims = [entry for entry in self.entries if entry.name == name and entry.kind == kind]
        return [entry for entry in claims if not vars(entry.cls).get("yields_name", False)] or claims

    def find(self, kind: str, name: str) -> Entry:
        """Look a name up, refusing one that is unknown or that two plugins claim."""
        claims = self.claims(kind, name)
        if not claims:
            raise ValueError(unknown_name(kind, name, (entry.name for entry in self.entries if entry.kind == kind)))
        if len(claims) > 1:
            rivals = " and ".join(f"{entry.origin} ({entry.cls.__qualname__})" for entry in claims)
            raise ValueError(
                f"The {kind} name {name!r} is claimed by both {rivals}. "
                "Rename or remove one, or pass an instance in place of the name."
            )
        return claims[0]

    def entry_of(self, kind: str, cls: type) -> Entry | None:
        """Find the entry that offers this class, if any does under a name that it has not yielded."""
        offers = (entry for entry in self.entries if entry.kind == kind and entry.cls is cls)
        return next((entry for entry in offers if entry in self.claims(kind, entry.name)), None)


def _being_imported(module: str) -> bool:
    """Tell whether a module, or a package around it, is still running its own code."""
    names = itertools.accumulate(module.split("."), lambda package, name: f"{package}.{name}")
    specs = (getattr(sys.modules.get(name), "__spec__", None) for name in names)
    return any(getattr(spec, "_initializing", False) for spec in specs)


@functools.cache
def library_version() -> str:
    """Return the installed version of this library."""
    return importlib.metadata.version(DISTRIBUTION)


_lock = held_at_fork(threading.RLock())
_registry: Registry | None = None


def registry() -> Registry:
    """Return the registry, discovering plugins on first use."""
    global _registry
    with _lock:
        if _registry is None:
            # Set first, because a plugin may build a pipeline while it is being imported.
            _registry = Registry()
            try:
                _registry.discover()
            except BaseException:
                _registry = None
                raise
        _registry.load_waiting()
        return _registry


def register(plugin: Any) -> None:
    """Add a plugin that is not installed as a package, as in a notebook.

    Parameters
    ----------
    plugin : module, class or object
        It has one or more of the seven hooks, each marked with `hookimpl`.

    Raises
    ------
    ValueError
        If one of its names is taken. The plugin is then left out.
    """
    named = plugin if inspect.ismodule(plugin) or inspect.isclass(plugin) else type(plugin)
    source = named.__name__ if inspect.ismodule(named) else f"{named.__module__}.{named.__qualname__}"
    with _lock:
        if source.startswith("__main__") and "<locals>" not in source:
            registry().remove_source(source)  # A notebook cell that is run again replaces its plugin.
        entries = registry().add(plugin, source, str(getattr(plugin, "__version__", "")))
        try:
            for entry in entries:
                registry().find(entry.kind, entry.name)
        except ValueError:
            registry().remove(plugin)
            raise


def unregister(plugin: Any) -> None:
    """Remove a plugin that `register` added. Pipelines already built from it keep working.

    Parameters
    ----------
    plugin : module, class or object
        The very object that was registered.
    """
    with _lock:
        registry().remove(plugin)
