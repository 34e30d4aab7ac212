"""Looking over a filter's work for what its caller should be warned of."""

from collections.abc import Mapping

import numpy as np

from probe_estimation.config.base import FilterConfig, notices_of
from probe_estimation.core.control import Array
from probe_estimation.core.equation import Context
from probe_estimation.core.gaussian import Belief
from probe_estimation.engines.binding import BoundEquation
from probe_estimation.engines.layout import Arrays
from probe_estimation.results.health import warn_of_status


def doubts_about(
    pipeline: FilterConfig, equations: Mapping[str, BoundEquation], prior: Belief, state: Arrays, context: Context
) -> dict[str, str]:
    """Return the warnings, by their kind, that a filter's state calls for."""
    return notices_of(pipeline, {name: bound.equation for name, bound in equations.items()}, prior, state, context)


def warn_of_first_fault(worst_status: Array, status: Array) -> None:
    """Warn of the worst status in a history of shape (step, run), and say where it first came."""
    if worst_status.any():
        step, run = np.unravel_index(np.argmax(status == worst_status.max()), status.shape)
        warn_of_status(worst_status, f" (first at step {step}" + (f" of run {run})" if status.shape[1] > 1 else ")"))
