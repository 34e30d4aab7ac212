"""Turning a name, a dict or an instance into a part, and a part back into plain data."""

import inspect
import pkgutil
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.registry.plugins import KINDS, registry


def build(kind: str, spec: Any, argument: str | None = None) -> Any:
    """Make a part from its name, from ``{"name": ..., **options}``, from its class, or keep an instance.

    A name of the form ``module:Class`` is imported.
    """
    argument = argument or kind
    if isinstance(spec, str):
        spec = {"name": spec}
    if isinstance(spec, Mapping):
        options = dict(spec)
        name = options.pop("name", None)
        if not isinstance(name, str):
            raise ValueError(f"{argument} is {dict(spec)!r}, which has no name. Give {{'name': ..., <options>}}.")
        spec = instantiate(class_named(kind, name, argument), options, name)
    elif inspect.isclass(spec):
        spec = instantiate(spec, {}, spec.__name__)
    if not callable(getattr(spec, KINDS[kind].method, None)):
        raise TypeError(
            f"{argument} is {spec!r}, which has no {KINDS[kind].method} method. "
            f"Give a registered name or an instance of a {kind} class."
        )
    return spec


def instantiate(cls: type, options: Mapping[str, Any], name: str) -> Any:
    """Call a class, naming any option that it lacks or needs."""
    parameters = inspect.signature(cls).parameters
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
        for option in options:
            checks.choice(option, "option", parameters, name)
    try:
        inspect.signature(cls).bind(**options)
    except TypeError as error:
        raise ValueError(f"{name} cannot be made without options ({error}). Give them with its name.") from None
    return cls(**options)


def class_named(kind: str, name: str, argument: str) -> type:
    """Find a registered class, or import one that is named as ``module:Class``."""
    return _imported(name, argument) if ":" in str(name) else registry().find(kind, name).cls


def _imported(name: str, argument: str) -> type:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"{argument} names {name!r}, which cannot be imported ({error}). Register it.") from error


def name_of(kind: str, part: Any) -> str:
    """Return a part's registered name, or else where to import its class from."""
    entry = registry().entry_of(kind, type(part))
    return entry.name if entry else f"{type(part).__module__}:{type(part).__qualname__}"


def describe(kind: str, part: Any) -> str | dict[str, Any]:
    """Undo `build`: give the name, with the options if the part has any."""
    options = plain(arguments_of(part))
    return {"name": name_of(kind, part), **options} if options else name_of(kind, part)


def arguments_of(part: Any) -> dict[str, Any]:
    """Return the arguments that would make this object again."""
    if "__attrs_attrs__" in vars(next(cls for cls in type(part).__mro__ if "__init__" in vars(cls))):
        return {field.alias: getattr(part, field.name) for field in attrs.fields(type(part)) if field.init}
    return {name: getattr(part, name) for name in inspect.signature(type(part)).parameters if hasattr(part, name)}


def plain(value: Any) -> Any:
    """Convert to what JSON and TOML can hold, as far as that is possible."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if not attrs.has(kind := type(value)):
        return value
    # An option such as a `Simplex` is rebuilt from its fields alone, so a subclass of one has to give its name.
    derived = not _is_ours(kind) and any(_is_ours(base) and attrs.has(base) for base in kind.__mro__)
    return ({"name": f"{kind.__module__}:{kind.__qualname__}"} if derived else {}) | plain(arguments_of(value))


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("probe_estimation.")


def option_from(cls: type, data: Mapping[str, Any], argument: str) -> Any:
    """Undo `plain` for an option of this class, or of the subclass that the data names."""
    options = dict(data)
    chosen = _imported(options.pop("name"), argument) if "name" in options else cls
    if not (inspect.isclass(chosen) and issubclass(chosen, cls)):
        raise TypeError(f"{argument} names {data['name']!r}. Name a subclass of {cls.__name__}, or leave the name out.")
    return instantiate(chosen, options, argument)


def origin_of(kind: str, part: Any) -> dict[str, str]:
    """Map the package or plugin that a part came from to its version; empty if it is not registered."""
    entry = registry().entry_of(kind, type(part))
    return {entry.source: entry.version} if entry else {}
