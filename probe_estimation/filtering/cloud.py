"""Weighted samples. They lie along every array's last axis, where an engine expects its runs."""

import functools
import threading
from typing import Any

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import cholesky
from probe_estimation.core.product import ProductSpace

RECENTRINGS = 2
SURVEYED = 64
# The distance between streams: the golden ratio's share of the generator's period, as in NumPy's own `jumped`.
JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835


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
    covariance = (deviations * weights) @ deviations.T + added
    try:
        return Belief(mean, np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        return Belief(mean, cholesky(covariance)[0])


@functools.lru_cache(maxsize=256)
def _seeded(seed: int, thread: int) -> tuple[np.random.Generator, Any]:
    bits = np.random.PCG64(seed)
    return np.random.Generator(bits), bits.state


def stream(seed: int, number: int) -> np.random.Generator:
    """Return the calling thread's generator, wound to the start of one of a seed's streams."""
    generator, start = _seeded(seed, threading.get_ident())
    bits: Any = generator.bit_generator
    bits.state = start
    bits.advance(number * JUMP % 2**128)
    return generator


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
    cumulative *= count / cumulative[-1]
    cumulative += 1 - offset
    return np.bincount(cumulative.astype(np.intp), minlength=count)[:count].cumsum()


def variety(points: Array) -> Array:
    """Count the distinct values of each row, among at most `SURVEYED` evenly spaced samples."""
    chosen = np.sort(points[:, :: -(-points.shape[1] // SURVEYED)], axis=1)
    return 1.0 + (chosen[:, 1:] != chosen[:, :-1]).sum(axis=1)
