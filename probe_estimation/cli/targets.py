"""Checking the files that a command will write, so that it fails before the work rather than after."""

import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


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
