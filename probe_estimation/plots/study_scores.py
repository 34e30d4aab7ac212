"""A study's scores: across its setups, and across its runs."""

from typing import Any

import attrs
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.plots import canvas, selection
from probe_estimation.plots.canvas import escaped
from probe_estimation.results.scores import STATISTICS, check_confidence, summarize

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
            names = np.array([escaped(each) for each in self.ticks])[self.positions.astype(int)]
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


SCORE_LABELS = {
    "rmse_rms": "RMS of the runs' RMSE",
    "rmse_median": "median RMSE",
    "rmse_p95": "95th percentile of RMSE",
    "anees": "ANEES",
}
QUANTILES = {"rmse_median": 0.5, "rmse_p95": 0.95}
FAR = 1e20  # Matplotlib draws no line to infinity, so the open end of an interval is put this many times further out.
NEEDS_STUDY = "Pass what Study.run returned: scores need a known truth."


def sweep(
    result: xr.Dataset,
    x: str | None = None,
    score: str = "rmse_rms",
    ax: Axes | None = None,
    *,
    confidence: float | None = 0.95,
) -> Axes:
    """Plot a score against a coordinate of the setups, with a line for each pipeline and a bar for each interval.

    An error score is drawn with the study's ``bound_rmse``, if it has one. That bounds the root mean
    square, so a median may lie below it. If the setups form a grid, each value of the other coordinates
    has its own lines. If those vary in any other way, points are not joined.

    Parameters
    ----------
    result : xarray.Dataset
        A study, or its `summarize`, which has no runs and so gives no intervals.
    x : str, optional
        A coordinate of the setups, which may hold numbers, text or arrays, or one entry of an array, as in
        ``"process_noise[1]"``. By default the one that varies.
    score : {"rmse_rms", "rmse_median", "rmse_p95", "anees"}, optional
    ax : matplotlib.axes.Axes, optional
        By default that of a new figure.
    confidence : float or None, optional
        The probability that a bar holds the score of endlessly many runs. None leaves the bars out.

    Returns
    -------
    matplotlib.axes.Axes
    """
    checks.choice(score, "score", SCORE_LABELS)
    if confidence is not None:
        check_confidence(confidence)
    given = result
    if not (isinstance(result, xr.Dataset) and score in result):
        selection.require(result, ("rmse", "mean_nees"), (), NEEDS_STUDY)
        result = summarize(result if "run" in result.dims else result.expand_dims("run"))
    selection.require(result, (score,), ("setup",), NEEDS_STUDY)
    ylabel = canvas.with_unit(SCORE_LABELS[score], None if score == "anees" else selection.score_unit(result))
    if STATISTICS[score][0] not in given or given.sizes.get("run", 1) < 2:
        confidence = None
    if confidence is not None:
        result = result.assign(_interval(given, score, confidence))
    across = setup_axis(given, x)
    result, title = selection.first_of(result, score, keep=("setup",))

    ax = canvas.axis(ax)
    parts, places = list(selection.by_pipeline(result, SCORE_LABELS[score])), across.place(ax)
    for place, (label, part) in enumerate(parts):
        # Where every pipeline stands at the same tick, their bars would hide each other.
        shift = 0.6 * ((place + 0.5) / len(parts) - 0.5) if across.ticks else 0
        style = {"marker": "o", "markersize": 3.5} | canvas.dashes(place, len(parts)) | canvas.marker(place, len(parts))
        for number, (words, setups) in enumerate(across.curves.items()):
            curve, positions = part.isel(setup=setups), places[setups] + shift
            failed = int(curve["failed_runs"].sum()) if "failed_runs" in curve else 0
            if words:
                style |= canvas.dashes(number, canvas.FEW + 1) | canvas.marker(number, canvas.FEW + 1)
            if not across.joined:
                style |= {"linestyle": "", "alpha": 0.8}
            name = canvas.with_failures(label + words, failed)
            style["color"] = canvas.line(ax, positions, curve[score].values, name, **style).get_color()
            if confidence is not None:
                _bars(ax, positions, curve["low"].values, curve["high"].values, style["color"])
    if confidence is not None and (key := f"{100 * confidence:g}% interval") not in ax.get_legend_handles_labels()[1]:
        ax.scatter([], [], s=80, marker="|", color="0.4", linewidths=1, label=key)
    if score == "anees":
        ax.axhline(1, label="consistent", **canvas.REFERENCE)
    elif "bound_rmse" in result:
        marks = {} if across.joined else {"linestyle": "", "marker": "_", "markersize": 20 if across.ticks else 6}
        for number, setups in enumerate(across.curves.values()):
            bound, legend = result["bound_rmse"].values[setups], None if number else canvas.BOUND
            canvas.line(ax, places[setups], bound, legend, **canvas.REFERENCE | marks)
    ax.set_yscale("log")
    xlabel = canvas.with_unit(across.name, selection.parameter_unit(given, across.name))
    return canvas.finish(ax, xlabel, ylabel, ", ".join(filter(None, [title, across.note])))


