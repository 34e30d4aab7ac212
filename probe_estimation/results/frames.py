"""A result as a flat table: a pandas DataFrame, or a CSV file with the same columns."""

import contextlib
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.results.by_block import rotation_columns
from probe_estimation.results.schema import check_result

# Carrying a table's index through a result, as coordinates that netCDF can store.
#
# The coordinate ``row`` holds the index, and ``row_1``, ``row_2`` and so on hold its further levels.
# Step 0 is no row, and repeats the first label. The steps that pad a short log repeat its last.


def _name(level: int) -> str:
    return f"row_{level}" if level else "row"


def is_row_coordinate(name: object) -> bool:
    """Tell whether a name is one that `row_coordinates` gives."""
    return str(name).rstrip("0123456789") in ("row", "row_")


def row_coordinates(indexes: Sequence[pd.Index], steps: int) -> dict[str, xr.Variable]:
    """Turn one index, or one for each run, into coordinates. Indexes that merely count from 0 need none."""
    if all(index.name is None and index.equals(pd.RangeIndex(len(index))) for index in indexes):
        return {}
    first, *others = (index.take(np.arange(-1, steps).clip(0, len(index) - 1)) for index in indexes)
    joined = first.append(others)
    sizes = ({"run": len(indexes)} if others else {}) | {"step": steps + 1}
    return {_name(level): _coordinate(joined.get_level_values(level), sizes) for level in range(joined.nlevels)}


def _coordinate(labels: pd.Index, sizes: dict[str, int]) -> xr.Variable:
    attributes = {} if labels.name is None else {"index_name": str(labels.name)}
    if getattr(labels, "tz", None) is not None:
        attributes["timezone"], labels = str(labels.tz), labels.tz_convert(None)
    return xr.Variable(tuple(sizes), np.asarray(labels).reshape(*sizes.values()), attributes, fastpath=True)


def row_index(result: xr.Dataset) -> pd.Index:
    """Return the index of the rows that a result's steps came from."""
    names = itertools.takewhile(result.coords.__contains__, map(_name, itertools.count()))
    if not (levels := [_level(result[name]) for name in names]):
        return pd.Index(result["step"].values - 1)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _level(coordinate: xr.DataArray) -> pd.Index:
    values = coordinate.values
    labels = pd.Index(values.tolist() if values.dtype == object else values, tupleize_cols=False)
    if "timezone" in coordinate.attrs:
        labels = labels.tz_localize("UTC")
        with contextlib.suppress(KeyError, ValueError):  # A zone without a standard name stays UTC, which joins too.
            labels = labels.tz_convert(coordinate.attrs["timezone"])
    return labels.rename(coordinate.attrs.get("index_name"))


CELLS_PER_BLOCK = 200_000

# Each vector that has an uncertainty: the variables that may hold it, and the name of its standard deviation.
UNCERTAINTIES = {
    "estimate": (("covariance", "variance"), "std"),
    "smoothed_estimate": (("smoothed_covariance", "smoothed_variance"), "smoothed_std"),
    "predicted_estimate": (("predicted_covariance",), "predicted_std"),
    "predicted_measurement": (("innovation_covariance",), "innovation_std"),
}
FLAGS = ("backed_out", "gated", "rejected", "status")
_BATCH_DIMENSIONS = ("pipeline", "setup", "run")


def deviations(result: xr.Dataset, name: str = "estimate") -> xr.DataArray | None:
    """Return the standard deviations of one of the `UNCERTAINTIES`, or None if the result did not keep them."""
    for spread in (result[source] for source in UNCERTAINTIES[name][0] if source in result):
        for dim in ("state", "output"):
            if f"{dim}_other" in spread.dims:
                spread = spread.sel({f"{dim}_other": spread[dim]}).drop_vars(f"{dim}_other")
        return spread**0.5
    return None


