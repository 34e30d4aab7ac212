"""The public surface of the library as plain data, and the ways in which a later one can break it."""

import enum
import inspect

import typer.main

import probe_estimation as pe
from probe_estimation.cli import app

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def surface():
    """Map each public name, and each command, to its parameters. What is not called has none."""
    found = {}
    for name in pe.__all__:
        _describe(name, getattr(pe, name), found)
    for name, command in typer.main.get_command(app).commands.items():
        found[f"probe-estimation {name}"] = [each for option in command.params for each in _spellings(option)]
    return found


def _describe(name, value, found):
    found[name] = _parameters(value) if inspect.isroutine(value) or _is_constructed(value) else []
    if inspect.ismodule(value):
        for member in value.__all__:
            _describe(f"{name}.{member}", getattr(value, member), found)
    elif inspect.isclass(value):
        own = {member for base in value.__mro__ if "probe_estimation" in base.__module__ for member in vars(base)}
        for member in own | set(getattr(value, "__members__", ())):
            if not member.startswith("_"):
                attribute = getattr(value, member, None)
                found[f"{name}.{member}"] = _parameters(attribute) if inspect.isroutine(attribute) else []


def _is_constructed(value):
    """Tell the classes that users call from those that they are only handed."""
    handed = ("LiveFilter", "Fit", "Update")
    return inspect.isclass(value) and not issubclass(value, enum.Enum | Warning) and value.__name__ not in handed


def _parameters(function):
    return [
        _parameter(each.name, each.kind.name, each.default is each.empty and "VAR" not in each.kind.name, each.default)
        for each in inspect.signature(function).parameters.values()
        if "VAR" not in each.kind.name or not getattr(function, "_is_protocol", False)
    ]


def _spellings(option):
    if option.param_type_name == "argument":
        return [_parameter(option.name, "POSITIONAL_ONLY", option.required, option.default)]
    return [_parameter(flag, "FLAG", option.required, option.default) for flag in option.opts + option.secondary_opts]


def _parameter(name, kind, required, default):
    # None stands for "work it out", and what it works out to is held by the programs' numbers.
    plain = isinstance(default, bool | int | float | str)
    return {"name": name, "kind": kind, "required": required, "default": default if plain else None}


def breaks(released, present):
    """List each way in which a call that the released surface accepts would fail, or change, on the present one."""
    found = [f"{name} is gone" for name in released.keys() - present.keys()]
    for name in released.keys() & present.keys():
        found += [f"{name}: {fault}" for fault in _changes(released[name], present[name])]
    return sorted(found)


def _changes(released, present):
    by_name, matched = {each["name"]: each for each in present}, []
    by_place = [each for each in present if each["kind"] in POSITIONAL]
    for place, old in enumerate(released):
        at_place = by_place[place] if place < len(by_place) else None
        new = at_place if old["kind"] == "POSITIONAL_ONLY" else by_name.get(old["name"])
        matched.append(new)
        if new is None:
            yield f"{old['name']} is gone"
        elif old["kind"] in POSITIONAL and new is not at_place:
            yield f"{old['name']} is no longer at position {place}"
        elif new["kind"] == "POSITIONAL_ONLY" != old["kind"]:
            yield f"{old['name']} can no longer be given by name"
        elif new["required"] and not old["required"]:
            yield f"{old['name']} is now required"
        elif None not in (old["default"], new["default"]) and old["default"] != new["default"]:
            yield f"the default of {old['name']} changed from {old['default']!r} to {new['default']!r}"
    yield from (f"{new['name']} is new and required" for new in present if new["required"] and new not in matched)
