"""What the caller says about a file, to settle what the file leaves open."""

import io
import zoneinfo
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Real
from typing import Any

import attrs

from probe_estimation.core import checks

DATE_ORDERS = ("DMY", "MDY", "YMD")
DAY = 86_400  # seconds
SECONDS_PER_UNIT = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}


def _optional(is_valid: Callable[[Any], object], expected: str) -> Any:
    def validate(_: object, field: attrs.Attribute, value: object) -> None:
        if value is not None and not is_valid(value):
            raise ValueError(f"{field.name} must be {expected}, not {value!r}.")

    return attrs.field(default=None, validator=validate)


def _choice(choices: Collection[str]) -> Any:
    return _optional(lambda value: value in tuple(choices), f"one of {', '.join(map(repr, choices))}")


def _row_number(lowest: int) -> Any:
    return checks.field(lambda value, name: None if value is None else checks.count(value, name, lowest), None)


def _is_delimiter(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value not in '"\r\n'


def _is_encoding(value: Any) -> bool:
    try:
        return bool(io.TextIOWrapper(io.BytesIO(), encoding=value))
    except (LookupError, TypeError):
        return False


def _is_codes(value: Any) -> bool:
    tables = value.values() if isinstance(value, Mapping) else [None]
    return all(isinstance(each, Mapping) and all(isinstance(x, Real) for x in each.values()) for each in tables)


def as_names(names: str | Iterable[str], argument: str) -> tuple[str, ...]:
    """Turn one string or several into a tuple."""
    result = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not all(isinstance(name, str) for name in result):
        raise TypeError(f"{argument} must be a string or a list of strings, not {names!r}.")
    return result


@attrs.frozen(kw_only=True)
class Options:
    """The arguments of `read_log`, checked."""

    columns: tuple[str, ...] | None = checks.field(lambda x, name: None if x is None else as_names(x, name), None)
    time: tuple[str, ...] = checks.field(lambda x, name: () if x is None else as_names(x, name), None)
    missing: tuple[str, ...] = checks.field(as_names, ())
    codes: Mapping[str, Mapping[Any, float]] | None = _optional(_is_codes, "like {'State': {'C': 1, 'D': -1}}")
    sheet: str | None = _optional(lambda value: isinstance(value, str), "the name of a sheet")
    encoding: str | None = _optional(_is_encoding, "a known one, such as 'utf-8', 'utf-16', 'cp1251' or 'gbk'")
    delimiter: str | None = _optional(_is_delimiter, "one character, other than a quote or a line end")
    decimal: str | None = _choice((".", ","))
    header_row: int | None = _row_number(0)
    first_row: int | None = _row_number(1)
    last_row: int | None = _row_number(1)
    ragged: bool | None = _optional(lambda value: isinstance(value, bool), "True or False")
    date_order: str | None = _choice(DATE_ORDERS)
    time_format: str | None = _optional(lambda value: "%" in str(value), "a format such as '%H:%M'")
    time_unit: str | None = _choice(SECONDS_PER_UNIT)
    time_zone: str | None = _optional(lambda x: str(x) in zoneinfo.available_timezones(), "like 'Europe/Berlin'")
    midnight: bool | None = _optional(lambda value: isinstance(value, bool), "True or False")

    @property
    def names(self) -> tuple[str, ...]:
        """Every column name that the caller gave."""
        return (*self.time, *(self.columns or ()))
