"""Carrying a table's index through a result, as coordinates that netCDF can store.

The coordinate ``row`` holds the index, and ``row_1``, ``row_2`` and so on hold its further levels.
Step 0 is no row, and repeats the first label.
"""

import contextlib
import itertools

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core.control import Array


def _name(level: int) -> str:
    return f"row_{level}" if level else "row"


def is_row_coordinate(name: object) -> bool:
    """Tell whether a name is one that `row_coordinates` gives."""
    return str(name).rstrip("0123456789") in ("row", "row_")


def row_coordinates(index: pd.Index | None) -> dict[str, xr.Variable]:
    """Turn an index into coordinates on ``step``. One that merely counts from 0 needs none."""
    if index is None or (index.name is None and index.equals(pd.RangeIndex(len(index)))):
        return {}
    return {_name(level): _coordinate(index.get_level_values(level)) for level in range(index.nlevels)}


def _coordinate(labels: pd.Index) -> xr.Variable:
    attributes = {} if labels.name is None else {"index_name": str(labels.name)}
    if getattr(labels, "tz", None) is not None:
        attributes["timezone"], labels = str(labels.tz), labels.tz_convert(None)
    values: Array = np.asarray(labels)
    return xr.Variable("step", np.concatenate([values[:1], values]), attributes, fastpath=True)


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
