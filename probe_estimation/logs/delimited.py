"""Reading a log that is delimited text."""

import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from probe_estimation.core.errors import warn
from probe_estimation.logs import limits
from probe_estimation.logs.cells import MISSING, PADDING, cell_error
from probe_estimation.logs.layout import Layout, find_layout
from probe_estimation.logs.names import find_column, labels
from probe_estimation.logs.numbers import NumberColumn, detect_decimal, parse_number
from probe_estimation.logs.options import Options
from probe_estimation.logs.rows import Block, read_blocks
from probe_estimation.logs.stamps import StampColumn
from probe_estimation.logs.table import MISSING_TIME, Column, Table
from probe_estimation.logs.text import WESTERN


def read_delimited(path: Path, options: Options) -> Table:
    """Read the columns that `options` ask for."""
    layout = find_layout(path, options)
    label = labels(layout.names)
    hint = _naming_hint(layout, options)
    time = [find_column(name, layout.names, hint) for name in options.time]
    if options.columns is None:
        wanted = {name: index for index, name in enumerate(label)}
    else:
        wanted = {name: find_column(name, layout.names, hint) for name in options.columns}

    blocks = read_blocks(path, layout, options)
    first = next(blocks)
    stamps = None
    if time and (options.time_format or _is_stamp(_time_cells(first, time, label)[0])):
        stamps = StampColumn(" ".join(label[index] for index in time), options)
    elif len(time) > 1:
        raise ValueError(f"time={list(options.time)} must name a date and a clock, or else one column.")
    numeric = {*wanted.values(), *time} - set(time if stamps else ())
    decimal = options.decimal or detect_decimal(read_blocks(path, layout, options), numeric, label, layout.delimiter)
    numbers = {
        index: NumberColumn(label[index], decimal, options, optional=not (options.columns or index in time))
        for index in sorted(numeric)
    }

    lines, skipped = bytearray(), 0
    for block in chain([first], blocks):
        lines += block.lines.astype(np.int64).tobytes()
        skipped += block.skipped
        limits.check_limit(len(lines) // 8 * len(numbers), limits.VALUES, "values", "Ask for fewer columns.")
        if stamps:
            stamps.add(_time_cells(block, time, label), block.lines)
        for index, column in numbers.items():
            column.add(block.columns[index], block.lines)

    read = {
        index: Column(label[index], column.values, layout.units[index])
        for index, column in numbers.items()
        if not column.is_text
    }
    time_column = read.get(time[0]) if time else None
    if stamps:
        seconds, origin = stamps.finish()
        time_column = Column(stamps.label, seconds, "s", origin)
        if options.columns is not None:
            read |= dict.fromkeys(time, time_column)
    if not read and options.columns is None:
        raise ValueError("no column holds numbers. Name one in columns= to see what is wrong with it.")
    if layout.encoding == WESTERN and options.encoding is None:
        _warn_if_garbled([*(name for name in wanted if options.columns is None), *layout.units])

    notes = {
        "encoding": layout.encoding,
        "delimiter": layout.delimiter,
        "decimal": decimal,
        "header_row": layout.header_row,
        "preamble": layout.preamble,
        "skipped_rows": skipped,
        "skipped_columns": [label[index] for index, column in numbers.items() if column.is_text],
    }
    columns = {name: read[index] for name, index in wanted.items() if index in read}
    return Table(columns, time_column, np.frombuffer(lines, dtype=np.int64), notes)


def _time_cells(block: Block, time: list[int], label: Sequence[str]) -> Sequence[str]:
    """Give each row's time as one cell, joining a date and a clock that stand in two columns."""
    if len(time) == 1:
        return block.columns[time[0]]
    for index in time:  # a date without its clock would pass for midnight
        cells = [cell.strip(PADDING) for cell in block.columns[index]]
        if "" in cells:
            raise cell_error(block.lines[cells.index("")], label[index], MISSING_TIME)
    return [" ".join(parts) for parts in zip(*(block.columns[index] for index in time), strict=True)]


def _is_stamp(cell: str) -> bool:
    is_gap = cell.strip(PADDING).lower() in MISSING
    return not is_gap and all(parse_number(cell, mark) is None for mark in ".,")


def _naming_hint(layout: Layout, options: Options) -> str:
    hints = []
    if options.header_row is None:
        hints.append(f"If the names are not in row {layout.header_row}, pass header_row=.")
    if not "".join(layout.names).isascii() and options.encoding is None:
        hints.append(f"If the file is not in {layout.encoding}, pass encoding=.")
    return " ".join(hints)


def _warn_if_garbled(texts: list[str]) -> None:
    """Other scripts, read as Western, turn into odd signs and long runs of accented letters."""
    if garbled := [text for text in texts if re.search(r"[^ -~À-ÿ°µ²³·€]|[À-ÿ]{3}", text)]:
        warn(f"The log was read as {WESTERN}, which gives {garbled[0]!r}. Pass encoding= with its code page.")
