"""A simulated pendulum in a wide swing, of which only the sideways position is seen."""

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

GRAVITY_OVER_LENGTH = 9.81  # 1/s^2
TIMES = 0.05 * np.arange(1, 101)  # s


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
        return Scenario(self.model(), prior, prior, times=TIMES, start_time=0.0)

    def sample_setup(self, rng: np.random.Generator) -> dict[str, Any]:
        """Draw each standard deviation between half and twice its default."""
        return {name: default * log_uniform(rng, 0.5, 2) for name, default in attrs.asdict(Pendulum()).items()}
