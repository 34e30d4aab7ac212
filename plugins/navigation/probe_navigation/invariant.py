"""Spaces whose errors are steps in a group of poses. A Kalman filter on one is an invariant filter."""

from typing import Any, ClassVar

import attrs
import numpy as np

import probe_estimation as pe
from probe_navigation.poses import ExtendedPose, PlanarPose, wrapped

# Gauss-Legendre on [-1, 1]. Seven nodes integrate an adjoint over half a turn to 1e-12.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(7)


@attrs.frozen
class _Group:
    """Plus, minus and transport for any elements that have exp, log, inv, adjoint and a product."""

    errors: str = attrs.field(default="body", validator=attrs.validators.in_(("body", "world")))
    pose: ClassVar[Any]

    def plus(self, x: Any, e: np.ndarray) -> Any:
        """Return the pose that lies a step e from x."""
        return x * self.pose.exp(e) if self.errors == "body" else self.pose.exp(e) * x

    def minus(self, y: Any, x: Any) -> np.ndarray:
        """Return the step from x to y."""
        return (x.inv() * y if self.errors == "body" else y * x.inv()).log()

    def transport(self, x: Any, e: np.ndarray) -> np.ndarray:
        """Return the group's Jacobian at e: the mean of Ad(exp(-s e)) over s from 0 to 1, with +s in the world."""
        way = -e if self.errors == "body" else e
        first, *rest = (w / 2 * self.pose.exp((s + 1) / 2 * way).adjoint() for s, w in zip(NODES, WEIGHTS, strict=True))
        return sum(rest, first)


@attrs.frozen
class SE2(_Group):
    """The space ``se2``: poses in the plane. A model's functions see a `PlanarPose`.

    A mean holds x, y and the heading in radians. A covariance is that of the step e, in the same order.

    Parameters
    ----------
    errors : {"body", "world"}, optional
        With "body" the truth is ``estimate * exp(e)``. That is the left-invariant error, which suits readings in
        the world's frame, such as position fixes. With "world" it is ``exp(e) * estimate``, the right-invariant
        error, which suits readings in the body's frame, such as sightings of landmarks.
    """

    pose: ClassVar[Any] = PlanarPose
    size: ClassVar[int] = 3
    labels: ClassVar[tuple[str, ...]] = ("x", "y", "heading")
    periodic: ClassVar[tuple[int, ...]] = (2,)

    def element(self, coordinates: np.ndarray) -> PlanarPose:
        """Make a pose of its three numbers."""
        return PlanarPose(coordinates[:2], coordinates[2])

    def coordinates(self, element: PlanarPose) -> np.ndarray:
        """Return a pose's three numbers."""
        return np.array([*element.position, wrapped(element.heading)])


@attrs.frozen
class SE23(_Group):
    """The space ``se23``: SE2(3), the poses with a velocity. A model's functions see an `ExtendedPose`.

    A mean holds the position, the velocity and the attitude's rotation vector. A covariance is that of the
    step e, in the same order.

    Parameters
    ----------
    errors : {"body", "world"}, optional
        As for `SE2`.
    """

    pose: ClassVar[Any] = ExtendedPose
    size: ClassVar[int] = 9
    labels: ClassVar[tuple[str, ...]] = tuple(f"{part}_{axis}" for part in attrs.fields_dict(pose) for axis in "xyz")
    periodic: ClassVar[tuple[int, ...]] = (6, 7, 8)

    def element(self, coordinates: np.ndarray) -> ExtendedPose:
        """Make a pose of its nine numbers."""
        return ExtendedPose(coordinates[:3], coordinates[3:6], pe.Rotation.from_rotvec(coordinates[6:]))

    def coordinates(self, element: ExtendedPose) -> np.ndarray:
        """Return a pose's nine numbers."""
        return np.concatenate([element.position, element.velocity, element.attitude.as_rotvec()])
