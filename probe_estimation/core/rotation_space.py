"""The space of rotations, SO(3)."""

import math
from typing import Any, ClassVar

import attrs
import numpy as np

from probe_estimation.core.control import Array, as_array, is_traced
from probe_estimation.core.quaternions import SMALL_ANGLE, series
from probe_estimation.core.rotation import Rotation

# A quaternion whose length is further than this from 1 is a mistake, and not merely rounded.
UNIT_TOLERANCE = 0.02


@attrs.frozen
class Rotations:
    """``rotation``: an attitude in three dimensions, which a model's functions see as a `Rotation`.

    A mean holds its rotation vector. Its error e is in the body's frame: the truth is R Exp(e).
    """

    size: ClassVar[int] = 3
    labels: ClassVar[tuple[str, ...]] = ("x", "y", "z")
    alternative_labels: ClassVar[tuple[str, ...]] = ("qx", "qy", "qz", "qw")
    periodic: ClassVar[tuple[int, ...]] = (0, 1, 2)
    vectorized: ClassVar[bool] = True

    def plus(self, x: Rotation, e: Array) -> Rotation:
        """Return x Exp(e)."""
        return x * Rotation.from_rotvec(e)

    def minus(self, y: Rotation, x: Rotation) -> Array:
        """Return Log(x^-1 y)."""
        return (x.inv() * y).as_rotvec()

    def transport(self, x: Rotation, e: Array) -> Array:
        """Return the right Jacobian of e."""
        return right_jacobian(e)

    def element(self, coordinates: Any) -> Rotation:
        """Make a `Rotation` from a rotation vector, a unit quaternion (x, y, z, w) or SciPy's kind."""
        if hasattr(coordinates, "as_quat"):
            return Rotation.from_quat(coordinates.as_quat())
        if np.shape(coordinates)[-1:] == (3,):
            return Rotation.from_rotvec(coordinates)
        if np.shape(coordinates)[-1:] != (4,):
            raise ValueError(f"it is {coordinates!r}. Give a pe.Rotation, a rotation vector or a quaternion.")
        if not is_traced(coordinates):
            lengths = np.atleast_1d(np.linalg.norm(coordinates, axis=-1))
            if (wrong := lengths[np.abs(lengths - 1) > UNIT_TOLERANCE]).size:
                raise ValueError(
                    f"a quaternion has length {wrong[0]:.4g}. Give unit quaternions (x, y, z, w), or rotation vectors. "
                    "If only the scale is off, pe.Rotation.from_quat normalises."
                )
        return Rotation.from_quat(coordinates)

    def coordinates(self, element: Rotation) -> Array:
        """Return the rotation vector."""
        return element.as_rotvec()


def right_jacobian(rotvec: Any) -> Array:
    """Return the J for which Exp(v + d) = Exp(v) Exp(J d) to first order in d.

    With a = |v| and K the cross-product matrix of v, J = I - K (1 - cos a) / a^2 + K^2 (a - sin a) / a^3.

    Parameters
    ----------
    rotvec : array_like, shape (3,)
        The rotation vector v, in radians.

    Returns
    -------
    ndarray, shape (3, 3)
    """
    x, y, z = as_array(rotvec)
    square = x * x + y * y + z * z
    small = square < 4 * SMALL_ANGLE
    angle = np.sqrt(np.where(small, 1.0, square))
    first = np.where(small, series(square, lambda k: 1 / math.factorial(2 * k + 2)), (1 - np.cos(angle)) / angle**2)
    second = np.where(
        small, series(square, lambda k: 1 / math.factorial(2 * k + 3)), (angle - np.sin(angle)) / angle**3
    )
    cross = as_array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
    return np.eye(3) - cross * first + (cross @ cross) * second
