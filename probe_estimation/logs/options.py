"""What the caller says about a file, to settle what the file leaves open."""

import io
from collections.abc import Callable, Collection, Iterable
from typing import Any

import attrs

from probe_estimation.core import checks
from probe_estimation.core.errors import unknown_name

DATE_ORDERS = ("DMY", "MDY", "YMD")
DAY = 86_400  # seconds
SECONDS_PER_UNIT = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}


def _optional(is_valid: Callable[[Any], bool], expected: str) -> Any:
    def validate(_: object, field: attrs.Attribute, value: object) -> None:
        if value is not None and not is_valid(value):
            raise ValueError(f"{field.name} must be {expected}, not {value!r}.")

    return attrs.field(validator=validate)


def _choice(choices: Collection[str]) -> Any:
    return _optional(lambda value: value in tuple(choices), f"one of {', '.join(map(repr, choices))}")


def _row_number(lowest: int) -> Any:
    return checks.field(lambda value, name: None if value is None else checks.count(value, name, lowest))


def _flag(value: object, name: str) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return value


def _is_delimiter(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value not in '"\r\n'


def _check_encoding(_: object, __: attrs.Attribute, encoding: str | None) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=encoding or "utf-8")
    except (LookupError, TypeError):
        usual = ["utf-8", "utf-16", "cp1250", "cp1251", "cp1252", "gbk", "shift_jis"]
        raise ValueError(unknown_name("encoding", encoding, usual)) from None


def as_names(names: str | Iterable[str], argument: str) -> tuple[str, ...]:
    """Turn one string or several into a tuple."""
    result = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not all(isinstance(name, str) for name in result):
        raise TypeError(f"{argument} must be a string or a list of strings, not {names!r}.")
    return result


@attrs.frozen(kw_only=True)
class Options:
    """The arguments of `read_log`, checked."""

    columns: tuple[str, ...] | None
    time: tuple[str, ...]
    missing: tuple[str, ...]
    encoding: str | None = attrs.field(validator=_check_encoding)
    delimiter: str | None = _optional(_is_delimiter, "one character, other than a quote or a line end")
    decimal: str | None = _choice((".", ","))
    header_row: int | None = _row_number(0)
    first_row: int | None = _row_number(1)
    last_row: int | None = _row_number(1)
    ragged: bool = checks.field(_flag)
    date_order: str | None = _choice(DATE_ORDERS)
    time_format: str | None = _optional(lambda value: "%" in str(value), "a format such as '%H:%M'")
    time_unit: str | None = _choice(SECONDS_PER_UNIT)
    midnight: bool = checks.field(_flag)

    @property
    def names(self) -> tuple[str, ...]:
        """Every column name that the caller gave."""
        return (*self.time, *(self.columns or ()))
