"""Checks of the fields that the ready models share."""

from collections.abc import Callable
from typing import Any

from probe_estimation.core import checks
from probe_estimation.core.tables import Table


def positive(value: Any, name: str) -> float:
    """Check one number above zero."""
    if (number := checks.number(value, name)) <= 0:
        raise ValueError(f"{name} is {value!r}. Give a number above zero.")
    return number


def table(value: Any, name: str, dimensions: int) -> Callable[..., Any]:
    """Check a look-up table, or a function that stands in for one."""
    if not callable(value):
        raise TypeError(
            f"{name} is a {type(value).__name__}. Give a table: pe.Table(grid, values), "
            "or in a TOML file { file = ..., grid = ..., values = ... }."
        )
    if isinstance(value, Table) and len(value.grid) != dimensions:
        raise ValueError(f"{name} is a table along {len(value.grid)} axes. Give one along {dimensions}.")
    return value
