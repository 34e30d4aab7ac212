"""The registry of this process, and adding to it by hand."""

import inspect
import threading
from typing import Any

from probe_estimation.config.registry import Registry

_lock = threading.RLock()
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
        It has one or more of the six hooks, each marked with `hookimpl`.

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
