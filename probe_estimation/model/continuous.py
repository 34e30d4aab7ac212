"""How a continuous model's rate is to be integrated. The package `flow` does it."""

from typing import Any

import attrs

from probe_estimation.core import checks
from probe_estimation.core.errors import unknown_name

HOLDS = ("backward", "forward", "linear")
TOLERANCE, STEP_LIMIT = 1e-6, 10_000
LEAST_TOLERANCE, LARGEST_STEP_LIMIT = 1e-13, 1_000_000


def _hold(value: Any, name: str) -> str:
    if not isinstance(value, str) or value not in HOLDS:
        raise ValueError(unknown_name(name, value, HOLDS))
    return value


@attrs.frozen
class Integration:
    """How a model's rate is integrated from one row to the next. `Model.continuous` describes the fields."""

    hold: str = checks.field(_hold, "backward")
    tolerance: float = checks.field(lambda value, name: checks.number(value, name, LEAST_TOLERANCE, 1), TOLERANCE)
    max_step: float | None = checks.field(
        lambda value, name: None if value is None else checks.positive(value, name), None
    )
    step_limit: int = checks.field(lambda value, name: checks.count(value, name, 1, LARGEST_STEP_LIMIT), STEP_LIMIT)
