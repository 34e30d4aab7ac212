"""The algebra of unit quaternions, each a tuple (x, y, z, w) of numbers, arrays or traced values.

Nothing here branches on a value, and nothing divides by an angle that may be zero, so all of it can be
traced and differentiated everywhere.
"""

import math
from typing import Any

import numpy as np

from probe_estimation.core.control import Array, as_array
from probe_estimation.spaces.angles import wrap

Quaternion = tuple[Any, Any, Any, Any]

# Below these squared arguments, six terms of a power series are exact to rounding, and replace the closed forms.
SMALL_ANGLE, SMALL_TANGENT, TERMS = 1 / 64, 1 / 512, 6
# Within this many radians of gimbal lock, the outer two Euler angles cannot be told apart.
LOCKED = 1e-7


def parts(vectors: Array) -> tuple[Any, ...]:
    """Take vectors apart along the last axis."""
    return tuple(vectors[k] if vectors.ndim == 1 else vectors[..., k] for k in range(vectors.shape[-1]))


def joined(components: Any, axes: int = 1) -> Array:
    """Undo `parts`, for a list of components or, with two `axes`, for a list of rows."""
    array = as_array(components)
    return array if array.ndim == axes else np.moveaxis(array, range(axes), range(-axes, 0))


def series(square: Any, coefficient: Any) -> Any:
    """Sum coefficient(k) (-square)^k over the first few k."""
    total = coefficient(TERMS - 1)
    for k in reversed(range(TERMS - 1)):
        total = coefficient(k) - square * total
    return total


def normalized(q: Any) -> Quaternion:
    """Scale to unit length."""
    x, y, z, w = q
    scale = 1 / np.sqrt(x * x + y * y + z * z + w * w)
    return x * scale, y * scale, z * scale, w * scale


def product(p: Quaternion, q: Quaternion) -> Quaternion:
    """Multiply by Hamilton's rule: the rotation q, and then p."""
    (a, b, c, s), (x, y, z, w) = p, q
    return (
        s * x + a * w + (b * z - c * y),
        s * y + b * w + (c * x - a * z),
        s * z + c * w + (a * y - b * x),
        s * w - (a * x + b * y + c * z),
    )


def exp(rotvec: Array) -> Quaternion:
    """Return (v sin(a / 2) / a, cos(a / 2)) for a rotation vector v of length a."""
    x, y, z = parts(rotvec)
    square = (x * x + y * y + z * z) / 4
    small = square < SMALL_ANGLE
    half = np.sqrt(np.where(small, 1.0, square))
    scale = np.where(small, series(square, lambda k: 0.5 / math.factorial(2 * k + 1)), np.sin(half) / (2 * half))
    w = np.where(small, series(square, lambda k: 1 / math.factorial(2 * k)), np.cos(half))
    return x * scale, y * scale, z * scale, w[()]


def log(q: Quaternion) -> Array:
    """Return the rotation vector, of length at most pi. It is the same for q and -q."""
    x, y, z, w = q
    square = x * x + y * y + z * z
    small = square < SMALL_TANGENT
    inverse, sine = 1 / np.where(small, w, 1.0), np.sqrt(np.where(small, 1.0, square))
    sign = np.where(w < 0, -1.0, 1.0)
    near_zero = inverse * series(square * inverse * inverse, lambda k: 2 / (2 * k + 1))
    scale = np.where(small, near_zero, 2 * sign * np.arctan2(sine, sign * w) / sine)
    return joined([x * scale, y * scale, z * scale])


def matrix(q: Quaternion) -> list[list[Any]]:
    """Return the rows of the rotation matrix."""
    x, y, z, w = q
    return [
        [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)],
        [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)],
        [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)],
    ]


def from_matrix(m: Array) -> Quaternion:
    """Return the quaternion of the rotation that is nearest to a nearly orthogonal matrix.

    For an exact rotation the table below is 4 q q'. Its row with the largest diagonal entry gives q without
    cancellation (Shepperd's method), and two steps of power iteration take out what is not orthogonal.
    """
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = (parts(m[..., row, :]) for row in range(3))
    table = [
        [1 + xx - yy - zz, xy + yx, xz + zx, zy - yz],
        [xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx],
        [xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy],
        [zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz],
    ]
    q, largest = table[0], table[0][0]
    for k, row in enumerate(table[1:], start=1):
        better = row[k] > largest
        q = [np.where(better, new, old) for new, old in zip(row, q, strict=True)]
        largest = np.where(better, row[k], largest)
    for _ in range(2):
        q = [sum(entry * part for entry, part in zip(row, q, strict=True)) for row in table]
    return normalized(q)


def euler_angles(q: Quaternion, axes: list[int], *, intrinsic: bool) -> list[Any]:
    """Return the angles of three turns that make up a rotation. Axes count from 0; `intrinsic` ones move along.

    For fixed axes with the first repeated last, q has the pairs cos(b/2) (cos s, sin s) and sin(b/2) (cos d, sin d),
    where b is the middle angle, and s and d are the half sum and the half difference of the outer two. Three
    different axes come to the same after a quarter turn about the middle one. In gimbal lock one pair
    vanishes, so that only s or d is known.
    """
    (i, j, last), w = axes[::-1] if intrinsic else axes, q[3]
    k = 3 - i - j
    handed = 1 if (j - i) % 3 == 1 else -1
    a, b, c, d = w, q[i], q[j], handed * q[k]
    if last != i:
        a, b, c, d = a - c, b + d, a + c, d - b
    half_sum, half_difference = np.arctan2(b, a), np.arctan2(d, c)
    middle = 2 * np.arctan2(np.sqrt(c * c + d * d), np.sqrt(a * a + b * b))
    follow = 1 if intrinsic else -1  # so that, in gimbal lock, the angle that is named last is zero
    half_difference = np.where(middle < LOCKED, follow * half_sum, half_difference)
    half_sum = np.where(middle > np.pi - LOCKED, follow * half_difference, half_sum)
    first, third = half_sum - half_difference, half_sum + half_difference
    if last != i:
        middle, third = middle - np.pi / 2, handed * third
    angles = [wrap(first, np.array(True)), middle, wrap(third, np.array(True))]
    return angles[::-1] if intrinsic else angles
