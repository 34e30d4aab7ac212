"""Spherical-radial cubature of degrees three and five."""

import itertools
from typing import ClassVar

import attrs
import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.rules.sigma_points import SigmaPointRule, refuse_too_many


@attrs.frozen
class Cubature(SigmaPointRule):
    """The CKF's rule, ``ckf``: 2n equally weighted points, sqrt(n) standard deviations out."""

    degree: ClassVar[int] = 3

    def nodes(self, n: int) -> tuple[Array, Array]:
        """Return the points, shape (2n, n), and their weights."""
        return np.sqrt(n) * np.vstack([np.eye(n), -np.eye(n)]), np.full(2 * n, 0.5 / n)


@attrs.frozen
class FifthDegreeCubature(SigmaPointRule):
    """The fifth-degree rule, ``ckf5``, with 2n^2 + 1 points.

    Above four states its axis weights are negative, so a variance may need repair.
    """

    degree: ClassVar[int] = 5
    lower_order: ClassVar[str] = "ckf"

    def nodes(self, n: int) -> tuple[Array, Array]:
        """Return the points, shape (2n^2 + 1, n), and their weights."""
        refuse_too_many(self, 2 * n * n + 1, n)
        axes = np.vstack([np.eye(n), -np.eye(n)])
        diagonals = [(a + b) / np.sqrt(2) for a, b in itertools.combinations(axes, 2) if a @ b == 0]
        points = np.sqrt(n + 2) * np.vstack([np.zeros(n), axes, *diagonals])
        weights = [2 * (n + 2)] + [(4 - n) / 2] * len(axes) + [1] * len(diagonals)
        return points, np.array(weights) / (n + 2) ** 2
