"""The warnings that finished work owes its caller."""

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.filtering.recursion import Status

# Longer than the paper's simulations, in which shorter streaks are part of the method.
LONG_STREAK = 64


def warn_of_status(worst_status: Array, place: str = "") -> None:
    """Warn of runs that turned non-finite, or whose moments were repaired. `place` says where they are."""

    def runs_with(status: Status) -> str:
        count = np.count_nonzero(worst_status == status)
        return "" if not count else "The run" if worst_status.size == 1 else f"{count} of {worst_status.size} runs"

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


def warn_of_streak(longest: float, place: str = "") -> None:
    """Warn if updates were withdrawn so many times in a row that the filter has stopped listening."""
    if longest >= LONG_STREAK:
        warn(
            f"The filter backed out of {longest:.0f} updates in a row{place}, so its estimate ignores the measurements "
            "there. Use back_out='damped' or the 'robust' preset, or narrow the prior."
        )
