"""Checking the files that a command will read and write, so that it fails before the work rather than after."""

import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated

import typer

PLOT_SUFFIXES = (".png", ".pdf", ".svg")
JobFile = Annotated[Path, typer.Argument(metavar="JOB.toml", help="The model, prior, pipeline and columns.")]
LogFiles = Annotated[list[Path], typer.Argument(metavar="LOG...", help="A file for each of the job's [log] tables.")]


def check_sources(*paths: Path) -> None:
    """Refuse files to read that do not exist."""
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist. Check the path.")


def write_new(contents: Mapping[Path, bytes]) -> None:
    """Write files that the user is meant to edit, and so write none if one is there with other content."""
    from probe_estimation.results.files import replacing

    for path, content in contents.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise FileExistsError(f"{path} exists already. Delete it, or write elsewhere with --out.")
    for path, content in contents.items():
        with replacing(path) as draft:
            draft.write_bytes(content)
        typer.echo(f"Wrote {path}", err=True)


def check_target(option: str, path: Path | None, suffixes: Sequence[str] = (), sources: Iterable[Path] = ()) -> None:
    """Refuse a path that is one of the `sources`, lacks one of the `suffixes` (if any), or cannot be written."""
    if path is None:
        return
    if path.exists():
        if not path.is_file():
            raise OSError(f"{option} is {path}, which is not a regular file. Give a file name.")
        if any(path.samefile(source) for source in sources):
            raise ValueError(f"{option} is {path}, which this job reads. Choose another name.")
        if not os.access(path, os.W_OK):
            raise PermissionError(f"{option} is {path}, which is read-only. Choose another name.")
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"{option} is {path}. Give a name that ends in {' or '.join(suffixes)}.")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        cure = "Give a file in a folder that exists and can be written to."
        raise OSError(f"{option} {path} cannot be written ({error.strerror}). {cure}") from error
