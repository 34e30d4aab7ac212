"""Probe sets: where, in standard deviations from a center, the moment map is repeated."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.moments import Moments
from probe_estimation.core.update import Update
from probe_estimation.registry.parts import option_from


@attrs.frozen
class Simplex:
    """The n + 1 vertices of a regular simplex, with zero mean and unit covariance.

    Results depend on how it is turned. Unturned, it is the paper's for two and three states, and
    Helmert's for any other number.

    Parameters
    ----------
    turn : float, optional
        An angle, in radians, by which to rotate it in the plane of axes 0 and 1, then of axes 1
        and 2, and so on.
    """

    turn: float = checks.field(checks.number, 0.0)

    def points(self, n: int) -> Array:
        """Return the vertices, shape (n + 1, n)."""
        vertices = _unturned(n)
        cos, sin = math.cos(self.turn), math.sin(self.turn)
        for axis in range(n - 1 if self.turn else 0):
            vertices[:, axis : axis + 2] = vertices[:, axis : axis + 2] @ [[cos, sin], [-sin, cos]]
        return vertices


def _unturned(n: int) -> Array:
    if n == 2:
        angles = np.radians(48.89617285070175 + np.array([0, 120, 240]))
        return np.sqrt(2) * np.column_stack([np.cos(angles), np.sin(angles)])
    if n == 3:
        signed_squares = np.array([[0, 0, -9], [8, 0, 1], [-2, 6, 1], [-2, -6, 1]]) / 3
        return np.sign(signed_squares) * np.sqrt(np.abs(signed_squares))
    r = np.arange(n, 0, -1)
    return (np.eye(n + 1, n) * r - np.tri(n + 1, n, -1)) * np.sqrt((n + 1) / (r * (r + 1)))


Geometry = Simplex | tuple[tuple[float, ...], ...]


def as_geometry(value: Any) -> Geometry:
    """Accept a simplex, its dict form, or any centered set of points with unit covariance."""
    if isinstance(value, Simplex):
        return value
    if isinstance(value, Mapping):
        return option_from(Simplex, value, "geometry")
    points = checks.real_array(value, "geometry")
    if points.ndim != 2 or not points.size:
        raise ValueError(f"geometry has shape {points.shape}. Give Simplex(), or a point in each row.")
    off_center = np.abs(points.mean(axis=0)).max()
    off_scale = np.abs(points.T @ points / len(points) - np.eye(points.shape[1])).max()
    if max(off_center, off_scale) > 1e-9:
        raise ValueError(
            f"geometry must have zero mean and unit covariance under equal weights, but these are off by "
            f"{off_center:.3g} and {off_scale:.3g}. Subtract the mean, and whiten the points."
        )
    return tuple(map(tuple, points.tolist()))


def probe(update: Update, center: Array, geometry: Geometry) -> Sequence[Moments]:
    """Evaluate the moment map at each member of the probe set about a center."""
    return update.moments_at_each(center + _points(geometry, len(center)) @ update.prior.factor.T)


def average_pair(update: Update, center: Array, geometry: Geometry) -> Moments:
    """Average the moment map over the probe set about a center. An affine measurement has one pair everywhere."""
    _points(geometry, len(center))
    return update.moments_at(center) if update.affine else Moments.average(probe(update, center, geometry))


def _points(geometry: Geometry, n: int) -> Array:
    points = geometry.points(n) if isinstance(geometry, Simplex) else np.array(geometry)
    if points.shape[1] != n:
        raise ValueError(f"geometry has points of {points.shape[1]} coordinates. Give {n}, one for each state.")
    return points
