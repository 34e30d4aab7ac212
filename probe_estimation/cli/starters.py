"""``probe-estimation example`` and ``init``: write a first job, with a simulated log or for the user's own."""

import contextlib
import re
import shlex
import tempfile
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from probe_estimation.cli.targets import check_sources, check_target, write_new


def example(
    name: Annotated[str | None, typer.Argument(help="Such as cell, robot or tracker. Leave it out for a list.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to. It is made if need be.")] = Path(),
) -> None:
    """Write a job and a simulated log to try it on."""
    from probe_estimation.jobs.examples import example_names, write_example

    if name is None:
        typer.echo("\n".join(example_names()))
        return
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"--out is {out}, which is a file. Give a folder.")
    with tempfile.TemporaryDirectory() as drafts:
        logs = write_example(name, Path(drafts))
        out.mkdir(parents=True, exist_ok=True)
        write_new({out / each.name: each.read_bytes() for each in sorted(Path(drafts).iterdir()) if each.is_file()})
    files = shlex.join((out / each).as_posix() for each in (f"{name}.toml", *logs))
    typer.echo("The log is simulated, and its true_ columns hold the true state. To filter it:\n")
    typer.echo(f"    probe-estimation filter {files} --plot {shlex.quote((out / f'{name}.png').as_posix())}")


def init(
    log: Annotated[list[Path], typer.Argument(metavar="LOG...", help="CSV, Excel, Parquet, MATLAB or netCDF.")],
    out: Annotated[Path | None, typer.Option(metavar="JOB.toml", help="By default LOG_job.toml, here.")] = None,
    model: Annotated[str | None, typer.Option(help="A system, such as cell. By default a model to edit.")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A way to read the log, such as decimal=,")
    ] = None,
) -> None:
    """Show what a log holds, and write a starter job.

    It lists the columns, their units and the time step. Where each sensor has a file of its own, give them all.
    """
    check_sources(*log)
    out = out or Path(f"{log[0].name.partition('.')[0]}_job.toml")
    check_target("--out", out, (".toml",), log)

    from probe_estimation.jobs.document import READ_OPTIONS, check_keys, inside
    from probe_estimation.jobs.starter import UNMATCHED, level_job, ready_job, survey

    options = dict(map(_setting, settings or ()))
    with inside("--set"):
        check_keys(options, READ_OPTIONS)
    try:
        surveys = [survey(path, options) for path in log]
    except ValueError as error:
        names_an_option = any(f"{name}=" in str(error) for name in READ_OPTIONS)
        raise ValueError(f"{error}" + " To pass an option here, add --set KEY=VALUE." * names_an_option) from None
    typer.echo("\n\n".join(f"{found.path}\n\n" * (len(log) > 1) + str(found) for found in surveys))

    if model is None:
        code = out.with_name(f"{out.stem.removesuffix('_job')}_model.py")
        texts = dict(zip((out, code), level_job(surveys, code.name), strict=True))
    else:
        texts = {out: ready_job(surveys, model)}
    write_new({path: text.encode() for path, text in texts.items()})
    for name, value in tomllib.loads(texts[out]).get("parameters", {}).items():
        if isinstance(value, dict) and not (out.parent / value["file"]).exists():
            typer.echo(f"\nThe job takes {name} from {value['file']}, which is yours to supply.")
            typer.echo(f"`probe-estimation example {model}` writes one to go by.")
    if unmatched := re.findall(UNMATCHED.format("(.*?)"), texts[out]):
        typer.echo(f"\nNo column was found for {', '.join(unmatched)}. The job marks the place of each.")
    files = shlex.join(path.as_posix() for path in (out, *log))
    typer.echo(f"\nRead and edit the job. Then:\n\n    probe-estimation filter {files}")


def _setting(text: str) -> tuple[str, Any]:
    """Read a value as TOML, or else as text, so that a shell needs no quotes within quotes."""
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set is {text!r}. Give KEY=VALUE, such as time_unit=ms.")
    with contextlib.suppress(tomllib.TOMLDecodeError):
        parsed = tomllib.loads(f"value = {value}")["value"]
        if key.strip().endswith("_row") or isinstance(parsed, str | bool | list | dict):
            return key.strip(), parsed
    return key.strip(), value
