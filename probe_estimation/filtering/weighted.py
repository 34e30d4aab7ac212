"""Weighted Gaussians, which lie along every array's first axis. One without weight counts for nothing, even if NaN."""

from typing import Any

import numpy as np

from probe_estimation.core.control import Array, stacked
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import lower, triangularize
from probe_estimation.core.product import ProductSpace


def posterior(weights: Array, log_likelihoods: Array) -> tuple[Array, Any]:
    """Apply Bayes' rule. Return the new weights, and the log of the weighted sum of the likelihoods."""
    usable = np.where(weights > 0, log_likelihoods, -np.inf)
    best = usable.max()  # Likelihoods relative to the best cannot all underflow.
    products = weights * np.exp(usable - best)
    total = products.sum()
    return products * np.divide(1.0, total), best + np.log(total)


def matched(space: ProductSpace, weights: Array, means: Array, factors: Array) -> Belief:
    """Return the Gaussian with the mean and the covariance of a sum whose weights add to one.

    The moments are taken in the tangent space at the heaviest member, so that angles and rotations average properly.
    """
    count, n = means.shape
    alive, heaviest = np.logical_not(weights <= 0), np.where(weights == weights.max(), 1.0, 0.0)
    first = heaviest * (np.tri(count) @ heaviest == 1)
    anchor = np.where(first[:, None] > 0, means, 0.0).sum(axis=0)
    if space.curved:
        offsets, factors = stacked(lambda member: space.to_tangent(anchor, member), Belief(means, lower(factors)))
    else:
        offsets = space.minus(means, anchor)
    offsets, factors = np.where(alive[:, None], offsets, 0.0), np.where(alive[:, None, None], factors, 0.0)
    center, roots = weights @ offsets, np.sqrt(weights)
    within = np.moveaxis(roots[:, None, None] * lower(factors), 0, 1).reshape(n, count * n)
    return space.from_tangent(anchor, center, triangularize((offsets - center).T * roots, within))