def to_frame(result: xr.Dataset) -> pd.DataFrame:
    """Flatten a result into a table with one row for each row of the data. Step 0, the prior, is left out.

    Parameters
    ----------
    result : xarray.Dataset
        From `Pipeline.run` or a forecast, or a selection of one.

    Returns
    -------
    pandas.DataFrame
        With the index of the table that was filtered, so that the two join row for row. Several tables
        give an index of times, and a batch adds the level ``run``. The columns are those of a CSV file
        from `save` or the command line: ``time``, ``estimate_NAME`` and ``std_NAME`` for each state,
        ``innovation_NAME`` for each output, ``nis`` and so on.
    """
    _check_trajectory(result)
    if dim := next((dim for dim in _BATCH_DIMENSIONS if dim in result.dims), None):
        parts = [to_frame(result.isel({dim: k})) for k in range(result.sizes[dim])]
        return pd.concat(parts, keys=result[dim].values.tolist(), names=[dim])
    rows = _rows(result)
    return pd.DataFrame(columns(rows), row_index(rows))


def _check_trajectory(result: xr.Dataset) -> None:
    check_result(result)
    if "estimate" not in result or not {"step", "state"} <= set(result.dims):
        raise ValueError(
            "result has no estimate by step and state, so it is no trajectory. For any other dataset, "
            "use its to_dataframe()."
        )


def _rows(result: xr.Dataset) -> xr.Dataset:
    """Drop the prior, and the steps by which a short log of a batch was padded."""
    steps = result["step"].values
    real = np.flatnonzero((steps > 0) & (steps <= (result["length"].item() if "length" in result.coords else np.inf)))
    in_one_piece = len(real) and real[-1] - real[0] < len(real)
    return result.isel(step=slice(real[0], real[-1] + 1) if in_one_piece else real)  # A slice copies nothing.


def columns(result: xr.Dataset) -> dict[str, Array]:
    """Flatten one run. The model's names get a prefix, so none can clash with ours or start a formula."""
    found = {str(name): result[name].values for name in result.coords if str(name).partition("_")[0] == "line"}
    if "time" in result.coords:
        found["time"] = result["time"].values

    def add(prefix: str, values: xr.DataArray | None) -> None:
        if values is not None and "horizon" in values.dims:
            for horizon in values["horizon"].values:
                add(f"{prefix}_{horizon}", values.sel(horizon=horizon))
        if values is None or "step" not in values.dims or values.ndim > 2:
            return
        values = values.astype(int) if prefix in FLAGS else values
        if values.ndim == 1:
            found[prefix] = values.values
            return
        values = values.transpose("step", ...)
        found.update(zip((f"{prefix}_{name}" for name in values[values.dims[1]].values), values.values.T, strict=True))

    for name, (_, deviation) in UNCERTAINTIES.items():
        if name in result:
            add(name, result[name])
            add(deviation, deviations(result, name))
    found |= rotation_columns(result)
    spreads = {source for sources, _ in UNCERTAINTIES.values() for source in sources}
    for other in result.data_vars:
        if other not in UNCERTAINTIES and other not in spreads:
            add(str(other), result[other])
    return found


def write_csv(result: xr.Dataset, path: Path) -> None:
    """Write the table of `to_frame`, in blocks. Numbers read back exactly, and NaN is an empty cell."""
    table = to_frame(result)
    labelled = [name for name in table.index.names if name is not None and name not in table]
    table = table.reset_index(labelled) if labelled else table
    names = list(table.columns)
    block = max(CELLS_PER_BLOCK // len(names), 1)
    # Spreadsheets need the byte-order mark to recognise UTF-8.
    text = "".join([*names, *(str(label) for name in labelled for label in table[name].unique())])
    with path.open("w", encoding="utf-8" if text.isascii() else "utf-8-sig", newline="") as file:
        file.write(",".join(name if all(map(str.isidentifier, names)) else _quoted(name) for name in names) + "\n")
        for start in range(0, len(table), block):
            cells = [_cells(column) for _, column in table.iloc[start : start + block].items()]
            file.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")


def _cells(column: pd.Series) -> list[str]:
    if column.dtype.kind in "fiub":
        return [repr(number) if number == number else "" for number in column.tolist()]
    if column.dtype.kind in "mM":
        return column.astype(str).tolist()
    # A spreadsheet would run a label that starts like a formula.
    labels = (f"'{label}" if str(label).startswith(("=", "+", "-", "@", "\t", "\r")) else label for label in column)
    return [_quoted(str(label)) for label in labels]


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
