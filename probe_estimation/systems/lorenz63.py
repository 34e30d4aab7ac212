"""Lorenz's simulated convection of 1963: a chaotic transition, and a linear measurement."""

from typing import Any, ClassVar

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.model import Model
from probe_estimation.model.runge_kutta import runge_kutta
from probe_estimation.model.scenario import Scenario
from probe_estimation.systems.fields import log_uniform

SIGMA, RHO, BETA = 10.0, 28.0, 8 / 3
TIMES = 0.25 * np.arange(1, 61)


def _convection(state: Array) -> list[Any]:
    x, y, z = state
    return [SIGMA * (y - x), x * (RHO - z) - y, x * y - BETA * z]


def _first_state(state: Array) -> Any:
    return state[0]


@attrs.frozen
class Lorenz63:
    """The system ``lorenz63``: 60 steps of 0.25 time units, with the first of the states x, y and z measured.

    A step is about a third of a turn round one lobe of the attractor, long enough to fold a Gaussian.
    Each run draws its true start from the prior, whose mean is (1.5, -1.5, 25).

    Parameters
    ----------
    measurement_std : float, optional
    prior_scale, process_scale : float, optional
        Multipliers of the prior's and the process noise's standard deviations. At 1, their variances
        are 2 and 0.05 for each state.
    """

    measurement_std: float = checks.field(checks.number, 2**0.5, minimum=0)
    prior_scale: float = checks.field(checks.number, 1.0, minimum=0)
    process_scale: float = checks.field(checks.number, 1.0, minimum=0)
    yields_name: ClassVar[bool] = True

    def model(self) -> Model:
        """Return the model of this setup."""
        return Model(
            transition=runge_kutta(_convection, substeps=5),
            measurement=_first_state,
            process_noise=0.05 * self.process_scale**2,
            measurement_noise=self.measurement_std**2,
            states=["x", "y", "z"],
            outputs=["measured_x"],
        )

    def scenario(self) -> Scenario:
        """Return the simulation of this setup."""
        prior = Gaussian([1.5, -1.5, 25.0], 2 * self.prior_scale**2)
        return Scenario(self.model(), prior, prior, times=TIMES, start_time=0.0)

    def sample_setup(self, rng: np.random.Generator) -> dict[str, Any]:
        """Draw each standard deviation between half and twice its default."""
        return {name: default * log_uniform(rng, 0.5, 2) for name, default in attrs.asdict(Lorenz63()).items()}
