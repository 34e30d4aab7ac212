"""Finding the table in a text file: its delimiter, its names, its units and its first row."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import attrs

from probe_estimation.logs import limits
from probe_estimation.logs.cells import MISSING, PADDING, fold, is_comment, is_unit, is_value, split_quantity
from probe_estimation.logs.decoding import Opener, detect_encoding, read_lines
from probe_estimation.logs.options import Options

DELIMITERS = "\t;|,"
HEAD_LINES = 1000


@attrs.frozen(kw_only=True)
class Header:
    """Where the table is in a file. Rows count from 1, and `header_row` is 0 if there are no names."""

    encoding: str
    delimiter: str
    header_row: int
    first_row: int
    names: list[str]
    units: list[str]
    most_cells: int  # may exceed the number of names, by empty cells at the end of a row
    preamble: str
    indent: int  # In nested tables, the number of empty cells that a sample starts with.


class Row(NamedTuple):
    """A row near the top of the file, with the positions of its numbers and time stamps."""

    line: int
    cells: list[str]
    values: frozenset[int]

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]

    @property
    def indent(self) -> int:
        """The number of empty cells before the first filled one."""
        return next((index for index, cell in enumerate(self.cells) if cell), 0)

    @property
    def extent(self) -> int:
        """The number of cells up to the last filled one."""
        return max(index for index, cell in enumerate(self.cells, start=1) if cell)


def split_lines(lines: Iterable[str], delimiter: str, *, strict: bool) -> Any:
    """Make a CSV reader. A space as the delimiter means any run of spaces."""
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def read_header(opener: Opener, options: Options) -> Header:
    """Work out from the top of the file where the table is, wherever `options` do not say."""
    encoding = options.encoding or detect_encoding(opener, options.names)
    skipped = max((options.header_row or 1) - 1, 0)
    lines = islice(read_lines(opener, encoding), options.last_row)
    above = "".join(line for index, line in enumerate(islice(lines, skipped)) if index < HEAD_LINES)
    head = list(_head(lines))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE) if head else None
    delimiter = options.delimiter or (declared[1] if declared else _detect_delimiter(head))
    rows = list(_rows(head, delimiter, skipped))
    if not rows:
        raise ValueError(f"there is nothing to read{f' from row {skipped + 1} on' if skipped else ''}.")

    if options.header_row is None:
        header = _find_names(rows, options)
    elif options.header_row == 0:
        sample = next((row for row in rows if row.line >= (options.first_row or 1)), rows[-1])
        header = Row(0, [""] * sample.extent, frozenset())
    elif (header := rows[0]).line != options.header_row:
        raise ValueError(f"header_row={options.header_row} is blank. Rows count from 1, as in an editor.")
    if options.first_row and options.first_row <= header.line:
        raise ValueError(f"first_row={options.first_row} must be below the names, in row {header.line}.")

    body = [row for row in rows if row.line > header.line and not is_comment(row.cells)]
    units: list[str] = []
    first_row = header.line + 1 + sum(cell.count("\n") for cell in header.cells)
    if header.line and body and body[0].line != options.first_row and _holds_units(body[0], body[1:]):
        first_row = body[0].line + 1
        units = [re.sub(r"^[(\[]\s*(.*?)\s*[)\]]$", r"\1", cell) for cell in body.pop(0).cells]

    names = _names(header, delimiter)
    preamble = (above + "".join(head[: max(header.line - 1 - skipped, 0)])).strip()
    indent = header.indent if _is_nested(header, body, preamble, delimiter) else 0
    first = next((row for row in body if row.line >= (options.first_row or 1) and row.indent >= indent), None)
    extent = max((index for index, name in enumerate(names, start=1) if name), default=len(names))
    width = min(len(names), max(extent, first.extent if first else 0))
    return Header(
        encoding=encoding,
        delimiter=delimiter,
        header_row=header.line,
        first_row=options.first_row or first_row,
        names=names[:width],
        units=(units + [""] * width)[:width],
        most_cells=max(len(names), len(first.cells) if first else 0),
        preamble=preamble,
        indent=indent,
    )


def _head(lines: Iterator[str]) -> Iterator[str]:
    size = 0
    for count, line in enumerate(islice(lines, HEAD_LINES)):
        if (size := size + len(line)) > 2**18 and count >= 10:
            return
        yield line


def _rows(head: list[str], delimiter: str, skipped: int = 0) -> Iterator[Row]:
    """Split the rows that are not blank."""
    reader, line = split_lines(head, delimiter, strict=False), skipped + 1
    try:
        for raw in reader:
            limits.check_limit(len(raw), limits.COLUMNS, f"columns in row {line}", "Save fewer columns.")
            cells = [cell.strip(PADDING) for cell in raw]
            values = [index for index, cell in enumerate(cells) if is_value(cell)]
            quantities = [index for index, cell in enumerate(cells) if split_quantity(cell)[1]]
            if any(cells):  # Names such as "5V" may look like quantities, but seldom do most of a row's.
                is_data = values or 2 * len(quantities) > len(cells)
                yield Row(line, cells, frozenset(values + quantities if is_data else ()))
            line = skipped + reader.line_num + 1
    except csv.Error:
        return  # a wrong delimiter, or a fault that reading the rows will report with its place


def _detect_delimiter(head: list[str]) -> str:
    """Pick the delimiter that leaves the most digits in whole numbers and time stamps."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row for row in _rows(head, delimiter) if len(row.cells) > 1 or delimiter == ","]
        values = "".join(row.cells[index] for row in rows for index in row.values)
        return sum(map(str.isdigit, values)), sum(len(row.cells) > 1 for row in rows)

    lines = [line for line in head if line.strip() and not line.startswith("#")]
    marked = [line for line in lines if any(mark in line for mark in DELIMITERS)]
    candidates = [mark for mark in DELIMITERS if mark == "," or any(mark in line for line in marked)]
    if 2 * len(marked) < len(lines) and score(" ")[0] >= max(score(",")[0], 1):
        candidates.append(" ")
    return max(candidates, key=score) if len(candidates) > 1 else ","


