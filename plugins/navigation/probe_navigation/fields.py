"""The checked fields that the parts of this package share."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np


def _field(default: Any, shapes: list[tuple[int, ...]], allowed: Callable[[Any], Any], wanted: str) -> Any:
    """Declare a field of finite numbers. One whose default is None may be None."""

    def convert(value: Any, field: Any) -> Any:
        if value is None and default is None:
            return None
        numbers = np.asarray(value)
        fits = numbers.dtype.kind in "iuf" and numbers.shape in shapes
        if not (fits and np.all(np.isfinite(numbers) & allowed(numbers))):
            raise ValueError(f"{field.name} is {value!r}. Give {wanted}.")
        return tuple(map(float, numbers)) if numbers.ndim else float(numbers)

    return attrs.field(default=default, converter=attrs.Converter(convert, takes_field=True))


def number(default: float | None) -> Any:
    """Declare a field that holds any finite number."""
    return _field(default, [()], np.isreal, "a finite number")


def positive(default: float) -> Any:
    """Declare a field that holds a finite number above zero."""
    return _field(default, [()], lambda value: value > 0, "a finite number above zero")


def level(default: float) -> Any:
    """Declare a field that holds the size of an error, which may be zero."""
    return _field(default, [()], lambda value: value >= 0, "a finite number, zero or above")


def deviations(default: float | None) -> Any:
    """Declare a field that holds a standard deviation for all three axes, or one for each."""
    return _field(default, [(), (3,)], lambda value: value > 0, "a finite number above zero, or three of them")


def vector() -> Any:
    """Declare a field that holds three finite numbers, by default zeros."""
    return _field((0.0, 0.0, 0.0), [(3,)], np.isreal, "three finite numbers")


def switch(default: bool) -> Any:
    """Declare a field that is True or False."""
    return attrs.field(default=default, validator=attrs.validators.instance_of(bool))
