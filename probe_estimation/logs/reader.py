"""The public way to read a log. Its first bytes tell its format, and pandas, SciPy and netCDF4 read the binary ones."""

import contextlib
import io
import lzma
import os
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core.errors import unknown_name
from probe_estimation.logs import limits
from probe_estimation.logs.cells import fold, is_value
from probe_estimation.logs.dataset import ChosenColumns
from probe_estimation.logs.decoding import first_bytes, unpacked
from probe_estimation.logs.delimited import read_delimited
from probe_estimation.logs.netcdf import HDF5_SIGNATURE, opened, with_times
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
        ``attrs["skipped_columns"]`` lists those that do not hold numbers. Whole times that are too large for a float
        to hold their steps count from the first row too. For text and Excel, the attributes ``preamble``,
        ``skipped_rows``, ``encoding``, ``delimiter``, ``decimal`` and ``header_row`` say how the file was read.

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


NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", HDF5_SIGNATURE)
NOT_A_TIME = np.iinfo(np.int64).min  # This is how xarray stores NaT.


class Variable(NamedTuple):
    """An array in a binary file. It is loaded, a slice of rows at a time, only if it is needed.

    Its `path` leads through any structs or groups, as ``log.v`` does. At the top of the file, that is ``.v``.
    """

    name: str
    path: str
    dimensions: tuple[str, ...]
    load: Any
    unit: str = ""


def read_any(path: Path, options: Options) -> xr.Dataset:
    """Read a log in any of the formats."""
    start = first_bytes(path)
    if start.startswith(NETCDF_SIGNATURES):
        return _read_netcdf(path, options)
    if start.startswith(b"PAR1"):
        with _reading("Parquet", "parquet"):
            frame = pd.read_parquet(path)
        frame = frame if frame.index.names == [None] and frame.index.dtype.kind == "i" else frame.reset_index()
        columns = [Variable(str(k), f".{k}", ("row",), x.array.__getitem__) for k, x in frame.items()]
        return _read_variables(columns, options)
    if _is_matlab(start):
        return _read_variables(_matlab_variables(path), options)
    try:
        if start.startswith(b"\xd0\xcf\x11\xe0") or (start.startswith(b"PK\x03\x04") and _is_workbook(path)):
            text = partial(io.BytesIO, _sheet_as_csv(path, options))
            return read_delimited(text, attrs.evolve(options, encoding="utf-8", delimiter=","))
        return read_delimited(partial(unpacked, path), options)
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, OSError) as error:
        raise ValueError(f"this file is damaged, cut off or locked ({error}). Copy it again.") from None


@contextlib.contextmanager
def _reading(kind: str, extra: str = "") -> Iterator[None]:
    """Word the failures of another library's reader, which may be of any type."""
    try:
        yield
    except ImportError:
        raise ValueError(f"reading {kind} needs an extra: pip install 'probe-estimation[{extra}]'") from None
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"this cannot be read as {kind} ({error}). Copy it again, or save it as CSV.") from None


def _is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return "[Content_Types].xml" in archive.namelist()


def _sheet_as_csv(path: Path, options: Options) -> bytes:
    """Write a sheet as text with a line for each row, since it may have titles and units just as text does."""
    with _reading("Excel", "excel"), path.open("rb") as file, pd.ExcelFile(file) as book:
        names = [options.sheet] if options.sheet in book.sheet_names else book.sheet_names
        sheets = pd.read_excel(book, names, header=None, dtype=object, na_filter=False)
    if options.sheet not in (None, *sheets):
        raise ValueError(unknown_name("sheet", options.sheet, sheets))
    filled = [name for name, cells in sheets.items() if any(is_value(str(cell).strip()) for cell in cells.values.flat)]
    if len(filled) > 1:
        raise ValueError(f"this workbook has the sheets {filled}. Pass sheet= with the one to read.")
    cells = sheets[(filled or names)[0]].map(lambda cell: " ".join(str(cell).split()))
    return cells.to_csv(header=False, index=False).encode()


def _is_matlab(start: bytes) -> bool:
    """Know a MAT-file. Version 4 has no signature, and starts with its first matrix's type, size and name."""
    if start.startswith(b"MATLAB ") or start[124:] in (b"\0\1IM", b"\1\0MI"):
        return True
    headers = (struct.unpack(f"{order}5I", start[:20].ljust(20)) for order in "<>")
    return any(kind < 5000 and is_complex < 2 and 1 < name <= 64 for kind, _, _, is_complex, name in headers)


