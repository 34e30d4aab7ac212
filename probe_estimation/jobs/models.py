"""Finding the model that a job names."""

import contextlib
import inspect
import operator
import pkgutil
import runpy
import sys
import traceback
import types
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import attrs

from probe_estimation.core.errors import unknown_name
from probe_estimation.core.namespace import is_numeric
from probe_estimation.jobs.document import inside
from probe_estimation.model.switching import AnyModel
from probe_estimation.model.uncertain import uncertain_of
from probe_estimation.registry.parts import arguments_of, instantiate
from probe_estimation.registry.plugins import registry


@contextlib.contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """Let the modules in a folder be imported, unless an installed one has the same name."""
    sys.path.append(str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def code_file(name: str, folder: Path) -> Path | None:
    """Return the Python file that a model's name points to, if it does."""
    module = name.rpartition(":")[0]
    if module.endswith(".py"):
        return folder / module
    return file if module and (file := folder / f"{module}.py").is_file() else None


def build_model(name: str, parameters: Mapping[str, Any], folder: Path) -> tuple[AnyModel, Any]:
    """Make a model from a registered system or from the user's code. Also return the system, if there is one."""
    with inside("model"):
        if name.endswith(".py"):
            raise ValueError(f"{name!r} names only a file. Add the model's name in it, as in '{name}:model'.")
        found: Any = _imported(name, folder) if ":" in name else registry().find("system", name).cls
    with inside("[parameters]"):
        # A system is made with the best guesses, so that it need know nothing of uncertain parameters.
        system, uncertain = None, uncertain_of(parameters)
        parameters = {**parameters, **{key: each.value for key, each in uncertain.items()}}
        if inspect.isclass(found) or inspect.isfunction(found):
            found, parameters = _called(found, {}, parameters, name)
        elif parameters and attrs.has(type(found)) and callable(getattr(found, "model", None)):
            found, parameters = _called(type(found), arguments_of(found), parameters, name)
        if callable(getattr(found, "model", None)):
            system, found = found, found.model()
        if isinstance(found, AnyModel):
            return _with_parameters(found, {**parameters, **uncertain}), system
    raise ValueError(
        f"model: {name!r} gives a {type(found).__name__}. Name a pe.Model, a system, or a function that returns one."
    )


def _called(maker: Any, defaults: Mapping[str, Any], given: Mapping[str, Any], name: str) -> tuple[Any, dict[str, Any]]:
    """Call a class or a function with the parameters that it takes. Also return those that are left for the model."""
    accepted = inspect.signature(maker).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in accepted.values())
    left = {key: value for key, value in given.items() if key not in accepted and not takes_any}
    for key in left:
        # A name so close to one of the system's options is more likely misspelt than meant for something else.
        if get_close_matches(key, accepted.keys() - given.keys(), cutoff=0.85):
            raise ValueError(f"{name}: {unknown_name('option', key, accepted)}")
    return instantiate(maker, {**defaults, **{key: given[key] for key in given if key not in left}}, name), left


def _with_parameters(model: AnyModel, changes: Mapping[str, Any]) -> AnyModel:
    for name, value in changes.items():
        if isinstance(value, str) and is_numeric(model.parameters.get(name)):
            raise ValueError(f"{name} is {value!r}. Give a number, without quotes.")
    return model.with_parameters(**changes)


def _imported(name: str, folder: Path) -> Any:
    module, _, attribute = name.rpartition(":")
    file = code_file(name, folder)
    if file and not file.is_file():
        raise ValueError(f"{file} does not exist. Give its path from the TOML file's folder.")
    try:
        # A file is run afresh, so that two jobs may each have their own model.py.
        home = types.SimpleNamespace(**runpy.run_path(str(file))) if file else pkgutil.resolve_name(module)
    except Exception as error:
        lines = [
            line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_code.co_filename == str(file)
        ]
        place = f" at line {lines[-1]}" if lines else ""
        raise ValueError(f"{module} failed to load{place} ({type(error).__name__}: {error}).") from error
    try:
        return operator.attrgetter(attribute)(home)
    except AttributeError:
        public = [each for each in vars(home) if not each.startswith("_")]
        raise ValueError(f"{module}: {unknown_name('name', attribute, public)}") from None
