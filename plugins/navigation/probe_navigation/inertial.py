"""Inertial navigation: an IMU carries the estimate between fixes of position and velocity."""

from typing import Any

import attrs
import numpy as np
from scipy.linalg import block_diag

import probe_estimation as pe
from probe_navigation import earth
from probe_navigation.alignment import Readings, attitude_covariance, levelled, read_sensors, steady_vector
from probe_navigation.axes import ACCEL, ENU, GYRO, UP, XYZ
from probe_navigation.fields import deviations, level, number, positive, switch, vector

PLACES = earth.Geodetic()
TILT_STD = np.radians(2.0)  # at the start
VELOCITY_STD = 1.0  # m/s at the start, beyond what the fixes leave open
ACCELERATION_STD = 1.0  # m/s^2, between the start and the time at which a velocity is first known
WIDENING = 3.0  # The fixes that give the start are filtered too. So much wider a prior barely counts them twice.
UNKNOWN_HEADING_STD = np.pi / np.sqrt(3)  # that of a heading drawn evenly from the circle
UNITS = {"velocity": "m/s", "attitude": "rad", "accel_bias": "m/s^2", "gyro_bias": "rad/s"}


def _strapdown(x: Any, u: np.ndarray, w: np.ndarray, dt: float, free_fall: np.ndarray) -> dict[str, Any]:
    """Integrate the IMU over a step, and return the way travelled in place of the position."""
    gained = x.attitude.apply(dt * (u[3:] - x.accel_bias) + w[3:6]) + dt * free_fall
    return {
        "position": dt * (x.velocity + gained / 2),
        "velocity": x.velocity + gained,
        "attitude": x.attitude * pe.Rotation.from_rotvec(dt * (u[:3] - x.gyro_bias) + w[:3]),
        "accel_bias": x.accel_bias + w[6:9],
        "gyro_bias": x.gyro_bias + w[9:],
    }


def _move_on_plane(x: Any, u: np.ndarray, w: np.ndarray, p: Any, dt: float) -> dict[str, Any]:
    moved = _strapdown(x, u, w, dt, -p.gravity * UP)
    return moved | {"position": x.position + moved["position"]}


def _move_on_earth(x: Any, u: np.ndarray, w: np.ndarray, dt: float) -> dict[str, Any]:
    spin, transport = earth.earth_rate(x.position), earth.transport_rate(x.position, x.velocity)
    coriolis = -np.cross(2 * spin + transport, x.velocity)
    moved = _strapdown(x, u, w, dt, coriolis - earth.gravity(x.position) * UP)
    return moved | {
        "position": PLACES.plus(x.position, earth.north_first(moved["position"])),
        "attitude": pe.Rotation.from_rotvec(-dt * (spin + transport)) * moved["attitude"],
    }


def _process_noise(p: Any, dt: float) -> np.ndarray:
    return dt * np.repeat(np.array([p.gyro_noise, p.accel_noise, p.accel_bias_walk, p.gyro_bias_walk]) ** 2, 3)


