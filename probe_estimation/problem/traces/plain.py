"""Evaluating an equation by calling the user's own function on floats."""

import functools
from collections.abc import Callable

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.model.distributed import Distributions, assembled, term_of, term_size
from probe_estimation.model.equation import Context
from probe_estimation.model.source import Source
from probe_estimation.problem.traces.finite_differences import differentiate
from probe_estimation.spaces.angles import wrap


class PlainEvaluator:
    """Calls a source. `scale` is a first guess at how far each component of a point may move."""

    def __init__(self, source: Source, scale: Array) -> None:
        self.source, self.scale = source, scale

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate at each row of `points`."""
        values = np.empty((len(points), len(self.source.results)))
        for k, x in enumerate(points):
            try:
                values[k] = self.source.value(x, context)
            except Exception as error:
                values[k] = nan_if_numerical(error, x)
        return values

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the factor of the noise covariance."""
        try:
            return self.source.noise_factor(x, context)
        except Exception as error:
            return np.full((self.source.noise_size,) * 2, nan_if_numerical(error, x))

    def distributions(self, x: Array, context: Context) -> Distributions:
        """Return the distributions in the noise."""
        try:
            numbers = self.source.distributions(x, context)
        except Exception as error:
            nan_if_numerical(error, x)
            return assembled(self.source.layout, lambda term, _: np.full(term_size(self.source.layout, term), np.nan))
        return {k: each.with_functions(_or_nan) for k, each in numbers.items()}

    def noise_term(self, term: int, point: Array, context: Context) -> Array:
        """Evaluate one term of those distributions. Its two arguments follow x in the point."""
        return term_of(self.distributions(point[:-2], context), term, point[-2:])

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Return a derivative, from the user's Jacobian as far as that goes, and by finite differences beyond."""
        if self.source.own_jacobian is None:
            value = self.values(x[None], context)[0]
            return differentiate(functools.partial(self.changes, value, context), value, x, order, self.scale)
        slope = self._jacobian(x, context)
        if order == 1:
            return slope
        changes = lambda points: np.array([(self._jacobian(point, context) - slope).ravel() for point in points])
        return differentiate(changes, slope.ravel(), x, order - 1, self.scale).reshape(
            *slope.shape, *(len(x),) * (order - 1)
        )

    def changes(self, value: Array, context: Context, points: Array) -> Array:
        """Return the values at some trial points, less `value`."""
        try:
            return wrap(self.values(points, context) - value, self.source.results.angles)
        except Exception:  # The filter never asked for these points, and they may lie outside the model's domain.
            return np.full((len(points), len(value)), np.nan)

    def _jacobian(self, x: Array, context: Context) -> Array:
        try:
            return self.source.jacobian(x, context)
        except Exception as error:
            return np.full((len(self.source.results), len(x)), nan_if_numerical(error, x))


def _or_nan(function: Callable[[float, float], float]) -> Callable[[float, float], float]:
    def guarded(first: float, second: float) -> float:
        try:
            return function(first, second)
        except Exception as error:
            return nan_if_numerical(error, np.array([first, second]))

    return guarded


def nan_if_numerical(error: Exception, x: Array) -> float:
    """Give NaN where NumPy would have, so that one failed run does not stop a batch. Raise anything else."""
    domain = isinstance(error, ValueError) and any(hint in str(error) for hint in ("math domain", "expected a "))
    if domain or isinstance(error, ArithmeticError | np.linalg.LinAlgError) or not np.isfinite(x).all():
        return np.nan
    raise error
