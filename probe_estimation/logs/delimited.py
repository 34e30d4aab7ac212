"""Reading delimited text in blocks, so that only numbers pile up in memory."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import chain, islice, repeat

import pandas as pd
import xarray as xr

from probe_estimation.core.errors import warn
from probe_estimation.logs.cells import MISSING, PADDING, cell_error, is_blank, is_comment, is_value, labels, quoted
from probe_estimation.logs.dataset import ChosenColumns
from probe_estimation.logs.decoding import WESTERN, Opener, read_lines
from probe_estimation.logs.header import Header, read_header, split_lines
from probe_estimation.logs.numbers import detect_decimal
from probe_estimation.logs.options import Options

FIRST_BLOCK_CELLS, BLOCK_CELLS = 12_000, 200_000
EXACTLY = {"keep_default_na": False, "na_values": ["", "NaN", "nan"], "low_memory": False}
# From version 3.1, pandas reads the nearest float by default.
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
    EXACTLY["float_precision"] = "round_trip"
SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|average:?|mean:?", re.IGNORECASE)
# Other scripts, read as Western, turn into odd signs and long runs of accented letters.
GARBLED = re.compile(r"[^ -~À-ÿ°µ²³·€]|[À-ÿ]{3}")


def read_delimited(opener: Opener, options: Options) -> xr.Dataset:
    """Read the columns that `options` ask for."""
    header = read_header(opener, options)
    hint = "" if options.header_row else f"If the names are not in row {header.header_row}, pass header_row=."
    if not "".join(header.names).isascii() and options.encoding is None:
        hint += f" If the file is not in {header.encoding}, pass encoding=."
    chosen, every = ChosenColumns(header.names, options, hint), range(len(header.names))
    decimal = options.decimal or detect_decimal(
        Body(opener, header, options).blocks(every, every), chosen.needed - chosen.text, chosen.labels, header.delimiter
    )
    body = Body(opener, header, options, decimal)
    log = chosen.to_dataset(body.blocks(chosen.needed, chosen.text), header.units, decimal)

    if body.odd_row:
        warn(
            f"Row {body.odd_row} is short, and has its words and numbers in other columns than the rows above, so it "
            "may be a summary or belong to another table. It was read as a sample: if it is none, delete it."
        )
    shown = [*(() if options.columns else map(str, log)), *header.units]
    if header.encoding == WESTERN and not options.encoding and (garbled := next(filter(GARBLED.search, shown), "")):
        warn(f"The log was read as {WESTERN}, which gives {garbled!r}. Pass encoding= with its code page.")
    notes = {name: getattr(header, name) for name in ("encoding", "delimiter", "header_row", "preamble")}
    return log.assign_attrs(notes, decimal=decimal, skipped_rows=body.skipped)


class Body:
    """One pass over the rows below the header, with every row checked to have one cell for each column."""

    def __init__(self, opener: Opener, header: Header, options: Options, decimal: str = ".") -> None:
        self.header, self.options, self.decimal, self.width = header, options, decimal, len(header.names)
        self.text = islice(read_lines(opener, header.encoding), header.first_row - 1, options.last_row)
        self.line, self.skipped, self.odd_row = header.first_row, 0, 0
        self.latest: list[tuple[int, list[str]]] = []  # The last two rows so far, each with its line.

    def blocks(self, wanted: Collection[int], as_text: Collection[int]) -> Iterator[pd.DataFrame]:
        """Yield the `wanted` columns, indexed by line. Those not named in `as_text` may already be numbers."""
        size = FIRST_BLOCK_CELLS
        while batch := list(islice(self.text, max(size // self.width, 16))):
            block = self._read_plain(batch, wanted, as_text) if self._is_plain(batch) else self._read_carefully(batch)
            size = min(2 * size, BLOCK_CELLS)
            if len(block):
                yield block
        if not self.latest:
            raise ValueError(f"there are no rows of data from row {self.header.first_row} on.")
        if self.options.last_row is None:
            self._check_summary()

    def _is_plain(self, batch: list[str]) -> bool:
        """Tell whether every line is one full row. pandas would pad a short row, and loses count of lines."""
        mark, text = self.header.delimiter, "".join(batch)
        return (
            mark in ",;|\t"
            and not (self.header.indent or '"' in text or "\0" in text)
            and set(map(str.count, batch, repeat(mark))) == {self.width - 1}
            and all(map(str.strip, batch, repeat(PADDING + mark)))
        )

    def _read_plain(self, batch: list[str], wanted: Collection[int], as_text: Collection[int]) -> pd.DataFrame:
        mark, text, lines = self.header.delimiter, "".join(batch), range(self.line, self.line + len(batch))
        if self.decimal == "," and "." in text:  # Some versions of pandas would take the point for a decimal mark too.
            as_text = wanted
        columns = {"header": None, "usecols": list(wanted), "dtype": dict.fromkeys(as_text, object)}
        block = pd.read_csv(io.StringIO(text), sep=mark, decimal=self.decimal, **columns, **EXACTLY).set_axis(lines)
        ends = [(line, row.split(mark)) for line, row in zip(lines[-2:], batch[-2:], strict=True)]
        self.line, self.latest = lines.stop, [*self.latest, *ends][-2:]
        return block.astype(dict.fromkeys(block.select_dtypes(bool), object))  # True is a word, as in other blocks.

    def _read_carefully(self, batch: list[str]) -> pd.DataFrame:
        """Split the lines of a batch, and more if a quoted cell runs on."""
        reader, first = split_lines(chain(batch, self.text), self.header.delimiter, strict=True), self.line
        rows, indent = {}, self.header.indent
        try:
            for cells in reader:
                if first + reader.line_num > self.line + 1:
                    self._check_quotes(cells)
                is_outer = indent and not is_blank(cells[:indent])
                if is_outer or is_blank(cells) or (len(cells) < self.width and is_comment(cells)):
                    self.skipped += 1
                else:
                    rows[self.line] = cells if len(cells) == self.width else self._fitted(cells)
                    self.latest = [*self.latest[-1:], (self.line, rows[self.line])]
                self.line = first + reader.line_num
                if reader.line_num >= len(batch):
                    break
        except csv.Error as error:
            raise ValueError(
                f"row {self.line}: a quoted cell is not closed properly, or a cell is too long ({error}). "
                f"Mend the row, or pass last_row={self.line - 1} to stop before it."
            ) from None
        return pd.DataFrame(list(rows.values()), list(rows), dtype=object)

    def _fitted(self, cells: list[str]) -> list[str]:
        """Bring a row to the width of the table, or refuse it."""
        header, width = self.header, self.width
        if len(cells) < width and not self.options.ragged:
            problem = (
                f"the row ends after {len(cells)} of {width} cells. Pass last_row={self.line - 1} to stop before a "
                "footer or a row that was cut off, or ragged=True to read absent cells as missing."
            )
            raise cell_error(self.line, labels(header.names)[len(cells)], problem)
        if len(cells) < width and self.latest and not self.odd_row:
            pairs = zip(header.names, map(str.strip, cells), map(str.strip, self.latest[-1][1]), strict=False)
            if any(_kind(cell) not in ("", _kind(above)) and (_kind(above) or not name) for name, cell, above in pairs):
                self.odd_row = self.line
        is_empty = is_blank(cells[width:])
        if is_empty and (len(cells) <= header.most_cells or self.options.ragged):
            return (cells + [""] * width)[:width]
        cure = (
            "Pass ragged=True if the extra separators mean nothing."
            if is_empty
            else "Mend the row, or pass delimiter= or header_row= if the table was misjudged."
        )
        raise ValueError(
            f"row {self.line}, column {width + 1}: the row has {len(cells)} cells separated by {header.delimiter!r}, "
            f"but the table has {width} columns, named in row {header.header_row}. {cure}"
        )

    def _check_quotes(self, cells: list[str]) -> None:
        """Refuse a cell of several lines that is really rows of data between two stray quotes."""
        for label, cell in zip(labels(self.header.names), cells, strict=False):
            for inner in cell.split("\n")[1:]:
                parts = [part.strip() for part in inner.split(self.header.delimiter)]
                if len(parts) == len(cells) and 2 * sum(map(is_value, parts)) >= len(parts):
                    raise cell_error(self.line, label, "a quote opens here and swallows the rows below. Remove it.")

    def _check_summary(self) -> None:
        """Refuse a row of totals, which would pass for data if its label is in a column that is not read."""
        line, cells = self.latest[-1]
        for label, above, cell in zip(labels(self.header.names), self.latest[0][1], cells, strict=True):
            if SUMMARY.fullmatch(cell.strip()) and not SUMMARY.fullmatch(above.strip()):
                cure = f"Pass last_row={line - 1} to leave it out, or last_row={line} to keep it."
                raise cell_error(line, label, f"{quoted(cell)} marks a summary, not a sample. {cure}")


def _kind(cell: str) -> str:
    return "" if cell.lower() in MISSING else "word" if not is_value(cell) else "clock" if ":" in cell else "number"
