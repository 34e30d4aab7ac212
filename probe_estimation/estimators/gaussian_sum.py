"""Weighing and summarising several Gaussians, which lie along every array's first axis."""

from typing import Any

import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, each, item_of
from probe_estimation.core.linalg import lower, triangularize
from probe_estimation.spaces.product import ProductSpace


def posterior(weights: Array, log_likelihoods: Array) -> tuple[Array, Any]:
    """Apply Bayes' rule. Return the new weights, and the log of the weighted sum of the likelihoods.

    A likelihood that is not finite counts as zero.
    """
    usable = np.where(np.logical_and(weights > 0, np.isfinite(log_likelihoods)), log_likelihoods, -np.inf)
    # Likelihoods relative to the best cannot all underflow.
    best = usable.max()
    products = np.where(usable > -np.inf, weights * each(np.exp, usable - best, usable > -np.inf), 0.0)
    total = products.sum()
    return products * np.divide(1.0, total), best + np.log(total)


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
    center, roots = weights @ offsets, np.sqrt(weights)
    within = (roots[:, None, None] * factors).transpose(1, 0, 2).reshape(len(anchor), -1)
    return space.from_tangent(anchor, center, triangularize((offsets - center).T * roots, within))
