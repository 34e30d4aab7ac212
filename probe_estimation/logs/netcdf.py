"""The one way in which the library touches netCDF files: from any thread, and under any folder's name.

The netCDF and HDF5 libraries are not thread-safe, even on different files. On Windows they also cannot
find a path with characters outside ASCII, which Python itself can. HDF5 shares one record between
all who open a file by its name, and crashes on text once one of them has closed it (netcdf4-python issue 1444).
"""

import contextlib
import ctypes
import functools
import mmap
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.locks import HDF5_LOCK, NETCDFC_LOCK
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.coders import CFDatetimeCoder

from probe_estimation.core.capacity import check_memory
from probe_estimation.core.forks import held_at_fork
from probe_estimation.logs.decoding import first_bytes

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

# xarray holds its own lock for only a part of each read or write, so ours goes round the whole.
_LOCK = held_at_fork(threading.RLock())
held_at_fork(NETCDFC_LOCK)
held_at_fork(HDF5_LOCK)


@contextlib.contextmanager
def opened(path: str | os.PathLike[str], mode: str = "r") -> Iterator[netCDF4.Dataset]:
    """Open a file, and keep other threads out of the netCDF library until the block ends.

    The block must not open a second file, or read from a store.
    """
    with _LOCK, NETCDF4_PYTHON_LOCK, contextlib.ExitStack() as stack:
        yield stack.enter_context(_for_reading(Path(path), stack) if mode == "r" else netCDF4.Dataset(path, mode))


def _for_reading(path: Path, stack: contextlib.ExitStack) -> netCDF4.Dataset:
    """Open a file by name if the library can be trusted to, and otherwise through memory, which `stack` frees."""
    if not first_bytes(path).startswith(HDF5_SIGNATURE):
        try:
            return netCDF4.Dataset(path)
        except (OSError, UnicodeError):
            if _is_ascii(path):
                raise
    if (mapped := _mapped(path)) is None:
        return netCDF4.Dataset(path)
    # netCDF4 never lets go of a buffer that it fails to open, so it is lent one that does not pin the file.
    address = np.frombuffer(stack.enter_context(mapped), np.uint8).ctypes.data
    return netCDF4.Dataset("in memory", memory=(ctypes.c_char * len(mapped)).from_address(address))


def _mapped(path: Path) -> mmap.mmap | None:
    """Map a file into memory, from where it is read only as far as it is used."""
    with path.open("rb") as file:
        try:
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)  # HDF5 locks a file while it writes.
        except BlockingIOError:
            raise ValueError(f"{path.name} is open for writing. Close it there, or wait until it is done.") from None
        except OSError:
            pass  # Some file systems have no locks.
        try:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except (OSError, ValueError):  # The file is empty, its file system cannot map, or address space is short.
            return None


def read_dataset(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a file whole, as xarray decodes it."""
    with opened(path) as file:
        store = xr.backends.NetCDF4DataStore(file, lock=False)
        dataset = xr.open_dataset(store, decode_cf=False)  # type: ignore[arg-type]
        check_memory(dataset.nbytes, f"Loading {path}", "Open it with xarray.open_dataset, which reads on demand.")
        dataset.load().set_close(None)
    return with_times(dataset)


def with_times(dataset: xr.Dataset, decode_timedelta: bool | None = None) -> xr.Dataset:
    """Decode dates and durations to NumPy's. Nanoseconds reach only from the year 1678 to 2261."""
    decode = functools.partial(xr.decode_cf, dataset, decode_timedelta=decode_timedelta)
    for unit in ("ns", "us"):
        with contextlib.suppress(ValueError, OverflowError):
            return decode(decode_times=CFDatetimeCoder(use_cftime=False, time_unit=unit)).load()
    return decode(decode_times=CFDatetimeCoder(use_cftime=True)).load()  # another calendar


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
