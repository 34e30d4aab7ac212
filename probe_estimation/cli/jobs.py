"""``probe-estimation filter``, ``fit`` and ``export``: run a job on a recorded log, or write its filter as C."""

import contextlib
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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
    above, below = figure.subfigures(2, height_ratios=heights)  # type: ignore[misc]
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


if TYPE_CHECKING:
    from probe_estimation.running.pipeline import Pipeline


def export(
    config: Annotated[str, typer.Argument(metavar="JOB.toml|SYSTEM", help="A job, or a registered system.")],
    out: Annotated[str, typer.Option(metavar="PATH", help="Write PATH.c and PATH.h.")],
    preset: Annotated[str | None, typer.Option(help="In place of the job's stages. For a system, F4.")] = None,
    rule: Annotated[str | None, typer.Option(help="In place of the job's rule. For a system, ckf.")] = None,
    name: Annotated[str | None, typer.Option(help="What C identifiers start with. By default as PATH.")] = None,
    precision: Annotated[
        str | None, typer.Option(metavar="double|single", help="In place of the job's. By default double.")
    ] = None,
) -> None:
    """Write a filter as a C99 source file and header."""
    from probe_estimation.export import export_c

    is_job = config.lower().endswith(".toml") or Path(config).is_file()
    problem = _job(config) if is_job else _system(config)
    problem["pipeline"] = _changed(problem["pipeline"], preset, rule)
    problem |= {key: value for key, value in {"name": name, "precision": precision}.items() if value is not None}
    for path in export_c(**problem, path=out):
        typer.echo(path)


def _job(path: str) -> dict[str, Any]:
    from probe_estimation.jobs import load_job

    job = load_job(path)
    if job.prior is None:
        raise ValueError(
            f"{path}: the C filter needs a prior to start from, and has no log to find one in. Add [prior]."
        )
    # A model that does not name its inputs has as many as the job has columns for.
    u = [1.0] * len(job.model.inputs or job.logs[0].supplied("inputs")) or None
    problem = {"pipeline": job.pipeline, "model": job.model, "prior": job.prior, "start_time": job.start_time or 0}
    return problem | {"u": u} | job.exporting


def _system(name: str) -> dict[str, Any]:
    """Take a system's fixed setup, with the prior about its true start."""
    from probe_estimation.data.schedule import schedule
    from probe_estimation.model.scenario import starts
    from probe_estimation.registry import parts
    from probe_estimation.registry.plugins import registry
    from probe_estimation.running.pipeline import Pipeline

    if not hasattr(registry().find("system", name).cls, "scenario"):
        raise ValueError(f"The system {name!r} has no prior of its own. Describe it in a TOML file, and give that.")
    scenario = parts.build("system", name).scenario()
    rows = schedule([scenario.model], scenario.steps, scenario.inputs, scenario.times, scenario.start_time).rows
    return {
        "pipeline": Pipeline.preset("F4"),
        "model": scenario.model,
        "prior": starts(scenario)[1],
        "start_time": rows["t"][0, 0] - rows["dt"][0, 0],
        "u": None if scenario.inputs is None else scenario.inputs[0],
    }


def _changed(pipeline: "Pipeline", preset: str | None, rule: str | None) -> "Pipeline":
    import attrs

    if preset is not None:
        gate = {} if pipeline.gate is None else {"gate": pipeline.gate, "gating": pipeline.gating}
        return pipeline.preset(preset, rule or pipeline.rule, **gate)
    return pipeline if rule is None else attrs.evolve(pipeline, rule=rule)
