"""Writing files whole or not at all, and reading results back."""

import contextlib
import errno
import functools
import math
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from probe_estimation.core.errors import warn
from probe_estimation.logs import netcdf
from probe_estimation.results.frames import is_row_coordinate, write_csv
from probe_estimation.results.schema import FORMAT_VERSION

UNFINISHED = ".unfinished"
SLAB_BYTES = 64_000_000
OTHER_FORMATS = {".gz", ".json", ".mat", ".npy", ".npz", ".parquet", ".pkl", ".tsv", ".txt", ".xls", ".xlsx", ".zip"}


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
        try:
            draft.replace(target)
        except PermissionError as error:  # Windows does not replace a file that is open.
            cure = "Close it in any program that has it open, or give another name. It is as it was."
            raise PermissionError(error.errno, f"Cannot replace {path}. {cure}") from error
    finally:
        draft.unlink(missing_ok=True)


def save(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result to a file. A failure leaves an existing file as it was.

    Parameters
    ----------
    result : xarray.Dataset
        One that was opened from a store is copied to netCDF a part at a time, so it need not fit in memory.
    path : str or path
        In a folder that exists. A file of that name is replaced. A name that ends in ``.csv`` gets the
        table of `to_frame`. Any other gets the whole result as netCDF4, which `load` and plain xarray open.
    """
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"result is {type(result).__name__}. Give an xarray.Dataset, and then the path.")
    suffix = Path(path).suffix.lower()
    if suffix in OTHER_FORMATS:
        warn(
            f"{path} holds netCDF, whatever its name says. End the name in .nc or .csv, or write "
            "pe.to_frame(result) with pandas."
        )
    with replacing(path) as draft:
        if suffix == ".csv":
            write_csv(result, draft)
        else:
            _save_netcdf(result, draft, path)


def _save_netcdf(result: xr.Dataset, draft: Path, path: str | os.PathLike[str]) -> None:
    # An index may hold any objects, and netCDF only text.
    odd = {name: each for name, each in result.coords.items() if is_row_coordinate(name) and each.dtype == object}
    result = result.assign_coords(
        {name: each.copy(data=np.frompyfunc(str, 1, 1)(each.values)) for name, each in odd.items()}
    )
    _check_labels(result)
    try:
        netcdf.create(draft, functools.partial(_write_in_parts, result))
    except RuntimeError as error:  # HDF5 does not say why a write failed.
        raise OSError(errno.EIO, f"Cannot write {path} ({error}). Check that the disk has room.") from error
    except PermissionError as error:  # HDF5 raises this for any file that it cannot create.
        cure = "Check that the folder may be written to, and that the disk has room."
        raise PermissionError(error.errno, f"Cannot write {path}. {cure}") from error


def _write_in_parts(result: xr.Dataset, path: Path) -> None:
    large = [name for name, each in result.data_vars.items() if each.dtype == float and each.nbytes > SLAB_BYTES]
    netcdf.write_dataset(result.drop_vars(large), path)
    for name in large:
        _append(path, str(name), result.variables[name])


def _check_labels(result: xr.Dataset) -> None:
    for name, labels in result.variables.items():
        if labels.dtype.kind not in "OUT":  # objects, and NumPy's two kinds of text
            continue
        for label in labels.values.ravel().tolist():
            if isinstance(label, str) and "\0" in label:
                raise ValueError(f"{name} has the label {label!r}, which netCDF would cut off at the NUL. Rename it.")


def _append(path: Path, name: str, variable: xr.Variable) -> None:
    """Add a variable of floats to a file, a slab at a time."""
    shape = variable.shape
    axis = next(k for k in range(len(shape)) if 8 * math.prod(shape[k + 1 :]) <= SLAB_BYTES)
    length = SLAB_BYTES // (8 * math.prod(shape[axis + 1 :]))
    with netcdf.opened(path, "a") as file:
        for dim in variable.sizes.keys() - file.dimensions.keys():
            file.createDimension(str(dim), variable.sizes[dim])
        file.createVariable(name, "f8", tuple(map(str, variable.dims)), fill_value=np.nan).setncatts(variable.attrs)
    for outer in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], length):
            key = (*outer, slice(start, min(start + length, shape[axis])))
            slab = variable[key].values  # Reading a store takes the lock too.
            with netcdf.opened(path, "a") as file:
                file[name][key] = slab


def read_file(path: Path) -> xr.Dataset:
    """Read one netCDF file whole, refusing one that is not a result or is from a later format."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Give a result file, or a study's store.")
    try:
        result = netcdf.read_dataset(path)
    except OSError as error:
        raise ValueError(f"{path} cannot be read as netCDF ({error}). Give a file that save wrote.") from error
    _check_format(result.attrs.get("format_version"), path)
    return result.drop_encoding()  # How this file was packed must not bind the next one.


def _check_format(version: object, path: Path) -> None:
    if version is None:
        raise ValueError(f"{path} has no format_version, so it is not a result. Open it with xarray or read_log.")
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade probe_estimation."
        )
