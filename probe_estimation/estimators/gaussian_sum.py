"""Weighing and summarising several Gaussians, which lie along every array's first axis."""

from typing import Any

import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, each, item_of
from probe_estimation.core.linalg import lower, reciprocal, tiny, triangularize
from probe_estimation.spaces.product import ProductSpace


def logarithm(weights: Any) -> Any:
    """Return the logs of weights, in a form whose derivative is finite where a weight is 0."""
    return np.where(weights == 0, -np.inf, np.log(np.where(weights == 0, 1.0, weights)))


def exponential(logs: Array) -> Array:
    """Undo `logarithm`. What would have less than full precision, and be slow to work with, is 0."""
    lost = logs < np.log(tiny())
    return np.where(lost, 0.0, np.exp(np.where(lost, 0.0, logs)))


def posterior(weights: Array, log_likelihoods: Array) -> tuple[Array, Any]:
    """Apply Bayes' rule. Return the new weights, and the log of the weighted sum of the likelihoods.

    A likelihood that is not finite counts as zero. If every product is zero, so is every new weight.
    """
    usable = np.logical_and(weights > 0, np.isfinite(log_likelihoods))
    # Likelihoods relative to the best cannot all underflow.
    best = np.where(usable, log_likelihoods, -np.inf).max()
    products = weights * exponential(np.where(usable, log_likelihoods - best, -np.inf))
    total = products.sum()
    return products * reciprocal(total), best + logarithm(total)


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
