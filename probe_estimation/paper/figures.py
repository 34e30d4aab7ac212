"""The paper's figures, drawn with the public plots where those serve."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from probe_estimation import plots
from probe_estimation.core.control import Array
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.model import Model
from probe_estimation.paper import published, score_tables
from probe_estimation.paper.experiments import APPLICATIONS, CONTROLS, FRAMEWORKS, OURS
from probe_estimation.paper.score_tables import BOUND, ScoreRows
from probe_estimation.plots.canvas import REFERENCE, escaped, with_unit
from probe_estimation.plots.selection import score_unit
from probe_estimation.results.files import replacing
from probe_estimation.running.pipeline import Pipeline
from probe_estimation.stages.geometry import Simplex

COLORS = {
    "F0": "#0072B2",
    "F1": "#56B4E9",
    "F2": "#CC79A7",
    "F3": "#E69F00",
    "F4": "#D55E00",
    "IPLF": "#8C8C8C",
    OURS: "#009E73",
    "control": "#333333",
}


HIGHEST_ANEES = 1e10  # as in the paper
ROLES = {
    "F0": "F0: conventional",
    "F1": "F1: recalibrated",
    "F2": "F2: probed covariance",
    "F3": "F3: probed gain",
    "F4": "F4: both probes",
    "IPLF": "IPLF: iterated",
}


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure, whole or not at all."""
    with replacing(path) as draft:
        figure.savefig(draft, dpi=130, format=path.suffix[1:].lower())


def _use_colors(ax: Axes, results: xr.Dataset) -> None:
    ax.set_prop_cycle(color=[COLORS[name] for name in results["pipeline"].values])


def _panels(figure: Figure, summaries: Mapping[str, xr.Dataset]) -> Iterator[tuple[Axes, xr.Dataset]]:
    """Yield an axis for each system and filter, with that filter's methods; then label them all."""
    grid = figure.subplots(len(summaries), len(CONTROLS), squeeze=False)
    entries: dict[str, Artist] = {}
    for row, (system, summary) in zip(grid, summaries.items(), strict=True):
        application = APPLICATIONS[system]
        for ax, rule in zip(row, CONTROLS, strict=True):
            labels = [label for label in summary["pipeline"].values if label.startswith(f"{rule} ")]
            methods = summary.sel(pipeline=labels).assign_coords(pipeline=[each.partition(" ")[2] for each in labels])
            _use_colors(ax, methods)
            yield ax, methods
            for handle, name in zip(*ax.get_legend_handles_labels(), strict=True):
                entries.setdefault(name, handle)
            ax.legend().remove()
            ax.set_ylabel(ax.get_ylabel() if ax is row[0] else "")
            ax.set(title=f"{application.title}, {rule}", xlabel=f"noise std ({application.noise_unit})")
    handles = [entries[name] for name in sorted(entries, key=lambda name: name not in COLORS)]  # methods first
    figure.legend(handles=handles, loc="outside upper center", ncols=len(entries), frameon=False, columnspacing=1.2)


