"""The second-order divided-difference rule (Norgaard et al., 2000)."""

import math
from typing import ClassVar

import attrs
import numpy as np

import probe_estimation as pe


@attrs.frozen
class DividedDifference:
    """``dd2``: the moments of a parabola through three points along each column of the factor.

    It takes 2n + 1 points, and its variance is a sum of squares whatever the number of states.

    Parameters
    ----------
    step : float, optional
        How far out the points lie, in standard deviations; at least 1. Its square stands for the
        kurtosis, so the default suits a Gaussian.
    """

    step: float = attrs.field(
        default=math.sqrt(3), converter=float, validator=[attrs.validators.ge(1), attrs.validators.lt(math.inf)]
    )
    degree: ClassVar[int] = 3

    def moments(self, g: pe.rules.Function, mean: np.ndarray, factor: np.ndarray) -> pe.Moments:
        """Return the moments of g(x) for x ~ N(mean, factor factor')."""
        h = self.step
        center, ahead, behind = g(mean), g.at(mean + h * factor.T), g.at(mean - h * factor.T)
        slope = (ahead - behind).T / (2 * h)
        curvature = (ahead + behind - 2 * center).T / h**2
        return pe.Moments(center + curvature.sum(axis=1) / 2, slope, curvature * (math.sqrt(h**2 - 1) / 2))
