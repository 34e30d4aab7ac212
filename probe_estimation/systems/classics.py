"""Three simulated systems from the textbooks: the growth model, a pendulum and Lorenz's convection."""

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

GROWTH_STEPS = 50


def _transition(x: Array, t: float) -> Array:
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t)


def _square(x: Array) -> Array:
    return x**2 / 20


@attrs.frozen
class Growth:
    """The system ``growth``: x becomes x / 2 + 25 x / (1 + x^2) + 8 cos(1.2 k) at step k, and x^2 / 20 is measured.

    The measurement hides the sign, so the posterior often has two peaks. There are 50 steps, and each
    run draws its true start from the prior, whose mean is 0.

    Parameters
    ----------
    measurement_std : float, optional
    prior_scale, process_scale : float, optional
        Multipliers of the prior's and the process noise's standard deviations, sqrt(5) and sqrt(10).
    """

    measurement_std: float = checks.field(checks.number, 1.0, minimum=0)
    prior_scale: float = checks.field(checks.number, 1.0, minimum=0)
    process_scale: float = checks.field(checks.number, 1.0, minimum=0)
    yields_name: ClassVar[bool] = True

    def model(self) -> Model:
        """Return the model of this setup."""
        return Model(
            transition=_transition,
            measurement=_square,
            process_noise=10 * self.process_scale**2,
            measurement_noise=self.measurement_std**2,
            states=["x"],
            outputs=["square"],
        )

    def scenario(self) -> Scenario:
        """Return the simulation of this setup."""
        prior = Gaussian(0.0, 5 * self.prior_scale**2)
        return Scenario(self.model(), prior, prior, times=np.arange(1.0, GROWTH_STEPS + 1), start_time=0.0)

    def sample_setup(self, rng: np.random.Generator) -> dict[str, Any]:
        """Draw each standard deviation between half and twice its default."""
        return {name: default * log_uniform(rng, 0.5, 2) for name, default in attrs.asdict(Growth()).items()}


GRAVITY_OVER_LENGTH = 9.81  # 1/s^2
PENDULUM_TIMES = 0.05 * np.arange(1, 101)  # s


def _swing(x: Array) -> list[Any]:
    angle, rate = x
    return [rate, -GRAVITY_OVER_LENGTH * np.sin(angle)]


def _sideways(x: Array) -> Any:
    return np.sin(x[0])


@attrs.frozen
class Pendulum:
    """The system ``pendulum``: 100 steps of 0.05 s, with the sine of the angle measured.

    The states are the ``angle`` from straight down (rad, not wrapped) and its ``rate`` (rad/s). Each
    run draws its true start from the prior, whose mean is (1.5, 0). The sine is nearly flat there.

    Parameters
    ----------
    measurement_std : float, optional
    prior_scale, process_scale : float, optional
        Multipliers of the prior's and the process noise's standard deviations. At 1, the prior's
        variances are 0.5, and those of a step's noise are (1e-6, 1e-3).
    """

    measurement_std: float = checks.field(checks.number, 0.1, minimum=0)
    prior_scale: float = checks.field(checks.number, 1.0, minimum=0)
    process_scale: float = checks.field(checks.number, 1.0, minimum=0)
    yields_name: ClassVar[bool] = True

    def model(self) -> Model:
        """Return the model of this setup."""
        return Model(
            transition=runge_kutta(_swing),
            measurement=_sideways,
            process_noise=self.process_scale**2 * np.array([1e-6, 1e-3]),
            measurement_noise=self.measurement_std**2,
            states=["angle", "rate"],
            outputs=["sideways"],
        )

    def scenario(self) -> Scenario:
        """Return the simulation of this setup."""
        prior = Gaussian([1.5, 0.0], 0.5 * self.prior_scale**2)
        return Scenario(self.model(), prior, prior, times=PENDULUM_TIMES, start_time=0.0)

    def sample_setup(self, rng: np.random.Generator) -> dict[str, Any]:
        """Draw each standard deviation between half and twice its default."""
        return {name: default * log_uniform(rng, 0.5, 2) for name, default in attrs.asdict(Pendulum()).items()}


SIGMA, RHO, BETA = 10.0, 28.0, 8 / 3
LORENZ_TIMES = 0.25 * np.arange(1, 61)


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
        return Scenario(self.model(), prior, prior, times=LORENZ_TIMES, start_time=0.0)

    def sample_setup(self, rng: np.random.Generator) -> dict[str, Any]:
        """Draw each standard deviation between half and twice its default."""
        return {name: default * log_uniform(rng, 0.5, 2) for name, default in attrs.asdict(Lorenz63()).items()}
