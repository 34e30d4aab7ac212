"""States over time, and outputs over time beside their readings."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ndtri

from probe_estimation.core.control import Array
from probe_estimation.plots import canvas, quantities, selection
from probe_estimation.plots.quantities import Plotted
from probe_estimation.results.scores import check_confidence

KEEP_PREDICTIONS = "Run with keep=['covariance', 'predicted_measurement', 'innovation_covariance']."


def trajectory(
    result: xr.Dataset,
    state: str | None = None,
    ax: Axes | None = None,
    *,
    error: bool = False,
    confidence: float = 0.95,
) -> Axes:
    """Plot a state's estimate over time, with its uncertainty band.

    The truth, the smoothed estimate and the Cramer-Rao bound are drawn if the result has them.
    An angle is unwrapped, so that it does not jump at pi.

    Parameters
    ----------
    result : xarray.Dataset
        A run, a forecast, a batch, or a study with trajectories. Each pipeline gets a line. Of several
        runs or setups the first is drawn, and the title says so; choose another with ``result.sel``.
    state : str, optional
        A state, or a block, each of whose components gets a line. A rotation is drawn as its Euler
        angles, which can be named alone too, as in ``"attitude_yaw"``. By default the first state.
    ax : matplotlib.axes.Axes, optional
        By default that of a new figure.
    error : bool, optional
        Subtract the truth, which shows a band that is narrow beside the motion. A rotation's error is
        the small turn from the truth to the estimate, about the body's axes.
    confidence : float, optional
        The probability that the bands hold.

    Returns
    -------
    matplotlib.axes.Axes
    """
    selection.require(result, ("estimate",), ("step",), selection.NEEDS_STEPS)
    check_confidence(confidence)
    shown = quantities.named(result, "state", state, error=error)
    if error and "truth" not in result:
        raise ValueError("error=True needs the true states. Pass a study, or result.assign(truth=...).")
    result, title = selection.first_of(result, "estimate", keep=("step", "state"))
    (x, xlabel), lines = selection.step_axis(result), []
    runs = list(selection.by_pipeline(result, selection.kind_of_estimate(result)))
    for quantity in shown:
        placed = _placing(quantity, runs[0][1], error=error)
        for label, variable, run, style in selection.estimates(runs):
            reach = _reach(quantity, run[variable], quantities.spread_of(run, variable), confidence, error=error)
            lines.append((_words(quantity, shown, label, reach, confidence), placed(run[variable]), reach, style))
    references = [each for quantity in shown for each in _references(quantity, runs[0][1], confidence, error=error)]

    ax = canvas.axis(ax)
    for words, heights, reach, style in lines:
        canvas.line_with_band(ax, x, heights, reach, words, len(lines), **style)
    for place, (words, heights, style) in enumerate(references):
        repeated = words in (earlier for earlier, *_ in references[:place])
        canvas.line(ax, x, heights, None if repeated else words, **style)
    name = state or shown[0].name
    return canvas.finish(ax, xlabel, _axis_label(f"error in {name}" if error else name, shown), title)


def measurements(
    result: xr.Dataset, output: str | None = None, ax: Axes | None = None, *, confidence: float = 0.95
) -> Axes:
    """Plot the readings of an output against what the filter predicted just before each, with the prediction's band.

    The band includes the sensor's noise, so it should hold that share of the readings. Gated ones are crossed.

    Parameters
    ----------
    result : xarray.Dataset
        A forecast, or a run or batch that kept ``predicted_measurement`` and, for the band,
        ``innovation_covariance``. Of several runs the first is drawn, and the title says so.
    output : str, optional
        An output, or a block of them. By default the first output.
    ax : matplotlib.axes.Axes, optional
        By default that of a new figure.
    confidence : float, optional
        The probability that the band holds.

    Returns
    -------
    matplotlib.axes.Axes
    """
    selection.require(result, ("predicted_measurement",), ("step",), KEEP_PREDICTIONS)
    check_confidence(confidence)
    shown = quantities.named(result, "output", output)
    result, title = selection.first_of(result, "predicted_measurement", keep=("step", "output"))
    (x, xlabel), ax = selection.step_axis(result), canvas.axis(ax)
    for label, run in selection.by_pipeline(result, "forecast" if selection.is_forecast(result) else "predicted"):
        predicted, spread = run["predicted_measurement"], quantities.spread_of(run, "predicted_measurement")
        for quantity in shown:
            expected, reach = quantity.read(predicted), _reach(quantity, predicted, spread, confidence)
            placed = quantities.unwrapped_like(quantity, quantity.heights(expected))
            heights, words = placed(quantity.heights(expected)), _words(quantity, shown, label, reach, confidence)
            known = np.isfinite(heights)
            color = canvas.line_with_band(ax, x[known], heights[known], None if reach is None else reach[known], words)
            if "innovation" in run:
                readings = placed(quantity.heights(quantity.moved(expected, quantity.read(run["innovation"]))))
                lead = f"{quantity.name}, " * (len(shown) > 1)
                _readings(ax, x, readings, run["gated"].values, lead, color if lead else "black")
    return canvas.finish(ax, xlabel, _axis_label(output or shown[0].name, shown), title)


def _readings(ax: Axes, x: Array, readings: Array, gated: Array, lead: str, color: Any) -> None:
    for words, chosen, style in (
        ("measured", ~gated, {"marker": ".", "markersize": 3, "color": color}),
        ("gated", gated, {"marker": "x", "color": color if lead else "red"}),
    ):
        if (chosen := chosen & np.isfinite(readings)).any():
            canvas.line(ax, x[chosen], readings[chosen], lead + words, linestyle="", zorder=1.5, **style)


def _placing(quantity: Plotted, first: xr.Dataset, *, error: bool) -> Callable[[xr.DataArray], Array]:
    """Return the map from a variable to heights on the axis. `first` is the first pipeline's result."""
    truth = quantity.read(first["truth"]) if "truth" in first else None
    if error and truth is not None:
        return lambda variable: quantity.errors(quantity.read(variable), truth)
    # Angles follow the truth where it is known, and else the estimate.
    guide = quantity.read(first["estimate"])
    guide = guide if truth is None else np.where(np.isnan(truth), guide, truth)
    unwrapped = quantities.unwrapped_like(quantity, quantity.heights(guide))
    return lambda variable: unwrapped(quantity.heights(quantity.read(variable)))