def _matlab_variables(path: Path) -> list[Variable]:
    """Take a file's vectors, the fields of its structs, and the columns of its matrices as ``name[0]`` ..."""
    from scipy.io.matlab import loadmat, matfile_version

    with _reading("MATLAB"), path.open("rb") as file:
        is_hdf5 = first_bytes(path).startswith(b"MATLAB 7.3") or matfile_version(file)[0] == 2
        loaded = {} if is_hdf5 else loadmat(file, simplify_cells=True)
    content = {name: value for name, value in loaded.items() if not name.startswith("__")}
    if is_hdf5:
        raise ValueError("SciPy cannot read an HDF5 MAT-file, as '-v7.3' makes. In MATLAB, save it with '-v7'.")

    def columns(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, dict):
            for field, each in value.items():
                yield from columns(f"{name}.{field}".lstrip("."), each)
        elif isinstance(value, np.ndarray) and value.ndim in (1, 2) and value.size and not value.dtype.names:
            by_column = value.T if value.shape[0] >= value.shape[-1] else value
            yield from [(name, value)] if value.ndim == 1 else ((f"{name}[{k}]", x) for k, x in enumerate(by_column))

    if not (found := dict(columns("", content))):
        raise ValueError("it holds no vectors. In MATLAB, save table2struct(T, 'ToScalar', true) in place of a table.")
    structs = [name for name, value in content.items() if isinstance(value, dict)]
    implied = f"{structs[0]}." if len(structs) == 1 else ""
    return [
        Variable(name.removeprefix(implied), name if "." in name else f".{name}", (f"{len(x)} rows",), x.__getitem__)
        for name, x in found.items()
    ]


def _read_netcdf(path: Path, options: Options) -> xr.Dataset:
    # netCDF4 rather than xarray, which would take the default fill value of unwritten records for data.
    def load(variable: Any, rows: slice) -> Any:
        data, labels = np.ma.asarray(variable[rows]), variable.__dict__
        data = np.ma.masked_equal(data, NOT_A_TIME) if data.dtype == np.int64 else data
        values = np.ma.filled(data.astype(float), np.nan) if np.ma.is_masked(data) else data.data
        if " since " not in str(labels.get("units")) and not str(labels.get("dtype")).startswith("timedelta"):
            return values
        labels = {name: labels[name] for name in ("units", "calendar") if name in labels}
        return with_times(xr.Dataset({"t": ("row", values, labels)}), decode_timedelta=True)["t"].values

    def variables(group: Any, at_top: set[str]) -> Iterator[Variable]:
        prefix = group.path.strip("/").replace("/", ".")
        for name, each in group.variables.items():
            limits.check_limit(max(each.shape, default=0), limits.VALUES, "rows", "Split it.")
            # Dimensions of one name in two groups are not the same.
            dimensions = tuple(f"{dim.group().path}/{dim.name}".lstrip("/") for dim in each.get_dims())
            # As in netCDF itself, a bare name means the variable at the top if there is one.
            short = f"{prefix}.{name}" if prefix and fold(name) in at_top else name
            unit = str(getattr(each, "units", "")).strip()
            yield Variable(short, f"{prefix}.{name}", dimensions, partial(load, each), unit)
        for inner in group.groups.values():
            yield from variables(inner, at_top)

    try:
        with opened(path) as file:
            # The library pads a short file of the old kind with zeros.
            if file.data_model.startswith("NETCDF3"):  # noqa: SIM102
                if sum(each.size * each.dtype.itemsize for each in file.variables.values()) > path.stat().st_size:
                    raise OSError("it is shorter than its variables")
            return _read_variables(list(variables(file, set(map(fold, file.variables)))), options)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"this netCDF file is damaged or cut off ({error}). Copy it again.") from None


def _read_variables(stored: Sequence[Variable], options: Options) -> xr.Dataset:
    """Read variables that lie along one dimension. Records count from 1, in place of lines."""
    limits.check_limit(len(stored), limits.COLUMNS, "variables", "Save fewer of them.")
    chosen = ChosenColumns([each.name for each in stored], options, paths=[each.path for each in stored])
    asked = chosen.needed if options.columns else chosen.time
    vectors = [each for each in stored if len(each.dimensions) == 1]
    if not (asked or vectors):
        raise ValueError("it holds no variable with one dimension, so it is no log.")
    outermost = [each for each in vectors if "/" not in each.dimensions[0]] or vectors
    dimensions = {each.dimensions for each in [stored[k] for k in asked] or outermost}
    if [len(each) for each in dimensions] != [1]:
        raise ValueError(
            f"a log lies along one dimension, but these variables lie along {sorted(dimensions)}. "
            "Name variables that share one in columns= or time=."
        )
    chosen.needed = {k for k in chosen.needed if stored[k].dimensions in dimensions}
    rows = slice((options.first_row or 1) - 1, options.last_row)
    block = pd.DataFrame()
    for k in sorted(chosen.needed):
        values = stored[k].load(rows)
        limits.check_values(len(values) * len(chosen.needed))
        block[k] = values.astype(values.dtype.newbyteorder("=")) if isinstance(values, np.ndarray) else values
    if block.empty:
        raise ValueError("there are no rows of data.")
    units = ["s" if k in block and block[k].dtype.kind in "mM" else each.unit for k, each in enumerate(stored)]
    log = chosen.to_dataset([block.set_axis(block.index + rows.start + 1)], units, options.decimal or ".")
    others = [label for k, label in enumerate(chosen.labels) if k not in chosen.needed and options.columns is None]
    return log.assign_attrs(skipped_columns=log.skipped_columns + others)
