"""The figure of a diagnosis: what the innovations look like, beside what a right model would give."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from scipy.special import ndtri

from probe_estimation.plots import canvas, selection
from probe_estimation.results.diagnosis import Diagnosis
from probe_estimation.results.diagnosis.suspicions import BAND
from probe_estimation.results.schema import described

SHOWN = 4  # outputs, and as many states
ROW_HEIGHT = 2.1  # inches
EXPECTED: dict[str, Any] = {"color": "0.5", "alpha": 0.3}


def diagnosis(found: Diagnosis, figure: FigureBase | None = None) -> FigureBase:
    """Draw a diagnosis. Grey marks what a right model would give.

    Each output has a row with its standardised innovations, their autocorrelation, and their quantiles against a
    Gaussian's. Each state of the reference has a row with its error and its 95% band. The first four of each are drawn.
    Of a batch, the series are those of the first run.

    Parameters
    ----------
    found : Diagnosis
        From `diagnose`.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty one to draw in. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(found, Diagnosis):
        raise TypeError(f"found is {type(found).__name__}. Give what pe.diagnose(result) returned.")
    outputs, states = list(found.outputs.index[found.outputs.readings > 0][:SHOWN]), list(found.states.index[:SHOWN])
    rows = max(len(outputs) + len(states), 1)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(10, ROW_HEIGHT * rows + 0.3), layout="constrained")
    grid = figure.add_gridspec(rows, 3, width_ratios=(2, 1, 1))
    first = found.series.isel(run=0, missing_dims="ignore")
    for k, name in enumerate(outputs):
        axes, pooled = [figure.add_subplot(grid[k, column]) for column in range(3)], found.series.sel(output=name)
        _innovations(axes[0], first.sel(output=name), name, found.outputs.at[name, "size"])
        _autocorrelation(axes[1], pooled["autocorrelation"], found.outputs.at[name, "readings"])
        _quantiles(axes[2], pooled["innovation"].values)
    runs = f", over all {found.series.sizes['run']:,} runs" if "run" in found.series.dims else ""
    for k, name in enumerate(states, start=len(outputs)):
        title = f"inside the 95% band {found.states.at[name, 'coverage']:.0%} of the time{runs}"
        _error(figure.add_subplot(grid[k, :]), first.sel(state=name), name, title)
    return figure


def _innovations(ax: Axes, series: xr.Dataset, name: str, size: float) -> None:
    (x, xlabel), values = selection.step_axis(series), series["innovation"].values
    known = np.isfinite(values)
    title = f"{size:.2f} times the expected size" if np.isfinite(size) else "roughly standardised"
    canvas.line(ax, x[known], values[known], None, linewidth=0.6)
    ax.axhspan(-BAND, BAND, linewidth=0, zorder=3, **EXPECTED)
    canvas.finish(ax, xlabel, f"{name}\ninnovation / std", title)


def _autocorrelation(ax: Axes, correlations: xr.DataArray, readings: int) -> None:
    ax.bar(correlations["lag"].values, correlations.values, width=0.7)
    ax.axhspan(-BAND / np.sqrt(readings), BAND / np.sqrt(readings), linewidth=0, zorder=3, **EXPECTED)
    ax.set_ylim(min(-0.2, ax.get_ylim()[0]), 1)
    canvas.finish(ax, "readings apart", "correlation")


def _quantiles(ax: Axes, values: Any) -> None:
    ordered = np.sort(values[np.isfinite(values)])
    expected = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    ax.plot(expected[[0, -1]], expected[[0, -1]], linewidth=4, **EXPECTED)
    canvas.line(ax, expected, ordered, None)
    canvas.finish(ax, "Gaussian quantile", "quantile")


def _error(ax: Axes, series: xr.Dataset, name: str, title: str) -> None:
    (x, xlabel), known = selection.step_axis(series), np.isfinite(series["error"].values)
    x, error, reach = x[known], series["error"].values[known], series["half_width"].values[known]
    canvas.band(ax, x, -reach, reach, None, **EXPECTED)
    canvas.line(ax, x, error, None, linewidth=1)
    # A wide prior would set the scale.
    if len(x) and 0 < (limit := 1.5 * np.percentile(np.maximum(np.abs(error), reach), 95)) < np.inf:
        ax.set_ylim(-limit, limit)
    ylabel = canvas.with_unit(f"error of {name}", described(series, "units").get(name))
    canvas.finish(ax, xlabel, ylabel, title)
