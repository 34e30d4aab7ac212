"""Simulating a system, and scoring a filter against the simulated truth as it runs."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.control import Array, State, when
from probe_estimation.core.linalg import identity, lower, solve_lower, triangularize
from probe_estimation.estimators.recursion import named, row_context, states_space
from probe_estimation.model.equation import Context, Equation, Step


@attrs.frozen
class SimulationStep:
    """Advance the truth and measure it.

    The row holds standard normal draws, ``w`` and ``v``, and for a switching model the number of the ``mode``.
    """

    repeated_times: bool

    def __call__(self, equations: Mapping[str, Equation], state: State, row: State) -> State:
        """Return the next truth and its measurement."""
        context = row_context(row)

        def sample(name: str, x: Array, draws: Array) -> Array:
            noisy = lambda equation: equation.sample(x, draws[: equation.noise_size], context)
            if name in equations:
                return noisy(equations[name])
            modes = named(equations, name, row)
            value = (np.zeros(len(modes[0].results)),)
            for k, mode in enumerate(modes):
                value = when(row["mode"] == k, lambda _, mode=mode: (noisy(mode),), value)  # type: ignore[misc]
            return value[0]

        moves = context.dt > 0 if self.repeated_times else True
        (truth,) = when(moves, lambda x: (sample("transition", x[0], row["w"]),), (state["truth"],))
        return {"truth": truth, "measurement": sample("measurement", truth, row["v"])}


@attrs.frozen
class ScoredStep:
    """A filter step that also sums the errors of the key states. ``scored`` in the row is 1 in the RMSE window."""

    step: Step
    key: tuple[int, ...]

    def __call__(self, equations: Mapping[str, Equation], before: State, row: State) -> State:
        """Filter one row, and add its errors to the totals."""
        state = self.step(equations, before, row)
        key = list(self.key)
        error = states_space(equations).minus(row["truth"], state["mean"])[key]
        nees = normalized_error(lower(state["factor"])[key], error)
        return state | {
            "nees": nees,
            "total_nees": before["total_nees"] + nees,
            "total_squares": before["total_squares"] + row["scored"] * error * error,
            "back_outs": before["back_outs"] + state["backed_out"],
            "rejections": before["rejections"] + state["gated"],
        }


def check_drawable(equation: Equation, x: Array, context: Context) -> None:
    """Refuse a distribution from which no reading can be drawn at a state, though the model is finite there."""
    with np.errstate(all="ignore"):
        for k, distribution in equation.distributions(x, context).items():
            y = equation.value(x, context)[k]
            if np.isfinite(y + distribution.moments()[1]) and np.isnan(distribution.sample(y, 0.3)):
                raise ValueError(
                    f"No reading of {equation.results.names[k]!r} can be drawn, as its density does not sum to one. "
                    "Include the constant terms in log_density, say discrete=True for counts, or give a draw."
                )


def markov_chain(switching: Array, initial: Array, draws: Array, moves: Array) -> Array:
    """Return modes of shape (step + 1, run) from as many standard normal draws. They switch only where `moves`."""
    from scipy.special import ndtr

    uniform, limits = ndtr(draws)[..., None], switching.cumsum(axis=1)[:, :-1]
    modes = np.empty(draws.shape, np.int8)
    modes[0] = (uniform[0] > initial.cumsum()[:-1]).sum(axis=1)
    for k, move in enumerate(np.broadcast_to(moves, len(draws) - 1)):
        modes[k + 1] = (uniform[k + 1] > limits[modes[k]]).sum(axis=1) if move else modes[k]
    return modes


def apply_matrix(matrix: Array, columns: Array) -> Any:
    """Return matrix @ columns, rounded the same way however many columns there are, which BLAS is not."""
    return sum(np.multiply.outer(matrix[:, k], column) for k, column in enumerate(columns))


def normalized_error(factor_rows: Array, error: Array) -> Any:
    """Return e' P^-1 e from rows of a factor of P. The error may have a last axis for the run."""
    factor = triangularize(factor_rows)
    if error.ndim == 1:
        return np.square(solve_lower(factor, error)).sum()
    return sum(component * component for component in apply_matrix(solve_lower(factor, identity(len(error))), error))
