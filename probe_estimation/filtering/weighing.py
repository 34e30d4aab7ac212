"""Weighing and summarising the components of a Gaussian sum. They lie along every array's first axis."""

from typing import Any

import numpy as np

from probe_estimation.core.control import Array, State, each
from probe_estimation.core.equation import Space
from probe_estimation.core.linalg import lower, solve_lower, triangularize
from probe_estimation.filtering.kalman import fit

# How many standard deviations of linearisation error blur the likelihoods. See `reweighted`.
DOUBT = 3.0


def reweighted(weights: Array, innovations: Array, spreads: Array, errors: Array) -> Array:
    """Multiply the weights by the likelihood of each center pair, blurred by one shared covariance.

    A component's linearisation error repeats from step to step, yet its S counts it as fresh noise.
    With a precise sensor, weight would drain to wherever the measurement bends least, whatever the
    data said. Adding a multiple of the average error to every S levels that. It vanishes once the
    components are narrow.

    `spreads` and `errors` hold a factor of each component's S and of its linearisation error.
    """
    errors = np.where(np.isfinite(errors), errors, 0.0)
    doubt = DOUBT * triangularize(*(np.sqrt(weights)[:, None, None] * errors))

    def judge(item: State) -> State:
        return item | {"fit": fit(item["innovation"], triangularize(lower(item["spread"]), doubt))[1]}

    items = {"innovation": innovations, "spread": spreads, "fit": np.zeros(len(weights))}
    return _relative_products(weights, each(judge, items, weights > 0)["fit"])[0]


def log_likelihood(weights: Array, log_likelihoods: Array) -> Any:
    """Return the log of the weighted sum of likelihoods."""
    products, best = _relative_products(weights, log_likelihoods)
    return best + np.log(products.sum())


def _relative_products(weights: Array, log_likelihoods: Array) -> tuple[Array, Any]:
    """Multiply by likelihoods relative to the best, which cannot all underflow. Also return the best's log."""
    usable = np.where(np.logical_and(weights > 0, np.isfinite(log_likelihoods)), log_likelihoods, -np.inf)
    best = usable.max()
    return weights * np.exp(usable - best), best


def matched(space: Space, weights: Array, means: Array, factors: Array, prune_below: float) -> State:
    """Drop the light and the non-finite components, normalise the weights, and match the sum's moments.

    ``separation`` is tr(P^-1 B), with B the covariance of the components' means: 0 if they coincide.
    """
    weights = np.where(np.isfinite(means.sum(axis=1) + factors.sum(axis=(1, 2))), weights, 0.0)
    alive = weights > prune_below * weights.sum()
    weights = np.where(alive, weights, 0.0)
    weights = weights * np.divide(1.0, weights.sum())
    # Offsets from the heaviest component, so that angles average properly.
    anchor, heaviest = means[0], weights.max()
    for weight, mean in zip(weights[1:], means[1:], strict=True):
        anchor = np.where(weight == heaviest, mean, anchor)
    offsets = np.where(alive[:, None], space.difference(means, anchor), 0.0)
    center, roots = weights @ offsets, np.sqrt(weights)
    factors = lower(np.where(alive[:, None, None], factors, 0.0))
    between = triangularize((offsets - center).T * roots)
    factor = triangularize(between, *(roots[:, None, None] * factors))
    return {
        "mean": space.confine(anchor + center),
        "factor": factor,
        "weights": weights,
        "means": means,
        "factors": factors,
        "separation": np.square(solve_lower(factor, between)).sum(),
    }
