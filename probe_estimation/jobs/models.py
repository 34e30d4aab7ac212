"""Finding the model that a job names, and reading its parameters: numbers, uncertain ones, tables and arrays."""

import contextlib
import inspect
import operator
import pkgutil
import runpy
import sys
import traceback
import types
import zipfile
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.namespace import is_numeric
from probe_estimation.core.tables import Table
from probe_estimation.jobs.document import READ_OPTIONS, check_keys, inside
from probe_estimation.logs import read_log
from probe_estimation.logs.cells import cell_error
from probe_estimation.logs.decoding import first_bytes
from probe_estimation.logs.netcdf import read_dataset
from probe_estimation.logs.options import as_names
from probe_estimation.logs.reader import NETCDF_SIGNATURES
from probe_estimation.model.switching import AnyModel
from probe_estimation.model.uncertain import SIZES, Uncertain, uncertain_of
from probe_estimation.noise import GaussianMixture, StudentT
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


_FILE = {"file": str} | {name: object for name in READ_OPTIONS if name != "time"}
_TABLE = {"method": str, "beyond": str}
_DISTRIBUTIONS: dict[str, Any] = {"student_t": StudentT, "gaussian_mixture": GaussianMixture}


def load_noise(value: Any, folder: Path) -> Any:
    """Read a measurement noise, which may also be a distribution, or have an entry for each output."""
    if isinstance(value, list):
        return [load_noise(each, folder) for each in value]
    if not isinstance(value, dict) or isinstance(value.get("file"), str):
        return load_parameter(value, folder)
    if not isinstance(name := value.get("distribution"), str):
        return {output: load_noise(each, folder) for output, each in value.items()}
    checks.choice(name, "distribution", _DISTRIBUTIONS)
    fields = list(attrs.fields_dict(_DISTRIBUTIONS[name]))  # type: ignore[arg-type]
    check_keys(value, dict.fromkeys(["distribution", *fields], object), fields)
    return _DISTRIBUTIONS[name](*(value[field] for field in fields))


def load_parameter(value: Any, folder: Path) -> Any:
    """Turn a TOML table into the uncertain number, look-up table or array that it describes. Leave the rest alone."""
    if not isinstance(value, dict):
        return value
    if value.keys() & {"value", *SIZES}:
        check_keys(value, dict.fromkeys(("value", *SIZES), object), ["value", "walk" if "walk" in value else "std"])
        return Uncertain(**value)
    check_keys(value, {"grid": (str, list), "values": (str, list), "columns": (str, list)} | _TABLE | _FILE)
    if "file" in value and not (folder / value["file"]).exists():
        raise ValueError(f"{folder / value['file']} does not exist. Give its path from the TOML file's folder.")
    options = {name: value[name] for name in READ_OPTIONS if name in value}
    if "columns" in value:
        check_keys(value, {"columns": object} | _FILE, ["file"])
        columns = _columns(folder / value["file"], as_names(value["columns"], "columns"), options)
        return columns[0] if isinstance(value["columns"], str) else np.column_stack(columns)
    if "file" in value or isinstance(value.get("values"), str):
        check_keys(value, {"grid": object, "values": str} | _TABLE | _FILE, ["file", "grid", "values"])
        axes, values = _gridded(folder / value["file"], as_names(value["grid"], "grid"), value["values"], options)
        grid = axes[0] if len(axes) == 1 else axes
    else:
        check_keys(value, {"grid": list, "values": list} | _TABLE, ["grid", "values"])
        grid, values = value["grid"], value["values"]
    return Table(grid, values, **{name: value[name] for name in _TABLE if name in value})


def _columns(path: Path, names: tuple[str, ...], options: Mapping[str, Any]) -> list[Array]:
    table = read_log(path, names, **options)
    for name in names:
        if (gaps := np.isnan(table[name].values)).any():
            with inside(path):
                raise cell_error(table.line.values[gaps.argmax()], name, "the value is missing. Fill it in.")
    return [table[name].values for name in names]


def _gridded(path: Path, axes: tuple[str, ...], name: str, options: Mapping[str, Any]) -> tuple[list[Array], Array]:
    """Read the knots along each axis, and the values with their axes in that order."""
    if len(axes) not in (1, 2):
        raise ValueError(f"grid is {list(axes)}. Name one axis or two.")
    if path.suffix.lower() == ".npz":
        if path.exists() and not zipfile.is_zipfile(path):
            raise ValueError(f"{path} is not an archive of arrays. Write it with numpy.savez.")
        with np.load(path) as archive:
            *knots, values = (_entry(archive, each, path) for each in (*axes, name))
        return knots, values
    if first_bytes(path).startswith(NETCDF_SIGNATURES):
        variables = read_dataset(path).variables
        *knots, values = (_entry(variables, each, path) for each in (*axes, name))
        order = [dim for axis in knots for dim in axis.dims]
        if sorted(order) == sorted(values.dims):
            return [axis.values for axis in knots], values.transpose(*order).values
    return _pivoted(_columns(path, (*axes, name), options), path)


def _entry(arrays: Mapping[Any, Any], name: str, path: Path) -> Any:
    checks.choice(name, "array", arrays, path)
    return arrays[name]


def _pivoted(columns: list[Array], path: Path) -> tuple[list[Array], Array]:
    """Arrange rows of (coordinates, value), in any order, on their grid."""
    *coordinates, heights = columns
    knots, places = zip(*(np.unique(each, return_inverse=True) for each in coordinates), strict=True)
    shape = tuple(map(len, knots))
    flat = np.ravel_multi_index(places, shape)
    if not len(heights) == len(np.unique(flat)) == np.prod(shape):
        raise ValueError(
            f"{path} has {len(heights)} rows for a grid of {' by '.join(map(str, shape))} points. "
            "Give each point of the grid exactly one row."
        )
    return list(knots), heights[np.argsort(flat)].reshape(shape)
