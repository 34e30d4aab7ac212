"""Attitude from a gyro and an accelerometer, and heading from a magnetometer."""

import warnings
from typing import Any

import attrs
import numpy as np

import probe_estimation as pe
from probe_navigation.alignment import Readings, attitude_covariance, levelled, read_sensors, steady_vector
from probe_navigation.axes import ACCEL, GYRO, UP, XYZ, Axes
from probe_navigation.fields import level, positive, switch

GRAVITY = 9.81 * UP  # m/s^2, as an accelerometer at rest reads it
SWAY_RATE = 30.0  # rad/s. The velocity is taken to forget itself about this quickly.
DISTURBANCE_TIME = 0.2  # s, the same for a magnetic disturbance
PLACE_SIZE = 0.3  # m, the way over which the field changes by `disturbance_std`, as it does near furniture
LEAST_SPEED = 0.1  # m/s. A lower estimate is mostly the accelerometer's error, and hardly counts as travel.
MAGNET_SIZE = 3.0  # A disturbance of so many `disturbance_std` is more likely a magnet than a change of place.
ATTACHING_TIME = 200.0  # s, in which the offset gains the variance that such a magnet adds to the disturbance
LEAST_RATE = 1.0  # rad/s. However slowly it turns, a gyro that is not at rest errs as it would at this rate.
REST_DELAY = 1.5  # s without turning, after which the sensor is at rest
REST_MEMORY = 10.0  # s, the longest that the gyro is averaged at rest
FIELD_WALK = 2e-4  # of the field's strength, in one second at one place
NORTH_WALK = 5e-4  # rad, in one second: that same change, across the level part of a field that dips by 65°
START_STD = 0.05  # rad. A change of speed of 0.5 m/s in the first second tilts the start this far.
WIDEST_HEADING_STD = 0.4  # rad. It keeps the points of the cubature rule within half a turn.
UNITS = {"attitude": "rad", "gyro_bias": "rad/s", "velocity": "m/s", "acceleration": "m/s^2", "still": "s"}


def _move(x: Any, u: np.ndarray, w: np.ndarray, p: Any, dt: float) -> dict[str, Any]:
    turn = dt * (u - x.gyro_bias) + w[:3]
    step = pe.Rotation.from_rotvec(turn)
    carried = step.inv().apply  # It gives a vector that stays put in the world its new components in the sensor.

    # A critically damped spring pulls the velocity back to zero. The implicit step is stable for any dt.
    velocity = carried(x.velocity)
    acceleration = (carried(x.acceleration) - SWAY_RATE**2 * dt * velocity + w[6:9]) / (1 + SWAY_RATE * dt) ** 2

    # At rest, any turn that the gyro reports is bias, so the bias becomes a running mean of the readings.
    still = np.where(u @ u < p.rest_rate**2, x.still + dt, 0.0)
    averaged = np.clip(still - REST_DELAY, 0.0, REST_MEMORY) + REST_DELAY / 3 + dt
    moved = {
        "attitude": x.attitude * step,
        "gyro_bias": x.gyro_bias + np.where(still > REST_DELAY, turn / averaged, 0.0) + w[3:6],
        "velocity": velocity + dt * acceleration,
        "acceleration": acceleration,
        "still": still,
    }
    if "field" not in x:
        return moved

    # North is wherever the field points, so a slow change of the field towards the east is a turn of the world.
    return moved | {
        "attitude": pe.Rotation.from_rotvec(w[9] * UP) * moved["attitude"],
        "field": x.field + w[10:12],
        "disturbance": np.exp(-dt / DISTURBANCE_TIME) * carried(x.disturbance) + w[12:15],
        "mag_offset": x.mag_offset + w[15:18],
    }


