"""Noise that is drawn from one of several Gaussians. Its update is exact in the first two moments."""

from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, is_traced
from probe_estimation.core.special import LOG_ROOT_TWO_PI
from probe_estimation.noise.distribution import Distribution, Tilt, checked_numbers, uniform_in

MAX_PARTS = 100
ROUNDING = 1e-6  # The weights may miss a sum of one by this much.


@attrs.frozen(eq=False, repr=False)
class GaussianMixture(Distribution):
    """Noise from one of several Gaussians, chosen afresh for each reading, as when some readings are reflections.

    Parameters
    ----------
    weights : array_like, shape (parts,)
        The probability of each part. They sum to one, and there are at most 100.
    means : float or array_like, shape (parts,)
        What each part adds to the output on average, in the output's units.
    variances : float or array_like, shape (parts,)
        In squared units, and above zero.
    """

    weights: Array = checks.field(checked_numbers, axes=1)
    means: Array = checks.field(checked_numbers, axes=1)
    variances: Array = checks.field(checked_numbers, axes=1, positive=True)

    def __attrs_post_init__(self) -> None:
        parts = checks.count(self.weights.size, "The number of weights", maximum=MAX_PARTS)
        for name in ("weights", "means", "variances"):
            if (values := getattr(self, name)).ndim and len(values) != parts:
                raise ValueError(f"{name} has {len(values)} entries, and weights has {parts}. Give one for each part.")
            object.__setattr__(self, name, values if values.ndim else values.reshape(1).repeat(parts))
        if not is_traced(self.weights) and self._improper():
            raise ValueError(
                f"weights is {self.weights.tolist()}. Give probabilities that sum to one, such as [1 - share, share]."
            )

    def _improper(self) -> Any:
        return np.logical_or(np.abs(self.weights.sum() - 1) > ROUNDING, self.weights.min() < 0)

    def moments(self) -> tuple[Any, Any]:
        """Return the noise's mean and variance."""
        mean = self.weights @ self.means
        variance = self.weights @ (self.variances + np.square(self.means - mean))
        return mean, np.where(np.logical_or(self._improper(), self.variances.min() <= 0), np.nan, variance)

    def width(self) -> Any:
        """Return the standard deviation of the narrowest part."""
        return np.sqrt(self.variances.min())

    def log_likelihood(self, z: Any, error: Any) -> Any:
        """Return the log-density of an error."""
        return self.tilt(z, error, 0.0).log_likelihood

    def tilt(self, z: Any, error: Any, variance: Any) -> Tilt:
        """Make a Kalman update for each part, weigh those by their likelihoods, and match the moments."""
        innovations, curvatures = self._from_each_mean(error), 1 / (variance + self.variances)
        pulls = innovations * curvatures
        exponents = np.where(self.weights > 0, -innovations * pulls / 2, -np.inf)
        best = exponents.max()  # Likelihoods relative to the best cannot all underflow.
        products = self.weights * np.sqrt(curvatures) * np.exp(exponents - best)
        chances = products * (1 / products.sum())
        pull = chances @ pulls
        doubt = chances @ np.square(pulls - pull)
        shrink = chances @ (self.variances * curvatures) + variance * doubt
        return Tilt(best + np.log(products.sum()) - LOG_ROOT_TWO_PI, pull, chances @ curvatures - doubt, shrink)

    def _from_each_mean(self, error: Any) -> Array:
        return error - self.means

    def of_angle(self) -> Distribution:
        """Compare a reading with each part the short way round, as a sensor that may be half a turn out needs."""
        return _OfAngle(self.weights, self.means, self.variances)

    def sample(self, y: Any, normal: Any) -> Any:
        """Choose a part, and draw from it."""
        part = np.where(uniform_in(normal) > self.weights.cumsum()[:-1], 1.0, 0.0).sum()
        errors = self.means + np.sqrt(self.variances) * normal
        return y + np.where(np.arange(len(errors)) == part, errors, 0.0).sum()


class _OfAngle(GaussianMixture):
    def _from_each_mean(self, error: Any) -> Array:
        return (error - self.means + np.pi) % (2 * np.pi) - np.pi
