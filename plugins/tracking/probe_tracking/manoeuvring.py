"""A simulated aircraft that flies straight and turns by turns, tracked by a radar."""

from typing import Any

import attrs
import numpy as np

import probe_estimation as pe
from probe_tracking.fields import positive

STEPS, INTERVAL = 60, 2.0  # s
START = (-6000.0, 25_000.0, 120.0, 0.0, 0.0)
START_DEVIATIONS = (100.0, 100.0, 10.0, 10.0)
TURN_DRIFT = 1e-6  # rad^2/s^3: how the rate wanders during a turn


def coordinated_turn(x: np.ndarray, dt: float) -> list[Any]:
    """Advance a target that turns at constant speed and rate. Value and derivatives are exact at a rate of zero too.

    Parameters
    ----------
    x : ndarray, shape (5,)
        East, north, their rates, and the turn rate in radians per unit of time, anticlockwise.
    dt : float
    """
    east, north, east_rate, north_rate, turn_rate = x
    # The chord of the arc points along the velocity at half time, and is sin(a) / a as long as the arc.
    half = turn_rate * dt / 2
    chord_east, chord_north = _turned(east_rate, north_rate, half)
    length = dt * np.sinc(half / np.pi)
    return [
        east + length * chord_east,
        north + length * chord_north,
        *_turned(east_rate, north_rate, 2 * half),
        turn_rate,
    ]


def _turned(east: Any, north: Any, angle: Any) -> tuple[Any, Any]:
    cos, sin = np.cos(angle), np.sin(angle)
    return cos * east - sin * north, sin * east + cos * north


def _straight(x: np.ndarray, dt: float) -> list[Any]:
    return [x[0] + dt * x[2], x[1] + dt * x[3], x[2], x[3], 0.0]


def _range_and_bearing(x: np.ndarray) -> list[Any]:
    return [np.hypot(x[0], x[1]), np.arctan2(x[0], x[1])]


def _noise(density: Any, dt: float, of_turn_rate: Any) -> np.ndarray:
    """Return the covariance of a white acceleration on both axes, and a variance for the turn rate."""
    axes = np.eye(5, 4)
    motion = np.kron(np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), np.eye(2))
    return density * (axes @ motion @ axes.T) + of_turn_rate * np.diag([0.0, 0, 0, 0, 1])


def _straight_noise(p: Any, dt: float) -> np.ndarray:
    return _noise(p.acceleration_density, dt, p.turn_std**2)


def _turn_noise(p: Any, dt: float) -> np.ndarray:
    return _noise(p.acceleration_density, dt, TURN_DRIFT * dt)


def _radar_noise(p: Any) -> list[Any]:
    return [p.measurement_std**2, p.bearing_std**2]


@attrs.frozen
class Manoeuvring:
    """The system ``manoeuvring``: a switching model with the modes ``straight`` and ``turn``.

    The states are ``east``, ``north`` (m), their rates (m/s) and ``turn_rate`` (rad/s, anticlockwise).
    In straight flight, ``turn_rate`` is the rate at which the next turn would begin, and is drawn afresh
    at each step. A radar at the origin gives ``range`` and ``bearing``, clockwise from north, every
    2 s. Position is scored.

    Parameters
    ----------
    measurement_std : float, optional
        Of the range, in m.
    bearing_std : float, optional
        In radians.
    turn_std : float, optional
        Of the rate at which a turn begins, in rad/s.
    acceleration_density : float, optional
        Of the white-noise acceleration in both modes, in m^2/s^3.
    leg_steps, turn_steps : float, optional
        The mean number of steps for which a straight leg and a turn go on after their first.
    """

    measurement_std: float = positive(20.0)
    bearing_std: float = positive(1e-3)
    turn_std: float = positive(0.05)
    acceleration_density: float = positive(0.01)
    leg_steps: float = positive(19.0)
    turn_steps: float = positive(9.0)

    def model(self) -> pe.SwitchingModel:
        """Return the model of this setup."""
        turning = pe.Model(
            transition=coordinated_turn,
            measurement=_range_and_bearing,
            process_noise=_turn_noise,
            measurement_noise=_radar_noise,
            states=["east", "north", "east_rate", "north_rate", "turn_rate"],
            outputs=["range", "bearing"],
            angles=["bearing"],
            parameters=attrs.asdict(self, filter=attrs.filters.exclude("leg_steps", "turn_steps")),
        )
        straight = attrs.evolve(turning, transition=_straight, process_noise=_straight_noise)
        begins, ends = 1 / (1 + self.leg_steps), 1 / (1 + self.turn_steps)
        switching = [[1 - begins, begins], [ends, 1 - ends]]
        return pe.SwitchingModel({"straight": straight, "turn": turning}, switching, initial=[1, 0])

    def scenario(self) -> pe.Scenario:
        """Return the simulation of this setup."""
        start = pe.Gaussian(START, np.square([*START_DEVIATIONS, self.turn_std]))
        times = INTERVAL * np.arange(1, STEPS + 1)
        return pe.Scenario(self.model(), start, start, times=times, start_time=0.0, key_states=["east", "north"])

    def sample_setup(self, rng: np.random.Generator) -> dict[str, float]:
        """Draw both noises, and how sharp the turns are."""
        return {
            "measurement_std": 10 ** rng.uniform(0.7, 1.7),
            "bearing_std": 10 ** rng.uniform(-3.5, -2.5),
            "turn_std": rng.uniform(0.02, 0.08),
        }
