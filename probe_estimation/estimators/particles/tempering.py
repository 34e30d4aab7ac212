"""Taking in a sharp likelihood a share at a time, and keeping the particles distinct in between.

With the likelihood raised to a small power, many particles keep their weight. They are resampled and jittered, and then
take the next share, until the shares add up to one.
"""

from typing import Any

import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, iterate
from probe_estimation.estimators.particles.cloud import reweighed
from probe_estimation.spaces.product import ProductSpace

KEPT = 0.4  # A share leaves an effective sample size of at least this part of the particles.
STAGES = 100  # After so many shares, the rest is taken whole.
OCTAVES, BISECTIONS = 64.0, 9  # A share is sought down to 2^-64 of what is left, and found to within 9%.


def too_sharp(log_weights: Array, log_likelihoods: Array) -> Any:
    """Tell whether these likelihoods would leave too few particles with any weight."""
    weights = reweighed(log_weights, log_likelihoods)[0]
    return KEPT * len(weights) * (weights @ weights) > 1


def largest_share(log_weights: Array, log_likelihoods: Array) -> Any:
    """Return the greatest power of the likelihoods that is not too sharp, by bisecting its logarithm."""

    def bisect(interval: tuple[Any, Any]) -> tuple[tuple[Any, Any], bool]:
        low, half = interval[0], interval[1] / 2
        return (np.where(too_sharp(log_weights, np.exp2(low + half) * log_likelihoods), low, low + half), half), False

    return np.exp2(iterate(bisect, (-OCTAVES, OCTAVES), limit=BISECTIONS)[0])


def jittered(space: ProductSpace, point: Array, draws: Array, cloud: Belief, count: int) -> Array:
    """Move a particle at random, and so far towards the cloud's mean that the mean and the covariance stay.

    The kernel's width h, as a share of the cloud's, is Silverman's for so many samples of a Gaussian.
    """
    h = (4 / (count * (len(space) + 2))) ** (1 / (len(space) + 4))
    step = np.sqrt(1 - h * h) * space.minus(point, cloud.mean) + h * (cloud.factor @ draws)
    return space.confine(space.plus(cloud.mean, step))
