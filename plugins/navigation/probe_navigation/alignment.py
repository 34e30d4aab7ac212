"""Finding a start from the first readings of a log."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import probe_estimation as pe

LEVELLING_TIME = 1.0  # s


class Readings(NamedTuple):
    """The rows in which a sensor has all its values: times in seconds, shape (row,), and values, shape (row, 3)."""

    times: np.ndarray
    values: np.ndarray


class Log:
    """The arguments of `Pipeline.run` for one log, from which sensors are read by their names."""

    def __init__(self, model: pe.Model, measurements: Any, inputs: Any, times: Any) -> None:
        self._columns: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        for given, names, argument in (measurements, model.outputs, "measurements"), (inputs, model.inputs, "inputs"):
            for table in given.values() if isinstance(given, dict) else [given]:
                self._add(table, names or (), argument, times)
        self._origin = min((stamps[0] for stamps, _ in self._columns.values() if len(stamps)), default=0)

    def _add(self, table: Any, names: Sequence[str], argument: str, times: Any) -> None:
        table = table.to_dataframe() if hasattr(table, "data_vars") else table
        if isinstance(times, str):
            if not hasattr(table, "columns") or times not in (*table.columns, table.index.name):
                raise ValueError(f"times is {times!r}, and {argument} has no such column. Give it one, or give times.")
            times = table[times] if times in table.columns else table.index
        stamps = np.asarray(getattr(times, "values", times))
        if any(name in getattr(table, "columns", ()) for name in names):
            columns: Mapping[str, Any] = {name: table[name] for name in names if name in table.columns}
        elif np.shape(table) == (len(stamps), len(names)):
            columns = dict(zip(names, np.asarray(table).T, strict=True))
        else:
            raise ValueError(
                f"{argument} has shape {np.shape(table)}. Give one log, with {len(stamps)} rows and "
                f"the columns {', '.join(names)}."
            )
        self._columns |= {name: (stamps, np.asarray(values, float)) for name, values in columns.items()}

    def readings(self, names: Sequence[str], *, required: bool = True) -> Readings:
        """Return one sensor's readings, with times counted from the log's first row."""
        if absent := [name for name in names if name not in self._columns]:
            raise ValueError(f"No table has the column {absent[0]}. Rename yours to {', '.join(names)}.")
        values = np.column_stack([self._columns[name][1] for name in names])
        elapsed = self._columns[names[0]][0] - self._origin
        seconds = elapsed / np.timedelta64(1, "s") if elapsed.dtype.kind == "m" else elapsed.astype(float)
        whole = np.isfinite(values).all(axis=1)
        if required and not whole.any():
            raise ValueError(f"No row has all of {', '.join(names)}, so there is no start. Give a log that has them.")
        return Readings(seconds[whole], values[whole])


def steady_vector(sensor: Readings, gyro: Readings) -> np.ndarray:
    """Average a sensor's first second in the frame that the body had at the start, by undoing what the gyro saw."""
    early = sensor.times <= sensor.times[0] + LEVELLING_TIME
    count = np.searchsorted(gyro.times, sensor.times[early][-1]) + 1
    turned = [pe.Rotation.identity()]
    for rate, dt in zip(gyro.values[1:count], np.diff(gyro.times[:count]), strict=True):
        turned.append(turned[-1] * pe.Rotation.from_rotvec(dt * rate))
    rows = np.minimum(np.searchsorted(gyro.times, sensor.times[early]), len(turned) - 1)
    return pe.Rotation.concatenate(turned)[rows].apply(sensor.values[early]).mean(axis=0)


def levelled(force: np.ndarray, heading: float) -> pe.Rotation:
    """Return the attitude that turns a specific force upwards, with the body's x axis anticlockwise from east."""
    x, y, z = force
    return pe.Rotation.from_euler("ZYX", [heading, np.arctan2(-x, np.hypot(y, z)), np.arctan2(y, z)])


def attitude_covariance(attitude: pe.Rotation, tilt_std: float, heading_std: float) -> np.ndarray:
    """Return the covariance, in the body's frame, of errors about the world's level axes and its vertical."""
    up = attitude.apply([0.0, 0.0, 1.0], inverse=True)
    return tilt_std**2 * (np.eye(3) - np.outer(up, up)) + heading_std**2 * np.outer(up, up)
