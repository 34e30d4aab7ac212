"""One state over time."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ndtri

from probe_estimation.core.angles import wrap
from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.plots import canvas, selection
from probe_estimation.results.scores import check_confidence


def trajectory(
    result: xr.Dataset,
    state: str | None = None,
    ax: Axes | None = None,
    *,
    error: bool = False,
    confidence: float = 0.95,
) -> Axes:
    """Plot one state's estimate with its uncertainty band.

    The truth, the smoothed estimate and the Cramer-Rao bound are drawn if the result has them.
    An angle is unwrapped, so that it does not jump at pi.

    Parameters
    ----------
    result : xarray.Dataset
        A run, a batch, or a study with trajectories. Each pipeline gets a line. Of several runs or
        setups the first is drawn, and the title says so; choose another with ``result.sel``.
    state : str, optional
        By default the first.
    ax : matplotlib.axes.Axes, optional
        By default that of a new figure.
    error : bool, optional
        Subtract the truth, which shows a band that is narrow beside the motion.
    confidence : float, optional
        The probability that the bands hold.

    Returns
    -------
    matplotlib.axes.Axes
    """
    selection.require(result, ("estimate", "covariance"), ("step",), selection.NEEDS_STEPS)
    check_confidence(confidence)
    states = np.atleast_1d(result["state"]).tolist()
    name = states[0] if state is None else state
    if name not in states:
        raise ValueError(unknown_name("state", name, states))
    if error and "truth" not in result:
        raise ValueError("error=True needs the true states. Pass a study, or result.assign(truth=...).")
    result = result.sel({dim: name for dim in ("state", "state_other") if dim in result.dims})
    if result["state_other"].item() != name:
        raise ValueError(f"result no longer holds the variance of {name!r}. Leave state_other unselected.")
    result, title = selection.first_of(result, "estimate", keep=("step",))
    (x, xlabel), width = selection.step_axis(result), ndtri(0.5 + confidence / 2)
    pipelines = list(selection.by_pipeline(result, "estimate"))
    circular = name in selection.listed(result, "angles")
    placed = _placing(pipelines[0][1], error=error, circular=circular)

    ax = canvas.axis(ax)
    for label, part in pipelines:
        for prefix, linestyle in (("", "-"), ("smoothed_", "-.")):
            if f"{prefix}estimate" in part:
                mean = placed(part[f"{prefix}estimate"].values)
                reach = width * np.sqrt(part[f"{prefix}covariance"].values)
                words = f"{label}{', smoothed' if prefix else ''} ({100 * confidence:g}% band)"
                color = canvas.line(ax, x, mean, words, linestyle=linestyle).get_color()
                canvas.band(ax, x, mean - reach, mean + reach, None, color=color, alpha=0.18)
    if "truth" in result:
        truth = placed(result["truth"].values)
        canvas.line(ax, x, truth, "truth", color="black", linewidth=1)
        if "bound" in result:
            reach = width * np.sqrt(result["bound"].values)
            canvas.line(ax, x, truth + reach, canvas.BOUND, **canvas.REFERENCE)
            canvas.line(ax, x, truth - reach, None, **canvas.REFERENCE)
    return canvas.finish(ax, xlabel, f"error in {name}" if error else str(name), title)


def _placing(first: xr.Dataset, *, error: bool, circular: bool) -> Callable[[Array], Array]:
    """Return the map from a state's values to heights on the axis. `first` is the first pipeline's result."""
    if error:
        truth = first["truth"].values
        return lambda values: wrap(values - truth, np.array(True) if circular else None)
    if not circular:
        return lambda values: values
    # Angles are drawn on the turn nearest to one continuous curve: the truth where it is known, else the estimate.
    guide = first["estimate"].values
    if "truth" in first:
        guide = np.where(np.isnan(first["truth"]), guide, first["truth"])
    curve = _unwrapped(guide)
    return lambda values: curve + wrap(values - guide, np.array(True))


def _unwrapped(angles: Array) -> Array:
    unwrapped, known = angles.astype(float), np.isfinite(angles)
    unwrapped[known] = np.unwrap(angles[known])
    return unwrapped