@attrs.frozen(kw_only=True)
class Inertial:
    """The system ``inertial``: a strapdown IMU, aided by fixes such as those of a GNSS receiver.

    The blocks are ``position`` (m) and ``velocity`` (m/s) in east, north and up, the ``attitude`` that turns the
    IMU's frame into that one, ``accel_bias`` and ``gyro_bias``. The inputs are ``gyro_x``, ``_y``, ``_z`` (rad/s)
    and ``accel_x``, ``_y``, ``_z`` (m/s^2, +9.8 upwards at rest). The outputs are the antenna's ``position``,
    and its ``velocity`` if that has a standard deviation.

    Parameters
    ----------
    position_std : float or array_like, shape (3,), optional
        Of a fix, in m east, north and up.
    velocity_std : float or array_like, shape (3,), optional
        Of a fix's velocity, in m/s. By default fixes have none.
    lever_arm : array_like, shape (3,), optional
        From the IMU to the antenna, in m in the IMU's frame.
    geodetic : bool, optional
        Whether positions are latitude, longitude and height, as in `Geodetic`. The earth is then round and turns,
        and has its normal gravity.
    gravity : float, optional
        On the flat earth, in m/s^2.
    gyro_noise, accel_noise : float, optional
        The angle (rad) and the velocity (m/s) by which the IMU errs in one second, vibration included.
    gyro_bias_std, accel_bias_std, gyro_bias_walk, accel_bias_walk : float, optional
        The biases at the start, and their change in one second, in rad/s and m/s^2.
    heading, heading_std : float, optional
        Where the IMU's x axis points at the start, in radians anticlockwise from east. By default it is unknown,
        which needs the preset ``robust``.
    """

    position_std: float | tuple[float, ...] = deviations(1.0)
    velocity_std: float | tuple[float, ...] | None = deviations(None)
    lever_arm: tuple[float, ...] = vector()
    geodetic: bool = switch(False)
    gravity: float = positive(earth.STANDARD_GRAVITY)
    gyro_noise: float = level(0.003)
    accel_noise: float = level(0.03)
    gyro_bias_std: float = level(0.005)
    accel_bias_std: float = level(0.2)
    gyro_bias_walk: float = level(1e-5)
    accel_bias_walk: float = level(1e-3)
    heading: float | None = number(None)
    heading_std: float = level(np.radians(5.0))

    def model(self) -> pe.Model:
        """Return the model, whose parameters are the fields that do not describe the start."""
        outputs: dict[str, Any] = {"position": PLACES if self.geodetic else ENU}
        states = outputs | {"velocity": ENU, "attitude": "rotation", "accel_bias": XYZ, "gyro_bias": XYZ}
        names = ["position_std", "lever_arm", "gyro_noise", "accel_noise", "gyro_bias_walk", "accel_bias_walk"]
        if self.velocity_std is not None:
            outputs["velocity"] = ENU
            names.append("velocity_std")
        if not self.geodetic:
            names.append("gravity")
        return pe.Model(
            _move_on_earth if self.geodetic else _move_on_plane,
            self._antenna,
            _process_noise,
            self._fix_noise,
            states=states,
            outputs=outputs,
            inputs=[*GYRO, *ACCEL],
            # A latitude has no one unit: its mean is in degrees, and its deviation in metres.
            units=GYRO | ACCEL | UNITS | {"position_height" if self.geodetic else "position": "m"},
            parameters={name: getattr(self, name) for name in names},
        )

    def prior(
        self, measurements: Any, inputs: Any = None, times: Any = None, *, dt: Any = None, start_time: Any = None
    ) -> pe.Gaussian:
        """Return a start from the first fixes and the IMU's first second, in which the speed should be steady.

        Parameters
        ----------
        measurements, inputs, times, dt, start_time
            As for `Pipeline.run`, for one log.
        """
        sensors = read_sensors(self.model(), measurements, inputs=inputs, times=times, dt=dt, start_time=start_time)
        attitude, fixes = (
            levelled(steady_vector(sensors["accel"], sensors["gyro"]), self.heading or 0.0),
            sensors["position"],
        )
        if self.geodetic and abs(latitude := fixes.values[0, 0]) >= 90:
            raise ValueError(f"position_latitude starts at {latitude:g}. Give degrees, with latitude before longitude.")
        velocity, known_at, velocity_std = self._first_velocity(fixes, sensors.get("velocity"))
        velocity_std = VELOCITY_STD + WIDENING * velocity_std + ACCELERATION_STD * known_at
        wait = fixes.times[0]  # The prior holds at the log's first row, which may come before any fix.
        position = self._shifted(fixes.values[0], -attitude.apply(self.lever_arm) - wait * velocity)
        position_std = WIDENING * np.max(self.position_std) + np.linalg.norm(self.lever_arm) + wait * velocity_std
        heading_std = UNKNOWN_HEADING_STD if self.heading is None else self.heading_std
        return self._around(position, position_std, velocity, velocity_std, attitude, heading_std)

    def scenario(self) -> pe.Scenario:
        """Return a simulated minute, with the IMU and the fixes both at 10 Hz.

        The IMU's readings are those of a winding road at about 10 m/s. Each run draws its own tilt and biases, so
        its true track strays far from that road.
        """
        times = 0.1 * np.arange(1, 601)
        speed, turn_rate = 10 + 3 * np.sin(0.5 * times), 0.3 * np.sin(0.2 * times)
        imu = np.zeros((len(times), 6))
        imu[:, 2:5] = np.column_stack([turn_rate, 1.5 * np.cos(0.5 * times), speed * turn_rate])
        imu[:, 5] = self.gravity
        attitude = pe.Rotation.from_rotvec((self.heading or 0.0) * UP)
        place = np.array([45.0, 7.0, 250.0]) if self.geodetic else np.zeros(3)
        start = self._around(place, 1.0, attitude.apply([10.0, 0.0, 0.0]), VELOCITY_STD, attitude, self.heading_std)
        model = self.model()
        return pe.Scenario(model, start, start, inputs=imu, times=times, start_time=0.0, key_states=model.states[:3])

    def _shifted(self, position: np.ndarray, way: np.ndarray) -> np.ndarray:
        return PLACES.plus(position, earth.north_first(way)) if self.geodetic else position + way

    def _antenna(self, x: Any, u: np.ndarray, p: Any) -> dict[str, Any]:
        fix = {"position": self._shifted(x.position, x.attitude.apply(p.lever_arm))}
        if self.velocity_std is None:
            return fix
        return fix | {"velocity": x.velocity + x.attitude.apply(np.cross(u[:3] - x.gyro_bias, p.lever_arm))}

    def _fix_noise(self, p: Any) -> np.ndarray:
        position = p.position_std * np.ones(3)
        position = earth.north_first(position) if self.geodetic else position
        return (position if self.velocity_std is None else np.concatenate([position, p.velocity_std * np.ones(3)])) ** 2

    def _first_velocity(self, fixes: Readings, read: Readings | None) -> tuple[np.ndarray, float, float]:
        """Return the first velocity that was read, or else that between two fixes, with its time and its deviation."""
        if self.velocity_std is not None and read is not None and len(read.times):
            return read.values[0], read.times[0], np.max(self.velocity_std)
        later = np.searchsorted(fixes.times, fixes.times[0], side="right")
        if later == len(fixes.times):
            raise ValueError("measurements has fixes of one time only, which give no velocity. Give at least two.")
        first, second, interval = fixes.values[0], fixes.values[later], fixes.times[later] - fixes.times[0]
        way = earth.north_first(PLACES.minus(second, first)) if self.geodetic else second - first
        return way / interval, fixes.times[later], np.sqrt(2) * np.max(self.position_std) / interval

    def _around(
        self,
        position: np.ndarray,
        position_std: float,
        velocity: np.ndarray,
        velocity_std: float,
        attitude: pe.Rotation,
        heading_std: float,
    ) -> pe.Gaussian:
        covariance = block_diag(
            np.diag(np.repeat([position_std, velocity_std], 3) ** 2),
            attitude_covariance(attitude, TILT_STD, heading_std),
            np.diag(np.repeat([self.accel_bias_std, self.gyro_bias_std], 3) ** 2),
        )
        return pe.Gaussian(np.concatenate([position, velocity, attitude.as_rotvec(), np.zeros(6)]), covariance)
