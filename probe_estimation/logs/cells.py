"""What a single cell looks like: a number, a time stamp, a unit or a gap. And how to complain of one."""

import re

from probe_estimation.model.units import parse_unit

# NUL and Ctrl-Z are the padding and the end-of-file mark of older loggers.
PADDING = " \t\n\u00a0\u202f\u3000\ufeff\0\x1a"
MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"})

_DATE = r"\d{1,4}[-/. ]{1,2}(?:\d\d?|[a-z]{3,9})[-/., ]{1,2}\d{1,4}|[a-z]{3,9}\.?[ ]\d\d?,?[ ]\d{4}"
STAMP = re.compile(
    rf"""(?=.)
    (?: (?P<date>{_DATE}) (?: [T_,\s]+(?=\d) | $ ) | (?P<days>\d{{1,4}}) \s* d(?:ays?)? ,? \s* (?=\d) )?
    (?: (?P<hours>\d{{1,6}}) : (?P<minutes>[0-5]\d) (?: : (?P<seconds>[0-5]?\d(?:[.,]\d+)?) )?
        \s* (?: (?P<half>[ap])\.?m\.? )?
        \s* (?P<zone> Z | UTC | GMT | [+-](?:[01]\d)(?::?[0-5]\d)? )? )?""",
    re.IGNORECASE | re.VERBOSE,
)
_NUMBER = re.compile(r"[-+\u2212]?(?:(?:\d+(?:[.,'\u2019\s]\d+)*\.?|\.\d+)(?:e[-+\u2212]?\d+)?|inf)", re.I)
_LIKE_A_UNIT = re.compile(r"\[.*\]|\(.*\)|.*[°%/^²³·].*|-+|psi|ppm|dbm?|counts?|units?|deg\w* [cf]|hh:mm.*", re.I)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)|```")  # but not a spreadsheet's #N/A or #DIV/0!


def is_blank(cells: list[str]) -> bool:
    """Tell whether the cells hold nothing but padding."""
    return not "".join(cells).strip(PADDING)


def is_comment(cells: list[str]) -> bool:
    """Tell whether a row starts as a comment does."""
    return bool(cells and _COMMENT.match(cells[0]))


def split_quantity(cell: str) -> tuple[str, str]:
    """Split a trimmed cell such as ``4.033 V`` into its number and its unit. Any other is returned whole."""
    number = _NUMBER.match(cell)
    unit = cell[number.end() :].strip(PADDING) if number else ""
    return (number[0], unit) if number and unit.strip("/1·* ") and parse_unit(unit) else (cell, "")


def is_value(cell: str) -> bool:
    """Tell whether a trimmed cell is a number, in some country's spelling, or a time stamp."""
    return bool(_NUMBER.fullmatch(cell) or STAMP.fullmatch(cell))


def is_unit(cell: str) -> bool:
    """Tell whether a trimmed cell is a common unit, or is written like one."""
    is_known = re.fullmatch(r"1|\D+", cell) and cell not in ("v", "d") and parse_unit(cell)
    return bool(is_known or _LIKE_A_UNIT.fullmatch(cell)) and not cell.startswith("#") and cell.lower() != "n/a"


def cell_error(row: int, column: str, problem: str) -> ValueError:
    """Word a complaint about one cell."""
    return ValueError(f"row {row}, column {column!r}: {problem}")


def quoted(cell: str) -> str:
    """Show a cell in a message, cut short if it is long."""
    text = cell.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
