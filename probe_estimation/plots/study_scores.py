"""A study's scores: across its setups, and across its runs."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from probe_estimation.core.errors import unknown_name
from probe_estimation.plots import canvas, selection
from probe_estimation.results.scores import summarize

SCORE_LABELS = {
    "rmse_rms": "RMS of the runs' RMSE",
    "rmse_median": "median RMSE",
    "rmse_p95": "95th percentile of RMSE",
    "anees": "ANEES",
}
NEEDS_STUDY = "Pass what Study.run returned: scores need a known truth."


def sweep(result: xr.Dataset, x: str | None = None, score: str = "rmse_rms", ax: Axes | None = None) -> Axes:
    """Plot a score against a parameter of the setups, with a line for each pipeline.

    An error score is drawn with the study's ``bound_rmse``, if it has one. That bounds the root
    mean square, so a median may lie below it. Where other parameters vary too, points are not joined.

    Parameters
    ----------
    result : xarray.Dataset
        A study, or its `summarize`.
    x : str, optional
        A coordinate of the setups. By default the one that varies.
    score : {"rmse_rms", "rmse_median", "rmse_p95", "anees"}, optional
    ax : matplotlib.axes.Axes, optional
        By default that of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if score not in SCORE_LABELS:
        raise ValueError(unknown_name("score", score, SCORE_LABELS))
    given = result
    if not (isinstance(result, xr.Dataset) and score in result):
        selection.require(result, ("rmse", "mean_nees"), (), NEEDS_STUDY)
        result = summarize(result if "run" in result.dims else result.expand_dims("run"))
    selection.require(result, (score,), ("setup",), NEEDS_STUDY)
    known = [str(name) for name, values in result.coords.items() if values.dims == ("setup",)]
    varying = [name for name in known if name != "setup" and len(np.unique(result[name])) > 1]
    if x is None and len(varying) > 1:
        raise ValueError(f"Several parameters vary between the setups. Give x= one of: {', '.join(varying)}.")
    x = x or next(iter(varying), "setup")
    if x not in known:
        raise ValueError(unknown_name("setup coordinate", x, known))
    result, title = selection.first_of(result.sortby(x), score, keep=("setup",))
    positions = result[x].values
    numeric = positions.dtype.kind in "fiu"
    if not numeric:
        positions = np.array([canvas.literal(str(each)) for each in positions])
    joined = numeric and len(np.unique(positions)) == len(positions) and set(varying) <= {x}
    style = {"marker": "o", "markersize": 3.5} | ({} if joined else {"linestyle": "", "alpha": 0.7})

    ax = canvas.axis(ax)
    for label, part in selection.by_pipeline(result, SCORE_LABELS[score]):
        failed = int(part["failed_runs"].sum()) if "failed_runs" in part else 0
        canvas.line(ax, positions, part[score].values, canvas.with_failures(label, failed), **style)
    if score == "anees":
        ax.axhline(1, label="consistent", **canvas.REFERENCE)
    elif "bound_rmse" in result:
        marks = {} if joined and len(positions) > 1 else {"linestyle": "", "marker": "_"}
        canvas.line(ax, positions, result["bound_rmse"].values, canvas.BOUND, **canvas.REFERENCE | marks)
    if numeric and x != "setup" and 0 < 20 * np.nanmin(positions) <= np.nanmax(positions):
        ax.set_xscale("log")
    ax.set_yscale("log")
    ylabel = canvas.with_unit(SCORE_LABELS[score], None if score == "anees" else selection.score_unit(result))
    return canvas.finish(ax, canvas.with_unit(x, selection.parameter_unit(given, x)), ylabel, title)


def tail(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Plot the share of runs whose RMSE reaches each level, which shows the rare failures that a median hides.

    A run that turned non-finite counts at every level. The study's ``bound_rmse`` is marked if it has one.

    Parameters
    ----------
    result : xarray.Dataset
        A study. Each pipeline gets a line. Of several setups the first is drawn, and the title says so.
    ax : matplotlib.axes.Axes, optional
        By default that of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    selection.require(result, ("rmse",), ("run",), NEEDS_STUDY)
    result, title = selection.first_of(result, "rmse", keep=("run",))
    if result["rmse"].isnull().any():
        raise ValueError("result has runs without a score. Finish the study, or select the finished runs.")
    ax = canvas.axis(ax)
    for label, part in selection.by_pipeline(result, "RMSE"):
        errors = np.sort(part["rmse"].values)
        reaching = np.arange(len(errors), 0, -1)
        # Even steps on the logarithmic axis: every one of the worst runs, and ever fewer of the others.
        kept = np.unique(len(errors) - np.geomspace(1, len(errors), canvas.BUCKETS).round().astype(int))
        words = canvas.with_failures(label, np.isinf(errors).sum())
        canvas.line(ax, errors[kept], reaching[kept] / len(errors), words, drawstyle="steps-pre")
    if "bound_rmse" in result:
        ax.axvline(result["bound_rmse"].item(), label=canvas.BOUND, **canvas.REFERENCE)
    ax.set(xscale="log", yscale="log")
    xlabel = canvas.with_unit("RMSE of a run", selection.score_unit(result))
    return canvas.finish(ax, xlabel, "share of runs at least this far off", title)
