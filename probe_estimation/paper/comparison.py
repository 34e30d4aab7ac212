"""The paper's comparison on one setup of any system."""

import xarray as xr

from probe_estimation.config import parts
from probe_estimation.core.errors import warn
from probe_estimation.paper.experiments import FRAMEWORKS, OURS, SCORE_TITLES
from probe_estimation.results.scores import summarize
from probe_estimation.running.pipeline import Pipeline
from probe_estimation.studies.draws import Seed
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
        results = study.run(keep="scores")  # This raises again unless the bound was the cause.
        warn(f"The Cramer-Rao bound is left out: {error}")
        return results


def heading(results: xr.Dataset, rule: str) -> str:
    """Say what was simulated."""
    noise = results.coords.get("measurement_std")
    level = f", measurement_std {noise.item():g}" if noise is not None and noise.size == 1 else ""
    runs = f"{results.sizes['run']:,} simulated run{'s' * (results.sizes['run'] > 1)}"
    return f"{results.attrs['system']}{level}, rule {rule}, {runs}, seed {results.attrs['seed']}"


def as_text(results: xr.Dataset, rule: str) -> str:
    """Lay out the scores in plain columns."""
    summary = summarize(results).isel(setup=0)
    failures = bool(summary["failed_runs"].any())
    rows = [["Method", *SCORE_TITLES.values(), *["Failed runs"] * failures]]
    for label in summary["pipeline"].values:
        scores = summary.sel(pipeline=label)
        cells = [f"{scores[name].item():.4g}" for name in SCORE_TITLES]
        rows.append([str(label), *cells, *[str(scores["failed_runs"].item())] * failures])
    if "bound_rmse" in summary:
        rows.append(["Cramer-Rao bound", f"{summary['bound_rmse'].item():.4g}"])
    widths = [max(len(row[k]) for row in rows if k < len(row)) for k in range(len(rows[0]))]
    lines = ["   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    notes = [
        "RMS, median and percentile are of the runs' RMSE. An ANEES of 1 means an honest covariance.",
        "F4 is the paper's probe filter; F0, F1 and IPLF are its baselines, F2 and F3 its ablations.",
        "robust is this library's, not the paper's: a Gaussian sum of probe filters.",
    ]
    return "\n".join([heading(results, rule), "", *lines, "", *notes])
