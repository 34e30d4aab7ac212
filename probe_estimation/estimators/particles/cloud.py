"""Weighted samples, which lie along every array's last axis."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, across, as_array, item_of, iterate, replaced, when
from probe_estimation.core.linalg import RESOLUTION, cholesky
from probe_estimation.spaces.product import ProductSpace

RECENTRINGS = 2
SURVEYED = 64
FEW_FAMILIES, MIXED = 8, 0.05  # See `clumps`.
STRIDE = 8  # samples in each pass of a loop, which spends most of a pass waiting for the one before
# A weight below this is 0, and only its log is kept. Products are then never subnormal, which processors are slow at.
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


def reweighed(log_weights: Array, log_likelihoods: Array) -> tuple[Array, Array, Any]:
    """Apply Bayes' rule. Return the new weights, their logs, and the log of the weighted sum of the likelihoods."""
    logs, least = np.where(log_weights > -np.inf, log_weights + log_likelihoods, -np.inf), np.log(LIGHTEST)
    best = np.fmax.reduce(logs)
    products = across(lambda log: np.where(log - best > least, np.exp(np.fmax(log - best, least)), 0.0), logs)
    total = products.sum()
    return products * (1 / total), (logs - best) - np.log(total), best + np.log(total)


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


def clumps(space: ProductSpace, points: Array, weights: Array, ancestors: Array) -> tuple[Any, Array]:
    """Tell whether the weight has gone to few families, and if so in which states they have stayed apart.

    A family is the descendants of one ancestor. Resampling always leaves few in the end, which is harmless if noise has
    mixed them by then. If relatives still lie much nearer than strangers, the cloud is worth only those few samples.
    """
    particles, chosen = (points.T, ancestors), _quantiles(weights, (np.arange(SURVEYED) + 0.5) / SURVEYED)
    sample, families = across(lambda k: item_of(particles, k), chosen)
    related = np.where(families[:, None] == families, 1.0, 0.0)
    # A cloud smaller than the survey begins with fewer families.
    few = SURVEYED**2 / related.sum() < FEW_FAMILIES * min(len(weights) / SURVEYED, 1)

    def apart(_: tuple[Array]) -> tuple[Array]:
        first = sample[:, 0]
        steps = across(lambda point: space.minus(point, first), sample)
        within = np.square(steps - (steps @ related) / related.sum(axis=0)).sum(axis=1)
        total = np.square(steps - steps.sum(axis=1, keepdims=True) / SURVEYED).sum(axis=1)
        return (np.where(within < MIXED * total - np.square(RESOLUTION * first), 1.0, 0.0),)

    return few, when(few, apart, (np.zeros(len(space)),))[0]


def _quantiles(weights: Array, levels: Array) -> Array:
    """Return the samples at which the cumulative weight passes each level, by binary search."""
    totals, count = _accumulated(np.add, weights), len(weights)

    def search(level: Any) -> Any:
        index: Any = 0.0
        for power in reversed(range(count.bit_length())):
            further = np.minimum(index + 2**power, count - 1)
            index = np.where(item_of(totals, further - 1) < level, further, index)
        return index

    return across(search, levels * totals[-1])
