"""From a column of stamps, moments, durations or plain numbers to seconds."""

import math
import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.logs.cells import MISSING, PADDING, STAMP, cell_error, quoted, split_quantity
from probe_estimation.logs.numbers import parse_number
from probe_estimation.logs.options import DATE_ORDERS, DAY, SECONDS_PER_UNIT, Options
from probe_estimation.model.units import conversion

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


HOUR = 3600
SAMPLE = 10_000  # This many rows are enough to judge the steps by.
SPREADSHEET_DAYS = (36_526, 73_051)  # The day numbers of 1 January 2000 and 2100.
ZONE_CURE = "Pass time_zone= with the place of the clock, such as 'Europe/Berlin', or 'UTC' if it never changes."


def since_first(times: pd.Series) -> pd.Series:
    """Count moments or durations in seconds from the first."""
    return pd.to_timedelta(times - times.iloc[0]) / pd.Timedelta(seconds=1)


def time_coordinate(times: pd.Series, label: str, unit: str, written: str | None, options: Options) -> xr.Variable:
    """Check times that are indexed by line, and return seconds. Where they count from the first, note its `origin`."""
    if (gaps := times.isna()).any():
        raise cell_error(gaps.idxmax(), label, MISSING_TIME)
    if times.dtype.kind in "fiub":
        _check_order(times, label, unit)
        return _from_numbers(times, label, unit, options.time_unit)

    if times.dtype.kind == "M":
        years = times.dt.year
        if (odd := ~years.between(1, 9999) | ((years - years.iloc[0]).abs() > 200)).any():
            raise cell_error(odd.idxmax(), label, "the date is past the calendar's end, or 200 years away. Mend it.")
        if times.dt.tz is None and options.time_zone:
            times = _localized(times, label, options.time_zone)
        if times.dt.tz is None:
            _check_daylight_saving(times, label)
        else:
            times = times.dt.tz_convert("UTC")
    seconds, first = since_first(times), times.iloc[0]
    _check_order(seconds, label, "s", is_clock=times.dtype.kind == "m")
    origin = str(first) if times.dtype.kind == "m" else written or first.isoformat().replace("+00:00", "Z")
    return xr.Variable("row", np.array(seconds), {"units": "s", "origin": origin})


def _check_order(times: pd.Series, label: str, unit: str, *, is_clock: bool = False) -> None:
    values, lines = times.to_numpy(), times.index
    if (backwards := values[1:] < values[:-1]).any():
        row = int(backwards.argmax()) + 1
        step = values[row - 1].item() - values[row].item()
        # Sorting would interleave two stretches if the clock was reset, so the message asks before it advises.
        cure = (
            f"If the clock was reset, read a part with last_row={lines[row - 1]} or first_row={lines[row]}. "
            "If the rows are out of order, sort them."
        )
        if is_clock and DAY / 2 < step < DAY:
            cure = f"If a clock without a date passed midnight, pass midnight=True. {cure}"
        problem = f"time runs backwards, by {step:.9g} {unit}".strip()
        raise cell_error(lines[row], label, f"{problem} from row {lines[row - 1]}. {cure}")


def _localized(times: pd.Series, label: str, zone: str) -> pd.Series:
    """Place stamps in a time zone. pandas tells the hour that comes twice by where the clock falls back."""
    is_hourly = times.diff().median() >= pd.Timedelta(minutes=45)
    # In an hourly log, two equal stamps can be the hour that comes twice. In a faster log they are the same time, so
    # only the first of them is shown to pandas.
    moved = times if is_hourly else times[times != times.shift()]
    try:
        return moved.dt.tz_localize(zone, ambiguous="infer").reindex(times.index, method="ffill")
    except Exception as error:  # The error's type depends on the version of pandas.
        line = times.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna().idxmax()
        problem = f"{times[line]} does not exist in {zone}, or exists twice and the other rows do not tell which it is."
        raise cell_error(line, label, f"{problem} {ZONE_CURE}") from error


