"""The simulated growth model: one state, whose transition and measurement both bend sharply."""

from typing import Any, ClassVar

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.model import Model
from probe_estimation.model.scenario import Scenario
from probe_estimation.systems.fields import log_uniform

STEPS = 50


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
        return Scenario(self.model(), prior, prior, times=np.arange(1.0, STEPS + 1), start_time=0.0)

    def sample_setup(self, rng: np.random.Generator) -> dict[str, Any]:
        """Draw each standard deviation between half and twice its default."""
        return {name: default * log_uniform(rng, 0.5, 2) for name, default in attrs.asdict(Growth()).items()}
