"""Streaming the rows of a table in small blocks, so that only numbers pile up in memory."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice, repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from probe_estimation.logs.cells import PADDING, cell_error, is_blank, is_comment, is_number, quoted
from probe_estimation.logs.layout import Layout, split_lines
from probe_estimation.logs.names import labels
from probe_estimation.logs.options import Options
from probe_estimation.logs.text import read_lines

BLOCK_CELLS = 12_000
SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|average:?|mean:?", re.IGNORECASE)


class Block(NamedTuple):
    """Consecutive rows: the line of each, the cells by column, and how many rows held no data."""

    lines: NDArray[np.int64]
    columns: Sequence[Sequence[str]]
    skipped: int


def read_blocks(path: Path, layout: Layout, options: Options) -> Iterator[Block]:
    """Yield the data, with every row checked to have one cell for each column."""
    text = islice(read_lines(path, layout.encoding), layout.first_row - 1, options.last_row)
    size = max(BLOCK_CELLS // len(layout.names), 16)
    line, skipped = layout.first_row, 0
    ends: list[Sequence[str]] = []
    held: Block | None = None  # the latest block waits, to learn whether it is the last
    while batch := list(islice(text, size)):
        if block := _split_plain(batch, line, layout):
            line += len(batch)
        else:
            block, line = _split_carefully(chain(batch, text), line, len(batch), layout, options)
        skipped += block.skipped
        if len(block.lines):
            if held:
                yield held._replace(skipped=0)
            held, ends = block, [*ends[-1:], *zip(*(cells[-2:] for cells in block.columns), strict=True)]
    if held is None:
        raise ValueError(f"there are no rows of data from row {layout.first_row} on.")
    if options.last_row is None:
        _check_summary(ends, held.lines[-1], layout)
    yield held._replace(skipped=skipped)


def _split_plain(batch: list[str], line: int, layout: Layout) -> Block | None:
    """Split full rows without quotes at speed, or give None if there is anything else."""
    width, delimiter, text = len(layout.names), layout.delimiter, "".join(batch)
    if '"' in text or delimiter == " " or set(map(str.count, batch, repeat(delimiter))) != {width - 1}:
        return None
    cells = text[:-1].replace("\n", delimiter).split(delimiter)
    columns = [cells[index::width] for index in range(width)]
    if not any(all(map(str.strip, column, repeat(PADDING))) for column in columns):  # a row may be blank
        return None
    return Block(np.arange(line, line + len(batch)), columns, 0)


def _split_carefully(
    text: Iterator[str], first: int, count: int, layout: Layout, options: Options
) -> tuple[Block, int]:
    """Split `count` lines, or more if a quoted cell runs on. Also give the line that comes next."""
    reader = split_lines(text, layout.delimiter, strict=True)
    width, line, skipped = len(layout.names), first, 0
    rows, lines = [], []
    try:
        for cells in reader:
            following = first + reader.line_num
            if following > line + 1:
                _check_quotes(cells, line, layout)
            if is_blank(cells) or (len(cells) < width and is_comment(cells)):
                skipped += 1
            else:
                rows.append(cells if len(cells) == width else _fitted(cells, line, layout, options))
                lines.append(line)
            if (line := following) >= first + count:
                break
    except csv.Error as error:
        raise ValueError(
            f"row {line}: a quoted cell is not closed properly, or a cell is too long ({error}). "
            f"Mend the row, or pass last_row={line - 1} to stop before it."
        ) from None
    return Block(np.array(lines), list(zip(*rows, strict=True)), skipped), line


def _fitted(cells: list[str], line: int, layout: Layout, options: Options) -> list[str]:
    """Bring a row to the width of the table, or refuse it."""
    width = len(layout.names)
    if len(cells) < width:
        if options.ragged:
            return cells + [""] * (width - len(cells))
        raise cell_error(
            line,
            labels(layout.names)[len(cells)],
            f"the row ends after {len(cells)} of {width} cells. Pass last_row={line - 1} to stop before a "
            "footer or a row that was cut off, or ragged=True to read absent cells as missing.",
        )
    is_empty = is_blank(cells[width:])
    if is_empty and (len(cells) <= layout.most_cells or options.ragged):
        return cells[:width]
    cure = (
        "Pass ragged=True if the extra separators mean nothing."
        if is_empty
        else "Mend the row, or pass delimiter= or header_row= if the table was misjudged."
    )
    raise ValueError(
        f"row {line}, column {width + 1}: the row has {len(cells)} cells separated by {layout.delimiter!r}, "
        f"but the table has {width} columns, named in row {layout.header_row}. {cure}"
    )


def _check_quotes(cells: list[str], line: int, layout: Layout) -> None:
    """Refuse a cell of several lines that is really rows of data between two stray quotes."""
    for label, cell in zip(labels(layout.names), cells, strict=False):
        for inner in cell.split("\n")[1:]:
            parts = [part.strip() for part in inner.split(layout.delimiter)]
            if len(parts) == len(cells) and 2 * sum(map(is_number, parts)) >= len(parts):
                raise cell_error(line, label, "a quote opens here and swallows the rows below. Remove it.")


def _check_summary(rows: Sequence[Sequence[str]], line: int, layout: Layout) -> None:
    """Refuse a row of totals, which would pass for data if its label is in a column that is not read."""
    for label, above, cell in zip(labels(layout.names), rows[-min(len(rows), 2)], rows[-1], strict=True):
        if SUMMARY.fullmatch(cell.strip()) and not SUMMARY.fullmatch(above.strip()):
            raise cell_error(
                line,
                label,
                f"{quoted(cell)} marks a summary, not a sample. Pass last_row={line - 1} to leave it out, "
                f"or last_row={line} to keep it.",
            )
