"""From date and clock stamps, as text, to pandas' moments and durations."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd

from probe_estimation.logs.cells import MISSING, PADDING, STAMP, cell_error, quoted, split_quantity
from probe_estimation.logs.numbers import parse_number
from probe_estimation.logs.options import DATE_ORDERS, DAY, Options

GIGA = 10**9
MISSING_TIME = "the time is missing. Fill it in, or pass first_row= or last_row= if the row is not data."
# The calendar module's names follow the locale, and a file should read the same everywhere.
MONTHS = re.findall(r"\w+", "january february march april may june july august september october november december")


def holds_stamps(cells: pd.DataFrame, options: Options) -> bool:
    """Tell by their first row whether the time columns hold stamps, rather than plain numbers."""
    *day, text = (str(cell).strip(PADDING) for cell in cells.iloc[0].to_numpy(object, na_value=""))
    is_number = any(parse_number(split_quantity(text)[0], mark) is not None for mark in ".,")
    if day and is_number and not options.time_format:
        raise ValueError(f"time={list(options.time)} must name a date and a clock, or else one column.")
    if text.lower() in MISSING:
        raise cell_error(cells.index[0], options.time[-1], MISSING_TIME)
    return bool(options.time_format or day) or not is_number


class StampColumn:
    """Collects stamps, a block at a time. pandas would guess where a date is ambiguous, and has no hours past 24."""

    def __init__(self, label: str, options: Options) -> None:
        self.label, self.options = label, options
        self.first, self.form = "", (False, False)  # The first stamp, and whether it has a date and a time zone.
        self.parts: list[pd.DataFrame | pd.Series] = []
        self.dates: dict[str, int] = {}  # Each distinct date, with the line where it first stands.
        if self._format_has("aAuw") and not self._format_has("YyGxcmbBUWVjd"):
            raise ValueError(
                f"time_format {options.time_format!r} has a weekday but no date, so the days between rows are not "
                "known. Use a column with dates, or one with the clock alone and midnight=True."
            )

    def _format_has(self, directives: str) -> bool:
        return any(letter in directives for letter in re.findall("%(.)", self.options.time_format or ""))

    def add(self, cells: pd.DataFrame, labels: Sequence[str]) -> None:
        """Append a block: one column, or a date and a clock."""
        column = cells.iloc[:, 0]
        if cells.shape[1] == 1 and (column.dtype.kind in "mM" or hasattr(column.iloc[0], "calendar")):
            self.parts.append(column)  # The file's format has its own type for times.
            return
        columns = [[str(x).strip(PADDING) for x in each.to_numpy(object, na_value="")] for _, each in cells.items()]
        for index, texts in zip(cells, columns, strict=True):
            if "" in texts:  # A date without its clock would pass for midnight.
                raise cell_error(cells.index[texts.index("")], labels[index], MISSING_TIME)
        # A workbook stores a date as its midnight.
        columns[:-1] = [[text.removesuffix(" 00:00:00") for text in each] for each in columns[:-1]]
        texts = list(map(" ".join, zip(*columns, strict=True)))
        spelled = self._as_iso(texts) if self.options.time_format else texts
        rows = list(map(self._split, spelled, texts, cells.index.tolist()))
        self.parts.append(pd.DataFrame(np.array(rows), cells.index, ["date", "clock"]))

    def _as_iso(self, texts: list[str]) -> list[str]:
        """Respell stamps that are in the caller's format. One that does not fit it becomes no stamp."""
        form = self.options.time_format
        if self._format_has("d") and not self._format_has("YyGxc"):  # From Python 3.15 on, a day must have a year.
            texts, form = [f"1900|{text}" for text in texts], f"%Y|{form}"
        parsed = pd.to_datetime(texts, format=form, errors="coerce", utc=True).tz_localize(None)
        start = 0 if self._format_has("YyGxcmbBUWVjd") else len("1900-01-01T")
        zone = "Z" if self._format_has("zZ") else ""
        return [text[start:] + zone for text in np.datetime_as_string(parsed.to_numpy()).tolist()]

    def _split(self, stamp: str, written: str, line: int) -> tuple[int, int]:
        """Return the line where the stamp's date first stands, and its clock in whole nanoseconds."""
        match = STAMP.fullmatch(stamp)
        day, days, hours, minutes, seconds, half, zone = match.groups("") if match else [""] * 7
        if not self.first:
            self.first, self.form = written, (bool(day), bool(zone))
        if not (day or hours):
            problem = (
                "is not a time. Mend it, pass time_format= with its strptime format, "
                "or pass first_row= or last_row= if the row is not data."
            )
        elif (bool(day), bool(zone)) != self.form:
            problem = f"and the first stamp, {quoted(self.first)}, must both have or both lack a date and a time zone."
        elif not (day or days or half or seconds):
            problem = "may be hours and minutes, or minutes and seconds. Pass time_format='%H:%M' or '%M:%S'."
        elif (hour := int(hours or 0)) > (12 if half else 24 if day else hour):
            problem = "has an hour that does not exist. Mend it."
        else:
            hour = hour % 12 + 12 * (half in "pP") if half else hour + 24 * int(days or 0)
            minute = 60 * hour + int(minutes or 0)
            if zone[:1] in ("+", "-"):
                minute -= 60 * int(zone[:3]) + int(zone[0] + (zone[3:].lstrip(":") or "0"))
            clock = 60 * GIGA * minute + round(GIGA * float(seconds.replace(",", ".") or 0))
            return self.dates.setdefault(day, line), clock
        raise cell_error(line, self.label, f"{quoted(written)} {problem}")

    def finish(self) -> tuple[pd.Series, str | None]:
        """Return moments, or durations if there are no dates. Where the date is unsure, also the first as written."""
        stamps = pd.concat(self.parts)
        if isinstance(stamps, pd.Series):
            return stamps, None
        clock = stamps.clock.astype("m8[ns]")
        if "" in self.dates:
            if self.options.midnight:
                clock += pd.Timedelta(days=1) * (clock.diff() < -pd.Timedelta(seconds=DAY / 2)).cumsum()
            return clock, self.first
        readings = self._readings()
        days = pd.Series(np.array(next(iter(readings.values())), "M8[D]").astype("M8[s]"), self.dates.values())
        # Nanoseconds reach only from the year 1678 to 2261.
        unit = "ns" if days.dt.year.between(1680, 2140).all() else "us"
        moments = stamps.date.map(days).dt.as_unit(unit) + clock.dt.as_unit(unit)
        has_year = not self.options.time_format or self._format_has("YyGxc")  # strptime would make up 1900.
        is_certain = has_year and len({each[0] for each in readings.values()}) == 1
        return moments.dt.tz_localize("UTC" if self.form[1] else None), None if is_certain else self.first

    def _readings(self) -> dict[str, list[date]]:
        """Read the dates in each order that they allow. These must agree on the days between the rows."""
        order = "YMD" if self.options.time_format else self.options.date_order
        readings: dict[str, list[date]] = {each: [] for each in ([order] if order else DATE_ORDERS)}
        for text, line in self.dates.items():
            days = {each: day for each in readings if (day := _parse_date(text, each))}
            if not days:
                problem = f"{text!r} is no date in the order {' or '.join(readings)}."
                raise cell_error(line, self.label, f"{problem} Mend it, or pass date_order= or time_format=.")
            readings = {each: readings[each] for each in days}
            for each, day in days.items():
                readings[each].append(day)
        for index, (text, line) in enumerate(self.dates.items()):
            if len({each[index] - each[0] for each in readings.values()}) > 1:
                meanings = " or ".join(f"{each[index]} (date_order={name!r})" for name, each in readings.items())
                raise cell_error(line, self.label, f"{text!r} may be {meanings}. Pass the date_order that is right.")
        return readings


def _parse_date(text: str, order: str) -> date | None:
    """Read a date with its fields in this order, or give None if that makes no date."""
    fields = re.findall(r"\d+|[a-z]+", text.lower())
    year, month, day = (fields[order.index(letter)] for letter in "YMD")
    if len(year) not in (2, 4) or len(day) > 2 or (month.isdigit() and len(month) > 2):
        return None
    try:
        number = next((n for n, name in enumerate(MONTHS, start=1) if name.startswith(month)), None)
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # the POSIX rule
        return date(century + int(year), number or int(month), int(day))
    except ValueError:
        return None
