"""Reading a log that is a netCDF file."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from probe_estimation.logs import limits
from probe_estimation.logs.cells import cell_error
from probe_estimation.logs.names import find_column
from probe_estimation.logs.numbers import parse_number
from probe_estimation.logs.options import Options
from probe_estimation.logs.table import MISSING_TIME, Column, Table, in_seconds, time_unit

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
NOT_A_TIME = np.iinfo(np.int64).min  # how xarray stores NaT


def is_netcdf(path: Path) -> bool:
    """Tell by its first bytes whether a file is netCDF."""
    with path.open("rb") as file:
        return file.read(8).startswith(SIGNATURES)


def read_netcdf(path: Path, options: Options) -> Table:
    """Read the variables that `options` ask for. Records count from 1, in place of lines."""
    import netCDF4

    try:
        # netCDF4 rather than xarray, which would take the default fill value of unwritten records for data.
        with netCDF4.Dataset(path.resolve()) as file:
            variables = dict(file.variables)
            limits.check_limit(len(variables), limits.COLUMNS, "variables", "Save fewer of them.")
            if file.data_model.startswith("NETCDF3"):  # the library pads a short file of this kind with zeros
                size = sum(each.size * each.dtype.itemsize for each in variables.values())
                if size > path.stat().st_size:
                    raise OSError("it is shorter than its variables")
            return _read_table(variables, options)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"this netCDF file is damaged or cut off ({error}). Copy it again.") from None


def _read_table(variables: dict[str, Any], options: Options) -> Table:
    names = list(variables)
    if len(options.time) > 1:
        raise ValueError(f"time must name one variable of a netCDF file, not {list(options.time)}.")
    found = {name: names[find_column(name, names)] for name in options.names}
    for name in found.values():
        if not _is_series(variables[name]):
            raise ValueError(
                f"variable {name!r} has dimensions {variables[name].dimensions} and type "
                f"{variables[name].dtype}, but a column is numbers along one dimension. Save it that way."
            )
    series = [name for name in names if _is_series(variables[name])]
    dimensions = {variables[name].dimensions[0] for name in found.values() or series}
    if len(dimensions) != 1:
        raise ValueError(
            f"a log lies along one dimension, but these variables lie along {sorted(dimensions)}. "
            "Name variables that share one in columns= or time=."
        )
    if options.columns is None:
        along = [name for name in series if variables[name].dimensions[0] in dimensions]
        wanted = {name: name for name in along if not _holds_dates(variables[name])}
    else:
        wanted = {name: found[name] for name in options.columns}

    needed = list(dict.fromkeys([*found.values(), *wanted.values()]))
    if not needed:
        raise ValueError("no variable holds plain numbers. Name the dates in time=.")
    records = range(len(variables[needed[0]]))[(options.first_row or 1) - 1 : options.last_row]
    if not records:
        raise ValueError("there are no rows of data.")
    limits.check_limit(len(records) * len(needed), limits.VALUES, "values", "Ask for fewer columns.")
    lines = np.arange(records.start, records.stop, dtype=np.int64) + 1
    read = {name: _read_column(variables[name], lines, options) for name in needed}
    skipped = [name for name in names if name not in read and options.columns is None]
    time = read[found[options.time[0]]] if options.time else None
    return Table({name: read[key] for name, key in wanted.items()}, time, lines, {"skipped_columns": skipped})


def _is_series(variable: Any) -> bool:
    return variable.ndim == 1 and isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "fiu"


def _unit(variable: Any) -> str:
    return str(getattr(variable, "units", "")).strip()


def _holds_dates(variable: Any) -> bool:
    return " since " in _unit(variable)


def _read_column(variable: Any, lines: NDArray[np.int64], options: Options) -> Column:
    data = np.ma.asarray(variable[lines[0] - 1 : lines[-1]])
    if data.dtype == np.int64:
        data = np.ma.masked_equal(data, NOT_A_TIME)
    values = np.ma.filled(data.astype(np.float64), np.nan)
    codes = [code for cell in options.missing if (code := parse_number(cell, ".")) is not None]
    values[np.isin(values, codes)] = np.nan
    if (infinite := np.isinf(values)).any():
        row = int(infinite.argmax())
        problem = f"the value is infinite. Pass missing=['{values[row]}'] if it stands for no reading."
        raise cell_error(lines[row], variable.name, problem)

    unit = _unit(variable)
    is_duration = str(variable.__dict__.get("dtype")).startswith("timedelta")  # as xarray marks them
    if not (_holds_dates(variable) or is_duration):
        return Column(variable.name, values, unit)
    step = time_unit(unit.partition(" since ")[0].strip())
    if step is None:
        raise ValueError(f"variable {variable.name!r} counts in {unit!r}, which is no fixed length of time.")
    if np.isnan(values[0]):
        raise cell_error(lines[0], variable.name, MISSING_TIME)
    if data.dtype == np.int64:  # subtract first: a float cannot hold nanoseconds since 1970
        elapsed = np.where(np.isnan(values), np.nan, data.data - data.data[0])
    else:
        elapsed = values - values[0]
    origin = f"{data[0]} {unit}" if is_duration else _first_date(variable, data.data[:1])
    return Column(variable.name, in_seconds(elapsed, step), "s", origin)


def _first_date(variable: Any, first: NDArray) -> str:
    import xarray as xr

    encoding = {"units": _unit(variable), "calendar": getattr(variable, "calendar", "standard")}
    moment = xr.decode_cf(xr.Dataset({"first": ("row", first, encoding)}))["first"].to_numpy()[0]
    return (moment.astype("datetime64[us]").item() if isinstance(moment, np.datetime64) else moment).isoformat()