def _find_names(rows: list[Row], options: Options) -> Row:
    """Find the names: the likeliest of the rows of words above the first data."""
    wanted = {fold(name) for name in options.names}
    named = [index for index, row in enumerate(rows) if not row.values and wanted <= set(map(fold, row.cells))]
    if wanted and named and named[0] > _first_data(rows):  # The names belong to a second table.
        rows = rows[named[0] :]
    anchor = _first_data(rows)
    candidates = [row for row in rows[:anchor] if not row.values]
    if not candidates:
        raise ValueError(
            f"no column names were found above the values in row {rows[0].line}. Pass header_row= with "
            "their row, or header_row=0 if there are none (the columns are then '#1', '#2' ...)."
        )
    width = len(rows[anchor].filled) if anchor < len(rows) else limits.COLUMNS
    units = {row.line: len(row.cells) for row in candidates if 2 * sum(map(is_unit, row.filled)) > len(row.filled)}

    def merit(row: Row) -> tuple[int, ...]:
        names = {fold(cell.lstrip("#")) for cell in row.filled if cell.lower() not in MISSING}
        is_wide = 2 * len(row.filled) > width
        is_units, has_units = row.line in units, units.get(row.line + 1, 0) > len(row.cells) / 3
        return len(names & wanted), is_wide, not is_units, has_units, min(len(names), width), row.line

    return max(candidates, key=merit)


def _first_data(rows: list[Row]) -> int:
    """Give the position of an early row of data, passing over settings such as ``Capacity;2.9``."""
    valued = [index for index, row in enumerate(rows) if row.values and not is_comment(row.cells)]
    if not valued:
        return len(rows)
    last = rows[valued[-1]]
    named = {i for i, row in enumerate(rows) if not row.values and 2 * len(row.filled) > len(last.filled)}
    for index in valued:
        row = rows[index]
        looks_like_data = row.values == last.values or (
            0 in row.values and len(row.filled) > max(len(last.filled) / 3, 1)
        )
        # A title may be a date and a time: it has the names right below it, and none above.
        is_title = index + 1 in named and index < min(named)
        if looks_like_data and not is_title:
            return index
    return valued[-1]


def _is_nested(header: Row, body: list[Row], preamble: str, delimiter: str) -> bool:
    """Tell whether the names belong to the innermost of several tables, each indented one cell further."""
    outer = next(_rows(preamble.split("\n")[-1:], delimiter), None)
    has_names = outer and not outer.values and outer.indent == header.indent - 1 and len(set(outer.filled)) > 2
    return bool(has_names) and 2 * sum(row.indent == header.indent for row in body) > len(body)


def _holds_units(row: Row, below: list[Row]) -> bool:
    """Tell whether a row has no data, and a unit on top of a column of numbers."""
    numeric = {index for each in below[:100] for index in each.values} if below else range(len(row.cells))
    return all(row.cells[index] == "1" for index in row.values) and any(
        is_unit(cell) and cell.strip("-1") for index, cell in enumerate(row.cells) if index in numeric
    )


def _names(header: Row, delimiter: str) -> list[str]:
    names = [" ".join(cell.split()) for cell in header.cells]
    if names[0] == "#" and delimiter == " " and len(names) > 1:
        return names[1:]
    return [names[0].removeprefix("#").strip() or names[0], *names[1:]]  # as numpy.savetxt writes them