def _process_noise(x: Any, u: np.ndarray, p: Any, dt: float) -> np.ndarray:
    rate = u - x.gyro_bias
    squared_rate = rate @ rate + np.where(x.still > REST_DELAY, 0.0, LEAST_RATE**2)
    turn = (p.gyro_noise**2 + p.gyro_rate_noise**2 * squared_rate) * dt
    variances = [turn, p.gyro_bias_walk**2 * dt, 4 * SWAY_RATE**3 * p.velocity_std**2 * dt]
    if "field" not in x:
        return np.repeat(np.array(variances), 3)

    # The field is a function of place, so it changes with the way travelled: partly for good, and partly in passing.
    # An arm turns the sensor as it carries it, so without this the change would look like the sensor's own offset.
    strength, squared_speed = x.field @ x.field, x.velocity @ x.velocity
    places = squared_speed / np.sqrt(squared_speed + LEAST_SPEED**2) / PLACE_SIZE  # passed in a second
    uneven = p.disturbance_std**2 * strength

    # A disturbance that is large on one axis is uncertain on all, which is what rejects a passing magnet.
    # One too large for a change of place also loosens the offset, since the magnet may have come to stay on the sensor.
    size = x.disturbance @ x.disturbance
    growth = p.disturbance_growth * size
    attaching = growth * (size / np.maximum(size + MAGNET_SIZE**2 * uneven, np.finfo(np.float32).tiny))
    variances += [
        NORTH_WALK**2 * dt,
        (FIELD_WALK**2 * strength + uneven * places) * dt,
        (uneven * (1 + places) + growth) * (1 - np.exp(-2 * dt / DISTURBANCE_TIME)),
        (p.mag_offset_walk**2 * strength + attaching / ATTACHING_TIME) * dt,
    ]
    return np.repeat(np.array(variances), [3, 3, 3, 1, 2, 3, 3])


def _sense(x: Any, u: np.ndarray) -> dict[str, Any]:
    force = {"accel": x.attitude.apply(GRAVITY, inverse=True) + x.acceleration}
    if "field" not in x:
        return force
    since = pe.Rotation.from_rotvec(x.mag_delay * (u - x.gyro_bias))
    field = x.attitude.apply(np.array([0.0, *x.field]), inverse=True)
    return force | {"mag": since.apply(field + x.disturbance) + x.mag_offset}


def _measurement_noise(x: Any, p: Any) -> np.ndarray:
    variances = [p.accel_std**2, p.mag_std**2 * (x.field @ x.field)] if "field" in x else [p.accel_std**2]
    return np.repeat(np.array(variances), 3)


def _without_zeros(mag: Readings) -> Readings:
    """Drop the rows that a logger filled with zeros, and warn that the filter will not."""
    read = mag.values.any(axis=1)
    if read.all() or not read.any():
        return mag
    warnings.warn(
        f"mag is zero on all three axes in {np.sum(~read):,} of {read.size:,} rows. The filter takes those for "
        "readings, and its heading will be wrong. If the magnetometer gave no reading there, put NaN in their place.",
        pe.EstimationWarning,
        stacklevel=3,
    )
    return Readings(mag.times[read], mag.values[read])


