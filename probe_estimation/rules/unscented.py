"""The scaled unscented transform."""

import math
from typing import ClassVar

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.moments import Function, Moments


@attrs.frozen
class Unscented:
    """The UKF's rule, ``ukf``, with 2n + 1 points. The defaults are the paper's.

    Parameters
    ----------
    alpha : float, optional
        The points lie alpha sqrt(n + kappa) standard deviations from the center. Rounding error is
        amplified by 1 / alpha^2.
    beta : float, optional
        Extra weight of the center in the covariance; 2 suits a Gaussian.
    kappa : float, optional
        Must exceed -n. If beta + alpha^2 kappa / n is negative, the variance can be too. It is then
        repaired, and reported in ``status``.
    """

    alpha: float = checks.field(checks.positive, 1e-3)
    beta: float = checks.field(checks.number, 2.0)
    kappa: float = checks.field(checks.number, 0.0)
    degree: ClassVar[int] = 3

    def check_size(self, n: int) -> None:
        """Raise ValueError if the points for n states would not be real."""
        if n + self.kappa <= 0:
            raise ValueError(f"kappa = {self.kappa:g} is too small for {n} state(s). Give a kappa above {-n}.")

    def moments(self, g: Function, mean: Array, factor: Array) -> Moments:
        """Return the moments of g(x) for x ~ N(mean, factor factor')."""
        n = len(mean)
        self.check_size(n)
        c = self.alpha**2 * (n + self.kappa)
        steps = math.sqrt(c) * factor.T
        values = g.at(mean + np.concatenate([np.zeros((1, n)), steps, -steps]))
        center, ahead, behind = values[0], values[1 : n + 1], values[n + 1 :]

        # The textbook sum has a center weight near -1 / alpha^2. Splitting each pair of points into
        # its odd and its even part gives the same moments without it.
        slope = (ahead - behind).T * (0.5 / math.sqrt(c))
        bends = (ahead - center) + (behind - center)
        total = bends.sum(axis=0)
        columns = np.concatenate([bends - total * (1 / n), total[None]]).T
        weights = np.array([0.25 / c] * n + [(self.beta + self.alpha**2 * self.kappa / n) * 0.25 / c**2])
        return Moments.from_weighted(center + total * (0.5 / c), slope, columns, weights)
