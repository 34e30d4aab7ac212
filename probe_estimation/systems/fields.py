"""The check of a look-up table that a ready model takes as a field."""

from collections.abc import Callable
from typing import Any

from probe_estimation.core.tables import Table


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
