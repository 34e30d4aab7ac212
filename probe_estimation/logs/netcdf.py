"""The one way in which the library touches netCDF files: from any thread, and under any folder's name.

The netCDF and HDF5 libraries are not thread-safe, even on different files. On Windows they also cannot
find a path with characters outside ASCII, which Python itself can.
"""

import contextlib
import mmap
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import netCDF4
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

# xarray holds its own lock for only a part of each read or write, so ours goes round the whole.
_LOCK = threading.RLock()


@contextlib.contextmanager
def opened(path: str | os.PathLike[str], mode: str = "r") -> Iterator[netCDF4.Dataset]:
    """Open a file, and keep other threads out of the netCDF library until the block ends.

    The block must not open a second file, or read from a store.
    """
    with _LOCK, NETCDF4_PYTHON_LOCK, _open(Path(path), mode) as file:
        yield file


def _open(path: Path, mode: str) -> netCDF4.Dataset:
    try:
        return netCDF4.Dataset(path, mode)
    except (OSError, UnicodeError):
        if mode != "r" or _is_ascii(path) or not path.stat().st_size:
            raise
    with path.open("rb") as file:  # A mapped file is read only as far as it is used.
        return netCDF4.Dataset("mapped.nc", memory=mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


def read_dataset(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a file whole, as xarray decodes it."""
    with opened(path) as file:
        dataset = xr.open_dataset(xr.backends.NetCDF4DataStore(file, lock=False)).load()  # type: ignore[arg-type]
    dataset.set_close(None)
    return dataset


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    """Write a dataset to a new file."""
    loaded = dataset.compute()  # Dask's threads may read from a store, for which they need the lock.
    with _LOCK:
        loaded.to_netcdf(path, engine="netcdf4")


def create(path: Path, write: Callable[[Path], None]) -> None:
    """Have `write` make a file. If netCDF cannot reach its folder, make it elsewhere and move it there."""
    try:
        write(path)
    except (OSError, UnicodeError):
        if _is_ascii(path) or path.exists():
            raise
        # The usual temporary folder on Windows has the user's name in it.
        folders = (tempfile.gettempdir(), os.environ.get("PROGRAMDATA", "/tmp"))
        with tempfile.TemporaryDirectory(dir=next(filter(_is_ascii, folders), None)) as folder:
            write(Path(folder, "draft.nc"))
            shutil.copyfile(Path(folder, "draft.nc"), path)


def _is_ascii(path: str | Path) -> bool:
    return str(Path(path).absolute()).isascii()
