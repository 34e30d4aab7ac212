"""Laying the columns of a user's tables, such as inputs or a reference, along the steps of a result."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.data import clock, labels

Columns = dict[str, Array]  # Each has the shape (run, step), with NaN where the table says nothing.
_TABLES = (pd.DataFrame, pd.Series, xr.Dataset, xr.DataArray)


@attrs.frozen
class Reader:
    """Reads one argument. `choose` picks among its labels, and `unnamed` labels so many columns that have none.

    A table is matched to the steps by position, or else by its column of `times`. There, a row that is `held` stands
    for every step since the row before it, as an input does. Any other stands for the last step at its own time.
    """

    argument: str
    choose: Callable[[list[str]], list[str]]
    unnamed: Callable[[int], list[str]]
    times: str | None
    held: bool

    def columns(self, data: Any, result: xr.Dataset) -> Columns:
        """Read a table, a list with one for each run of a batch, or the several tables of one log."""
        parts = list(data.values()) if isinstance(data, dict) else data
        if not (isinstance(parts, list | tuple) and parts and all(isinstance(each, _TABLES) for each in parts)):
            return self._table(labels.as_table(data, None), result)
        if isinstance(data, dict) and all(isinstance(each, pd.Series) for each in parts):
            return self._table(pd.DataFrame(data), result)
        if "run" not in result.dims:
            return {name: values for each in parts for name, values in self._table(each, result).items()}
        if len(parts) != result.sizes["run"]:
            raise ValueError(f"{self.argument} has {len(parts)} tables. Give one for each run of the result.")
        runs = [self._table(each, result.isel(run=k)) for k, each in enumerate(parts)]
        blank = np.full((1, result.sizes["step"]), np.nan)
        names = dict.fromkeys(name for each in runs for name in each)
        return {name: np.concatenate([each.get(name, blank) for each in runs]) for name in names}

    def _table(self, table: Any, result: xr.Dataset) -> Columns:
        if isinstance(table, xr.Dataset | xr.DataArray):
            # An input's labels may count its rows from 0, but a reference that has all the steps means those.
            if not self.held and "step" in table.indexes and self.times is None:
                steps = result["step"].values
                if np.isin(steps[steps <= result.coords.get("length", steps).max().item()], table["step"]).all():
                    table = table.reindex(step=np.arange(1, steps.max() + 1))
            leader = result["run"] if "run" in result.indexes else None
            table = labels.aligned(result=leader, **{self.argument: table})[0][self.argument]
        given = _labels(table)
        if not (names := self.choose(given)) and given:
            return {}
        values = labels.by_run_and_step(table, self.argument, "column", tuple(names) or None)[0]
        if len(values) not in (1, runs := result.sizes.get("run", 1)):
            raise ValueError(f"{self.argument} has {len(values)} runs, and result has {runs}. Give one, or as many.")
        rows = self._rows(table, values.shape[1], result)
        found = np.take_along_axis(values, np.atleast_2d(rows)[..., None], axis=1)
        found = np.broadcast_to(np.where(rows[..., None] < 0, np.nan, found), (runs, *found.shape[1:]))
        return dict(zip(names or self.unnamed(values.shape[-1]), np.moveaxis(found, -1, 0), strict=True))

    def _rows(self, table: Any, count: int, result: xr.Dataset) -> Array:
        """Return the table's row for each step, or -1."""
        steps = result["step"].values
        length = int(result["length"].max()) if "length" in result.coords else steps.max()
        if self.times is None:
            if (whole := count in (length, steps.max())) or count == len(steps):
                rows = np.where(steps <= count, steps - 1, -1) if whole else np.arange(count)
                self._warn_of_other_times(table, rows, result)
                return rows
            if count == steps.max() + 1 and not self.held and not isinstance(table, pd.DataFrame | pd.Series):
                return steps  # A simulated truth begins at step 0.
        name = self.times or _time_column(table)
        if name is None or "time" not in result.coords:
            raise ValueError(
                f"{self.argument} has {count:,} rows, and result has {length:,}. Give a row for each, or give the run "
                "times and name the table's column of them in times=."
            )
        own = clock.as_times(clock.time_column(name, **{self.argument: table}), f"{self.argument}[{name!r}]")
        wanted = result["time"].transpose(..., "step").values
        if own.ndim > 1 or clock.kind_of(own) != clock.kind_of(wanted):
            raise ValueError(f"{self.argument}[{name!r}] must be one column of {clock.kind_of(wanted)}, as in the run.")
        rows = self._matched(*(clock.in_seconds(each - wanted.flat[0]) for each in (own, wanted)))
        if (rows < 0).all():
            raise ValueError(f"{self.argument} has no row at any of the result's times. Interpolate it to those.")
        return rows

    def _warn_of_other_times(self, table: Any, rows: Array, result: xr.Dataset) -> None:
        """Warn of a table that has as many rows as the result, but begins several steps before or after it."""
        if (name := _time_column(table)) is not None and "time" in result.coords and result["time"].ndim == 1:
            own, wanted = clock.as_times(clock.time_column(name, table=table), name)[rows], result["time"].values
            differ = own.dtype.kind == wanted.dtype.kind and own[0] != wanted[0]
            if differ and (own[0] in wanted[2:] or wanted[0] in own[2:]):
                warn(f"{self.argument} is matched by position, though its times differ. Pass times={name!r}.")

    def _matched(self, own: Array, wanted: Array) -> Array:
        order, gaps = np.argsort(own, kind="stable"), np.diff(wanted, append=np.inf)
        slack = 1e-3 * np.median(moving) if len(moving := gaps[(gaps > 0) & np.isfinite(gaps)]) else 0.0
        rows = order[np.searchsorted(own[order], wanted - slack).clip(max=len(own) - 1)]
        fits = own[rows] >= wanted - slack if self.held else (np.abs(own[rows] - wanted) <= slack) & (gaps > 0)
        return np.where(fits, rows, -1)


def reference_columns(reference: Any, result: xr.Dataset, states: list[str], times: str | None = None) -> Columns:
    """Read the true values of those states that a reference has any of."""

    def unnamed(count: int) -> list[str]:
        if count != len(states):
            raise ValueError(f"reference has {count} unnamed column(s). Name each after one of the states, {states}.")
        return states

    choose = lambda given: [name for name in states if name in given]
    found = Reader("reference", choose, unnamed, times, held=False).columns(reference, result)
    if not (found := {name: values for name, values in found.items() if np.isfinite(values).any()}):
        raise ValueError(f"reference has no values in a column that is named after one of the states, {states}.")
    return found


def _time_column(table: Any) -> str | None:
    """Name the first column or index that looks like times, and never falls, as a temperature ``T_cell`` would."""
    for label, values in clock.labelled_columns(table).items():
        timelike = values.dtype.kind in "mM" or (values.dtype.kind in "iuf" and clock.TIME_NAME.fullmatch(str(label)))
        if timelike and values.ndim == 1 and pd.Index(values).is_monotonic_increasing:
            return label
    return None


def _labels(table: Any) -> list[str]:
    """Name the columns that hold numbers, if they have names."""
    if isinstance(table, xr.DataArray):
        for dim in table.indexes.keys() - {"run"}:
            if all(isinstance(label, str) for label in table.indexes[dim]):
                return list(table.indexes[dim])
        if "state" in table.coords and not table["state"].ndim:
            return [str(table["state"].item())]
    if isinstance(table, pd.Series | xr.DataArray):
        return [table.name] if isinstance(table.name, str) and table.ndim == 1 else []
    return [name for name in labels.column_labels(table) if isinstance(name, str) and table[name].dtype.kind in "biuf"]
