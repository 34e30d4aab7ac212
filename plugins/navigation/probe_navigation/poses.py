"""The elements of SE(2) and SE2(3), with the operations of their groups."""

from typing import Any

import attrs
import numpy as np

import probe_estimation as pe


def _left_jacobian(rotvec: np.ndarray) -> np.ndarray:
    """Return the matrix that turns a steady velocity in the body's frame into the chord of the arc travelled."""
    return pe.spaces.right_jacobian(-rotvec)


def _chord_in_plane(angle: Any) -> np.ndarray:
    return _left_jacobian(angle * np.array([0.0, 0.0, 1.0]))[:2, :2]


def _cross_matrix(v: np.ndarray) -> np.ndarray:
    return np.array([[0.0, -v[2], v[1]], [v[2], 0.0, -v[0]], [-v[1], v[0], 0.0]])


def _turn(angle: Any) -> np.ndarray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def wrapped(angle: Any) -> Any:
    """Bring an angle in radians within half a turn of zero."""
    return np.arctan2(np.sin(angle), np.cos(angle))


@attrs.frozen(eq=False)
class PlanarPose:
    """A place and a direction in the plane: an element of SE(2). ``a * b`` is the pose b, given in the frame of a.

    Parameters
    ----------
    position : ndarray, shape (2,)
    heading : float
        In radians, anticlockwise from the x axis.
    """

    position: np.ndarray
    heading: Any

    @classmethod
    def exp(cls, step: Any) -> "PlanarPose":
        """Return the end of the arc that steadily covers `step`: (forwards, leftwards, turn)."""
        return cls(_chord_in_plane(step[2]) @ np.array([step[0], step[1]]), step[2])

    def log(self) -> np.ndarray:
        """Return the step whose `exp` is this pose, with a turn of at most pi."""
        turn = wrapped(self.heading)
        chord = _chord_in_plane(turn)  # It turns and scales, so its inverse is its transpose over the scale squared.
        return np.array([*(self.position @ chord / (chord[0] @ chord[0])), turn])

    def apply(self, point: Any) -> np.ndarray:
        """Take a point, shape (2,), from the body's frame to the world's."""
        return self.position + _turn(self.heading) @ point

    def inv(self) -> "PlanarPose":
        """Return the world's pose as the body sees it."""
        return PlanarPose(-self.position @ _turn(self.heading), -self.heading)

    def adjoint(self) -> np.ndarray:
        """Return the matrix A, shape (3, 3), for which ``self * exp(e) == exp(A @ e) * self``."""
        (x, y), turn = self.position, _turn(self.heading)
        return np.array([[*turn[0], y], [*turn[1], -x], [0.0, 0.0, 1.0]])

    def __mul__(self, other: "PlanarPose") -> "PlanarPose":
        return PlanarPose(self.apply(other.position), self.heading + other.heading)


@attrs.frozen(eq=False)
class ExtendedPose:
    """A position, a velocity and an attitude: an element of SE2(3).

    ``a * b`` is the product of the matrices [[R, p, v], [0, 1, 0], [0, 0, 1]].

    Parameters
    ----------
    position, velocity : ndarray, shape (3,)
        In the world's frame.
    attitude : Rotation
        From the body's frame to the world's.
    """

    position: np.ndarray
    velocity: np.ndarray
    attitude: pe.Rotation

    @classmethod
    def exp(cls, step: Any) -> "ExtendedPose":
        """Return the group's exponential of `step`, shape (9,), in the order position, velocity, attitude."""
        step = np.array([*step])
        chord = _left_jacobian(step[6:])
        return cls(chord @ step[:3], chord @ step[3:6], pe.Rotation.from_rotvec(step[6:]))

    def log(self) -> np.ndarray:
        """Return the step whose `exp` is this pose, with a turn of at most pi."""
        turn = self.attitude.as_rotvec()
        position, velocity = np.linalg.solve(_left_jacobian(turn), np.stack([self.position, self.velocity], axis=1)).T
        return np.concatenate([position, velocity, turn])

    def apply(self, point: Any) -> np.ndarray:
        """Take a point, shape (3,), from the body's frame to the world's."""
        return self.position + self.attitude.apply(point)

    def inv(self) -> "ExtendedPose":
        """Return the inverse in the group."""
        back = self.attitude.inv()
        return ExtendedPose(-back.apply(self.position), -back.apply(self.velocity), back)

    def adjoint(self) -> np.ndarray:
        """Return the matrix A, shape (9, 9), for which ``self * exp(e) == exp(A @ e) * self``."""
        turn, zero = self.attitude.as_matrix(), np.zeros((3, 3))
        rows = [
            [turn, zero, _cross_matrix(self.position) @ turn],
            [zero, turn, _cross_matrix(self.velocity) @ turn],
            [zero, zero, turn],
        ]
        return np.concatenate([np.concatenate(row, axis=1) for row in rows])

    def __mul__(self, other: "ExtendedPose") -> "ExtendedPose":
        velocity = self.velocity + self.attitude.apply(other.velocity)
        return ExtendedPose(self.apply(other.position), velocity, self.attitude * other.attitude)
