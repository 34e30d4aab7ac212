"""Continuous time: the transition that a rate and a noise density imply over a step of any length."""

from typing import Any

import attrs

from probe_estimation.core import checks
from probe_estimation.core.errors import unknown_name

HOLDS = ("backward", "forward", "linear")


def _hold(value: Any, name: str) -> str:
    if not isinstance(value, str) or value not in HOLDS:
        raise ValueError(unknown_name(name, value, HOLDS))
    return value


@attrs.frozen
class Integration:
    """How a model's rate is integrated from one row to the next. `Model.continuous` describes the fields."""

    hold: str = checks.field(_hold, "backward")
    tolerance: float = 1e-6
    max_step: float | None = None
