"""Times in all their forms: numbers, dates and durations, given as an array or as the name of a column."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name

SECOND = np.timedelta64(1, "s")
EXACT_FLOATS = 2**53  # A float holds every whole number up to this.
NANOSECOND_SPAN = 9e9  # The seconds, about 285 years, that NumPy can count in nanoseconds.
DURATIONS = (datetime.timedelta, np.timedelta64)
DATES = (datetime.date, np.datetime64, pd.Period)
TIME_NAME = re.compile(r"t|t[_ (\[].*|(date|elapsed)?[_ ]?time(stamp)?([_ (\[].*)?|date|seconds", re.IGNORECASE)


def as_times(values: Any, name: str) -> Array:
    """Convert to floats, dates in UTC or durations. Whole numbers too large for a float stay whole."""
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(values).tz_convert(None)
    try:
        times = np.asarray(values)
        if times.dtype == object and times.size:
            times = _from_objects(times.ravel()).reshape(times.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold only numbers, only dates or only durations, but {error}.") from None
    if times.dtype.kind in "US":
        raise ValueError(f"{name} holds text, such as {times.flat[0].item()!r}. Convert it, as with pd.to_datetime.")
    if times.dtype.kind in "mM":
        if (absent := np.isnat(times)).any():
            raise ValueError(f"{name} holds NaT at index {absent.argmax()}. Give every row its time.")
        return times.astype("M8[s]") if times.dtype in ("M8[Y]", "M8[M]") else times
    if times.dtype.kind in "iu" and times.size and EXACT_FLOATS < max(int(times.max()), -int(times.min())) < 2**63:
        return times.astype(np.int64)
    return checks.real_array(values if np.ma.isMaskedArray(values) else times, name)


def _from_objects(values: Array) -> Array:
    first = values[0]
    if isinstance(first, pd.Period):
        return pd.PeriodIndex(values).to_timestamp().to_numpy()
    if isinstance(first, DATES):
        return pd.to_datetime(values, utc=True).tz_convert(None).to_numpy()
    if isinstance(first, DURATIONS):
        return pd.to_timedelta(values).to_numpy()
    return np.array(values.tolist())


def kind_of(times: Array) -> str:
    """Say what an array from `as_times` holds."""
    return {"M": "dates", "m": "durations"}.get(times.dtype.kind, "numbers")


def in_seconds(durations: Array) -> Array:
    """Turn differences of times into floats. Plain numbers keep their own unit."""
    return durations / SECOND if durations.dtype.kind == "m" else np.asarray(durations, float)


def later(start: Array, seconds: Any) -> Array:
    """Add seconds to a date or a duration. Nanoseconds overflow silently, so far times count in microseconds."""
    reach = np.abs(start.astype(f"{start.dtype.kind}8[s]").astype(float)).max() + np.max(seconds)
    if reach > 1000 * NANOSECOND_SPAN:
        raise ValueError(f"The steps end {reach:.3g} seconds from 1970, which no date can hold. Give dt in seconds.")
    unit, ticks = ("ns", 1e9) if reach < NANOSECOND_SPAN else ("us", 1e6)
    return start.astype(f"{start.dtype.kind}8[{unit}]") + np.round(ticks * np.asarray(seconds)).astype(f"m8[{unit}]")


def duration(value: Any, name: str) -> float:
    """Check one length of time: a number, or a duration, which counts in seconds."""
    return checks.number(in_seconds(as_times(value, name)) if isinstance(value, DURATIONS) else value, name, minimum=0)


def moment(value: Any, name: str, like: Array, *, by_run: bool = False) -> Array:
    """Check one time, or one for each run, which must be of the same kind as others."""
    if isinstance(value, str) and like.dtype.kind in "mM":
        value = pd.Timestamp(value) if like.dtype.kind == "M" else pd.Timedelta(value)
    time = as_times(value, name)
    if time.ndim > by_run or kind_of(time) != kind_of(like):
        raise ValueError(f"{name} is {value!r}, but the times are {kind_of(like)}. Give one time of the same kind.")
    return time.astype(np.int64) if like.dtype == np.int64 and (time == np.round(time)).all() else time


def labelled_columns(data: Any) -> dict[Any, Any]:
    """Return everything in a pandas or xarray object that has a name: columns, index levels and coordinates.

    An index without a name is called ``index``.
    """
    if isinstance(data, pd.DataFrame | pd.Series):
        levels = {
            "index" if name is None else name: data.index.get_level_values(k) for k, name in enumerate(data.index.names)
        }
        return levels | (dict(data.items()) if isinstance(data, pd.DataFrame) else {})
    if isinstance(data, xr.Dataset | xr.DataArray):
        return {name: data[name] for name in (data.variables if isinstance(data, xr.Dataset) else data.coords)}
    return {}


def time_column(name: str, **tables: Any) -> Any:
    """Return the times of this name from the first table that has them."""
    known: list[Any] = []
    for table in tables.values():
        columns = labelled_columns(table)
        if name in columns:
            return columns[name]
        known += columns
    cure = "Name a column or the index, or give the times themselves."
    raise ValueError(f"times, in {' and '.join(tables)}: {unknown_name('column', name, known)} {cure}")


def unused_times(data: Any) -> str | None:
    """Name a column or an index that looks like the rows' times, unless its steps are all 1."""
    if isinstance(data, pd.DataFrame):  # Taking every column out of a wide table would be slow.
        data = data.loc[:, [_is_timelike(label, dtype) for label, dtype in data.dtypes.items()]]
    for label, values in labelled_columns(data).items():
        float_index = isinstance(values, pd.Index) and values.dtype.kind == "f"
        if values.ndim and (float_index or _is_timelike(label, values.dtype)):
            try:
                even = (in_seconds(np.diff(as_times(values, "times"))) == 1).all()
            except ValueError:
                even = False
            if not even:
                return str(label)
    return None


def _is_timelike(label: Any, dtype: Any) -> bool:
    return dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype) or bool(TIME_NAME.fullmatch(str(label)))


class Epoch(NamedTuple):
    """A live filter's way between its user's times and its own clock, which counts dates from the first."""

    zero: Array

    @classmethod
    def of(cls, start_time: Any) -> "Epoch":
        """Take the kind of times from the first."""
        start = as_times(start_time, "start_time")
        return cls(np.asarray(start if start.dtype.kind == "M" else 0 * start if start.dtype.kind == "m" else 0.0))

    def seconds(self, time: Any, name: str) -> float:
        """Check a time, and return the clock's reading for it."""
        checked = moment(time, name, self.zero)
        if name == "time" and checked.dtype == np.int64:
            raise ValueError(f"time is {time}, too large a count for the filter's clock. Count from a nearer start.")
        return float(in_seconds(checked - self.zero))

    def label(self, seconds: float) -> Any:
        """Undo `seconds`."""
        return later(self.zero, seconds) if self.zero.dtype.kind in "mM" else seconds
