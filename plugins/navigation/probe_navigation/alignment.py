"""Finding a start from the first readings of a log."""

from typing import Any, NamedTuple

import numpy as np

import probe_estimation as pe
from probe_navigation.earth import STANDARD_GRAVITY

LEVELLING_TIME = 1.0  # s


class Readings(NamedTuple):
    """The rows in which a sensor has all its values: seconds since the prior (row,), and values (row, 3)."""

    times: np.ndarray
    values: np.ndarray


def read_sensors(model: pe.Model, measurements: Any, **schedule: Any) -> dict[str, Readings]:
    """Return the readings of each sensor of a model, such as ``gyro``, from the arguments of `Pipeline.run`.

    `run` knows every form that a log can take, so it does the reading. It is given a model whose state is the last
    input, and whose outputs are predicted to be zero, which makes the innovations the measurements themselves.
    """
    if schedule["times"] is None and schedule["dt"] is None:
        raise ValueError("Neither times nor dt is given, and the start depends on them. Give one, as for run.")
    inputs, outputs = list(model.inputs or ()), list(model.outputs or ())
    zeros = np.zeros(len(outputs))
    # The noise is so large that no reading looks absurd.
    echo = pe.Model(lambda x, u, dt: u, lambda x: zeros, 0.0, 1e30, inputs=inputs, outputs=outputs)
    log = pe.Pipeline.preset("F0", "ekf").run(
        echo, measurements, pe.Gaussian(np.zeros(len(inputs)), 0.0), keep=[], **schedule
    )
    if "run" in log.dims:
        raise ValueError("measurements is a batch of logs. Ask for the prior of each, and give run the list of them.")
    elapsed = log.time.values - log.time.values[0]
    seconds = elapsed / np.timedelta64(1, "s") if elapsed.dtype.kind == "m" else elapsed.astype(float)
    moved = np.diff(seconds, prepend=0.0) > 0  # Other rows only update, so their inputs do not reach the state.
    columns = np.hstack([np.where(moved[:, None], log.estimate, np.nan), log.innovation])
    sensors = {}
    for name, values in zip((inputs + outputs)[::3], np.hsplit(columns, columns.shape[1] // 3), strict=True):
        whole = np.isfinite(values).all(axis=1)
        sensor = name.rpartition("_")[0]
        if not whole.any() and sensor != "velocity":
            raise ValueError(f"No row has all three components of {sensor}, so there is no start. Give a log that has.")
        sensors[sensor] = Readings(seconds[whole], values[whole])
    return sensors


def steady_vector(sensor: Readings, gyro: Readings) -> np.ndarray:
    """Average a sensor's first second in the frame that the body had at the start, by undoing what the gyro saw."""
    early = sensor.times <= sensor.times[0] + LEVELLING_TIME
    times = np.concatenate([[0.0], gyro.times])  # Each rate holds over the interval that ends at its time.
    rows = np.minimum(np.searchsorted(times, sensor.times[early]), len(gyro.times))
    turned = [pe.Rotation.identity()]
    for turn in (np.diff(times)[:, None] * gyro.values)[: rows[-1]]:
        turned.append(turned[-1] * pe.Rotation.from_rotvec(turn))
    return pe.Rotation.concatenate(turned)[rows].apply(sensor.values[early]).mean(axis=0)


def levelled(force: np.ndarray, heading: float) -> pe.Rotation:
    """Return the attitude that turns a specific force upwards, with the body's x axis anticlockwise from east."""
    if not 1 / 3 < (size := np.linalg.norm(force)) / STANDARD_GRAVITY < 3:
        raise ValueError(
            f"accel averages {size:.3g} over its first second, far from gravity's 9.8. "
            "Give it in m/s^2, with gravity left in."
        )
    x, y, z = force
    return pe.Rotation.from_euler("ZYX", [heading, np.arctan2(-x, np.hypot(y, z)), np.arctan2(y, z)])


def attitude_covariance(attitude: pe.Rotation, tilt_std: float, heading_std: float) -> np.ndarray:
    """Return the covariance, in the body's frame, of errors about the world's level axes and its vertical."""
    up = attitude.apply([0.0, 0.0, 1.0], inverse=True)
    return tilt_std**2 * (np.eye(3) - np.outer(up, up)) + heading_std**2 * np.outer(up, up)
