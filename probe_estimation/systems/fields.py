"""Checked fields and random draws that the built-in systems share."""

from typing import Any

import attrs
import numpy as np

from probe_estimation.core.checks import real_array


def _check_number(_system: object, field: "attrs.Attribute[Any]", value: Any) -> None:
    if real_array(value, field.name).ndim or value < field.metadata["minimum"]:
        raise ValueError(
            f"{field.name} is {value!r}. Give one number, at least {field.metadata['minimum']:g}."
        )


def number(default: Any = attrs.NOTHING, *, minimum: float = 0.0) -> Any:
    """Declare a field that holds one finite number."""
    return attrs.field(default=default, validator=_check_number, metadata={"minimum": minimum})


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw uniformly on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
