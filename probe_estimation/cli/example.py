"""``probe-estimation example``: write a job and a simulated log to try it on."""

import shlex
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from probe_estimation.cli.targets import write_new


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