def _check_daylight_saving(times: pd.Series, label: str) -> None:
    """Look for a step that is off by an hour, in the small hours of a season when clocks change."""
    steps = times.diff().dt.total_seconds()
    in_season = (times.dt.hour <= 4) & times.dt.month.isin([3, 4, 9, 10, 11])
    if (back := steps.between(-HOUR, -HOUR / 2) & (in_season | (steps < 60 - HOUR))).any():
        problem = f"time runs backwards by {-steps[back].iloc[0]:g} s, as it does when daylight saving ends."
        raise cell_error(back.idxmax(), label, f"{problem} {ZONE_CURE}")
    usual = steps.quantile(0.5, "lower")
    is_off = ((steps - HOUR).between(0, 1.5 * usual) & (steps > 1.5 * usual)) | ((steps == 0) & (usual == HOUR))
    if (off := is_off & in_season & (times.dt.day_of_week == 6)).any() and not (steps < 0).any():
        warn(f"The step to row {off.idxmax()} of {label!r} is off by an hour, as in a change of clocks. {ZONE_CURE}")


def _from_numbers(times: pd.Series, label: str, unit: str, given_unit: str | None) -> xr.Variable:
    values = times.to_numpy()
    step = _usual_step(values)
    if given_unit is None and (suspected := suspected_units(label, unit, values)) != ["s"]:
        cures = [f"time_unit={each!r} if its usual step is {step * SECONDS_PER_UNIT[each]:.6g} s" for each in suspected]
        warn(
            f"Column {label!r} is taken as seconds, but seems to count in another unit. Pass {', '.join(cures)}, "
            "or else the unit that it does have, which may be 's'."
        )
    factor, labels = SECONDS_PER_UNIT[given_unit or "s"], {"units": "s"}
    largest = np.abs(values[[0, -1]]).max()
    if values.dtype.kind in "iu" and (largest > 2**53 or (factor < 1 and 0 < step < 1e3 * np.spacing(float(largest)))):
        # A float cannot hold both so large a count and its steps.
        labels["origin"] = f"{int(values[0]) * Decimal(str(factor)):f}"
        values = values - values[0]
    elif values.dtype.kind == "f" and 0 < step < 100 * np.spacing(largest) and len(set(np.diff(values[:SAMPLE]))) > 1:
        warn(f"Column {label!r} has too few digits for its steps. Save whole numbers, or count from the log's start.")
    # Dividing by 1000 rounds once, where multiplying by 0.001 would round twice.
    return xr.Variable("row", values.astype(float) * max(factor, 1) / max(round(1 / factor), 1), labels)


def _usual_step(values: Array) -> float:
    steps = np.diff(values[:SAMPLE].astype(np.result_type(values, np.int8)))
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def suspected_units(label: str, unit: str, values: Array) -> list[str]:
    """List the likely units of plain numbers: from what the file says, then from their size, then from their steps."""
    # A label is cut into words at underscores and at changes of case, so "TimeUS" and "t_ms" each have two.
    words = re.findall(r"[^\W\d_A-Z]+|[A-Z]+(?![a-z])|[A-Z][a-z]+", label)
    for word in [unit, *reversed(words[1:]), *(word for word in words[:1] if len(word) > 1)]:
        size = conversion(word.lower(), "s") or 0
        if named := [name for name, seconds in SECONDS_PER_UNIT.items() if math.isclose(size, seconds)]:
            return named
    first, step = float(values[0]), _usual_step(values)
    ticks = "ms" if step < 1000 else "us" if step < 1e6 else "ns"
    if first > 1e11:  # In seconds since 1970, that is past the year 5000. It may also be a counter of small ticks.
        dated = "ms" if first < 1e14 else "us" if first < 1e17 else "ns"
        seconds, is_recent = step * SECONDS_PER_UNIT[dated], 9e8 < first * SECONDS_PER_UNIT[dated] < 4e9
        if (is_recent and seconds < 1000) or (seconds >= 60 and 0 in (DAY % seconds, seconds % DAY)):
            return [dated]
        return list(dict.fromkeys([dated, ticks])) if is_recent or seconds < 1000 else [ticks]
    this_century = SPREADSHEET_DAYS[0] < first <= values[-1] < SPREADSHEET_DAYS[1]
    if this_century and re.search("(?i)date|day" if step >= 2 else "(?i)date|day|stamp", label):
        return ["d"]
    # A counter's ticks are whole numbers, and many to a step. Slow logs in seconds keep to round minutes.
    is_counter = re.search("(?i)stamp|tick|boot|uptime", label) and not 1e9 < first < 4e9 and step >= 2
    if (is_counter or (step >= 1000 and step % 300)) and not (values[:SAMPLE] % 1).any():
        return [ticks]
    return ["s"]
