"""Drawing on one axis: lines that can be told apart, their legend, and series too long to draw point by point."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateFormatter, ConciseDateFormatter
from matplotlib.lines import Line2D

from probe_estimation.core.control import Array

BUCKETS = 2000  # A long series is cut into this many stretches, which is more than an axis has pixels.
REFERENCE: dict[str, Any] = {"color": "0.15", "linewidth": 1.1, "linestyle": "--"}
TRUTH: dict[str, Any] = {"color": "black", "linewidth": 1}
BOUND = "Cramér-Rao bound"
SHORT_LEGEND = 5  # entries. A longer legend stands beside its axis.
FEW = 8  # So many lines are told apart by colour alone.
# With Matplotlib's ten colours, three dashes give thirty different lines, and seven markers seventy different points.
DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)))
MARKERS = "os^DvPX"


def axis(ax: Axes | None) -> Axes:
    """Return the given axis, or that of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=(8, 4.8), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax is {type(ax).__name__}. Give one Matplotlib axis, or leave it out for a new figure.")
    return ax


def escaped(text: str) -> str:
    """Escape a label, so that Matplotlib neither reads it as mathtext nor hides it for its leading underscore."""
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")


def finish(ax: Axes, xlabel: str, ylabel: str, title: str = "") -> Axes:
    """Label an axis."""
    ax.set(xlabel=escaped(xlabel), ylabel=escaped(ylabel))
    if title:
        ax.set_title(escaped(title), fontsize="medium")
    if isinstance(ax.xaxis.get_major_formatter(), AutoDateFormatter):  # The default labels of dates overlap.
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.grid(alpha=0.25)
    if not ax.get_legend_handles_labels()[1]:
        return ax
    entries = len(ax.get_legend_handles_labels()[1])
    if entries > SHORT_LEGEND or not _legend_above_data(ax):
        _legend_beside(ax, entries)
    return ax


def _legend_above_data(ax: Axes) -> bool:
    """Put the legend inside the axis, and raise the top to clear the data. Tell whether it fitted."""
    for columns in (2, 1):
        size = ax.legend(fontsize="small", loc="upper right", ncols=columns).get_window_extent()
        share = (size.height + 0.1 * ax.figure.dpi) / ax.bbox.height
        if size.width < 0.95 * ax.bbox.width and share < 0.4 and ax.get_autoscaley_on():
            ax.autoscale_view(scalex=False)  # This takes back the room that an earlier legend was given.
            scale = ax.yaxis.get_transform()
            low, high = scale.transform(ax.get_ylim())
            ax.set_ylim(scale.inverted().transform([low, low + (high - low) / (1 - share)]).tolist(), auto=None)
            ax.legend(fontsize="small", loc="best", ncols=columns)  # The user may yet change the limits.
            return True
    return False


def _legend_beside(ax: Axes, entries: int) -> None:
    """Put the legend to the right of the axis, which is narrowed for it unless a layout engine will do that."""
    rows = max(int(ax.bbox.height / ax.figure.dpi * 6), FEW)  # An inch holds six entries.
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2, "frameon": False}
    legend = ax.legend(fontsize="small", ncols=max(-(-entries // rows), 1), handlelength=2.5, **beside)
    figure: Any = ax.figure  # It may be a subfigure.
    cell = ax.get_subplotspec()
    if cell is not None and figure.figure.get_layout_engine() is None:
        room, needed = cell.get_position(figure), legend.get_window_extent().width / figure.bbox.width
        ax.set_position((room.x0, room.y0, max(room.width - needed, room.width / 3), room.height))
        ax.set_in_layout(True)  # Setting a position takes an axis out of a later `tight_layout`.


def dashes(place: int, count: int) -> dict[str, Any]:
    """Return the style that sets one of several lines apart, beside the colour that the axis gives it."""
    return {"linestyle": DASHES[place % len(DASHES)]} if count > FEW else {}


def marker(place: int, count: int) -> dict[str, Any]:
    """Return the same for one of several sets of points."""
    return {"marker": MARKERS[place % len(MARKERS)], "markersize": 4.5} if count > FEW else {}


def _buckets(values: Array) -> Array:
    """Cut a series into equal rows, at most BUCKETS of them, padding the last with NaN."""
    width = -(-len(values) // BUCKETS)
    return np.pad(values.astype(float), (0, -len(values) % width), constant_values=np.nan).reshape(-1, width)


def line(ax: Axes, x: Array, y: Array, label: str | None, **style: Any) -> Line2D:
    """Draw a series. Of a long one, only each bucket's lowest and highest points are drawn, so no spike is lost."""
    if len(y) > 2 * BUCKETS:
        rows = _buckets(y)
        lowest = np.where(np.isnan(rows), np.inf, rows).argmin(axis=1)
        highest = np.where(np.isnan(rows), -np.inf, rows).argmax(axis=1)
        kept = np.union1d(np.arange(len(rows)) * rows.shape[1] + [lowest, highest], [0, len(y) - 1])
        x, y = x[kept], y[kept]
    return ax.plot(x, y, label=label and escaped(label), **style)[0]


def band(ax: Axes, x: Array, low: Array, high: Array, label: str | None, **style: Any) -> None:
    """Shade between two series. Of long ones, each bucket's envelope is drawn."""
    if len(x) > 2 * BUCKETS:
        lows, highs = _buckets(low), _buckets(high)
        starts = np.arange(len(lows)) * lows.shape[1]
        x = x[np.column_stack([starts, np.minimum(starts + lows.shape[1], len(x)) - 1]).ravel()]
        low, high = np.fmin.reduce(lows, axis=1).repeat(2), np.fmax.reduce(highs, axis=1).repeat(2)
    ax.fill_between(x, low, high, label=label and escaped(label), linewidth=0, **style)


def line_with_band(ax: Axes, x: Array, y: Array, reach: Array | None, label: str, among: int = 1, **style: Any) -> Any:
    """Draw a series, shade `reach` to either side if that is known, and return the colour. Many bands are paler."""
    color = line(ax, x, y, label, **style).get_color()
    if reach is not None:
        band(ax, x, y - reach, y + reach, None, color=color, alpha=min(0.18, 0.6 / among))
    return color


def with_unit(label: str, unit: str | None) -> str:
    """Add to a label its unit, if it has one."""
    return f"{label} ({unit})" if unit else label


def with_failures(label: str, failed: int) -> str:
    """Add to a label the number of runs that turned non-finite, which no curve can show."""
    return f"{label} ({failed} failed)" if failed else label
