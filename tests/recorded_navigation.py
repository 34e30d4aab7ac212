"""The recorded logs for attitude and navigation, their scores, and plain models of them.

The two attitude trials are from BROAD (Laidig, Caruso, Cereatti and Seel, doi:10.3390/data6070072). The drive is
Tim Everett's (github.com/rtklibexplorer/GNSS_IMU).
"""

import functools
from types import SimpleNamespace
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

import probe_estimation as pe

TRIALS = ["02_slow_rotation", "15_fast_translation", "21_fast_combined", "32_attached_magnet"]
START_ANGLES = {1: (2, -7, -92), 2: (3, -6, -101)}  # roll, pitch and yaw of each drive, in degrees
GRAVITY = 9.797
FIX_STD = 0.03
NOISE_DENSITIES = {"gyro": 0.003, "accel": 0.03, "accel_bias": 1e-3, "gyro_bias": 1e-5}


class Trial(NamedTuple):
    times: np.ndarray
    gyro: np.ndarray
    readings: np.ndarray  # of the accelerometer, then the magnetometer
    truth: np.ndarray  # quaternions, scalar first
    scored: np.ndarray

    def rows(self, chosen):
        return Trial(*(column[chosen] for column in self))

    def errors(self, rotvecs):
        """Return the RMS of the total error and of the inclination's, in degrees."""
        truth = Rotation.from_quat(self.truth[self.scored], scalar_first=True)
        error = Rotation.from_rotvec(rotvecs[self.scored]) * truth.inv()
        angles = [error.magnitude(), np.arccos(np.clip(error.as_matrix()[:, 2, 2], -1, 1))]
        return np.degrees(np.sqrt(np.mean(np.square(angles), axis=1)))

    def coverage(self, result):
        """Return the share of the scored rows whose true attitude is inside the filter's 95% ellipsoid."""
        rows = 1 + np.flatnonzero(self.scored)
        truth = Rotation.from_quat(self.truth[self.scored], scalar_first=True)
        error = (Rotation.from_rotvec(result.estimate.values[rows, :3]).inv() * truth).as_rotvec()
        weighted = np.linalg.solve(result.covariance.values[rows, :3, :3], error[..., None])[..., 0]
        return np.mean(np.vecdot(error, weighted) < chi2.ppf(0.95, 3))


@functools.cache
def trial(recorded, name):
    log = pd.read_csv(recorded / "navigation" / f"broad_{name}.csv").to_numpy()
    return Trial(log[:, 0], log[:, 1:4], log[:, 4:10], log[:, 10:14], (log[:, 14] == 1) & np.isfinite(log[:, 10]))


class Drive(NamedTuple):
    """A row for each time of the IMU or of a fix. A fix that is withheld is NaN in `given`."""

    times: np.ndarray
    imu: np.ndarray
    fixes: np.ndarray
    given: np.ndarray

    def rows(self, chosen):
        return Drive(*(column[chosen] for column in self))

    def outage_error(self, positions):
        """Return the RMS distance between the withheld fixes and the positions, which have a row for each time."""
        withheld = np.isfinite(self.fixes[:, 0]) & np.isnan(self.given[:, 0]) & (self.times > 60)
        return np.sqrt(np.mean(np.sum((positions - self.fixes)[withheld] ** 2, axis=1)))


def drive_tables(recorded, number):
    return [pd.read_csv(recorded / "navigation" / f"drive_{number}_{sensor}.csv") for sensor in ("imu", "gnss")]


def in_outage(times):
    """Mark the first 10 s of every half minute after the first minute."""
    quarters = np.round(4 * times)
    return (quarters > 240) & (quarters % 120 > 0) & (quarters % 120 <= 40)


@functools.cache
def drive(recorded, number):
    imu, gnss = (table.to_numpy() for table in drive_tables(recorded, number))
    times = np.union1d(imu[:, 0], gnss[:, 0])
    times = times[(times >= gnss[0, 0]) & (times <= gnss[-1, 0])]
    fixes = np.full((len(times), 3), np.nan)
    fixes[np.searchsorted(times, gnss[:, 0])] = gnss[:, 1:4]
    given = np.where(in_outage(times)[:, None], np.nan, fixes)
    given[0] = np.nan  # The first fix is in the prior.
    return Drive(times, imu[np.searchsorted(imu[:, 0], times), 1:], fixes, given)


def drive_prior(log, number, heading_error=0.0, heading_std=5.0):
    """Start at the first fix, with the heading wrong by so many degrees. An unknown one has a deviation of 104°."""
    first, second = np.flatnonzero(np.isfinite(log.fixes[:, 0]))[:2]
    velocity = (log.fixes[second] - log.fixes[first]) / (log.times[second] - log.times[first])
    attitude = Rotation.from_euler("xyz", np.add(START_ANGLES[number], [0, 0, heading_error]), degrees=True)
    spread = attitude.as_matrix().T * np.radians([2.0, 2.0, heading_std])
    covariance = block_diag(
        np.diag(np.repeat([FIX_STD, 1.0], 3) ** 2), spread @ spread.T, np.diag(np.repeat([0.2, 0.005], 3) ** 2)
    )
    return pe.Gaussian(np.concatenate([log.fixes[first], velocity, attitude.as_rotvec(), np.zeros(6)]), covariance)


def _strapdown(x, u, w, dt):
    gained = x.attitude.apply(dt * (u[3:] - x.accel_bias) + w[3:6]) - dt * np.array([0, 0, GRAVITY])
    return {
        "position": x.position + dt * (x.velocity + gained / 2),
        "velocity": x.velocity + gained,
        "attitude": x.attitude * pe.Rotation.from_rotvec(dt * (u[:3] - x.gyro_bias) + w[:3]),
        "accel_bias": x.accel_bias + w[6:9],
        "gyro_bias": x.gyro_bias + w[9:],
    }


def drive_model():
    """Return the textbook model of 15 states."""
    variances = np.repeat(list(NOISE_DENSITIES.values()), 3) ** 2
    return pe.Model(
        _strapdown,
        lambda x: x.position,
        process_noise=lambda dt: dt * variances,
        measurement_noise=FIX_STD**2,
        states={"position": 3, "velocity": 3, "attitude": "rotation", "accel_bias": 3, "gyro_bias": 3},
    )


def invariant_drive_model():
    """Return the same model with its position, velocity and attitude as one element of SE2(3)."""
    from probe_navigation import ExtendedPose

    def move(x, u, w, dt):
        flat = SimpleNamespace(**attrs.asdict(x.pose, recurse=False), accel_bias=x.accel_bias, gyro_bias=x.gyro_bias)
        moved = _strapdown(flat, u, w, dt)
        return {"pose": ExtendedPose(moved.pop("position"), moved.pop("velocity"), moved.pop("attitude")), **moved}

    states = {"pose": "se23", "accel_bias": 3, "gyro_bias": 3}
    return pe.Model(move, lambda x: x.pose.position, drive_model().process_noise, FIX_STD**2, states=states)


def drive_error(pipeline, log, prior, model=None):
    """Filter a drive, and return its error in the outages, in m."""
    result = pipeline.run(model or drive_model(), log.given, prior, inputs=log.imu, times=log.times)
    return log.outage_error(result.estimate.values[1:, :3])
