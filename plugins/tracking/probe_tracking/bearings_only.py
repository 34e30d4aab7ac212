"""Simulated bearings-only tracking: a ship follows another by direction alone."""

from typing import Any

import attrs
import numpy as np

import probe_estimation as pe
from probe_tracking.fields import positive

STEPS = 40  # of one minute
OBSERVER_SPEED = 0.2  # km/min
TARGET_VELOCITY = (-0.1, -0.05)  # km/min


def _coast(x: np.ndarray, dt: float) -> np.ndarray:
    return np.concatenate([x[:2] + dt * x[2:], x[2:]])


def _bearing(x: np.ndarray, u: np.ndarray) -> Any:
    return np.arctan2(x[0] - u[0], x[1] - u[1])


def _white_acceleration(p: Any, dt: float) -> np.ndarray:
    return p.acceleration_density * np.kron(np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), np.eye(2))


@attrs.frozen
class BearingsOnly:
    """The system ``bearings_only``: a target at nearly constant velocity, seen from a moving observer.

    The states are ``east``, ``north`` (km) and their rates (km/min). The inputs are the observer's
    position, and the output is the bearing, in radians clockwise from north. The observer sails east
    and turns to port half way, which is what makes the range observable. Position is scored.

    Parameters
    ----------
    measurement_std : float, optional
        Of the bearing, in radians.
    distance : float, optional
        How far to the north-east the target starts, in km.
    prior_scale : float, optional
        Multiplies the initial standard deviations: 15% of `distance`, and 0.05 km/min.
    acceleration_density : float, optional
        Of the target's white-noise acceleration, in km^2/min^3.
    turn : float, optional
        The observer's change of course, in radians.
    """

    measurement_std: float = positive(0.02)
    distance: float = positive(12.0)
    prior_scale: float = positive(1.0)
    acceleration_density: float = positive(1e-6)
    turn: float = positive(2.0)

    def model(self) -> pe.Model:
        """Return the model of this setup."""
        return pe.Model(
            transition=_coast,
            measurement=_bearing,
            process_noise=_white_acceleration,
            measurement_noise=self.measurement_std**2,
            states=["east", "north", "east_rate", "north_rate"],
            outputs=["bearing"],
            inputs=["observer_east", "observer_north"],
            angles=["bearing"],
            parameters={"acceleration_density": self.acceleration_density},
        )

    def scenario(self) -> pe.Scenario:
        """Return the simulation of this setup."""
        course = np.pi / 2 - self.turn * (np.arange(STEPS) >= STEPS // 2)
        observer = np.cumsum(OBSERVER_SPEED * np.column_stack([np.sin(course), np.cos(course)]), axis=0)
        start = [self.distance / np.sqrt(2), self.distance / np.sqrt(2), *TARGET_VELOCITY]
        deviations = self.prior_scale * np.repeat([0.15 * self.distance, 0.05], 2)
        return pe.Scenario(self.model(), start, deviations**2, inputs=observer, key_states=["east", "north"])

    def sample_setup(self, rng: np.random.Generator) -> dict[str, float]:
        """Draw the noise, the distance, the prior's width and the turn."""
        return {
            "measurement_std": 10 ** rng.uniform(-3, -1.3),
            "distance": rng.uniform(10, 20),
            "prior_scale": 2 ** rng.uniform(-1, 1),
            "turn": rng.uniform(1.5, 2.5),
        }
