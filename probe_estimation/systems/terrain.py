"""The paper's simulated terrain-referenced navigation: position from the elevation below."""

from typing import Any, ClassVar

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.namespace import Parameters
from probe_estimation.model.model import Model
from probe_estimation.model.scenario import Scenario
from probe_estimation.systems.fields import log_uniform

WAVELENGTHS = np.array([20, 10, 5, 2.5])  # km
STEPS = 60


def _transition(x: Array, p: Parameters) -> Array:
    return x + p.velocity


def _elevation(x: Array, p: Parameters) -> Any:
    return p.amplitudes @ np.sin(p.wave_vectors @ x + p.phases)


def _angles(values: Any, name: str) -> tuple[float, ...]:
    if checks.real_array(values, name).shape != WAVELENGTHS.shape:
        raise ValueError(f"{name} is {values!r}. Give four angles in radians, one for each wave.")
    return tuple(map(float, values))


@attrs.frozen
class Terrain:
    """The system ``terrain``: a straight flight of 60 steps over four sine waves of ground.

    The states are the position (km), and the output is the elevation (m). The defaults are the
    paper's fixed setup.

    Parameters
    ----------
    measurement_std : float, optional
        Of the elevation, in m.
    prior_scale, process_scale : float, optional
        Multipliers of the initial error's and the process noise's standard deviations.
    hurst : float, optional
        Each wave is 2^-hurst times as high as the one twice its length.
    amplitude : float, optional
        Of the longest wave, in m.
    phases, directions : sequence of 4 floats, optional
        Of the waves, in radians.
    """

    measurement_std: float = checks.field(checks.number, 1.0, minimum=0)
    prior_scale: float = checks.field(checks.number, 1.5, minimum=0)
    process_scale: float = checks.field(checks.number, 0.25, minimum=0)
    hurst: float = checks.field(checks.number, 0.97, minimum=0)
    amplitude: float = checks.field(checks.number, 200.0, minimum=0)
    phases: tuple[float, ...] = checks.field(_angles, tuple(np.radians([289.4, 313.3, 92.0, 197.3]).tolist()))
    directions: tuple[float, ...] = checks.field(_angles, tuple(np.radians([238.4, 42.1, 288.0, 112.5]).tolist()))
    setup_seed: ClassVar[int] = 7002

    def model(self) -> Model:
        """Return the model of this setup."""
        return Model(
            transition=_transition,
            measurement=_elevation,
            process_noise=(0.002 * self.process_scale) ** 2,
            measurement_noise=self.measurement_std**2,
            states=["x", "y"],
            outputs=["elevation"],
            units={"x": "km", "y": "km", "elevation": "m"},
            parameters={
                "velocity": [0.25, 0.15],
                "amplitudes": self.amplitude * 2.0 ** (-self.hurst * np.arange(4)),
                "wave_vectors": (2 * np.pi / WAVELENGTHS * [np.cos(self.directions), np.sin(self.directions)]).T,
                "phases": self.phases,
            },
        )

    def scenario(self) -> Scenario:
        """Return the simulation of this setup."""
        return Scenario(self.model(), true_start=[5.0, 5.0], prior=(0.3 * self.prior_scale) ** 2, steps=STEPS)

    def sample_setup(self, rng: np.random.Generator) -> dict[str, Any]:
        """Draw a setup from the paper's ranges, in the paper's order."""
        setup = {
            "measurement_std": log_uniform(rng, 0.1, 1e3),
            "prior_scale": log_uniform(rng, 0.5, 2),
            "process_scale": log_uniform(rng, 0.25, 4),
            "hurst": rng.uniform(0.75, 0.99),
            "amplitude": rng.uniform(120, 320),
        }
        phases, directions = np.random.default_rng(rng.integers(0, 10**6)).uniform(0, 2 * np.pi, (2, 4))
        return setup | {"phases": phases, "directions": directions}
