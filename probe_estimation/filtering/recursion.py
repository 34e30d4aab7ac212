"""A row of a log as one step of a recursion: the form in which engines run a filter."""

import enum
import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.control import Array, State, when
from probe_estimation.core.equation import Context, Equation
from probe_estimation.core.linalg import all_finite, lower
from probe_estimation.filtering import kalman, mixture


class Status(enum.IntEnum):
    """How a step went, from best to worst.

    Attributes
    ----------
    OK
    REPAIRED
        A rule gave an indefinite covariance, which was cut back to a valid one.
    NON_FINITE
        The belief holds NaN or infinity.
    """

    OK = 0
    REPAIRED = 1
    NON_FINITE = 2


def findings(outputs: int) -> State:
    """Return what a step reports when it makes no update."""
    return {
        "innovation": np.full(outputs, np.nan),
        "nis": np.nan,
        "log_likelihood": 0.0,
        "backed_out": 0.0,
        "gated": 0.0,
        "repaired": 0.0,
    }


def initial_state(method: Any, mean: Array, factor: Array, outputs: int, wanted: tuple[str, ...]) -> State:
    """Build the state at step 0, for a mean of shape (n, run). Every entry has a last axis for the run.

    A step computes only those of its findings that the state holds, so list them in `wanted`.
    """
    optional = findings(outputs) | {"covariance": factor @ factor.T, "status": 0.0}
    shared = {"factor": factor, "streak": 0.0, "longest_streak": 0.0, "worst_status": 0.0}
    shared |= {name: optional[name] for name in wanted if name in optional}
    if method.mixture is not None:
        shared |= mixture.initial_state(method.mixture, len(factor))
    return {"mean": mean} | {name: np.asarray(value)[..., None] for name, value in shared.items()}


def row_context(row: State) -> Context:
    """Pick out what a row supplies to the model's functions."""
    return Context(row["u"], row["dt"], row["t"])


@attrs.frozen
class FilterStep:
    """Predict, then update. Given only one of the two equations, it does only that half.

    The two flags let data without gaps, or without repeated times, skip the tests for them.
    """

    method: Any
    gaps: bool
    instants: bool

    def __call__(self, equations: Mapping[str, Equation], before: State, row: State) -> State:
        """Advance the state by one row."""
        context, measured = row_context(row), False
        estimator = kalman if self.method.mixture is None else mixture
        state = before | findings(len(row.get("z", ()))) | {"factor": lower(before["factor"])}
        if "transition" in equations:
            predict = functools.partial(estimator.predict, self.method, equations["transition"], context)
            state = when(context.dt > 0 if self.instants else True, predict, state)
        if "measurement" in equations:
            reading, measured = self._reading(row["z"], context)
            state = when(
                measured, functools.partial(estimator.update, self.method, equations["measurement"], reading), state
            )
        state |= _health(state, measured)
        if "covariance" in before:
            state["covariance"] = state["factor"] @ state["factor"].T
        return {name: state[name] for name in before}

    def _reading(self, values: Array, context: Context) -> tuple[kalman.Reading, Any]:
        if not self.gaps:
            return kalman.Reading(values, None, context), True
        present = np.logical_not(np.isnan(values))
        complete = len(values) == 1 or (present.dtype == bool and present.all())
        return kalman.Reading(values, None if complete else present, context), present.any()


def _health(state: State, measured: Any) -> State:
    repaired = np.where(state["repaired"], float(Status.REPAIRED), float(Status.OK))
    status = np.where(all_finite(state["mean"], state["factor"]), repaired, float(Status.NON_FINITE))
    # A row without a measurement neither lengthens a streak of ignored ones nor ends it.
    ignored = np.logical_or(state["backed_out"], state["gated"])
    streak = np.where(measured, np.where(ignored, state["streak"] + 1, 0.0), state["streak"])
    return {
        "status": status,
        "worst_status": np.fmax(state["worst_status"], status),
        "streak": streak,
        "longest_streak": np.fmax(state["longest_streak"], streak),
    }
