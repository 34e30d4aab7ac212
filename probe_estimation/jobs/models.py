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
from pathlib import Path
from typing import Any

import attrs

from probe_estimation.config.parts import arguments_of, instantiate
from probe_estimation.config.plugins import registry
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.model import Model, is_numeric
from probe_estimation.jobs.document import inside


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


def build_model(name: str, parameters: Mapping[str, Any], folder: Path) -> Model:
    """Make a model from a registered system, or from a model, a system or a function in the user's code."""
    with inside("model"):
        if name.endswith(".py"):
            raise ValueError(f"{name!r} names only a file. Add the model's name in it, as in '{name}:model'.")
        found: Any = _imported(name, folder) if ":" in name else registry().find("system", name).cls
    with inside("[parameters]"):
        if inspect.isclass(found) or inspect.isfunction(found):
            found, parameters = instantiate(found, parameters, name), {}  # type: ignore[arg-type]
        if callable(getattr(found, "model", None)):
            if parameters and attrs.has(type(found)):
                found, parameters = instantiate(type(found), {**arguments_of(found), **parameters}, name), {}
            found = found.model()
        if isinstance(found, Model):
            return _with_parameters(found, parameters)
    raise ValueError(
        f"model: {name!r} gives a {type(found).__name__}. Name a pe.Model, a system, or a function that returns one."
    )


def _with_parameters(model: Model, changes: Mapping[str, Any]) -> Model:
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
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
        place = f" at line {lines[-1]}" if lines else ""
        raise ValueError(f"{module} failed to load{place} ({type(error).__name__}: {error}).") from error
    try:
        return operator.attrgetter(attribute)(home)
    except AttributeError:
        public = [each for each in vars(home) if not each.startswith("_")]
        raise ValueError(f"{module}: {unknown_name('name', attribute, public)}") from None
