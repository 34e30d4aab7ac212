"""Simulating a system, and scoring a filter against the simulated truth as it runs."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.angles import wrap
from probe_estimation.core.control import Array, State, when
from probe_estimation.core.equation import Equation
from probe_estimation.core.linalg import identity, lower, solve_lower, triangularize
from probe_estimation.filtering.recursion import FilterStep, row_context


@attrs.frozen
class SimulationStep:
    """Advance the truth and measure it. The row holds standard normal draws, ``w`` and ``v``."""

    instants: bool

    def __call__(self, equations: Mapping[str, Equation], state: State, row: State) -> State:
        """Return the next truth and its measurement."""
        context = row_context(row)

        def noisy(equation: Equation, x: Array, draws: Array) -> Array:
            return wrap(equation.value(x, context) + equation.noise_factor(x, context) @ draws, equation.results.angles)

        def advance(state: State) -> State:
            return {"truth": noisy(equations["transition"], state["truth"], row["w"])}

        truth = when(context.dt > 0 if self.instants else True, advance, {"truth": state["truth"]})["truth"]
        return {"truth": truth, "measurement": noisy(equations["measurement"], truth, row["v"])}


@attrs.frozen
class ScoredStep:
    """A filter step that also sums the errors of the key states. ``scored`` in the row is 1 in the RMSE window."""

    step: FilterStep
    key: tuple[int, ...]

    def __call__(self, equations: Mapping[str, Equation], before: State, row: State) -> State:
        """Filter one row, and add its errors to the totals."""
        state = self.step(equations, before, row)
        key = list(self.key)
        error = equations["transition"].states.difference(state["mean"], row["truth"])[key]
        nees = normalized_error(lower(state["factor"])[key], error)
        return state | {
            "nees": nees,
            "total_nees": before["total_nees"] + nees,
            "total_squares": before["total_squares"] + row["scored"] * error * error,
            "back_outs": before["back_outs"] + state["backed_out"],
        }


def apply_matrix(matrix: Array, columns: Array) -> Any:
    """Return matrix @ columns, rounded the same way however many columns there are, which BLAS is not."""
    return sum(np.multiply.outer(matrix[:, k], column) for k, column in enumerate(columns))


def normalized_error(factor_rows: Array, error: Array) -> Any:
    """Return e' P^-1 e from rows of a factor of P. The error may have a last axis for the run."""
    whitened = apply_matrix(solve_lower(triangularize(factor_rows), identity(len(error))), error)
    return sum(component * component for component in whitened)
