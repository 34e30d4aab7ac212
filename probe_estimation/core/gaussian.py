"""Gaussian beliefs: the one that users write, and the factored one that filters carry."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core import checks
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


@attrs.frozen(init=False, unsafe_hash=False)
class Gaussian:
    """A mean and a covariance, in the units of the state.

    Parameters
    ----------
    mean : array_like, shape (n,) or (run, n)
        With a leading run axis, each run of a batch starts from its own mean.
    covariance : float or array_like, shape (n,) or (n, n)
        A variance for all states, a diagonal, or a matrix. It may be singular.

    Attributes
    ----------
    factor : ndarray, shape (n, n)
        The lower-triangular factor of the covariance.
    """

    mean: Array = attrs.field(eq=attrs.cmp_using(np.array_equal))
    covariance: Array = attrs.field(eq=attrs.cmp_using(np.array_equal))
    factor: Array = attrs.field(eq=False, repr=False, init=False)

    def __init__(self, mean: Any, covariance: Any) -> None:
        spread = checks.covariance(covariance, "covariance")
        center = np.atleast_1d(checks.real_array(mean, "mean"))
        if spread.ndim and len(spread) > 1 and center.shape == (len(spread), 1):
            center = center[:, 0]
        if center.ndim > 2 or center.size == 0:
            raise ValueError(f"mean has shape {center.shape}. Give (state,), or (run, state) for a batch.")
        n = center.shape[-1]
        if n > checks.MAX_STATES:
            raise ValueError(f"mean has {n} states, and the limit is {checks.MAX_STATES}. Use a smaller state.")
        factor = checks.covariance_factor(spread, n, f"covariance (for a mean of shape {center.shape})")
        matrix = spread if spread.ndim == 2 else np.eye(n) * spread
        for name, value in (("mean", center), ("covariance", matrix), ("factor", factor)):
            object.__setattr__(self, name, checks.frozen(value))

    def __hash__(self) -> int:
        return hash((self.mean.shape, *self.mean.ravel().tolist()))
