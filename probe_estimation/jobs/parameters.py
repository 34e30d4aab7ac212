"""Parameters that are more than a number: uncertain ones, and look-up tables and arrays, which may be in files."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.tables import Table
from probe_estimation.jobs.document import READ_OPTIONS, check_keys, inside
from probe_estimation.logs import read_log
from probe_estimation.logs.cells import cell_error
from probe_estimation.logs.decoding import first_bytes
from probe_estimation.logs.netcdf import read_dataset
from probe_estimation.logs.options import as_names
from probe_estimation.logs.reader import NETCDF_SIGNATURES
from probe_estimation.model.uncertain import SIZES, Uncertain
from probe_estimation.noise import GaussianMixture, StudentT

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
