"""A Gaussian in the square-root form that filters carry."""

from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.linalg import solve_lower

ROOT_TWO_PI = np.sqrt(2 * np.pi)


class Belief(NamedTuple):
    """A Gaussian in square-root form, as rules and stages see it.

    Attributes
    ----------
    mean : ndarray, shape (n,)
    factor : ndarray, shape (n, n)
        Lower-triangular L with covariance L L'. It may be singular.
    """

    mean: Array
    factor: Array


def nis_and_likelihood(innovation: Array, spread: Array) -> tuple[Any, Any]:
    """Return an innovation's NIS and log-likelihood, given the triangular factor of its covariance."""
    whitened = solve_lower(spread, innovation)
    nis = whitened @ whitened
    return nis, log_peak(spread) - nis / 2


def log_peak(spread: Array) -> Any:
    """Return the log of a Gaussian's density at its mean, over the directions in which it has any spread."""
    pivots = spread.diagonal()
    return -np.log(np.where(pivots == 0, 1.0, ROOT_TWO_PI * pivots)).sum()