@attrs.frozen(kw_only=True)
class Attitude:
    """The system ``attitude``: the orientation of a sensor that is held, worn or carried at a steady speed.

    The inputs are ``gyro_x``, ``_y`` and ``_z`` (rad/s). The outputs are ``accel_x`` and so on (m/s^2, +9.81
    upwards at rest), and ``mag_x`` and so on (any unit). The block ``attitude`` turns the sensor's frame into
    east, magnetic north and up. The earth's ``field`` is north and up. The other blocks are in the sensor's frame:
    ``gyro_bias``, the ``velocity`` and ``acceleration`` of its sway, the seconds that it has been ``still``, a passing
    magnetic ``disturbance``, and the magnetometer's own ``mag_offset`` and ``mag_delay`` (s).

    Parameters
    ----------
    magnetometer : bool, optional
        Without one, the heading counts from the start, and drifts.
    gyro_noise, gyro_rate_noise : float, optional
        The angle (rad) by which the gyro errs in one second: at rest, and for each rad/s of turning. The second
        stands for errors of scale and alignment, and counts at least 1 rad/s unless the sensor is at rest.
    gyro_bias_std, gyro_bias_walk : float, optional
        The bias at the start, and its change in one second, in rad/s.
    rest_rate : float, optional
        A gyro that reads less than this (rad/s) for 1.5 s is at rest. It must exceed the bias. Zero turns that off.
    velocity_std : float, optional
        How far the velocity strays from its mean, in m/s.
    accel_std : float, optional
        Of one reading, in m/s^2.
    mag_std, disturbance_std : float, optional
        Of one reading, and of the field's change over 0.3 m, as shares of its strength.
    disturbance_growth : float, optional
        The multiple of a disturbance's own square that is added to its variance. Zero turns rejection off.
    mag_offset_std, mag_offset_walk : float, optional
        The offset that calibration left, and its change in one second, as shares of the field's strength.
    mag_delay_std : float, optional
        How far the magnetometer may lag behind the gyro, in s.
    """

    magnetometer: bool = switch(True)
    gyro_noise: float = positive(2e-4)
    gyro_rate_noise: float = level(2e-3)
    gyro_bias_std: float = level(0.01)
    gyro_bias_walk: float = level(3e-5)
    rest_rate: float = level(0.035)
    velocity_std: float = positive(1.0)
    accel_std: float = positive(0.05)
    mag_std: float = positive(0.02)
    disturbance_std: float = positive(0.03)
    disturbance_growth: float = level(2.0)
    mag_offset_std: float = level(0.003)
    mag_offset_walk: float = level(1e-4)
    mag_delay_std: float = level(0.02)

    def model(self) -> pe.Model:
        """Return the model, whose parameters are the fields that do not describe the start."""
        states = {"attitude": "rotation", "gyro_bias": XYZ, "velocity": XYZ, "acceleration": XYZ, "still": 1}
        outputs = {"accel": XYZ}
        if self.magnetometer:
            states |= {"field": Axes(2, labels=("north", "up")), "disturbance": XYZ, "mag_offset": XYZ, "mag_delay": 1}
            outputs |= {"mag": XYZ}
        others = attrs.filters.exclude("magnetometer", "gyro_bias_std", "mag_offset_std", "mag_delay_std")
        return pe.Model(
            _move,
            _sense,
            _process_noise,
            _measurement_noise,
            states=states,
            outputs=outputs,
            inputs=list(GYRO),
            units=GYRO | ACCEL | UNITS | ({"mag_delay": "s"} if self.magnetometer else {}),
            parameters=attrs.asdict(self, filter=others),
        )

    def prior(
        self, measurements: Any, inputs: Any = None, times: Any = None, *, dt: Any = None, start_time: Any = None
    ) -> pe.Gaussian:
        """Return a start from the first second of one log, in which the sensor may be moving.

        Parameters
        ----------
        measurements, inputs, times, dt, start_time
            As for `Pipeline.run`.
        """
        sensors = read_sensors(self.model(), measurements, inputs=inputs, times=times, dt=dt, start_time=start_time)
        attitude = levelled(steady_vector(sensors["accel"], sensors["gyro"]), heading=0.0)
        if not self.magnetometer:
            return self._around(attitude, np.zeros(2), START_STD)
        east, north, up = attitude.apply(steady_vector(_without_zeros(sensors["mag"]), sensors["gyro"]))
        if not np.hypot(east, north) > 1e-6 * abs(up):
            raise ValueError(
                "mag is zero or vertical in its first second, so it shows no north. Set magnetometer=False."
            )
        attitude = pe.Rotation.from_rotvec(np.arctan2(east, north) * UP) * attitude
        return self._around(attitude, np.array([np.hypot(east, north), up]), START_STD)

    def scenario(self) -> pe.Scenario:
        """Return a simulation of 10 s at 100 Hz: the sensor tumbles and shakes in a field of 48 that dips by 65°."""
        times = 0.01 * np.arange(1, 1001)
        rates = [1.5, 1.0, 2.0] * np.sin(np.outer(times, [1.1, 1.7, 0.7]) + np.array([0.0, 1.0, 2.0]))
        start = self._around(pe.Rotation.identity(), np.array([20.0, -44.0]), 0.01)
        # The growth of a disturbance is the filter's caution. In a simulation it would feed on itself.
        truth = attrs.evolve(self, disturbance_growth=0.0).model()
        scored = [f"attitude_{axis}" for axis in "xyz"]
        return pe.Scenario(
            self.model(), start, start, inputs=rates, times=times, start_time=0.0, true_model=truth, key_states=scored
        )

    def _around(self, attitude: pe.Rotation, field: np.ndarray, angle_std: float) -> pe.Gaussian:
        """Return the prior about an attitude and a field, which both err by this angle."""
        blocks = [
            (attitude.as_rotvec(), angle_std),
            (np.zeros(3), self.gyro_bias_std),
            (np.zeros(3), self.velocity_std),
            (np.zeros(3), self.velocity_std * SWAY_RATE),
            (np.zeros(1), 0.0),
        ]
        if self.magnetometer:
            strength = np.linalg.norm(field)
            blocks += [
                (field, angle_std * strength),
                (np.zeros(3), self.disturbance_std * strength),
                (np.zeros(3), self.mag_offset_std * strength),
                (np.zeros(1), self.mag_delay_std),
            ]
        covariance = np.diag(np.concatenate([np.full(len(mean), std) for mean, std in blocks]) ** 2)
        if self.magnetometer:  # A tilt leaks the field's vertical part into the level one, which shows north.
            heading_std = min(angle_std * strength / field[0], WIDEST_HEADING_STD)
            covariance[:3, :3] = attitude_covariance(attitude, angle_std, heading_std)
        return pe.Gaussian(np.concatenate([mean for mean, _ in blocks]), covariance)