def _references(
    quantity: Plotted, first: xr.Dataset, confidence: float, *, error: bool
) -> list[tuple[str, Array, dict[str, Any]]]:
    """List the truth and the bound about it, as far as the result has them."""
    if "truth" not in first:
        return []
    truth = _placing(quantity, first, error=error)(first["truth"])
    reach = _reach(quantity, first["truth"], first.get("bound"), confidence, error=error)
    bounds = [] if reach is None else [(canvas.BOUND, truth + side * reach, canvas.REFERENCE) for side in (1, -1)]
    return [("truth", truth, canvas.TRUTH), *bounds]


def _reach(
    quantity: Plotted, about: xr.DataArray, spread: xr.DataArray | None, confidence: float, *, error: bool = False
) -> Array | None:
    """Return the half-width of the band, or None if the result kept no uncertainty."""
    if spread is None:
        return None
    variance = quantities.covariance([quantity], about, spread, error=error)[:, 0, 0]
    return ndtri(0.5 + confidence / 2) * np.sqrt(np.maximum(variance, 0))


def _words(quantity: Plotted, shown: list[Plotted], label: str, reach: Array | None, confidence: float) -> str:
    return f"{quantity.name}, " * (len(shown) > 1) + label + f" ({100 * confidence:g}% band)" * (reach is not None)


def _axis_label(name: str, shown: list[Plotted]) -> str:
    return canvas.with_unit(name, ", ".join(dict.fromkeys(each.unit for each in shown if each.unit)))
