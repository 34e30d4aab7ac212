"""The paper's comparison on one setup of any system."""

import numpy as np
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.paper import score_tables
from probe_estimation.paper.experiments import FRAMEWORKS, OURS, SCORE_TITLES
from probe_estimation.plots import selection
from probe_estimation.plots.canvas import with_unit
from probe_estimation.registry import parts
from probe_estimation.results.schema import described, listed
from probe_estimation.running.pipeline import Pipeline
from probe_estimation.studies.simulator import Seed
from probe_estimation.studies.study import Study


def run(system: str, rule: str, noise: float | None, runs: int, seed: Seed) -> xr.Dataset:
    """Score the paper's six methods and ``robust`` on the same runs, with the bound where there is one."""
    if noise is not None and "measurement_std" not in parts.arguments_of(parts.build("system", system)):
        raise ValueError(f"--noise sets measurement_std, which the system {system!r} does not have. Leave it out.")
    pipelines = {name: Pipeline.preset(name, rule) for name in FRAMEWORKS} | {OURS: Pipeline.preset("robust", rule)}
    study = Study(system, pipelines, None if noise is None else [{"measurement_std": noise}], runs, seed)
    try:
        return study.run(keep="scores", bound=True)
    except ValueError as error:
        results = study.run(keep="scores")  # If the bound was not the cause, this raises the error again.
        warn(f"The Cramer-Rao bound is left out: {error}")
        return results


def heading(results: xr.Dataset, rule: str) -> str:
    """Say what was simulated."""
    noise = results.coords.get("measurement_std")
    unit = selection.parameter_unit(results, "measurement_std")
    level = f", measurement_std {noise.item():g} {unit}".rstrip() if noise is not None and noise.size == 1 else ""
    runs = f"{results.sizes['run']:,} simulated run{'s' * (results.sizes['run'] > 1)}"
    return f"{results.attrs['system']}{level}, rule {rule}, {runs}, seed {results.attrs['seed']}"


def as_text(results: xr.Dataset, rule: str) -> str:
    """Lay out the scores in plain columns."""
    summary = score_tables.summary(results).isel(setup=0)
    failures = bool(summary["failed_runs"].any())
    unit = selection.score_unit(results)
    titles = [title if score == "anees" else with_unit(title, unit) for score, title in SCORE_TITLES.items()]
    rows = [["Method", *titles, *["Failed runs"] * failures]]
    for label in summary["pipeline"].values:
        scores = summary.sel(pipeline=label)
        cells = [f"{scores[name].item():.4g}" for name in SCORE_TITLES]
        rows.append([str(label), *cells, *[str(scores["failed_runs"].item())] * failures])
    if "bound_rmse" in summary:
        rows.append(["Cramer-Rao bound", f"{summary['bound_rmse'].item():.4g}"])
    widths = [max(len(row[k]) for row in rows if k < len(row)) for k in range(len(rows[0]))]
    lines = ["   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    notes = [
        f"A run's error is the root mean square error in its last quarter, {_scored_states(results)}.",
        "RMS, median and percentile are of those errors, over the runs.",
        "ANEES is the true squared error over the one that the filter claims: 1 is honest, more is overconfident.",
        "F0 is the conventional filter, and F4 the paper's probe filter. F1 to F3 have some of its parts.",
        "IPLF iterates each update. robust is this library's, not the paper's: a Gaussian sum of probe filters.",
    ]
    if "bound_rmse" in summary:
        notes += _about_the_bound(results["rmse"].values[:, 0], summary["bound_rmse"].item())
    return "\n".join([heading(results, rule), "", *lines, "", *notes])


def _scored_states(results: xr.Dataset) -> str:
    units = described(results, "units")
    names = [with_unit(name, units.get(name)) for name in listed(results, "key_states")]
    return f"of {names[0]}" if len(names) == 1 else f"averaged over {', '.join(names[:-1])} and {names[-1]}"


def _about_the_bound(errors: Array, bound: float) -> list[str]:
    """Explain the bound, and the chance by which a filter that meets it can fall below. `errors` is (pipeline, run)."""
    notes = ["The bound is the least RMS that any filter can expect, if its errors are Gaussian."]
    squares = errors[np.argmin((errors**2).mean(axis=1))] ** 2
    if 0 < squares.mean() < bound**2 and len(squares) > 1:
        gap = 1 - np.sqrt(squares.mean()) / bound
        chance = squares.std(ddof=1) / np.sqrt(len(squares) * squares.mean()) / (2 * bound)
        notes.append(
            f"The lowest RMS is {gap:.1%} under it, and with this many runs has a standard error of {chance:.1%}."
        )
    return notes
