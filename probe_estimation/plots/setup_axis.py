"""Laying a study's setups along an axis, by any of their coordinates."""

from typing import Any

import attrs
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.plots.canvas import literal

MOST_CURVES = 7  # for one pipeline, each with a marker of its own


@attrs.frozen(eq=False)
class SetupAxis:
    """Where each setup stands, and which setups make up each curve, by the words that its legend adds."""

    name: str
    positions: Array
    ticks: list[str]  # These name the positions 0, 1 and so on. There are none if the positions are the values.
    curves: dict[str, Array]
    joined: bool

    @property
    def note(self) -> str:
        """Say how many setups have no place, since they do not set the coordinate."""
        missing = np.isnan(self.positions).sum()
        return f"{missing} of {len(self.positions)} setups have no {self.name}" if missing else ""

    def place(self, ax: Axes) -> Array:
        """Give the horizontal axis its ticks and its scale, and return the setups' positions on it."""
        if self.ticks:  # Matplotlib numbers the names, since the axis may have some from an earlier plot.
            names = np.array([literal(each) for each in self.ticks])[self.positions.astype(int)]
            ax.xaxis.update_units(names)
            ax.tick_params("x", labelrotation=30 if len("".join(self.ticks)) > 30 else 0)
            return np.asarray(ax.xaxis.convert_units(names))
        if self.name == "setup":
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        elif 0 < 20 * np.nanmin(self.positions) <= np.nanmax(self.positions):
            ax.set_xscale("log")
        return self.positions


def setup_axis(result: xr.Dataset, x: str | None) -> SetupAxis:
    """Lay out the setups by a coordinate, by one entry of it, or by default by the one that varies."""
    known = {
        str(name): each.transpose("setup", ...).values
        for name, each in result.coords.items()
        if "setup" in each.dims and not {"pipeline", "run", "step"} & set(each.dims)
    }
    known.setdefault("setup", np.arange(result.sizes["setup"]))
    varying = [name for name, values in known.items() if name != "setup" and _varies(values)]
    if x is None:
        candidates = [name for name in varying if known[name].ndim == 1] or varying
        if len(candidates) > 1 and known[candidates[0]].ndim == 1:
            raise ValueError(f"Several parameters vary between the setups. Give x= one of: {', '.join(varying)}.")
        x = candidates[0] if len(candidates) == 1 else "setup"
    entries = {entry: values for name in known for entry, values in _entries(name, known[name]).items()}
    if x not in known and x not in entries:
        raise ValueError(unknown_name("setup coordinate", x, known | entries))
    if x in known and len(own := _varying_entries(x, known[x])) == 1:
        (x,) = own
    values = (known | entries)[x]

    words = [_words(each) for each in values]
    if values.ndim == 1 and values.dtype.kind in "fiu" and (x != "setup" or len(values) > 1):
        positions, ticks = values.astype(float), []
    else:
        ticks = list(dict.fromkeys(words))
        positions = np.array([ticks.index(each) for each in words], float)
    others = {
        entry: column
        for name in varying
        if name != x
        for entry, column in _varying_entries(name, known[name]).items()
        if entry != x
    }
    order = np.argsort(positions, kind="stable")
    rest = np.array(["".join(f", {name} = {_words(column[k])}" for name, column in others.items()) for k in order])
    curves = {str(each): order[rest == each] for each in dict.fromkeys(rest)}
    grid = len(curves) <= MOST_CURVES and all(1 < len(each) == len(set(positions[each])) for each in curves.values())
    return SetupAxis(x, positions, ticks, curves if grid else {"": order}, joined=grid and not ticks)


def _entries(name: str, values: Array) -> dict[str, Array]:
    """Split a coordinate of arrays into its entries, each named with its index. Any other is its own one entry."""
    return {f"{name}{list(index) or ''}": values[:, *index] for index in np.ndindex(values.shape[1:])}


def _varying_entries(name: str, values: Array) -> dict[str, Array]:
    return {entry: column for entry, column in _entries(name, values).items() if _varies(column)}


def _varies(values: Array) -> bool:
    return len({str(each.tolist() if isinstance(each, np.ndarray) else each) for each in values}) > 1


def _words(value: Any) -> str:
    if np.ndim(value):
        return f"[{', '.join(map(_words, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)
