"""What a single cell looks like: a number, a time stamp, a unit or a gap. And how to complain of one."""

import re

# NUL and Ctrl-Z are the padding and the end-of-file mark of older loggers.
PADDING = " \t\n\u00a0\u202f\u3000\ufeff\0\x1a"
MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"})

_DATE = r"\d{1,4}[-/. ]{1,2}(?:\d\d?|[a-z]{3,9})[-/., ]{1,2}\d{1,4}|[a-z]{3,9}\.?[ ]\d\d?,?[ ]\d{4}"
STAMP = re.compile(
    rf"""(?=.)
    (?: (?P<date>{_DATE}) (?: [T_,\s]+(?=\d) | $ ) )?
    (?: (?P<hours>\d{{1,6}}) : (?P<minutes>[0-5]\d) (?: : (?P<seconds>[0-5]\d(?:[.,]\d+)?) )?
        \s* (?: (?P<half>[ap])\.?m\.? )?
        \s* (?P<zone> Z | UTC | GMT | [+-](?:[01]\d)(?::?[0-5]\d)? )? )?""",
    re.IGNORECASE | re.VERBOSE,
)
_NUMBER = re.compile(r"[-+\u2212]?(?:(?:\d+(?:[.,'\u2019\s]\d+)*\.?|\.\d+)(?:e[-+\u2212]?\d+)?|inf)", re.I)
_UNIT = re.compile(
    r"""\[.*\] | \(.*\) | .*[°%/^²³·].* | -+ | 1
    | [pnuµμmcdhkMG]? (?: s|m|g|V|A|W|J|N|K|C|F|H|T|S|L|l|Hz|Pa|Ah|As|Wh|Nm|bar|rad|[Oo]hms?|\u03a9|\u2126 )
    | (?i: (?:milli|micro)?sec(?:ond)?s? | min(?:ute)?s? | h(?:ou)?rs? | h | days? | deg(?:ree)?s?[ _]?[cf]?
         | volts? | amp(?:ere)?s? | watts? | met(?:er|re)s? | radians? | rpm | psi | ppm | dbm? | mph | ft
         | percent | fraction | counts? | units? | celsius | kelvin | hh:mm.* )""",
    re.VERBOSE,
)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)|```")  # but not a spreadsheet's #N/A or #DIV/0!


def is_blank(cells: list[str]) -> bool:
    """Tell whether the cells hold nothing but padding."""
    return not "".join(cells).strip(PADDING)


def is_comment(cells: list[str]) -> bool:
    """Tell whether a row starts as a comment does."""
    return bool(cells and _COMMENT.match(cells[0]))


def is_number(cell: str) -> bool:
    """Tell whether a trimmed cell is a number in some country's spelling."""
    return bool(_NUMBER.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Tell whether a trimmed cell is a number or a time stamp, as opposed to a word."""
    return is_number(cell) or bool(STAMP.fullmatch(cell))


def is_unit(cell: str) -> bool:
    """Tell whether a trimmed cell is a common unit, or is bracketed like one."""
    return bool(_UNIT.fullmatch(cell)) and not cell.startswith("#") and cell.lower() != "n/a"


def bare_unit(cell: str) -> str:
    """Take the brackets off a unit."""
    return cell[1:-1].strip() if cell[:1] + cell[-1:] in ("[]", "()") else cell


def cell_error(row: int, column: str, problem: str) -> ValueError:
    """Word a complaint about one cell."""
    return ValueError(f"row {row}, column {column!r}: {problem}")


def quoted(cell: str) -> str:
    """Show a cell in a message, cut short if it is long."""
    text = cell.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
