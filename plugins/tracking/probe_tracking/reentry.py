"""Simulated re-entry: a radar ranges a body that falls through the air."""

from typing import Any

import attrs
import numpy as np

import probe_estimation as pe
from probe_tracking.fields import positive

START_ALTITUDE = 90.0  # km
TIMES = 0.5 * np.arange(1, 61)  # s


def _fall(x: np.ndarray, p: Any) -> list[Any]:
    altitude, speed, log_drag = x
    return [-speed, -np.exp(log_drag - altitude / p.scale_height) * speed**2, 0.0]


def _range(x: np.ndarray, p: Any) -> Any:
    return np.hypot(p.radar_distance, x[0] - p.radar_altitude)


@attrs.frozen
class Reentry:
    """The system ``reentry``: a vertical fall of 30 s through an exponential atmosphere, without gravity.

    The states are ``altitude`` (km), downward ``speed`` (km/s) and ``log_drag``, the logarithm of
    `drag`, which keeps every estimate of it positive. The output is the range (km). Drag sets in
    just as the body passes the radar's altitude, where range says least. Altitude is scored.

    Parameters
    ----------
    measurement_std : float, optional
        Of the range, in km.
    speed : float, optional
        At the start, 90 km up, in km/s.
    drag : float, optional
        The deceleration for each unit of squared speed at altitude 0, in 1/km.
    prior_scale : float, optional
        Multiplies the initial standard deviations: 0.3 km, 0.6 km/s and 0.5.
    radar_distance : float, optional
        From the line of fall, in km. The radar is 30 km up.
    """

    measurement_std: float = positive(0.03)
    speed: float = positive(6.0)
    drag: float = positive(3.3)
    prior_scale: float = positive(1.0)
    radar_distance: float = positive(30.0)

    def model(self) -> pe.Model:
        """Return the model of this setup."""
        return pe.Model(
            transition=pe.runge_kutta(_fall, substeps=2),
            measurement=_range,
            process_noise=0.0,
            measurement_noise=self.measurement_std**2,
            states=["altitude", "speed", "log_drag"],
            outputs=["range"],
            parameters={"scale_height": 6.1, "radar_distance": self.radar_distance, "radar_altitude": 30.0},
        )

    def scenario(self) -> pe.Scenario:
        """Return the simulation of this setup."""
        start = [START_ALTITUDE, self.speed, np.log(self.drag)]
        deviations = self.prior_scale * np.array([0.3, 0.6, 0.5])
        return pe.Scenario(self.model(), start, deviations**2, times=TIMES, start_time=0.0, key_states=["altitude"])

    def sample_setup(self, rng: np.random.Generator) -> dict[str, float]:
        """Draw the noise, the body, the prior's width and the radar's place."""
        return {
            "measurement_std": 10 ** rng.uniform(-2.5, -0.5),
            "speed": rng.uniform(5, 7.5),
            "drag": 10 ** rng.uniform(0, 1),
            "prior_scale": 2 ** rng.uniform(-1, 1),
            "radar_distance": rng.uniform(15, 60),
        }
