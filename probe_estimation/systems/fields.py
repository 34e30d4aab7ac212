"""Checking the fields of a ready model, which its functions get as parameters, and drawing them for a setup."""

from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.tables import Table
from probe_estimation.model.uncertain import Uncertain


def parameter(check: Callable[..., float], *default: float, **limits: float) -> Any:
    """Declare a field that is a number, as `checks.field` does. It may also be `Uncertain` about such a number."""

    def checked(value: Any, name: str) -> Any:
        number = check(value.value if isinstance(value, Uncertain) else value, name, **limits)
        return value if isinstance(value, Uncertain) else number

    return checks.field(checked, *default)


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


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw uniformly on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