def overview(rows: ScoreRows) -> Figure:
    """Draw the RMS error and the ANEES of the setup sweep: a row for each rule, and a dot for each method."""
    figure = Figure((12.5, 4.6), layout="constrained")
    axes = figure.subplots(1, 2 * len(APPLICATIONS), sharey=True)
    names = (*FRAMEWORKS, OURS)
    for ax, (system, score) in zip(axes, itertools.product(APPLICATIONS, ("rmse_rms", "anees")), strict=True):
        for k, name in enumerate(names):
            places = [(place, f"{rule} {name}") for place, rule in enumerate(CONTROLS) if f"{rule} {name}" in rows]
            values = np.array([rows[method][system, score].ours for _, method in places], float)
            heights = [place + 0.1 * (k - len(names) // 2) for place, _ in places]
            if places:
                size = 9 if name == "F4" else 6
                ax.plot(values, heights, "o", color=COLORS[name], markersize=size, label=ROLES.get(name, name))
        if score == "anees":
            ax.axvline(1, label="honest", color="0.15", linewidth=1)
        elif BOUND in rows:
            ax.axvline(rows[BOUND][system, score].ours or np.nan, label=BOUND, **REFERENCE)
        application = APPLICATIONS[system]
        xlabel = "ANEES" if score == "anees" else with_unit("RMS error", application.error_unit)
        ax.set(xscale="log", xlabel=xlabel, title=application.title, ylim=(len(CONTROLS) - 0.5, -0.5))
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.xaxis.set_major_locator(LogLocator(subs=(1,) if score == "anees" else (1, 3)))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.set_yticks(range(len(CONTROLS)), list(CONTROLS))
        ax.set_yticks(np.arange(len(CONTROLS)) + 0.5, minor=True)
        ax.tick_params(axis="y", which="both", length=0)
        ax.grid(axis="y", which="minor")
    lines = {str(line.get_label()): line for ax in axes for line in ax.lines}
    figure.legend(handles=list(lines.values()), loc="outside right center", frameon=False)
    return figure


def noise_sweep(summaries: Mapping[str, xr.Dataset], score: str) -> Figure:
    """Draw one score against the noise, for each system and filter. The median comes with the 95th percentile."""
    figure = Figure((12.5, 6.6), layout="constrained")
    for ax, methods in _panels(figure, summaries):
        # The bound is on the root mean square: a median may lie below it.
        bounded = methods if score == "rmse_rms" else methods.drop_vars("bound_rmse", errors="ignore")
        plots.sweep(bounded, "measurement_std", score, ax)
        if score == "rmse_median":
            for name in methods["pipeline"].values:
                ax.plot(methods["measurement_std"], methods["rmse_p95"].sel(pipeline=name), ":", color=COLORS[name])
            ax.plot([], [], "o-", markersize=3.5, color="0.3", label="median")
            ax.plot([], [], ":", color="0.3", label="95th percentile")
            ax.set_ylabel(with_unit("RMSE of a run", score_unit(methods)))
        if score == "anees" and ax.get_ylim()[1] > HIGHEST_ANEES:
            ax.set_ylim(0.3, HIGHEST_ANEES)
    return figure


def runtime(timings: xr.Dataset) -> Figure:
    """Draw each method's time in units of the conventional EKF's."""
    figure = Figure((9, 4), layout="constrained")
    ax, names = figure.subplots(), (*FRAMEWORKS, "control")
    places = {name: np.arange(len(CONTROLS)) + 0.125 * (k - len(names) // 2) for k, name in enumerate(names)}
    for name in names:
        labels = [f"{CONTROLS[rule] if name == 'control' else rule} {name}" for rule in CONTROLS]
        bars = ax.bar(places[name], timings["relative"].sel(pipeline=labels), 0.115, color=COLORS[name], label=name)
        ax.bar_label(bars, fmt="%.1f", fontsize="x-small")
    theirs = [published.F4_RUNTIME[rule] for rule in CONTROLS]
    ax.plot(places["F4"], theirs, "D", color="black", markerfacecolor="white", label="F4 as published")
    ax.set_xticks(range(len(CONTROLS)), [f"{rule}\n(control: {control})" for rule, control in CONTROLS.items()])
    ax.set_ylabel("time / conventional EKF's")
    figure.legend(loc="outside upper center", ncols=len(names) + 1, frameon=False, fontsize="small")
    return figure


def comparison(results: xr.Dataset, title: str) -> Figure:
    """Draw one setup's errors and its consistency, side by side."""
    figure = Figure((9.8, 3.7), layout="constrained")
    errors, consistency = figure.subplots(1, 2, width_ratios=(2, 1))
    _use_colors(errors, results)
    summary = score_tables.summary(results)
    plots.tail(results.assign(summary.data_vars), errors)
    for line in errors.lines:
        name = str(line.get_label())
        line.set(label=ROLES.get(name, name), linewidth={"F4": 4.5, OURS: 2.2}.get(name, 1.3))
    errors.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    errors.set_title("Accuracy: left is better", fontsize="medium")

    names, anees = results["pipeline"].values, summary["anees"].values.ravel()
    shown = np.where(np.isfinite(anees) & (anees > 0), anees, 1)
    bars = consistency.barh(names, shown - 1, 0.65, left=1, color=[COLORS[name] for name in names])
    for bar, value, end in zip(bars, anees, shown, strict=True):
        text = f" {value:,.0f}" if 100 <= value < 1e6 else f" {value:.3g}"
        consistency.text(max(end, 1), bar.get_center()[1], text, va="center", fontsize="small")
    consistency.axvline(1, color="0.15", linewidth=1, label="honest")
    consistency.legend(fontsize="small", loc="lower right", frameon=False)
    consistency.set(xscale="log", xlabel="ANEES", xlim=(min(shown.min(), 1) / 2, 8 * max(shown.max(), 1) ** 1.15))
    consistency.set_title("Consistency: 1 is honest", fontsize="medium")
    consistency.invert_yaxis()
    for ax in (errors, consistency):
        ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle(escaped(title), fontsize="medium", color="0.35")
    return figure


# One EKF update of one state, in which the slope at the prediction points the wrong way.
#
# The paper does not give the function of its own illustration, so this one is ours.

MEASURED, NOISE_STD = 1.0, 0.4  # The prediction is N(0, 1).
GRID = np.linspace(-2.2, 2.2, 4401)


def h(x: Array | float) -> Array:
    """Return the measurement: a trend with a ripple."""
    return x - 0.33 * np.sin(4.6 * x)


class Estimates(NamedTuple):
    """The updated state by the center gain and by the probe-mean gain, and the exact posterior on `GRID`."""

    center: float
    probe: float
    posterior: Array


def both_updates() -> Estimates:
    """Update with both gains."""
    model = Model(transition=lambda x: x, measurement=h, process_noise=0.0, measurement_noise=NOISE_STD**2)
    center, probe = (
        Pipeline("ekf", gain).run(model, [MEASURED], Gaussian([0.0], 1.0))["estimate"].values[-1, 0]
        for gain in ("center", "probe")
    )
    density = np.exp(-0.5 * GRID**2 - 0.5 * ((MEASURED - h(GRID)) / NOISE_STD) ** 2)
    return Estimates(center, probe, density / np.trapezoid(density, GRID))


def illustration() -> Figure:
    """Draw the linearisations above, and where they lead below."""
    found, drawing = both_updates(), Figure((7, 5.5), layout="constrained")
    above, below = drawing.subplots(2, sharex=True, height_ratios=(3, 2))
    above.plot(GRID, h(GRID), color="black", label="$h(x)$")
    above.axhline(MEASURED, color="0.5", linestyle=":", label="measurement")
    for label, points, color in (
        ("tangent at the prediction", [0.0], COLORS["F0"]),
        (r"tangents at the probes $\hat x^- \pm \sqrt{P}$", Simplex().points(1)[:, 0], COLORS["F4"]),
    ):
        for index, point in enumerate(points):
            slope, reach = np.interp(point, GRID, np.gradient(h(GRID), GRID)), np.array([-0.55, 0, 0.55])
            style = {"marker": "o", "markevery": [1], "color": color, "linewidth": 2}
            above.plot(point + reach, h(point) + slope * reach, label=None if index else label, **style)
    below.plot(GRID, np.exp(-0.5 * GRID**2) / np.sqrt(2 * np.pi), color="0.5", label="prediction")
    below.fill_between(GRID, found.posterior, color="0.85", label="exact posterior")
    below.axvline(GRID[found.posterior.argmax()], color="black", linestyle="--", label="MAP estimate")
    below.axvline(found.center, color=COLORS["F0"], linewidth=2, label="center update")
    below.axvline(found.probe, color=COLORS["F4"], linewidth=2, label="probe update", zorder=1.5)
    above.set(ylabel="measurement")
    below.set(xlabel="state $x$", ylabel="density", xlim=GRID[[0, -1]], ylim=(0, None))
    above.legend(fontsize="small", loc="lower right")
    below.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.42, 1))
    return drawing
