"""Weighted samples, which lie along every array's last axis."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, across, as_array, item_of, iterate, replaced
from probe_estimation.core.linalg import cholesky
from probe_estimation.spaces.product import ProductSpace

RECENTRINGS = 2
SURVEYED = 64
STRIDE = 8  # samples in each pass of a loop, which spends most of a pass waiting for the one before
# A weight below this is dropped. The product of two is then never subnormal, which processors are slow to work with.
LIGHTEST = 1e-150


def moments(space: ProductSpace, points: Array, weights: Array, added: Array | float = 0.0) -> Belief:
    """Return the weighted mean, and a factor of the covariance plus `added`. The weights sum to one."""
    steps_from = lambda mean: across(lambda point: space.minus(point, mean), points)
    mean = points @ weights
    if (angles := space.angles) is not None:
        # The circular mean of each angle is a start from which no sample is more than half a turn away.
        mean = np.where(angles, np.arctan2(np.sin(points) @ weights, np.cos(points) @ weights), mean)
    if space.curved:
        mean = np.where(space.flat, mean, item_of(points.T, np.argmax(weights)))
    for _ in range(RECENTRINGS if space.curved or angles is not None else 0):
        mean = space.plus(mean, steps_from(mean) @ weights)
    deviations = steps_from(mean)
    return Belief(mean, cholesky((deviations * weights) @ deviations.T + added)[0])


def posterior(weights: Array, log_likelihoods: Array) -> tuple[Array, Any]:
    """Apply Bayes' rule. Return the new weights, and the log of the weighted sum of the likelihoods."""
    usable, least = np.where(weights > LIGHTEST, log_likelihoods, -np.inf), np.log(LIGHTEST)
    best = np.fmax.reduce(usable)

    def product(sample: tuple[Any, Any]) -> Any:
        weight, relative = sample[0], sample[1] - best
        return np.where(relative > least, weight * np.exp(np.fmax(relative, least)), 0.0)

    products = across(product, (weights, usable))
    total = products.sum()
    return products * (1 / total), best + np.log(total)


def systematic(weights: Array, offset: Any) -> Array:
    """Return the samples whose stretches of the cumulative weight hold the points (k + offset) / count."""
    count = len(weights)
    # The point at which each sample's successor takes over. Of several that take over at one point, the last holds it.
    changes = _in_strides(np.floor(np.fmin(count * _accumulated(np.add, weights) + (1 - offset), count))[:-1], count)

    def mark(now: _Walk) -> tuple[_Walk, bool]:
        marks = now.written
        for k, point in enumerate(item_of(changes, now.position), start=1):
            marks = replaced(marks, point, STRIDE * now.position + k)
        return _Walk(now.position + 1, marks), False

    marks = iterate(mark, _Walk(0.0, np.zeros(count + 1)), limit=len(changes)).written
    return _accumulated(lambda a, b: np.where(a > b, a, b), marks[:-1])


class _Walk(NamedTuple):
    """How many strides a loop has taken, what it has written, and what it carries along."""

    position: Any
    written: Array
    carried: Any = None


def _accumulated(operation: Callable[[Any, Any], Any], values: Array) -> Array:
    """Return the running sums, or the like, of values that are not negative."""

    def advance(now: _Walk) -> tuple[_Walk, bool]:
        within = as_array(list(itertools.accumulate(item_of(now.written, now.position), operation)))
        totals = operation(now.carried, within)
        return _Walk(now.position + 1, replaced(now.written, now.position, totals), totals[-1]), False

    strides = _in_strides(values, 0.0)
    return iterate(advance, _Walk(0.0, strides, 0.0), limit=len(strides)).written.ravel()[: len(values)]


def _in_strides(values: Array, filler: float) -> Array:
    return np.concatenate([values, np.full(-len(values) % STRIDE, float(filler))]).reshape(-1, STRIDE)


def variety(points: Array) -> Array:
    """Count the distinct values of each row, among at most `SURVEYED` evenly spaced samples."""
    chosen = points[:, :: -(-points.shape[1] // SURVEYED)]
    copies = np.where(chosen[:, :, None] == chosen[:, None, :], 1.0, 0.0).sum(axis=1)
    return (1 / copies).sum(axis=1)
