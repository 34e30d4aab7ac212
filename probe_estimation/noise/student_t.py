"""Noise with heavy tails on both sides."""

from typing import Any, Self

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.special import log_gamma
from probe_estimation.noise.distribution import Distribution, Tilt, checked_numbers, uniform_in
from probe_estimation.noise.quadrature import integrated

LEAST_WITH_VARIANCE = 2.1  # degrees


@attrs.frozen(eq=False, repr=False)
class StudentT(Distribution):
    """Student's t noise. The further out a reading lies, the less it moves the estimate.

    Parameters
    ----------
    scale : float or array_like, shape (outputs,)
        In the output's units, like a standard deviation. The variance is scale² degrees / (degrees - 2).
    degrees : float or array_like, shape (outputs,)
        The degrees of freedom, above zero. Fewer give heavier tails: 1 is Cauchy's distribution, and 30 is nearly
        Gaussian. Below 2.1 the variance is vast or infinite, so the NIS, a gate and the band of a predicted
        reading use that of 2.1 degrees.
    """

    scale: Array = checks.field(checked_numbers, axes=1, positive=True)
    degrees: Array = checks.field(checked_numbers, axes=1, positive=True)

    def for_outputs(self, count: int, name: str) -> list[Self]:
        """Give each output its own entry of a field that is a list."""
        for field, values in (("scale", self.scale), ("degrees", self.degrees)):
            if values.shape not in ((), (count,)):
                raise ValueError(
                    f"{name} has {len(values)} values of {field} for {count} output(s). Give one, or one for each."
                )
        scales, degrees = (values + np.zeros(count) for values in (self.scale, self.degrees))
        return [type(self)(scales[k], degrees[k]) for k in range(count)]

    def moments(self) -> tuple[Any, Any]:
        """Return the noise's mean and variance."""
        degrees = np.maximum(self.degrees, LEAST_WITH_VARIANCE)
        proper = np.logical_and(self.scale > 0, self.degrees > 0)
        return 0.0, np.where(proper, self.scale * self.scale * degrees / (degrees - 2), np.nan)

    def width(self) -> Any:
        """Return the scale."""
        return self.scale[()]

    def log_likelihood(self, z: Any, error: Any) -> Any:
        """Return the log-density of an error."""
        degrees = self.degrees[()]
        breadth = degrees * self.scale[()] * self.scale[()]
        peak = log_gamma((degrees + 1) / 2) - log_gamma(degrees / 2) - np.log(np.pi * breadth) / 2
        return peak - (degrees + 1) / 2 * np.log1p(error * error * (1 / breadth))

    def tilt(self, z: Any, error: Any, variance: Any) -> Tilt:
        """Integrate over the prediction."""
        return integrated(lambda errors: self.log_likelihood(z, errors), error, variance, self.width())

    def sample(self, y: Any, normal: Any) -> Any:
        """Draw by the polar method, which is Box and Muller's with another radius."""
        radius = np.sqrt(self.degrees * np.expm1(-2 / self.degrees * np.log(uniform_in(normal, 24))))
        return y + self.scale * radius * np.cos(2 * np.pi * uniform_in(normal))
