"""From cells to numbers, with either decimal mark."""

import contextlib
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.logs.cells import MISSING, PADDING, cell_error, fold, quoted, split_quantity
from probe_estimation.logs.options import Options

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


def detect_decimal(blocks: Iterable[Any], wanted: Collection[int], labels: Sequence[str], delimiter: str) -> str:
    """Find the decimal mark from the first numbers that can be read in only one way."""
    doubt = None
    for block in blocks:
        votes = {mark: [0, 0] for mark in OTHER_MARK}  # from the wanted columns, then from the rest
        for index, cells in block.items():
            for line, cell in cells[cells.str.contains("[.,]", na=False)].items():
                if not EITHER_WAY.fullmatch(number := split_quantity(cell.strip(PADDING))[0]):
                    for mark, counts in votes.items():
                        counts[index not in wanted] += parse_number(number, mark) is not None
                # Only spreadsheets group with points, and those save with semicolons or tabs.
                elif not doubt and index in wanted and ("," in cell or delimiter in ";\t"):
                    doubt = (line, labels[index], cell)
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
    """Reads one column, a block at a time. An `optional` column may turn out to hold text, and then gives None."""

    def __init__(
        self, label: str, decimal: str, codes: Mapping[Any, float], options: Options, *, optional: bool
    ) -> None:
        self.label, self.decimal, self.optional = label, decimal, optional and not codes
        self.codes = {fold(str(word)): number for word, number in codes.items()}
        self.gaps = MISSING | {cell.strip().lower() for cell in options.missing}
        self.gap_numbers = [x for cell in options.missing if (x := parse_number(cell, decimal)) is not None]
        self.groups_thousands = options.decimal is not None
        self.unit: str | None = None  # The unit that follows the number in each cell, as in "4.2 V".

    def read(self, cells: pd.Series) -> pd.Series | None:
        """Turn a block of cells, indexed by line, into numbers. Whole numbers stay whole, to keep every digit."""
        values = cells if cells.dtype.kind in "fiub" and not self.codes else self._parsed(cells)
        if values is None:
            return None
        if self.gap_numbers:
            values = values.mask(values.isin(self.gap_numbers))
        if (infinite := np.isinf(values)).any():
            cell = quoted(str(cells[line := infinite.idxmax()]))
            raise cell_error(line, self.label, f"{cell} is infinite. Pass missing=[{cell}] if it means no reading.")
        self.optional = self.optional and values.isna().all()
        return values

    def _parsed(self, cells: pd.Series) -> pd.Series | None:
        texts = list(map(str, cells.to_numpy(object, na_value="nan")))
        if (plain := self._read_plain(texts)) is None:
            texts = ["nan" if (text := cell.strip(PADDING)).lower() in self.gaps else text for cell in texts]
        if plain is not None or (plain := self._read_plain(texts)) is not None:
            return pd.Series(plain, cells.index)

        filled = {line: text for line, text in zip(cells.index, texts, strict=True) if text != "nan"}
        if self.optional and self._is_mostly_text(filled):
            return None
        self.groups_thousands |= any(
            OTHER_MARK[self.decimal] in text and not EITHER_WAY.fullmatch(split_quantity(text)[0])
            for text in filled.values()
        )
        numbers = {line: self._number(text, line) for line, text in filled.items()}
        return pd.Series(numbers, dtype=float).reindex(cells.index)

    def _read_plain(self, texts: list[str]) -> Array | None:
        """Read ordinary numbers at speed, or give None if there is anything else."""
        whole = "".join(texts)
        if not (self.codes or "_" in whole or OTHER_MARK[self.decimal] in whole):
            cells = np.array([text.replace(",", ".") for text in texts] if "," in whole else texts, object)
            for kind in (np.int64, np.float64):
                with contextlib.suppress(ValueError, OverflowError):
                    return cells.astype(kind)
        return None

    def _is_mostly_text(self, filled: dict[int, str]) -> bool:
        parts = {line: split_quantity(text) for line, text in filled.items()}
        words = [line for line, (x, _) in parts.items() if all(parse_number(x, mark) is None for mark in OTHER_MARK)]
        if len(filled) / 2 < len(words) < len(filled) or len({unit for _, unit in parts.values()} - {""}) > 1:
            example = (words or [line for line, (_, unit) in parts.items() if unit])[0]
            warn(
                f"Column {self.label!r} is left out: it has some numbers, but also text, such as "
                f"{quoted(filled[example])} in row {example}. Name the columns to read in columns=."
            )
            return True
        return len(words) > len(filled) / 2

    def _number(self, text: str, line: int) -> float:
        if self.codes:
            if (word := fold(text).removesuffix(".0")) not in self.codes:
                raise cell_error(line, self.label, f"{quoted(text)} has no number. Give it one in codes=.")
            return self.codes[word]
        digits, unit = split_quantity(text)
        if (number := parse_number(digits, self.decimal)) is None:
            raise cell_error(line, self.label, f"{quoted(text)} is not a number. {self._cure(digits)}")
        # A lone 1.234 among decimal commas may be a slip, unless the column also has the likes of 1.234,5.
        if OTHER_MARK[self.decimal] in digits and not self.groups_thousands:
            raise _ambiguous(line, self.label, text)
        if number and unit != self.unit:  # Zero is the same in every unit.
            if self.unit is not None:
                problem = f"{quoted(text)} is not in the unit of the cells above ({self.unit or 'none'})."
                raise cell_error(line, self.label, f"{problem} Save the column in one unit.")
            self.unit = unit
        return number

    def _cure(self, text: str) -> str:
        if parse_number(text, other := OTHER_MARK[self.decimal]) is not None:
            return f"The decimal mark was taken to be {self.decimal!r}: mend it, or pass decimal={other!r}."
        # The cell holds a reading, so the message must not advise missing=, which would discard it.
        if re.search(r"^\W*\d|\d[.,]\d", text):
            return "Leave only the number in the cell, or pass first_row= or last_row= if the row is not data."
        return (
            f"Mend it, pass missing=[{quoted(text)}] if it stands for no reading, codes= if it stands for a number, "
            "or first_row= or last_row= if the row is not data."
        )
