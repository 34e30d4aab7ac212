"""What happens to one particle. An engine runs these steps with a particle in place of each run."""

from collections.abc import Mapping
from typing import Any, Protocol

import attrs
import numpy as np

from probe_estimation.core.control import State
from probe_estimation.core.equation import Context, Equation
from probe_estimation.core.linalg import lower, triangularize
from probe_estimation.filtering.estimator import Reading
from probe_estimation.filtering.kalman import fit
from probe_estimation.filtering.recursion import named, row_context


class Lanes(Protocol):
    """A way to take one step for all particles at once."""

    def __call__(self, step: Any, equation: Equation, context: Context, each: State, shared: State) -> State:
        """Return the entries that the step's `blank` names. They and `each` have a last axis for the particle."""


@attrs.frozen
class MoveStep:
    """Carry a ``point`` through the transition, with noise from its standard normal ``draws``."""

    def blank(self, equation: Equation) -> State:
        """Return room for what the step finds."""
        return {"moved": np.zeros(len(equation.states))}

    def __call__(self, equations: Mapping[str, Equation], state: State, row: State) -> State:
        """Move one particle."""
        transition = equations["transition"]
        return {"moved": transition.states.confine(transition.sample(row["point"], row["draws"], row_context(row)))}


@attrs.frozen
class WeighStep:
    """Compare a ``point`` with the reading ``z``.

    If all particles share one noise, the row holds its factor for the outputs present as ``spread``, and the
    log-likelihood of a perfect match as ``peak``.
    """

    noise_varies: bool

    def blank(self, equation: Equation) -> State:
        """Return room for what the step finds."""
        q = len(equation.results)
        own = {"covariance": np.zeros((q, q)), "exact": 0.0}
        return {"value": np.zeros(q), "log_likelihood": 0.0} | (own if self.noise_varies else {})

    def __call__(self, equations: Mapping[str, Equation], state: State, row: State) -> State:
        """Weigh one particle."""
        measurement, context = named(equations, "measurement", row), row_context(row)
        present = measurement.results.present(row["z"])
        reading = Reading(row["z"], present, context)
        value = measurement.value(row["point"], context)
        innovation = reading.masked(measurement.results.minus(reading.values, value))
        if not self.noise_varies:
            return {"value": value, "log_likelihood": row["peak"] - fit(innovation, lower(row["spread"]))[0] / 2}
        noise = measurement.noise_factor(row["point"], context)
        spread = triangularize(reading.masked(noise))
        exact = np.logical_and(present, spread.diagonal() == 0).any()
        return {
            "value": value,
            "log_likelihood": fit(innovation, spread)[1],
            "covariance": noise @ noise.T,
            "exact": exact,
        }
