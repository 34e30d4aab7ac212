"""From date and clock stamps to seconds since the first row."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from probe_estimation.logs.cells import PADDING, STAMP, cell_error, quoted
from probe_estimation.logs.dates import resolve_dates
from probe_estimation.logs.options import DAY, Options

GIGA = 10**9
Integers = NDArray[np.int64]
# The letters of strptime's directives.
YEAR_DIRECTIVES = frozenset("YyGxc")
DATE_DIRECTIVES = YEAR_DIRECTIVES | frozenset("mbBUWVjd")
WEEKDAY_DIRECTIVES = frozenset("aAuw")
ZONE_DIRECTIVES = frozenset("zZ")


class Form(NamedTuple):
    """What the first stamp has, and so every stamp must."""

    has_date: bool
    has_zone: bool


class StampColumn:
    """Collects a column of stamps, a block at a time. Whole nanoseconds keep the steps exact."""

    def __init__(self, label: str, options: Options) -> None:
        self.label, self.options = label, options
        self.first = ""
        self.form: Form | None = None
        self.directives = frozenset(re.findall("%(.)", options.time_format or ""))
        if self.directives & WEEKDAY_DIRECTIVES and not self.directives & DATE_DIRECTIVES:
            raise ValueError(
                f"time_format {options.time_format!r} has a weekday but no date, so the days between rows are not "
                "known. Use a column with dates, or one with the clock alone and midnight=True."
            )
        self.dates: dict[str, int] = {}  # each distinct date, with the line where it first stands
        self.date_numbers: dict[str, int] = {}  # and its position among them
        self.date_blocks: list[NDArray[np.int32]] = []
        self.clock_blocks: list[Integers] = []

    def add(self, cells: Sequence[str], lines: Integers) -> None:
        """Append a block of cells."""
        texts = [cell.strip(PADDING) for cell in cells]
        self.first = self.first or texts[0]
        matches = map(STAMP.fullmatch, self._as_iso(texts) if self.options.time_format else texts)
        fields = [match.groups("") if match else None for match in matches]

        def refuse(faults: Sequence[bool] | NDArray[np.bool_], problem: str) -> None:
            if np.any(faults):
                row = int(np.argmax(faults))
                raise cell_error(lines[row], self.label, f"{quoted(texts[row])} {problem}")

        refuse(
            [each is None for each in fields],
            "is not a time. Mend it, pass time_format= with its strptime format, "
            "or pass first_row= or last_row= if the row is not data.",
        )
        dates, hours, minutes, seconds, halves, zones = zip(*filter(None, fields), strict=True)
        dated, zoned, twelve = _present(dates), _present(zones), _present(halves)
        self.form = self.form or Form(bool(dated[0]), bool(zoned[0]))
        refuse(
            (dated != self.form.has_date) | (zoned != self.form.has_zone),
            f"and the first stamp, {quoted(self.first)}, must both have or both lack a date and a time zone.",
        )
        refuse(
            ~(dated | twelve | _present(seconds)),
            "may be hours and minutes, or minutes and seconds. Pass time_format='%H:%M' or '%M:%S'.",
        )
        hour = _numbers(hours).astype(np.int64)
        refuse((twelve & (hour > 12)) | (dated & (hour > 24)), "has an hour that does not exist. Mend it.")
        if twelve.any():
            hour = np.where(twelve, hour % 12 + 12 * np.isin(halves, ["p", "P"]), hour)
        minute = 60 * hour + _numbers(minutes).astype(np.int64)
        if zoned.any():
            offsets = {zone: _offset_minutes(zone) for zone in set(zones)}
            minute -= np.array([offsets[zone] for zone in zones])
        self.clock_blocks.append(60 * GIGA * minute + np.rint(GIGA * _numbers(seconds)).astype(np.int64))
        self._add_dates(dates, lines)

    def _add_dates(self, dates: Sequence[str], lines: Integers) -> None:
        """Note which date each row has. They are read at the end, when all can speak for an order."""
        for text in dict.fromkeys(dates):
            if text not in self.dates:
                self.date_numbers[text] = len(self.dates)
                self.dates[text] = int(lines[dates.index(text)])
        self.date_blocks.append(np.fromiter(map(self.date_numbers.__getitem__, dates), np.int32, len(dates)))

    def _as_iso(self, texts: list[str]) -> list[str]:
        """Respell stamps in the caller's format. One that does not fit it becomes empty."""
        import pandas as pd

        parsed = pd.to_datetime(texts, format=self.options.time_format, errors="coerce", utc=True).tz_localize(None)
        start = 0 if self.directives & DATE_DIRECTIVES else len("1900-01-01T")
        zone = "Z" if self.directives & ZONE_DIRECTIVES else ""
        spelled = np.datetime_as_string(parsed.to_numpy()).tolist()
        return ["" if text == "NaT" else text[start:] + zone for text in spelled]

    def finish(self) -> tuple[NDArray[np.float64], str]:
        """Give the seconds since the first row, and that row's stamp (in ISO 8601 if its date is certain)."""
        clock = np.concatenate(self.clock_blocks)
        start, origin = int(clock[0]), self.first
        clock -= start
        if "" in self.dates:
            if self.options.midnight:
                clock[1:] += DAY * GIGA * np.cumsum(np.diff(clock) < -DAY * GIGA // 2)
            return clock / GIGA, origin

        is_iso = self.options.time_format is not None
        days, is_certain = resolve_dates(self.dates, "YMD" if is_iso else self.options.date_order, self.label)
        has_year = not is_iso or bool(self.directives & YEAR_DIRECTIVES)  # strptime would make up 1900
        if is_certain and has_year:
            moment = datetime.fromordinal(days[0]) + timedelta(microseconds=start // 1000)
            origin = moment.isoformat() + ("Z" if self.form and self.form.has_zone else "")
        if max(days) - min(days) > 200 * 365:  # whole nanoseconds would overflow
            line = list(self.dates.values())[int(np.abs(np.array(days) - days[0]).argmax())]
            raise cell_error(line, self.label, "the dates span more than 200 years. Mend this one.")
        clock += (DAY * GIGA * (np.array(days) - days[0]))[np.concatenate(self.date_blocks)]
        return clock / GIGA, origin


def _present(fields: Sequence[str]) -> NDArray[np.bool_]:
    return np.fromiter(map(bool, fields), np.bool_, len(fields))


def _numbers(fields: Sequence[str]) -> NDArray[np.float64]:
    values = {text: float(text.replace(",", ".") or 0) for text in set(fields)}
    return np.fromiter(map(values.__getitem__, fields), np.float64, len(fields))


def _offset_minutes(zone: str) -> int:
    if zone[0] not in "+-":
        return 0
    digits = zone[1:].replace(":", "")
    return int(zone[0] + "1") * (60 * int(digits[:2]) + int(digits[2:] or 0))
