"""Carrying a table's index through a result, as coordinates that netCDF can store.

The coordinate ``row`` holds the index, and ``row_1``, ``row_2`` and so on hold its further levels.
Step 0 is no row, and repeats the first label. The steps that pad a short log repeat its last.
"""

import contextlib
import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr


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
