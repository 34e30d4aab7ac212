"""``probe-estimation filter`` and ``fit``: run a job on a recorded log."""

import contextlib
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from probe_estimation.cli.targets import PLOT_SUFFIXES, JobFile, LogFiles, check_sources, check_target

if TYPE_CHECKING:
    import xarray as xr

    from probe_estimation.results.diagnosis import Diagnosis

RESULT_SUFFIXES = (".nc", ".nc4", ".csv")
STATES_PLOTTED = 9


def filter_log(
    config: JobFile,
    log: LogFiles,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the result: .nc or .csv.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Plot a report: .png, .pdf or .svg.")] = None,
) -> None:
    """Filter a recorded log, and print a health summary.

    If the TOML file names Python code, that code is run.
    """
    check_sources(config, *log)
    check_target("--out", out, RESULT_SUFFIXES, (config, *log))
    check_target("--plot", plot, PLOT_SUFFIXES, (config, *log))

    from probe_estimation.jobs import load_job
    from probe_estimation.jobs.execution import health_summary, run_job
    from probe_estimation.results.diagnosis import diagnose
    from probe_estimation.results.files import replacing, save

    job = load_job(config)
    check_target("--out", out, RESULT_SUFFIXES, job.sources)
    # Both files are drafts until the block ends, so a failure in either leaves both as they were.
    with contextlib.ExitStack() as drafts:
        table, picture = (path and drafts.enter_context(replacing(path)) for path in (out, plot))
        recording = job.read(log)
        result = run_job(job, recording)
        found = diagnose(result, recording.inputs)
        summary = health_summary(result, recording, job.model, found.problems)
        if plot and picture:
            _draw(result, found, picture, plot.suffix[1:].lower())
        if out and table:
            save(result.assign_attrs(problems=json.dumps(found.problems)), table)
    for path in filter(None, (out, plot)):
        typer.echo(f"Wrote {path}", err=True)
    typer.echo(summary)


def _draw(result: "xr.Dataset", found: "Diagnosis", path: Path, file_format: str) -> None:
    from matplotlib.figure import Figure

    from probe_estimation import plots
    from probe_estimation.plots.diagnoses import SHOWN

    states = result["state"].values[:STATES_PLOTTED].tolist()
    heights = len(states) + 1, min(len(found.outputs), SHOWN)
    figure = Figure(figsize=(10, 2.2 * sum(heights)), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=heights)
    plots.diagnosis(found, below)
    below.suptitle(f"Diagnosis: {len(found.problems) or 'no'} problem{'s' * (len(found.problems) > 1)}")
    axes = above.subplots(len(states) + 1, sharex=True)
    # A wide prior would set the scale of every panel.
    rows = result.isel(step=slice(1, None))
    for state, ax in zip(states, axes, strict=False):
        plots.trajectory(rows, state, ax)
    plots.nis(rows, axes[-1])
    for ax in axes:
        ax.label_outer()
    figure.savefig(path, format=file_format, dpi=130)


def fit(
    config: JobFile,
    log: LogFiles,
    parameters: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="What to fit. By default as under [fit].")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.toml", help="By default JOB_fitted.toml.")] = None,
    max_iterations: Annotated[int | None, typer.Option(metavar="N", help="By default as under [fit].")] = None,
) -> None:
    """Fit a job's parameters to a log, and write the job with them. Ctrl-C keeps the best values so far.

    If the TOML file names Python code, that code is run.
    """
    check_sources(config, *log)
    out = out or config.with_name(f"{config.stem}_fitted.toml")
    check_target("--out", out, (".toml",), log)

    from probe_estimation.jobs import load_job
    from probe_estimation.jobs.refitting import fit_job, fitted_text
    from probe_estimation.results.files import replacing

    job = load_job(config)
    check_target("--out", out, (".toml",), job.sources[1:])
    names = [name.strip() for each in parameters or () for name in each.split(",") if name.strip()]
    found = fit_job(job, job.read(log), names, max_iterations)
    typer.echo(found)
    with replacing(out) as draft:
        draft.write_text(fitted_text(job, found, out.absolute().parent), encoding="utf-8")
    typer.echo(f"Wrote {out}", err=True)
