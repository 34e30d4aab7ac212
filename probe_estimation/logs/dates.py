"""Calendar dates, whose order of day, month and year may have to be worked out."""

import re
from collections.abc import Mapping
from datetime import date

from probe_estimation.logs.cells import cell_error
from probe_estimation.logs.options import DATE_ORDERS

# The calendar module's names follow the locale, and a file should read the same everywhere.
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)


def parse_date(text: str, order: str) -> date | None:
    """Read a date with its fields in this order, or give None if that makes no date."""
    fields = re.findall(r"\d+|[a-z]+", text.lower())
    year, month, day = (fields[order.index(letter)] for letter in "YMD")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        number = next((n for n, name in enumerate(MONTHS, start=1) if name.startswith(month)), None)
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # the POSIX rule
        return date(century + int(year), number or int(month), int(day))
    except ValueError:
        return None


def resolve_dates(first_lines: Mapping[str, int], order: str | None, label: str) -> tuple[list[int], bool]:
    """Give the day number of each distinct date, and whether the calendar day is certain.

    Orders that disagree on the calendar but agree on the days between the dates give the same times,
    so a log within one day needs no `order`.
    """
    readings: dict[str, list[int]] = {each: [] for each in ([order] if order else DATE_ORDERS)}
    for text, line in first_lines.items():
        days = {each: day for each in readings if (day := parse_date(text, each))}
        if not days:
            problem = f"{text!r} is no date in the order {' or '.join(readings)}."
            raise cell_error(line, label, f"{problem} Mend it, or pass date_order= or time_format=.")
        readings = {each: readings[each] for each in days}
        for each, day in days.items():
            readings[each].append(day.toordinal())

    for index, (text, line) in enumerate(first_lines.items()):
        if len({numbers[index] - numbers[0] for numbers in readings.values()}) > 1:
            meanings = " or ".join(f"{parse_date(text, each)} (date_order={each!r})" for each in readings)
            raise cell_error(line, label, f"{text!r} may be {meanings}. Pass the date_order that is right.")
    return next(iter(readings.values())), len({numbers[0] for numbers in readings.values()}) == 1
