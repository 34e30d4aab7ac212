"""A first look at a log: its columns, their units, and its clock."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.jobs.summary import printable
from probe_estimation.logs import read_log
from probe_estimation.logs.options import DAY
from probe_estimation.logs.times import suspected_units

LIKE_A_TIME = re.compile(r"time|stamp|date|zeit|temps\b|clock|elapsed|^(t|sec(ond)?s?|millis|micros)(\b|_)", re.I)


class Survey(NamedTuple):
    """Every column of a log, and the options that it was read with. These include any time that was found."""

    path: Path
    log: xr.Dataset
    options: dict[str, Any]

    @property
    def signals(self) -> list[str]:
        """The columns of numbers, apart from clocks."""
        clock = np.ravel(self.options.get("time", ()))
        return [str(name) for name in self.log if name not in clock and not LIKE_A_TIME.search(str(name))]

    @property
    def steps(self) -> Array:
        """The seconds between rows. There are none without a time."""
        return np.diff(self.log.time.values if "time" in self.log.coords else [])

    def __str__(self) -> str:
        rows = [("Column", "Unit", "Lowest", "Highest", "Missing")]
        for name, column in self.log.items():
            known = column.values[~np.isnan(column.values)]
            extremes = (f"{known.min():.6g}", f"{known.max():.6g}") if len(known) else ("", "")
            rows.append(
                (printable(name), printable(column.attrs.get("units", "")), *extremes, f"{column.size - len(known):,}")
            )
        rows += [(printable(name), "(text)", "", "", "") for name in self.log.attrs["skipped_columns"]]
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        table = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in rows]
        return "\n".join([*table, "", f"Rows       {self.log.sizes['row']:,}", *self._clock()])

    def _clock(self) -> list[str]:
        if "time" not in self.log.coords:
            return ["Time       none found. Name its column with --set time=NAME, or set dt under [log]."]
        unit = f", taken to count in {self.options['time_unit']}" if "time_unit" in self.options else ""
        steps = self.steps
        lines = [f"Time       {self.options['time']!r}{unit}, over {steps.sum():,.6g} s"]
        if (steps > 0).any():
            spread = f" (from {steps.min():.6g} to {steps.max():.6g} s)" if np.ptp(steps) > 1e-3 * steps.max() else ""
            lines.append(f"Time step  {np.median(steps[steps > 0]):.6g} s{spread}")
        return lines


def survey(path: Path, options: dict[str, Any]) -> Survey:
    """Read a whole log. Unless `options` name its time, take the likely column that tells the most rows apart."""
    plain = {name: value for name, value in options.items() if name != "time"}
    log = read_log(path, **plain)
    names = [str(name) for name in (*log, *log.attrs["skipped_columns"]) if LIKE_A_TIME.search(str(name))]
    dates = [name for name in names if name not in log and "date" in name.lower()]
    pairs = [[date, clock] for date in dates for clock in names if clock not in log and clock not in dates]
    candidates: list[Any] = [options["time"]] if "time" in options else [*pairs, *names]

    found, complaints = [], []
    for time in candidates:
        chosen = {"time": time} | plain
        column = log.get(time) if isinstance(time, str) else None
        if column is not None and not np.isnan(column).any():
            unit, *others = suspected_units(time, column.attrs.get("units", ""), column.values)
            chosen = chosen if unit == "s" or others else {"time": time, "time_unit": unit} | plain
        try:
            with warnings.catch_warnings(action="ignore"):
                seconds = read_log(path, [], **chosen).time.values
            # Of two columns that tell as many rows apart, one that holds only whole days is the coarser.
            found.append((len(np.unique(seconds)), bool((seconds % DAY).any()), chosen))
        except ValueError as error:
            if "time" in options:
                raise
            complaints.append(str(error))
    usable = [each for each in found if each[0] > 1 or log.sizes["row"] == 1 or "time" in options]
    if not usable:
        for complaint in complaints[:1]:
            warn(f"No column serves as the time. {complaint}")
        return Survey(path, log, plain)
    chosen = max(usable, key=lambda each: each[:2])[2]
    log = log.rename(time="time#1") if "time" in log.data_vars else log
    return Survey(path, log.assign_coords(time=read_log(path, [], **chosen).time.variable), chosen)