def _interval(study: xr.Dataset, score: str, confidence: float) -> dict[str, xr.DataArray]:
    """Return the ``low`` and ``high`` ends of a score's interval. A bootstrap of every point would take minutes."""
    from scipy import stats

    per_run, runs, tails = study[STATISTICS[score][0]], study.sizes["run"], (1 - confidence) / 2

    def of_quantile(values: Array) -> tuple[Array, Array]:
        # The number of runs below a quantile is binomial, whatever their distribution. Too few leave an end open.
        ranks = stats.binom.ppf([tails, 1 - tails], runs, QUANTILES[score]).astype(int)
        ends = np.zeros((*values.shape[:-1], 1))
        ordered = np.concatenate([ends, np.sort(values), ends + np.inf], axis=-1)
        return ordered[..., ranks[0]], ordered[..., ranks[1] + 1]

    def of_mean(values: Array) -> tuple[Array, Array]:
        # Student's interval is taken for the logarithm of the mean, since scores are positive and skewed.
        power = 2 if score == "rmse_rms" else 1
        mean, error = np.mean(values**power, axis=-1), np.std(values**power, axis=-1, ddof=1) / np.sqrt(runs)
        factor = np.exp(stats.t.isf(tails, runs - 1) * error / mean)
        return (mean / factor) ** (1 / power), (mean * factor) ** (1 / power)

    with np.errstate(all="ignore"):
        method = of_quantile if score in QUANTILES else of_mean
        low, high = xr.apply_ufunc(method, per_run.compute(), input_core_dims=[["run"]], output_core_dims=[[], []])
    return {"low": low, "high": high}


def _bars(ax: Axes, x: Array, low: Array, high: Array, color: Any) -> None:
    """Draw intervals. One with an open end runs off the axis, whose limits only the closed ends set."""
    ends = np.stack([np.column_stack([x, low]), np.column_stack([x, high])], axis=1)
    ax.update_datalim(ends[(ends[..., 1] > 0) & np.isfinite(ends[..., 1])])
    ends[..., 1] = np.clip(ends[..., 1], np.where(high < np.inf, high, 1)[:, None] / FAR, FAR * (1 + low[:, None]))
    ax.add_collection(LineCollection(list(ends), colors=color, linewidths=1, alpha=0.7), autolim=False)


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
    parts = list(selection.by_pipeline(result, "RMSE"))
    for place, (label, part) in enumerate(parts):
        errors = np.sort(part["rmse"].values)
        reaching = np.arange(len(errors), 0, -1)
        # Even steps on the logarithmic axis: every one of the worst runs, and ever fewer of the others.
        kept = np.unique(len(errors) - np.geomspace(1, len(errors), canvas.BUCKETS).round().astype(int))
        words = canvas.with_failures(label, np.isinf(errors).sum())
        style = {"drawstyle": "steps-pre"} | canvas.dashes(place, len(parts))
        canvas.line(ax, errors[kept], reaching[kept] / len(errors), words, **style)
    if "bound_rmse" in result:
        ax.axvline(result["bound_rmse"].item(), label=canvas.BOUND, **canvas.REFERENCE)
    ax.set(xscale="log", yscale="log")
    xlabel = canvas.with_unit("RMSE of a run", selection.score_unit(result))
    return canvas.finish(ax, xlabel, "share of runs at least this far off", title)
