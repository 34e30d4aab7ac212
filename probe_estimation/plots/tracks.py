"""Two states against each other: a track on a map, with its uncertainty ellipses."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Polygon
from scipy.special import chdtri

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.plots import canvas, quantities, selection
from probe_estimation.plots.quantities import Plotted
from probe_estimation.results.scores import check_confidence

_TURN = np.linspace(0, 2 * np.pi, 73)
CIRCLE = np.column_stack([np.cos(_TURN), np.sin(_TURN)])


def track(
    result: xr.Dataset,
    states: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    *,
    confidence: float = 0.95,
    ellipses: int = 12,
    magnify: float = 1.0,
) -> Axes:
    """Plot one state against another, such as north against east, with ellipses for the uncertainty.

    The truth and the smoothed estimate are drawn if the result has them. Unless the two states have
    different units, both axes get the same scale.

    Parameters
    ----------
    result : xarray.Dataset
        A run, a forecast, a batch, or a study with trajectories. Each pipeline gets a line. Of several
        runs or setups the first is drawn, and the title says so.
    states : pair of str, or str, optional
        The horizontal and the vertical state, or a block, whose first two components are drawn. By
        default the first two states.
    ax : matplotlib.axes.Axes, optional
        By default that of a new figure.
    confidence : float, optional
        The probability that an ellipse holds.
    ellipses : int, optional
        How many to draw, at evenly spaced steps from the first row to the last.
    magnify : float, optional
        Enlarge the ellipses by this factor, where they are too small to see. The key says so.

    Returns
    -------
    matplotlib.axes.Axes
    """
    selection.require(result, ("estimate",), ("step", "state"), selection.NEEDS_STEPS)
    check_confidence(confidence)
    ellipses, magnify = checks.count(ellipses, "ellipses", minimum=0), checks.positive(magnify, "magnify")
    pair = _pair(result, states)
    result, title = selection.first_of(result, "estimate", keep=("step", "state"))
    radius = magnify * np.sqrt(chdtri(2, 1 - confidence))
    note = f" ({100 * confidence:g}% ellipses{f', enlarged {magnify:g} times' * (magnify != 1)})"
    runs = list(selection.by_pipeline(result, selection.kind_of_estimate(result)))
    drawn = [
        (label, _points(pair, run[variable]), _outlines(pair, run, variable, ellipses, radius), style)
        for label, variable, run, style in selection.estimates(runs)
    ]

    ax = canvas.axis(ax)
    for label, points, outlines, style in drawn:
        (line,) = ax.plot(*points.T, label=canvas.escaped(label + note * bool(outlines)), linewidth=1.2, **style)
        for outline in outlines:
            ax.add_patch(Polygon(outline, facecolor=to_rgba(line.get_color(), 0.15), edgecolor=line.get_color()))
    if "truth" in result:
        ax.plot(*_points(pair, runs[0][1]["truth"]).T, label="truth", zorder=1.5, **canvas.TRUTH)
    if not selection.is_forecast(result):
        ax.plot(*drawn[0][1][0], "o", color="black", markerfacecolor="white", label="start")
    if pair[0].unit == pair[1].unit:
        ax.set_aspect("equal", adjustable="datalim")
    across, up = (canvas.with_unit(each.name, each.unit) for each in pair)
    return canvas.finish(ax, across, up, title)


def _pair(result: xr.Dataset, states: str | Sequence[str] | None) -> list[Plotted]:
    if isinstance(states, str):
        found = quantities.named(result, "state", states)[:2]
    else:
        names = result["state"].values[:2].tolist() if states is None else states
        found = [each for name in names for each in quantities.named(result, "state", name)]
    if len(found) != 2:
        raise ValueError(f"states names {len(found)} state(s), and a track needs two. Give a pair, such as ('x', 'y').")
    return found


def _points(pair: list[Plotted], variable: xr.DataArray) -> Array:
    heights = [each.heights(each.read(variable)) for each in pair]
    return np.column_stack([quantities.unwrapped_like(each, h)(h) for each, h in zip(pair, heights, strict=True)])


def _outlines(pair: list[Plotted], run: xr.Dataset, variable: str, count: int, radius: float) -> list[Array]:
    """Return the ellipses as polygons. The prior is left out, since a wide one would set the scale of the map."""
    spread, points = quantities.spread_of(run, variable), _points(pair, run[variable])
    usable = np.flatnonzero(np.isfinite(points).all(axis=1) & (run["step"].values > 0))
    if spread is None or not count or not len(usable):
        return []
    steps = usable[np.unique(np.linspace(len(usable) - 1, 0, min(count, len(usable))).round().astype(int))]
    covariances = quantities.covariance(pair, run[variable].isel(step=steps), spread.isel(step=steps))
    variances, directions = np.linalg.eigh(np.nan_to_num(covariances))
    half_axes = radius * directions * np.sqrt(np.maximum(variances, 0))[:, None, :]
    return list(points[steps, None] + CIRCLE @ half_axes.mT)
