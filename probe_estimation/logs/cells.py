"""What a single cell looks like: a number, a time stamp, a unit, a gap or a name. And how to complain of one."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from probe_estimation.core.errors import unknown_name
from probe_estimation.model.units import parse_unit, split_name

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


def fold(name: str) -> str:
    """Reduce a name to what matters for matching: no letter case, padding or Unicode variants."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def labels(names: Sequence[str], paths: Sequence[str] = ()) -> list[str]:
    """Name each column uniquely: ``Status#2`` is the second Status, ``#3`` a third column without a name.

    In a file with structs or groups, namesakes go by their `paths`: ``log.v``, and ``.v`` at the top.
    """
    totals = Counter(names)
    seen: Counter[str] = Counter()
    result = []
    for position, name in enumerate(names, start=1):
        seen[fold(name)] += 1
        if not name:
            result.append(f"#{position}")
        elif totals[name] == 1:
            result.append(name)
        else:
            result.append(paths[position - 1] if paths else f"{name}#{seen[fold(name)]}")
    return result


def find_column(wanted: str, names: Sequence[str], hint: str = "", paths: Sequence[str] = ()) -> int:
    """Give the position of the one column that `wanted` means. It may leave out the unit, and letter case."""
    alike = _positions(wanted, names) or _positions(wanted, [split_name(name)[0] for name in names])
    alike = alike or _positions(wanted.replace("/", "."), paths)
    exact = [index for index in alike if wanted.strip() in (names[index], *paths[index : index + 1])]
    matches = exact or alike
    if len(matches) == 1:
        return matches[0]
    if matches:
        places = " and ".join(str(index + 1) for index in matches)
        choices = " or ".join(repr(labels(names, paths)[index]) for index in matches)
        raise ValueError(f"columns {places} are all named {wanted!r}. Ask for {choices}.")

    name, mark, number = wanted.strip().rpartition("#")
    candidates = _positions(name, names) if name else range(len(names))
    if mark and number.isdecimal() and 1 <= int(number) <= len(candidates):
        return candidates[int(number) - 1]
    raise ValueError(f"{unknown_name('column', wanted, labels(names, paths))} {hint}".strip())


def _positions(wanted: str, names: Sequence[str]) -> list[int]:
    key = fold(wanted)
    return [index for index, name in enumerate(names) if fold(name) == key]
