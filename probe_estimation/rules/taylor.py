"""Rules that take the exact Gaussian moments of a Taylor polynomial."""

import functools
import itertools
import math
from collections import Counter
from typing import ClassVar

import attrs
import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.moments import Function, Moments
from probe_estimation.rules.sigma_points import refuse_too_many


@attrs.frozen
class Extended:
    """The EKF's rule, ``ekf``: g is replaced by its tangent at the center."""

    degree: ClassVar[int] = 1

    def moments(self, g: Function, mean: Array, factor: Array) -> Moments:
        """Return the moments of g(x) for x ~ N(mean, factor factor')."""
        slope = g.jacobian(mean) @ factor
        return Moments(g(mean), slope, np.zeros((len(slope), 0)))


@attrs.frozen
class SecondOrder:
    """The second-order EKF's rule, ``ekf2``.

    With H the Hessian of an output, its mean gains tr(H P) / 2 and its variance tr(H P H P) / 2.
    """

    degree: ClassVar[int] = 3
    lower_order: ClassVar[str] = "ekf"

    def check_size(self, n: int) -> None:
        """Raise ValueError if the polynomial in n states has too many terms."""
        refuse_too_many(self, math.comb(n + 2, 2), n, "Taylor terms")

    def moments(self, g: Function, mean: Array, factor: Array) -> Moments:
        """Return the moments of g(x) for x ~ N(mean, factor factor')."""
        self.check_size(len(mean))
        tangent = Extended().moments(g, mean, factor)
        curvature = _whitened(g.hessian(mean), factor)
        shift = np.trace(curvature, axis1=1, axis2=2) / 2
        return Moments(tangent.mean + shift, tangent.slope, _hermite_columns(curvature))


@attrs.frozen
class ThirdOrder:
    """The third-order EKF's rule, ``ekf3``: every Gaussian moment of the cubic Taylor polynomial."""

    degree: ClassVar[int] = 3
    lower_order: ClassVar[str] = "ekf2"

    def check_size(self, n: int) -> None:
        """Raise ValueError if the polynomial in n states has too many terms."""
        refuse_too_many(self, math.comb(n + 3, 3), n, "Taylor terms")

    def moments(self, g: Function, mean: Array, factor: Array) -> Moments:
        """Return the moments of g(x) for x ~ N(mean, factor factor')."""
        self.check_size(len(mean))
        quadratic = SecondOrder().moments(g, mean, factor)
        cubic = _whitened(g.third_derivative(mean), factor)
        slope = quadratic.slope + np.trace(cubic, axis1=2, axis2=3) / 2
        return Moments(quadratic.mean, slope, np.hstack([quadratic.residual, _hermite_columns(cubic)]))


def _whitened(derivative: Array, factor: Array) -> Array:
    """Turn a derivative by x into one by s, where x = mean + factor s."""
    for _ in range(derivative.ndim - 1):
        derivative = np.moveaxis(derivative @ factor, -1, 1)
    return derivative


def _hermite_columns(derivative: Array) -> Array:
    """Factor the variance of a whitened Taylor term: a column for each orthonormal Hermite polynomial."""
    indices, norms = _hermite_terms(derivative.shape[1], derivative.ndim - 1)
    return derivative[(slice(None), *indices)] * norms


@functools.lru_cache(maxsize=64)
def _hermite_terms(n: int, order: int) -> tuple[Array, Array]:
    terms = list(itertools.combinations_with_replacement(range(n), order))
    norms = [math.prod(map(math.factorial, Counter(term).values())) ** -0.5 for term in terms]
    return np.transpose(terms), np.array(norms)
