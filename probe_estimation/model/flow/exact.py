"""The exact solution of dx = (A x + b) dt + noise over a step of any length.

A series gives it for a short step, which is then doubled. Van Loan's block exponential holds exp(-A h) as well, and
so overflows for a fast decay over a long step. Nothing here grows unless the solution does.
"""

from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import Array, iterate
from probe_estimation.core.linalg import identity

SHORT = 0.25  # The series is summed where the norm of A h is below this. Fourteen terms are then exact to rounding.
MOST_DOUBLINGS = 64


class Motion(NamedTuple):
    """A small error e becomes ``matrix @ e``, and gains noise of the covariance `noise`."""

    matrix: Array
    noise: Array

    def then(self, later: "Motion") -> "Motion":
        """Return the motion over both stretches of time."""
        return Motion(later.matrix @ self.matrix, later.matrix @ self.noise @ later.matrix.T + later.noise)


class Solution(NamedTuple):
    """While b runs straight from b0 to b1, x becomes ``motion.matrix @ x + step @ b0 + ramp @ (b1 - b0)``."""

    motion: Motion
    step: Array
    ramp: Array


def solve(matrix: Array, density: Array, length: Any, terms: int = 14) -> Solution:
    """Solve over a step of this length, given A and the noise's density. Past 1e18 time constants, this is NaN."""
    eye, scaled = identity(len(matrix)), np.abs(matrix) * (length / SHORT)
    # The fourth root of the norm of the fourth power depends far less on the states' units than the norm itself.
    fourth = scaled @ (scaled @ (scaled @ scaled.sum(axis=1)))
    doublings = np.ceil(np.log2(np.maximum(fourth.max(), 1.0)) / 4)
    h = np.where(doublings <= MOST_DOUBLINGS, length * 0.5**doublings, np.nan)[()]
    short = matrix * h

    def horner(now: tuple[Any, Array, Array]) -> tuple[tuple[Any, Array, Array], bool]:
        k, series, noise = now
        half = short @ noise * (1 / k)
        return (k - 1, eye + short @ series * (1 / (k + 1)), density + half + half.T), False

    _, series, noise = iterate(horner, (float(terms), eye, density), limit=terms - 1)
    step = eye + short @ series / 2

    def doubled(now: _Doubling) -> tuple[_Doubling, Any]:
        whole, ones, rest = now.matrix, now.ones, now.rest
        rest = rest @ rest + (ones[:, None] + ones) * rest
        decayed = np.where(np.diagonal(rest) < -0.5, ones, 0.0)
        step, ramp = now.step + whole @ now.step, now.ramp + whole @ now.ramp + now.step
        noise = now.noise + whole @ now.noise @ whole.T
        return _Doubling(now.left - 1, ones - decayed, rest + eye * decayed, noise, step, ramp / 2), now.left <= 1

    start = _Doubling(doublings, np.ones(len(eye)), short @ step, noise * h, step * h, series * (h / 2))
    end = iterate(doubled, start, limit=MOST_DOUBLINGS, start=np.logical_and(doublings > 0, h > 0))
    return Solution(Motion(end.matrix, end.noise), end.step, end.ramp)


class _Doubling(NamedTuple):
    """The exponential is kept as diag(ones) + rest, where a one turns to zero once its state has decayed.

    Adding the identity at once would round a slow mode away, and adding it at the end would do so to a fast one.
    """

    left: Any
    ones: Array
    rest: Array
    noise: Array
    step: Array
    ramp: Array

    @property
    def matrix(self) -> Array:
        return identity(len(self.ones)) * self.ones + self.rest
