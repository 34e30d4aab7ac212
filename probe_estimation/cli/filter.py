"""``probe-estimation filter``: filter a recorded log as a TOML file describes."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from probe_estimation.cli.targets import PLOT_SUFFIXES, JobFile, LogFiles, check_sources, check_target

if TYPE_CHECKING:
    import xarray as xr

RESULT_SUFFIXES = (".nc", ".nc4", ".csv")
STATES_PLOTTED = 9


def filter_log(
    config: JobFile,
    log: LogFiles,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the result: .nc or .csv.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Plot states and NIS: .png, .pdf or .svg.")] = None,
) -> None:
    """Filter a recorded log, and print a health summary.

    If the TOML file names Python code, that code is run.
    """
    check_sources(config, *log)
    check_target("--out", out, RESULT_SUFFIXES, (config, *log))
    check_target("--plot", plot, PLOT_SUFFIXES, (config, *log))

    from probe_estimation.jobs import load_job
    from probe_estimation.jobs.execution import run_job
    from probe_estimation.jobs.summary import health_summary
    from probe_estimation.results.files import replacing, save

    job = load_job(config)
    check_target("--out", out, RESULT_SUFFIXES, job.sources)
    # Both files are drafts until the block ends, so a failure in either leaves both as they were.
    with contextlib.ExitStack() as drafts:
        table, picture = (path and drafts.enter_context(replacing(path)) for path in (out, plot))
        recording = job.read(log)
        result = run_job(job, recording)
        summary = health_summary(result, recording, job.model)
        if plot and picture:
            _draw(result, picture, plot.suffix[1:].lower())
        if out and table:
            save(result, table)
    for path in filter(None, (out, plot)):
        typer.echo(f"Wrote {path}", err=True)
    typer.echo(summary)


def _draw(result: "xr.Dataset", path: Path, file_format: str) -> None:
    from matplotlib.figure import Figure

    from probe_estimation import plots

    states = result["state"].values[:STATES_PLOTTED].tolist()
    figure = Figure(figsize=(9, 2.2 * (len(states) + 1)), layout="constrained")
    axes = figure.subplots(len(states) + 1, sharex=True)
    # A wide prior would set the scale of every panel.
    rows = result.isel(step=slice(1, None))
    for state, ax in zip(states, axes, strict=False):
        plots.trajectory(rows, state, ax)
    plots.nis(rows, axes[-1])
    for ax in axes:
        ax.label_outer()
    figure.savefig(path, format=file_format, dpi=130)
