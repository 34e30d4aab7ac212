"""What every format's reader hands back, and the checks and labels that make it a dataset."""

import re
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import NDArray

from probe_estimation.core.errors import warn
from probe_estimation.logs.cells import cell_error
from probe_estimation.logs.options import DAY, SECONDS_PER_UNIT, Options

if TYPE_CHECKING:
    import xarray as xr

MISSING_TIME = "the time is missing. Fill it in, or pass first_row= or last_row= if the row is not data."
SPREADSHEET_DAYS = (36_526, 73_051)  # the day numbers of 1 January 2000 and 2100
UNIT_SPELLINGS = {
    "ns": r"ns|nanoseconds?",
    "us": r"[uµμ]s|microseconds?",
    "ms": r"ms|msecs?|milliseconds?",
    "s": r"s|secs?|seconds?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "d": r"d|days?",
}


@attrs.frozen
class Column:
    """Numbers under the file's label. Stamps are already in seconds, and have an `origin`."""

    label: str
    values: NDArray[np.float64]
    unit: str = ""
    origin: str | None = None


@attrs.frozen
class Table:
    """The columns of a log by the caller's names, with the row of the file that each sample came from."""

    columns: dict[str, Column]
    time: Column | None
    lines: NDArray[np.int64]
    notes: dict[str, Any]


def time_unit(spelling: str) -> str | None:
    """Give the key in `SECONDS_PER_UNIT` of a unit, or None if it is no unit of time."""
    return next((unit for unit, form in UNIT_SPELLINGS.items() if re.fullmatch(form, spelling, re.I)), None)


def in_seconds(values: NDArray[np.float64], unit: str) -> NDArray[np.float64]:
    """Convert times. Dividing by 1000 rounds once, where multiplying by 0.001 would round twice."""
    factor = SECONDS_PER_UNIT[unit]
    return values * factor if factor >= 1 else values / round(1 / factor)


def to_dataset(table: Table, options: Options) -> "xr.Dataset":
    """Check the times and label everything."""
    import xarray as xr

    notes = dict(table.notes)
    coords: dict[str, tuple] = {"line": ("row", table.lines)}
    if table.time is not None:
        seconds = _seconds(table.time, table.lines, options)
        labels = {"units": "s"}
        if table.time.origin is not None:
            labels["origin"] = notes["time_origin"] = table.time.origin
        coords["time"] = ("row", seconds, labels)

    variables = {}
    for name, column in table.columns.items():
        if name == "time" and column is table.time:
            continue  # the coordinate stands for it
        if name in ("row", *coords):
            if options.columns is not None:
                raise ValueError(f"{name!r} is a name of the result's own. Ask for the column as '{name}#1'.")
            name = f"{name}#1"
        variables[name] = ("row", column.values, {"units": column.unit} if column.unit else {})
    return xr.Dataset(variables, coords, notes)


def _seconds(time: Column, lines: NDArray[np.int64], options: Options) -> NDArray[np.float64]:
    values = time.values
    if (gaps := np.isnan(values)).any():
        raise cell_error(lines[gaps.argmax()], time.label, MISSING_TIME)
    if (backwards := values[1:] < values[:-1]).any():
        row = int(backwards.argmax()) + 1
        step = values[row - 1] - values[row]
        if time.origin is not None and DAY / 2 < step < DAY:
            cure = "If a clock without a date passed midnight, pass midnight=True. Otherwise sort the rows."
        else:
            cure = f"Sort the rows, or read a part with last_row={lines[row - 1]} or first_row={lines[row]}."
        problem = f"time runs backwards, by {step:.9g} {time.unit}".strip()
        raise cell_error(lines[row], time.label, f"{problem} from row {lines[row - 1]}. {cure}")

    if time.origin is not None:
        return values
    if options.time_unit is not None:
        return in_seconds(values, options.time_unit)
    if unit := _suspected_unit(time):
        warn(
            f"Column {time.label!r} is taken as seconds, but seems to count in {unit!r}. "
            f"Pass time_unit={unit!r} to convert it, or time_unit='s' if it does hold seconds."
        )
    return values


def _suspected_unit(time: Column) -> str | None:
    """Spot times that are not in seconds: by the unit, a name like ``t_ms``, or a spreadsheet's day count."""
    suffix = re.search(r"[\s_(\[/](\w+?)[)\]]?$", time.label)
    unit = time_unit(time.unit) or (time_unit(suffix[1]) if suffix else None)
    this_century = time.values[0] > SPREADSHEET_DAYS[0] and time.values[-1] < SPREADSHEET_DAYS[1]
    if unit is None and this_century and re.search("date|day|stamp", time.label, re.IGNORECASE):
        return "d"
    return None if unit == "s" else unit
