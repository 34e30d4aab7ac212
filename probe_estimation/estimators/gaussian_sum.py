"""Weighing and summarising several Gaussians, which lie along every array's first axis."""

from typing import Any

import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, as_array, each, item_of
from probe_estimation.core.linalg import lower, tiny, triangularize
from probe_estimation.spaces.product import ProductSpace


def logarithm(weights: Array) -> Array:
    """Return the logs of weights. That of 0 is minus infinity, costs no work, and has no derivative."""
    return np.where(weights == 0, -np.inf, each(np.log, weights, weights > 0))


def posterior(log_weights: Array, log_likelihoods: Array) -> tuple[Array, Any]:
    """Apply Bayes' rule. Return the logs of the new weights, and that of the weighted sum of the likelihoods.

    A likelihood that is not finite counts as zero. If every product is zero, the new logs are NaN.
    """
    products = np.where(np.isfinite(log_likelihoods), log_weights + log_likelihoods, -np.inf)
    # Products relative to the best cannot all underflow.
    best = products.max()
    relative = np.where(products == -np.inf, -np.inf, products - best)
    total = logarithm(as_array([exponential(relative).sum()]))[0]
    return relative - total, best + total


def exponential(logs: Array) -> Array:
    """Undo `logarithm`. What would have less than full precision is 0, and costs no work."""
    held = np.logical_not(logs < np.log(tiny()))
    return np.where(held, each(np.exp, logs, held), 0.0)


def matched(space: ProductSpace, weights: Array, means: Array, factors: Array) -> Belief:
    """Return the Gaussian with the mean and the covariance of a weighted sum of Gaussians.

    The weights sum to one, and members without weight are ignored, whatever they hold. The moments are
    taken in the tangent space at the heaviest member, so that angles and rotations average properly.
    """
    absent, anchor = weights == 0, item_of(means, np.argmax(weights))
    if space.curved:
        to_tangent = lambda member: space.to_tangent(anchor, member)
        offsets, factors = each(to_tangent, Belief(means, factors), np.logical_not(absent))
    else:
        offsets = space.minus(means, anchor)
    offsets, factors = np.where(absent[:, None], 0.0, offsets), lower(np.where(absent[:, None, None], 0.0, factors))
    center, roots = weights @ offsets, np.where(absent, 0.0, np.sqrt(np.where(absent, 1.0, weights)))
    within = (roots[:, None, None] * factors).transpose(1, 0, 2).reshape(len(anchor), -1)
    return space.from_tangent(anchor, center, triangularize((offsets - center).T * roots, within))
