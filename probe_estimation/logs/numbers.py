"""From cells to numbers, with either decimal mark."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from probe_estimation.core.errors import warn
from probe_estimation.logs.cells import MISSING, PADDING, cell_error, is_number, quoted
from probe_estimation.logs.options import Options
from probe_estimation.logs.rows import Block

OTHER_MARK = {".": ",", ",": "."}
# 1.234 and 1,234 are each a small number in one country and a large one in another.
EITHER_WAY = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '\u2019])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in OTHER_MARK.items()
}


def parse_number(cell: str, decimal: str) -> float | None:
    """Read one cell, which may group its thousands. Give None if it is no number with this decimal mark."""
    text = cell.strip(PADDING).replace("\u2212", "-")
    if any(char.isspace() or "\uff00" < char < "\uffef" for char in text):  # no-break and full-width forms
        text = unicodedata.normalize("NFKC", text)
    if grouped := GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    if OTHER_MARK[decimal] in text or "_" in text:  # Python would read 1_000
        return None
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return None


def detect_decimal(blocks: Iterable[Block], wanted: Collection[int], labels: Sequence[str], delimiter: str) -> str:
    """Find the decimal mark from the first numbers that can be read in only one way."""
    doubt = None
    for block in blocks:
        votes = {mark: [0, 0] for mark in OTHER_MARK}  # from the wanted columns, then from the rest
        for index, cells in enumerate(block.columns):
            for row, cell in enumerate(cells):
                if "." not in cell and "," not in cell:
                    continue
                if not EITHER_WAY.fullmatch(cell.strip(PADDING)):
                    for mark, counts in votes.items():
                        counts[index not in wanted] += parse_number(cell, mark) is not None
                # Only spreadsheets group with points, and those save with semicolons or tabs.
                elif not doubt and index in wanted and ("," in cell or delimiter in ";\t"):
                    doubt = (block.lines[row], labels[index], cell)
        if votes["."] != votes[","]:
            return max(votes, key=votes.__getitem__)
        if any(votes["."]) or (not doubt and delimiter == ","):
            return "."
    if doubt:
        raise _ambiguous(*doubt)
    return "."


def _ambiguous(line: int, label: str, cell: str) -> ValueError:
    return cell_error(
        line,
        label,
        f"the mark in {quoted(cell)} may be a decimal mark or may separate thousands, and the other numbers "
        "do not settle it. Pass decimal='.' or decimal=',' to name the decimal mark.",
    )


class NumberColumn:
    """Collects one column, a block at a time. An `optional` column may turn out to hold text."""

    def __init__(self, label: str, decimal: str, options: Options, *, optional: bool = False) -> None:
        self.label, self.decimal, self.optional = label, decimal, optional
        self.gaps = MISSING | {cell.strip().lower() for cell in options.missing}
        codes = (parse_number(cell, decimal) for cell in options.missing)
        self.codes = [code for code in codes if code is not None]
        self.groups_thousands = options.decimal is not None
        self.is_text = False
        self.buffer = bytearray()  # grows in place, so the column is never held twice

    @property
    def values(self) -> NDArray[np.float64]:
        """The numbers so far, NaN where missing."""
        return np.frombuffer(self.buffer, dtype=np.float64)

    def add(self, cells: Sequence[str], lines: NDArray[np.int64]) -> None:
        """Append a block of cells."""
        if self.is_text:
            return
        values = self._read_plain(cells)
        if values is None:
            if self.optional and self._is_mostly_text(cells, lines):
                self.is_text, self.buffer = True, bytearray()
                return
            values = self._read_carefully(cells, lines)
        if self.codes:
            values[np.isin(values, self.codes)] = np.nan
        if (infinite := np.isinf(values)).any():
            cell = quoted(cells[row := int(infinite.argmax())])
            problem = f"{cell} is infinite. Pass missing=[{cell}] if it stands for no reading."
            raise cell_error(lines[row], self.label, problem)
        self.optional = self.optional and bool(np.isnan(values).all())
        self.buffer += values.tobytes()

    def _read_plain(self, cells: Sequence[str]) -> NDArray[np.float64] | None:
        """Read ordinary numbers and empty cells at speed, or give None if there is anything else."""
        text = "".join(cells)
        if OTHER_MARK[self.decimal] in text or "_" in text:
            return None
        if self.decimal == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        if not all(cells):
            cells = [cell or "nan" for cell in cells]
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return None

    def _is_mostly_text(self, cells: Sequence[str], lines: NDArray[np.int64]) -> bool:
        filled = [row for row, cell in enumerate(cells) if cell.strip(PADDING).lower() not in self.gaps]
        words = [row for row in filled if all(parse_number(cells[row], mark) is None for mark in OTHER_MARK)]
        if len(filled) / 2 < len(words) < len(filled):
            warn(
                f"Column {self.label!r} is left out: it has some numbers, but mostly text, such as "
                f"{quoted(cells[words[0]])} in row {lines[words[0]]}. Name the columns to read in columns=."
            )
        return len(words) > len(filled) / 2

    def _read_carefully(self, cells: Sequence[str], lines: NDArray[np.int64]) -> NDArray[np.float64]:
        texts = ["nan" if (text := cell.strip(PADDING)).lower() in self.gaps else text for cell in cells]
        if (values := self._read_plain(texts)) is not None:
            return values
        numbers = [parse_number(text, self.decimal) for text in texts]
        if None in numbers:
            row = numbers.index(None)
            raise self._not_a_number(texts[row], lines[row])

        # A lone 1.234 among decimal commas may be a slip, unless the column also has the likes of 1.234,5.
        grouped = [row for row, text in enumerate(texts) if OTHER_MARK[self.decimal] in text]
        self.groups_thousands |= any(not EITHER_WAY.fullmatch(texts[row]) for row in grouped)
        if grouped and not self.groups_thousands:
            raise _ambiguous(lines[grouped[0]], self.label, texts[grouped[0]])
        return np.array(numbers, dtype=np.float64)

    def _not_a_number(self, text: str, line: int) -> ValueError:
        other = OTHER_MARK[self.decimal]
        if is_number(text) and parse_number(text, other) is not None:
            cure = f"The decimal mark was taken to be {self.decimal!r}: mend it, or pass decimal={other!r}."
        else:
            cure = (
                f"Mend it, pass missing=[{quoted(text)}] if it stands for no reading, "
                "or pass first_row= or last_row= if the row is not data."
            )
        return cell_error(line, self.label, f"{quoted(text)} is not a number. {cure}")
