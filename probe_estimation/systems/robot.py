"""A ready model of a wheeled robot that sees the range and bearing of known landmarks."""

from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.namespace import Parameters
from probe_estimation.core.tables import Rows, Table
from probe_estimation.model.model import Model
from probe_estimation.model.uncertain import Uncertain
from probe_estimation.systems.fields import parameter


@attrs.frozen(eq=False, repr=False)
class _Landmarks:
    """Finds a landmark by its id, in a graph that hardly grows with their number."""

    rank: Table
    rows: Rows

    @classmethod
    def of(cls, landmarks: Array) -> "_Landmarks":
        rows = landmarks[np.argsort(landmarks[:, 0])]
        # A table needs two knots, and there may be only one landmark, so a spare knot is added.
        knots = np.append(rows[:, 0], rows[-1, 0] + 1)
        return cls(Table(knots, np.arange(len(knots)), beyond="hold"), Rows(rows))

    def __call__(self, wanted: Any) -> tuple[Any, Any]:
        """Return the position, or NaN for an id that is not on the map."""
        found, x, y = self.rows.read(np.floor(self.rank(wanted) + 0.5))
        unknown = np.where(found == wanted, 0.0, np.nan)
        return x + unknown, y + unknown

    def __repr__(self) -> str:
        return f"<{len(self.rows.values)} landmarks>"


def _course(x: Array, u: Array, dt: float) -> Any:
    """Return the heading halfway through the step, which is the direction of the arc's chord."""
    return x[2] + u[1] * dt / 2


def _transition(x: Array, u: Array, dt: float) -> list[Any]:
    speed, turn_rate, _ = u
    course = _course(x, u, dt)
    return [x[0] + speed * dt * np.cos(course), x[1] + speed * dt * np.sin(course), x[2] + turn_rate * dt]


def _process_noise(x: Array, u: Array, p: Parameters, dt: float) -> Array:
    course = _course(x, u, dt)
    cos, sin = np.cos(course), np.sin(course)
    spread = np.array(
        [
            [p.forward_noise * cos, -p.sideways_noise * sin, 0.0],
            [p.forward_noise * sin, p.sideways_noise * cos, 0.0],
            [0.0, 0.0, p.heading_noise],
        ]
    )
    return spread @ spread.T * dt


def _sighting(x: Array, u: Array, p: Parameters) -> list[Any]:
    landmark_x, landmark_y = p.landmarks(u[2])
    dx = landmark_x - x[0] - p.sensor_offset * np.cos(x[2])
    dy = landmark_y - x[1] - p.sensor_offset * np.sin(x[2])
    return [np.hypot(dx, dy), np.arctan2(dy, dx) - x[2]]


def _landmarks(values: Any, name: str) -> tuple[tuple[float, ...], ...]:
    rows = checks.real_array(values, name)
    if rows.ndim != 2 or rows.shape[1] != 3 or not len(rows):
        raise ValueError(f"{name} has shape {rows.shape}. Give a row of (id, x, y) for each landmark.")
    ids, counts = np.unique(rows[:, 0], return_counts=True)
    if (odd := (ids != np.round(ids)) | (np.abs(ids) >= 1e15)).any():
        raise ValueError(f"{name} has the id {ids[odd][0]:g}. Put whole numbers of up to 15 digits first in each row.")
    if counts.max() > 1:
        raise ValueError(f"{name} repeats the id {ids[counts.argmax()]:.0f}. Give each landmark its own.")
    return tuple(map(tuple, rows.tolist()))


@attrs.frozen(kw_only=True)
class Robot:
    """The system ``robot``: a unicycle on wheel odometry, with a rangefinder.

    The states are ``x``, ``y`` (m) and ``heading`` (rad, anticlockwise from the x axis). The inputs are
    ``speed`` (m/s) and ``turn_rate`` (rad/s), held over the step that ends at their row, and the id of
    the ``landmark`` seen. The outputs are its ``range`` (m) and ``bearing`` (rad, anticlockwise from ahead).

    Give each sighting a row, repeating the time for those made together. In a row without one, the
    outputs are NaN and the id is ignored. A sighting of an unknown id marks the run as failed.

    Parameters
    ----------
    landmarks : array_like, shape (landmark, 3)
        The id, x and y of each.
    range_std, bearing_std : float
        In m and rad.
    forward_noise, sideways_noise, heading_noise : float
        The standard deviation (m, m, rad) that dead reckoning gains in one second. It grows as the root
        of time. For odometry with errors of s in samples T seconds apart, it is s sqrt(T). Real wheels
        slip, so a `sideways_noise` of zero makes the filter overconfident.
    sensor_offset : float or Uncertain, optional
        How far the sensor sits ahead of the robot's center, in m.
    """

    landmarks: Any = checks.field(_landmarks)
    range_std: float = checks.field(checks.number, minimum=0)
    bearing_std: float = checks.field(checks.number, minimum=0)
    forward_noise: float = checks.field(checks.number, minimum=0)
    sideways_noise: float = checks.field(checks.number, minimum=0)
    heading_noise: float = checks.field(checks.number, minimum=0)
    sensor_offset: float | Uncertain = parameter(checks.number, 0.0)

    def model(self) -> Model:
        """Return the model, whose parameters have the names of these fields."""
        return Model(
            transition=_transition,
            measurement=_sighting,
            process_noise=_process_noise,
            measurement_noise=lambda p: [p.range_std**2, p.bearing_std**2],
            states=["x", "y", "heading"],
            outputs=["range", "bearing"],
            inputs=["speed", "turn_rate", "landmark"],
            angles=["heading", "bearing"],
            units=dict.fromkeys(["x", "y", "range"], "m")
            | {"heading": "rad", "bearing": "rad", "speed": "m/s", "turn_rate": "rad/s"},
            parameters=attrs.asdict(self, recurse=False) | {"landmarks": _Landmarks.of(np.array(self.landmarks))},
        )
