"""The warnings that finished work owes its caller."""

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.estimators.recursion import Status

# Longer than the paper's simulations, in which shorter streaks are part of the method.
LONG_STREAK = 64


def warn_of_status(worst_status: Array, place: str = "") -> None:
    """Warn of runs that turned non-finite, or whose moments were repaired. `place` says where they are."""

    def runs_with(status: Status) -> str:
        if not (count := np.count_nonzero(worst_status == status)):
            return ""
        return "The run" if worst_status.size == 1 else f"{count} of {worst_status.size} runs"

    if runs := runs_with(Status.NON_FINITE):
        warn(
            f"{runs} turned non-finite{place}, and status marks where. Check that the model and its noise are defined "
            "wherever the sigma points and probes reach, or narrow the prior."
        )
    if runs := runs_with(Status.REPAIRED):
        warn(
            f"{runs} had an indefinite covariance from the moment rule repaired{place}, and status marks where. "
            "A rule without negative weights, such as 'ckf', avoids that."
        )


def warn_of_first_fault(worst_status: Array, status: Array) -> None:
    """Warn of the worst status in a history of shape (step, run), and say where it first came."""
    if worst_status.any():
        step, run = np.unravel_index(np.argmax(status == worst_status.max()), status.shape)
        warn_of_status(worst_status, f" (first at step {step}" + (f" of run {run})" if status.shape[1] > 1 else ")"))


def warn_of_streak(longest: float, gate: float | None, place: str = "") -> None:
    """Warn if so many updates in a row were withdrawn or gated that the filter has stopped listening."""
    if longest >= LONG_STREAK:
        verb = "backed out of" if gate is None else "backed out of, or gated,"
        gate_cure = "" if gate is None else " If the gate rejected them, widen it or raise the process noise."
        warn(
            f"The filter {verb} {longest:.0f} updates in a row{place}, "
            "so its estimate ignores the measurements there. Use back_out='damped' or the 'robust' preset, "
            f"or narrow the prior.{gate_cure}"
        )
