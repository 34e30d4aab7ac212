"""Weighted samples. They lie along every array's last axis, where an engine expects its runs."""

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import cholesky
from probe_estimation.core.product import ProductSpace

RECENTRINGS = 2
SURVEYED = 64


def moments(space: ProductSpace, points: Array, weights: Array, added: Array | float = 0.0) -> Belief:
    """Return the weighted mean, and a factor of the covariance plus `added`. The weights sum to one."""
    if space.curved or space.angles is not None:
        # The circular mean of each angle is a start from which no sample is more than half a turn away.
        mean = points[:, np.argmax(weights)].copy()
        if (angles := space.angles) is not None:
            mean[angles] = np.arctan2(np.sin(points[angles]) @ weights, np.cos(points[angles]) @ weights)
        for _ in range(RECENTRINGS):
            mean = space.plus(mean, weights @ space.minus(points.T, mean))
        deviations = space.minus(points.T, mean).T
    else:
        mean = points @ weights
        deviations = points - mean[:, None]
    return Belief(mean, cholesky((deviations * weights) @ deviations.T + added)[0])


def mirrored_normals(generator: np.random.Generator, size: int, count: int) -> Array:
    """Return standard normal draws, shape (size, count), in pairs of opposite sign.

    Resampling leaves the copies of a particle side by side, so the pairs spread them evenly, for half the draws.
    """
    half = generator.standard_normal((size, (count + 1) // 2))
    draws = np.empty((size, count))
    draws[:, ::2] = half
    np.negative(half[:, : count // 2], out=draws[:, 1::2])
    return draws


def systematic(weights: Array, offset: float) -> Array:
    """Return the samples whose stretches of the cumulative weight hold the points (k + offset) / count."""
    count, cumulative = len(weights), np.cumsum(weights)
    # Sample i is passed at the k of its cumulative weight. Counting the samples passed so far needs no search.
    passed = (cumulative * (count / cumulative[-1]) + (1 - offset)).astype(np.intp)
    return np.cumsum(np.bincount(passed, minlength=count)[:count])


def variety(points: Array) -> Array:
    """Count the distinct values of each row, among at most `SURVEYED` evenly spaced samples."""
    chosen = np.sort(points[:, :: -(-points.shape[1] // SURVEYED)], axis=1)
    return 1.0 + np.count_nonzero(chosen[:, 1:] != chosen[:, :-1], axis=1)
