"""The public way to read a log."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from probe_estimation.logs import limits
from probe_estimation.logs.formats import read_any
from probe_estimation.logs.options import Options


def read_log(
    path: str | os.PathLike[str],
    columns: str | Iterable[str] | None = None,
    *,
    time: str | Iterable[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    first_row: int | None = None,
    last_row: int | None = None,
    ragged: bool = False,
    missing: str | Iterable[str] = (),
    date_order: str | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    midnight: bool = False,
    time_zone: str | None = None,
    codes: Mapping[str, Mapping[Any, float]] | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read columns of numbers from a log: CSV (also compressed), Excel, Parquet, MATLAB or netCDF.

    The format is worked out from the content. The options after `time` are for what a file leaves
    open, and an error names the one that it needs. Rows count from 1, as in an editor.

    Parameters
    ----------
    path : str or path
        The log.
    columns : list of str, optional
        Names to read, matched whatever their letter case, padding and unit. ``"Status#2"`` is the second
        column named Status, and ``"#3"`` is the third column. ``"log.v"`` lies in a struct or a
        group. By default, every column of numbers.
    time : str or pair of str, optional
        The column of times, or a column of dates and a column of clock times.
    encoding : str, optional
        The text encoding, such as ``"cp1251"``.
    delimiter : str, optional
        The character between cells. A space means any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other one may then separate thousands.
    header_row : int, optional
        The row of the names, or 0 if there are none.
    first_row, last_row : int, optional
        The first and the last row of data to read.
    ragged : bool
        Read the absent cells of a short row as missing, and allow extra empty cells.
    missing : list of str
        Further cells that stand for no reading, such as ``["OVLD", "-999"]``.
    date_order : {"DMY", "MDY", "YMD"}, optional
        The order of day, month and year.
    time_format : str, optional
        The `strptime` format of stamps that are not recognised, or are ambiguous.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of times that are plain numbers, to convert them to seconds.
    midnight : bool
        A clock without a date that falls back by more than 12 hours has passed midnight.
    time_zone : str, optional
        Where stamps without a UTC offset were taken, such as ``"Europe/Berlin"``, to allow for daylight saving.
    codes : dict, optional
        For a column of words, the number that each stands for: ``{"State": {"C": 1, "D": -1, "R": 0}}``.
    sheet : str, optional
        The sheet of a workbook that has several.

    Returns
    -------
    xarray.Dataset
        One float64 variable of shape (row,) for each column, under the name asked for, with NaN where
        a value is missing and the file's unit in ``attrs["units"]``. The coordinate ``line`` is each
        sample's row in the file. The coordinate ``time`` is in seconds: numbers as they are, and stamps
        since the first row, whose stamp is the dataset's ``attrs["time_origin"]``. With no `columns`,
        ``attrs["skipped_columns"]`` lists those that do not hold numbers.

    Raises
    ------
    ValueError
        If the file is ambiguous, malformed or beyond the limits, or if time runs backwards.
    """
    options = Options(**{name: value for name, value in locals().items() if name != "path"})
    file = Path(path)
    size = file.stat().st_size
    try:
        if not file.is_file():
            raise ValueError("this is a folder, a pipe or a device. Give the path of a saved log.")
        limits.check_limit(size, limits.FILE_BYTES, "bytes", "Split the log.")
        return read_any(file, options)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    except PermissionError as error:
        cure = "Close it in any program that has it open, and check that you may read it."
        raise PermissionError(error.errno, f"Cannot read {file}. {cure}") from None
    except MemoryError:
        raise MemoryError(f"{file} does not fit in the memory that this process may use. {limits.FEWER}") from None
