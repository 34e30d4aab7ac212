"""Whether a filter's covariance matches its errors: NEES and NIS against their chi-square bounds."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import chdtri

from probe_estimation.core.control import Array
from probe_estimation.estimators.recursion import Status
from probe_estimation.plots import canvas, selection
from probe_estimation.results import by_block
from probe_estimation.results.schema import by_run, listed
from probe_estimation.results.scores import check_confidence

# From one pipeline's runs to a chi-square statistic and its degrees of freedom, both (run, step).
Statistic = Callable[[xr.Dataset], tuple[Array, Array]]


def nees(result: xr.Dataset, ax: Axes | None = None, *, confidence: float = 0.95) -> Axes:
    """Plot the normalised estimation error squared for each degree of freedom, averaged over the runs.

    A consistent filter stays near 1, inside the chi-square bounds. Above them it is overconfident.

    Parameters
    ----------
    result : xarray.Dataset
        A study with trajectories, whose key states count, or any result that has been given a
        ``truth`` by (step, state), of which all states count. Each pipeline gets a line. Of several
        setups the first is drawn, and the title says so.
    ax : matplotlib.axes.Axes, optional
        By default that of a new figure.
    confidence : float, optional
        The probability that the bounds hold at one step.

    Returns
    -------
    matplotlib.axes.Axes
    """
    selection.require(result, ("status",), ("step",), selection.NEEDS_STEPS)
    if "nees" in result and listed(result, "key_states"):
        return _plot(result, _recorded_nees, "NEES", ax, confidence)
    cure = "NEES needs the true states: pass a study, or result.assign(truth=...). Without them, plot nis."
    selection.require(result, ("truth", "estimate", "covariance"), ("state", "state_other"), cure)
    return _plot(result, _nees_from_truth, "NEES", ax, confidence)


def nis(result: xr.Dataset, ax: Axes | None = None, *, confidence: float = 0.95) -> Axes:
    """Plot the normalised innovation squared for each measured component, averaged over the runs.

    It needs no truth. A consistent filter stays near 1, inside the chi-square bounds, which widen
    where components are missing.

    Parameters
    ----------
    result : xarray.Dataset
        A run, a batch, or a study with trajectories, with all its outputs. Each pipeline gets a line.
        Of several setups the first is drawn, and the title says so.
    ax : matplotlib.axes.Axes, optional
        By default that of a new figure.
    confidence : float, optional
        The probability that the bounds hold at one step.

    Returns
    -------
    matplotlib.axes.Axes
    """
    selection.require(result, ("nis", "innovation", "status"), ("step", "output"), selection.NEEDS_STEPS)
    return _plot(result, _recorded_nis, "NIS", ax, confidence, white=True)


def _recorded_nis(part: xr.Dataset) -> tuple[Array, Array]:
    return by_run(part["nis"]), np.isfinite(by_run(part["innovation"], "output")).sum(axis=-1)


def _recorded_nees(part: xr.Dataset) -> tuple[Array, Array]:
    values = by_run(part["nees"])
    return values, np.full(values.shape, len(listed(part, "key_states")))


def _nees_from_truth(part: xr.Dataset) -> tuple[Array, Array]:
    """Count only the states whose truth is known, and the directions that have any variance."""
    errors = by_run(by_block.errors(part), "state")
    covariance = by_run(part["covariance"].sel(state_other=part["state"].values), "state", "state_other")
    std = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    # Correlations, so that the rank does not depend on the states' units.
    scale = np.divide(1, std, out=np.zeros(errors.shape), where=(std > 0) & np.isfinite(errors + std))
    variances, directions = np.linalg.eigh(np.nan_to_num(covariance) * scale[..., None] * scale[..., None, :])
    spanned = variances > errors.shape[-1] * np.finfo(float).eps
    along = np.einsum("...ij,...i->...j", directions, np.nan_to_num(errors) * scale)
    return np.divide(along**2, variances, out=np.zeros(along.shape), where=spanned).sum(axis=-1), spanned.sum(axis=-1)


def _plot(
    result: xr.Dataset, statistic: Statistic, name: str, ax: Axes | None, confidence: float, *, white: bool = False
) -> Axes:
    """Draw a statistic. A long log is pooled over stretches if its steps are independent (`white`), else sampled."""
    check_confidence(confidence)
    result, title = selection.first_of(result, "status", keep=("run", "step"))
    (x, xlabel), runs = selection.step_axis(result), result.sizes.get("run", 1)
    stretch = -(-len(x) // canvas.BUCKETS)
    starts = np.arange(0, len(x), stretch)

    def shortened(series: Array) -> Array:
        return np.add.reduceat(series, starts) if white else series[starts]

    ax, x, freedom = canvas.axis(ax), x[starts], np.zeros(len(starts), int)
    parts, dots = list(selection.by_pipeline(result, name)), {"linestyle": "", "marker": ".", "markersize": 4}
    for place, (label, part) in enumerate(parts):
        style = canvas.dashes(place, len(parts)) if runs > 1 else dots | canvas.marker(place, len(parts))
        values, degrees = statistic(part)
        failed = by_run(part["status"]) == Status.NON_FINITE
        # Independent chi-square variables add, and so do their degrees of freedom. A failed run ends the line.
        sums = shortened(np.where(failed, np.nan, np.where(degrees > 0, values, 0)).sum(axis=0))
        total = shortened(degrees.sum(axis=0))
        words = canvas.with_failures(label, failed.any(axis=1).sum())
        canvas.line(ax, x[total > 0], sums[total > 0] / total[total > 0], words, linewidth=1.2, **style)
        freedom = np.maximum(freedom, total)
    counts = freedom[freedom > 0]
    low, high = (chdtri(counts, 0.5 + side * confidence / 2) / counts for side in (1, -1))
    words = f"{100 * confidence:g}% chi-square bounds"
    canvas.band(ax, x[freedom > 0], low, high, words, color="0.5", alpha=0.25, step="mid", zorder=0)
    ax.axhline(1, label="consistent", color="0.3", linewidth=0.8, zorder=1)
    ax.set_yscale("log")
    notes = [f"mean of {runs:,} runs"] * (runs > 1)
    notes += [f"{stretch:,} steps pooled" if white else f"one step in {stretch:,}"] * (stretch > 1)
    return canvas.finish(ax, xlabel, f"{name} per degree of freedom\n{', '.join(notes)}".strip(), title)
