"""A Gaussian in the square-root form that filters carry."""

from typing import NamedTuple

from probe_estimation.core.control import Array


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
