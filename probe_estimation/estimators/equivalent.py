"""The Gaussian reading that stands for one whose noise is not Gaussian, so that any rule and stages can act on it.

The predicted outputs are Gaussian. They are conditioned on the Gaussian readings first, and then on each of the others
in turn, keeping the mean and the covariance each time. That is assumed-density filtering. Each such turn does what a
Gaussian reading of some precision would do. The precision is near zero for an outlier, and negative for a reading that
may or may not be one, since that leaves more doubt than there was.

The stages get these readings, with each precision raised to a small floor, and innovations that lead to the right
mean. What the floor added is taken away afterwards. With K the stages' gain, R their noise, D the diagonal of what was
added, and Y the outputs' final covariance, the state's covariance grows by K R (D + D Y D) R K'.
"""

from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.belief import nis_and_likelihood
from probe_estimation.core.control import Array, as_array, when
from probe_estimation.core.linalg import reciprocal, solve_lower, triangularize
from probe_estimation.core.moments import Moments
from probe_estimation.estimators.protocol import Reading
from probe_estimation.model.distributed import Distributions, by_output
from probe_estimation.noise.distribution import Tilt

# The least precision of a reading, as a share of 1 / S. On a linear model the result does not depend on it.
FLOOR = 1e-4


class Equivalent(NamedTuple):
    """A Gaussian reading that lies `shift` from the true one, the latter's log-likelihood, D, and a factor of Y."""

    innovation: Array
    shift: Array
    noise: Array
    log_likelihood: Any
    added: Array
    spread: Array

    def widened(self, factor: Array, gain: Array, backed_out: Any) -> Array:
        """Add to a covariance's factor the doubt that the stages could not hold, unless they withdrew the update."""

        def widen(_: Array) -> Array:
            columns = np.concatenate([np.diag(np.sqrt(self.added)), self.added[:, None] * self.spread], axis=1)
            return triangularize(factor, (gain * np.square(self.noise.diagonal())) @ triangularize(columns))

        return when(np.logical_and(self.added.max() > 0, np.logical_not(backed_out)), widen, factor)


def equivalent(
    distributions: Distributions, center: Moments, errors: Array, noise: Array, reading: Reading
) -> Equivalent:
    """Find the Gaussian reading. `errors` is the reading less the center's mean, and `noise` is all outputs'."""
    q, own = len(errors), list(distributions)
    marked, plain = np.isin(np.arange(q), own), [k for k in range(q) if k not in distributions]
    gaussian_noise, g = np.where(marked[:, None], 0.0, noise), len(plain)
    # From here on, `means` and `rows` describe the outputs in `own`, about the center's mean.
    means, rows, log_likelihood = np.zeros(len(own)), np.concatenate([center.residual, center.slope], axis=1), 0.0
    if plain:
        joint = triangularize(gaussian_noise[plain + own], rows[plain + own])
        means, rows = joint[g:, :g] @ solve_lower(joint[:g, :g], errors[plain]), joint[g:, g:]
        log_likelihood = nis_and_likelihood(errors[plain], joint[:g, :g])[1]

    turns = []
    for j, (k, distribution) in enumerate(distributions.items()):
        row = rows[j]
        variance, covariances = row @ row, rows @ row
        conditioned = lambda _: distribution.tilt(reading.values[k], errors[k] - means[j], variance)  # noqa: B023
        tilt = when(True if reading.present is None else reading.present[k], conditioned, Tilt(0.0, 0.0, 0.0, 1.0))
        means = means + covariances * tilt.pull
        rows = rows - np.outer(covariances * (tilt.curvature / (1 + np.sqrt(tilt.shrink))), row)  # Potter's form
        log_likelihood = log_likelihood + tilt.log_likelihood
        floor = FLOOR * reciprocal(variance + noise[k, k] * noise[k, k])
        turns.append([means[j], tilt.pull, tilt.curvature / tilt.shrink, floor])

    reached, pulls, precisions, floors = as_array(turns).T
    added = np.maximum(floors - precisions, 0.0)
    variances = reciprocal(np.maximum(floors, precisions))
    innovations = reached + variances * (pulls + added * (means - reached))
    placed = lambda values: reading.masked(by_output(dict(zip(own, values, strict=True)), q))
    innovation = np.where(marked, placed(innovations), errors)
    noise = gaussian_noise + np.diag(placed(np.sqrt(variances)))
    return Equivalent(innovation, innovation - errors, noise, log_likelihood, placed(added), placed(rows))
