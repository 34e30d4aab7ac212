"""Writing files whole or not at all, and reading results back."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from probe_estimation.results.schema import FORMAT_VERSION

UNFINISHED = ".unfinished"


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` only if the block succeeds."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}{UNFINISHED}{target.suffix}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def save(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as a netCDF4 file, which plain xarray opens. A failure leaves an existing file as it was.

    Parameters
    ----------
    result : xarray.Dataset
    path : str or path
    """
    with replacing(path) as draft:
        try:
            result.to_netcdf(draft, engine="netcdf4")
        except RuntimeError as error:  # HDF5 does not say why a write failed.
            raise OSError(errno.EIO, f"Cannot write {path} ({error}). Check that the disk has room.") from error


def read_file(path: Path) -> xr.Dataset:
    """Read one netCDF file whole, refusing one that is not a result or is from a later format."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Give a result file, or a study's store.")
    try:
        result = xr.load_dataset(path, engine="netcdf4")
    except OSError as error:
        raise ValueError(f"{path} cannot be read as netCDF ({error}). Give a file that save wrote.") from error
    check_format(result.attrs.get("format_version"), path)
    return result


def check_format(version: object, path: Path) -> None:
    """Raise ValueError unless this release can read that format version."""
    if version is None:
        raise ValueError(f"{path} has no format_version, so it is not a result. Open it with xarray or read_log.")
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade probe_estimation."
        )
