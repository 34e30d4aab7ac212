"""Rotations in three dimensions that can be traced, with the interface of SciPy's, and their space SO(3)."""

import functools
import math
import operator
import re
from collections.abc import Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from probe_estimation.core.control import Array, as_array, is_traced
from probe_estimation.spaces import quaternions
from probe_estimation.spaces.quaternions import SMALL_ANGLE, Quaternion, joined, parts, series


@attrs.frozen(eq=False, repr=False)
class Rotation:
    """One rotation in three dimensions, or an array of them, for use inside a model and outside.

    The methods have the names and conventions of ``scipy.spatial.transform.Rotation``: rotations are active and
    right-handed, ``a * b`` applies b first, angles are in radians, and quaternions are (x, y, z, w). Unlike
    SciPy's, this one compiles, and has exact derivatives everywhere, zero and half a turn included.
    Make one with a ``from_`` method.
    """

    _q: Quaternion = attrs.field()

    @_q.validator
    def _check(self, _: Any, q: Any) -> None:
        if type(q) is not tuple:
            raise TypeError("Make a Rotation with one of its from_ methods, such as Rotation.from_quat(...).")

    @classmethod
    def identity(cls, num: int | None = None, *, shape: int | tuple[int, ...] | None = None) -> "Rotation":
        """Return the rotation that changes nothing, or `num` of them, or an array of them with this `shape`."""
        if num is not None and shape is not None:
            raise ValueError("num and shape are both given. Give one of them.")
        return cls.from_rotvec(np.zeros((*np.broadcast_shapes(*(n for n in (num, shape) if n is not None)), 3)))

    @classmethod
    def from_quat(cls, quat: Any, *, scalar_first: bool = False) -> "Rotation":
        """Make from quaternions, shape (..., 4), which are scaled to unit length. q and -q are the same rotation."""
        q = parts(quat := _shaped(quat, "quat", 4))
        if not is_traced(quat) and not quat.any(axis=-1).all():
            raise ValueError("quat has length zero. For no rotation at all, give (0, 0, 0, 1).")
        return cls(quaternions.normalized((*q[1:], q[0]) if scalar_first else q))

    @classmethod
    def from_rotvec(cls, rotvec: Any, degrees: bool = False) -> "Rotation":
        """Make from rotation vectors, shape (..., 3): the axis times the angle."""
        rotvec = _shaped(rotvec, "rotvec", 3)
        return cls(quaternions.exp(np.radians(rotvec) if degrees else rotvec))

    @classmethod
    def from_matrix(cls, matrix: Any) -> "Rotation":
        """Make from rotation matrices, shape (..., 3, 3). Of any other matrix, take the nearest rotation."""
        matrix = _shaped(matrix, "matrix", 3, 3)
        if not is_traced(matrix) and np.isfinite(matrix).all():
            if (np.linalg.det(matrix) <= 0).any():
                raise ValueError("matrix has no positive determinant, so it is no rotation. Give a right-handed frame.")
            if np.abs(matrix @ matrix.mT - np.eye(3)).max(initial=0) > 1e-5:
                left, _, right = np.linalg.svd(matrix)
                matrix = left @ right
        return cls(quaternions.from_matrix(matrix))

    @classmethod
    def from_euler(cls, seq: str, angles: Any, degrees: bool = False) -> "Rotation":
        """Make from turns about up to three axes: fixed ones such as ``"xyz"``, or moving ones such as ``"ZYX"``."""
        axes, angles = _axes(seq, 1), as_array(angles)
        angles = _shaped(
            angles[..., None] if len(seq) == 1 and angles.shape[-1:] != (1,) else angles, "angles", len(seq)
        )
        turns = []
        for axis, half in zip(axes, parts((np.radians(angles) if degrees else angles) / 2), strict=True):
            x, y, z = (np.sin(half) * float(k == axis) for k in range(3))
            turns.append(cls((x, y, z, np.cos(half))))
        return functools.reduce(operator.mul, turns if seq.isupper() else turns[::-1])

    @classmethod
    def from_mrp(cls, mrp: Any) -> "Rotation":
        """Make from modified Rodrigues parameters, shape (..., 3): the axis times tan(angle / 4)."""
        x, y, z = parts(_shaped(mrp, "mrp", 3))
        return cls(quaternions.normalized((2 * x, 2 * y, 2 * z, 1 - (x * x + y * y + z * z))))

    @classmethod
    def concatenate(cls, rotations: "Rotation | Sequence[Rotation]") -> "Rotation":
        """Join rotations, or arrays of them, along the first axis."""
        if isinstance(rotations, Rotation):
            return rotations
        quats = [each.as_quat() for each in rotations]
        return cls.from_quat(np.concatenate([quat[None] if quat.ndim == 1 else quat for quat in quats]))

    def as_quat(self, canonical: bool = False, *, scalar_first: bool = False) -> Array:
        """Return unit quaternions, shape (..., 4). Of q and -q, the `canonical` one has w > 0."""
        x, y, z, w = self._q
        if canonical:
            leading = np.where(w != 0, w, np.where(x != 0, x, np.where(y != 0, y, z)))
            x, y, z, w = (part * np.where(leading < 0, -1.0, 1.0) for part in self._q)
        return joined([w, x, y, z] if scalar_first else [x, y, z, w])

    def as_rotvec(self, degrees: bool = False) -> Array:
        """Return rotation vectors, shape (..., 3), of at most half a turn."""
        return np.degrees(quaternions.log(self._q)) if degrees else quaternions.log(self._q)

    def as_matrix(self) -> Array:
        """Return rotation matrices, shape (..., 3, 3)."""
        return joined(quaternions.matrix(self._q), axes=2)

    def as_euler(self, seq: str, degrees: bool = False) -> Array:
        """Return the angles about three axes, shape (..., 3). In gimbal lock the third is zero."""
        angles = joined(quaternions.euler_angles(self._q, _axes(seq, 3), intrinsic=seq.isupper()))
        return np.degrees(angles) if degrees else angles

    def as_mrp(self) -> Array:
        """Return modified Rodrigues parameters, shape (..., 3), of length at most 1."""
        *vector, w = parts(self.as_quat(canonical=True))
        return joined([part / (1 + w) for part in vector])

    def apply(self, vectors: Any, inverse: bool = False) -> Array:
        """Rotate vectors, shape (..., 3). An attitude takes them from the body's frame to the world's."""
        x, y, z = parts(_shaped(vectors, "vectors", 3))
        rows = quaternions.matrix(self._q)
        return joined([a * x + b * y + c * z for a, b, c in (zip(*rows, strict=True) if inverse else rows)])

    def inv(self) -> "Rotation":
        """Return the rotation that undoes this one."""
        x, y, z, w = self._q
        return Rotation((-x, -y, -z, w))

    def magnitude(self) -> Any:
        """Return the angle, from 0 to pi."""
        return np.linalg.norm(self.as_rotvec(), axis=-1)

    def approx_equal(self, other: "Rotation", atol: float | None = None, degrees: bool = False) -> Any:
        """Tell whether another rotation lies within an angle `atol` of this one, by default 1e-8 radians."""
        return (self.inv() * other).magnitude() < (1e-8 if atol is None else np.radians(atol) if degrees else atol)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of rotations."""
        return np.shape(self._q[3])

    @property
    def single(self) -> bool:
        """Whether this is one rotation, and no array of them."""
        return not self.shape

    def __mul__(self, other: Any) -> "Rotation":
        if not hasattr(other, "as_quat"):
            raise TypeError("A Rotation multiplies only another rotation. To turn a vector, use .apply(vector)")
        other = other if isinstance(other, Rotation) else Rotation.from_quat(other.as_quat())
        return Rotation(quaternions.product(self._q, other._q))

    def __rmul__(self, other: Any) -> "Rotation":
        return Rotation.from_quat(other.as_quat()) * self if hasattr(other, "as_quat") else NotImplemented

    def __pow__(self, n: Any) -> "Rotation":
        if np.shape(n)[-1:] not in ((), (1,)):
            raise ValueError(f"The exponent has shape {np.shape(n)}. Give one number, or a column such as n[:, None].")
        return Rotation.from_rotvec(self.as_rotvec() * n)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if self.single:
            raise TypeError("A single rotation has no length.")
        return self.shape[0]

    def __getitem__(self, index: Any) -> "Rotation":
        if self.single:
            raise TypeError("A single rotation cannot be indexed. For its numbers, use .as_rotvec() or .as_quat()")
        x, y, z, w = self._q
        return Rotation((x[index], y[index], z[index], w[index]))

    def __repr__(self) -> str:
        return f"Rotation.from_quat({np.array2string(self.as_quat(), separator=', ', prefix=' ' * 19)})"


def _shaped(values: Any, name: str, *shape: int) -> Array:
    array = as_array(values)
    if array.shape[-len(shape) :] != shape:
        raise ValueError(f"{name} has shape {array.shape}. Give {shape}, with leading axes for several.")
    return array


def _axes(seq: str, shortest: int) -> list[int]:
    if not re.fullmatch(f"[xyz]{{{shortest},3}}|[XYZ]{{{shortest},3}}", seq) or re.search(r"(.)\1", seq):
        raise ValueError(
            f"seq is {seq!r}. Give {'three' if shortest == 3 else 'up to three'} axes, none twice in a row: "
            "from 'xyz' for fixed axes, or from 'XYZ' for axes that move with the body."
        )
    return ["xyz".index(axis) for axis in seq.lower()]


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
