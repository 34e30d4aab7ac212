"""``probe-estimation fit``: fit a job's parameters to a log, and write the job with them."""

from pathlib import Path
from typing import Annotated

import typer

from probe_estimation.cli.targets import JobFile, LogFiles, check_sources, check_target


def fit(
    config: JobFile,
    log: LogFiles,
    parameters: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="What to fit. By default as under [fit].")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.toml", help="By default JOB_fitted.toml.")] = None,
) -> None:
    """Fit a job's parameters to a log, and write the job with them.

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
    found = fit_job(job, job.read(log), names)
    typer.echo(found)
    with replacing(out) as draft:
        draft.write_text(fitted_text(job, found, out.absolute().parent), encoding="utf-8")
    typer.echo(f"Wrote {out}", err=True)
