"""Evaluating an equation by calling the user's own function on floats."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.model.distributed import Distributions, assembled, term_of, term_size
from probe_estimation.model.equation import Context
from probe_estimation.model.source import Source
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
                values[k] = nan_if_numerical(error, x, context.u)
        return values

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the factor of the noise covariance."""
        try:
            return self.source.noise_factor(x, context)
        except Exception as error:
            return np.full((self.source.noise_size,) * 2, nan_if_numerical(error, x, context.u))

    def distributions(self, x: Array, context: Context) -> Distributions:
        """Return the distributions in the noise."""
        try:
            numbers = self.source.distributions(x, context)
        except Exception as error:
            nan_if_numerical(error, x, context.u)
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
            return np.full((len(self.source.results), len(x)), nan_if_numerical(error, x, context.u))


def _or_nan(function: Callable[[float, float], float]) -> Callable[[float, float], float]:
    def guarded(first: float, second: float) -> float:
        try:
            return function(first, second)
        except Exception as error:
            return nan_if_numerical(error, first, second)

    return guarded


def nan_if_numerical(error: Exception, *arguments: Array | float) -> float:
    """Give NaN where NumPy would have, so that one failed run does not stop a batch. Raise anything else."""
    domain = isinstance(error, ValueError) and any(hint in str(error) for hint in ("math domain", "expected a "))
    if (
        domain
        or isinstance(error, ArithmeticError | np.linalg.LinAlgError)
        or not np.isfinite(np.hstack(arguments)).all()
    ):
        return np.nan
    raise error


# Derivatives of a function that cannot be traced, by central differences.
#
# A step that is too long bends with the function, and one that is too short drowns in rounding. Both limits move as the
# filter runs, so each step is found from the function's own values around the present state.

DOUBLE, SINGLE = float(np.finfo(float).eps), float(np.finfo(np.float32).eps)
STRIDE, MAX_STRIDES = 8.0, 14  # Each trial step is 8 times the last, so the search spans 12 powers of ten each way.

# Row k turns the values at x + h * _OFFSETS, less the value at x, into h^k times the k-th derivative, from k = 1.
_OFFSETS = np.array([-2.0, -1.0, 1.0, 2.0])
_DIFFERENCES = np.array([[1 / 12, -2 / 3, 2 / 3, -1 / 12], [0, 1, 1, 0], [-0.5, 1, -1, 0.5], [1, -4, -4, 1]])


class _Trial(NamedTuple):
    """What one step along one axis shows."""

    step: float
    slope: Array
    rounding: Array  # of each output's values
    error: float  # relative, of the worst output that moved; infinite if none did
    precision: float
    too_long: bool

    @property
    def is_still(self) -> bool:
        return self.error == np.inf and not self.too_long


def differentiate(changes: Callable[[Array], Array], value: Array, x: Array, order: int, scale: Array) -> Array:
    """Return the derivative of this order at x, shape (q, n, ..., n).

    `changes` maps points, shape (m, n), to the function's values there less its `value` at x, shape (m, q).
    `scale` is a first guess at the distance along each axis over which the function is smooth.
    """
    trials = [_best_trial(changes, value, x, axis, scale[axis], thorough=order > 1) for axis in range(len(x))]
    if order == 1:
        return np.column_stack([trial.slope for trial in trials])
    # Rounding grows as step^-order, and truncation as step², so a higher order balances them at a longer step.
    errors = np.array([DOUBLE ** (2 / 3) if trial.error == np.inf else trial.error for trial in trials])
    steps, rounding = np.array([trial.step for trial in trials]), np.max([trial.rounding for trial in trials], axis=0)
    found = _nested(changes, x, order, steps * errors ** (1.5 / (order + 2) - 0.5), rounding)
    # Near the edge of the function's domain, only the steps that were tried are known to stay within it.
    return found if np.isfinite(found).all() else _nested(changes, x, order, steps * 2 / order, rounding)


def _nested(changes: Callable[[Array], Array], x: Array, order: int, steps: Array, rounding: Array) -> Array:
    """Take a central difference along every axis, `order` times over, evaluating each point once."""
    steps = (x + steps) - x
    moves, volumes = np.zeros(len(x)), np.ones(())
    for _ in range(order):
        moves = moves[..., None, None, :] + np.stack([np.diag(steps), -np.diag(steps)], axis=1)
        volumes = np.multiply.outer(volumes, 2 * steps)
    distinct, places = np.unique(moves.reshape(-1, len(x)), axis=0, return_inverse=True)
    differences = changes(x + distinct)[places.ravel()].reshape(*moves.shape[:-1], -1)
    for axis in range(1, order + 1):
        differences = np.take(differences, 0, axis) - np.take(differences, 1, axis)
    # What rounding alone could have produced is no evidence of curvature.
    return np.moveaxis(np.where(np.abs(differences) <= 2**order * rounding, 0.0, differences), -1, 0) / volumes


def is_single_precision(values: Array) -> Array:
    """Tell for each column whether float32 holds all of its values exactly."""
    return (values.astype(np.float32) == values).all(axis=0)


def _best_trial(
    changes: Callable[[Array], Array], value: Array, x: Array, axis: int, scale: float, *, thorough: bool
) -> _Trial:
    """Lengthen or shorten the step for as long as that lessens the error, or until it is small enough."""

    def attempt(step: float) -> _Trial:
        return _trial(changes, value, x, axis, step)

    best = attempt(scale * (DOUBLE * max(abs(x[axis]) / scale, 1)) ** (1 / 3))
    if best.is_still:
        # Nothing moved. Either the function ignores this axis, or rounding has swallowed the step.
        longer = attempt(max(scale, abs(x[axis]), 1.0) / STRIDE**2)
        if longer.error > 0.1:
            return best
        best = longer
    for stride in (1 / STRIDE, STRIDE) if best.too_long else (STRIDE,):
        start = latest = best
        for _ in range(MAX_STRIDES):
            if best.error <= best.precision ** (2 / 3 if thorough else 1 / 2):
                return best
            latest = attempt(latest.step * stride)
            # A shorter step changes nothing, so the longer one had crossed a jump, and the slope here is zero.
            if latest.is_still and best.too_long and best.error > 0.1:
                return latest
            if latest.error < best.error / 2:
                best = latest
            straddles = stride < 1 and latest.too_long and latest.error > 0.01  # a kink, or the domain's edge
            if not (straddles or latest.error < 4 * best.error):  # Rounding makes the error a little erratic.
                break
        if best is not start:
            break
    return best


def _trial(changes: Callable[[Array], Array], value: Array, x: Array, axis: int, step: float) -> _Trial:
    step = max((x[axis] + step) - x[axis], 2 * np.spacing(abs(x[axis])))
    points = np.tile(x, (len(_OFFSETS), 1))
    points[:, axis] += step * _OFFSETS
    found = changes(points)
    differences = _DIFFERENCES @ found
    sizes, moved = np.abs(differences), found.any(axis=0)
    precision = np.where(moved & is_single_precision(value + found), SINGLE, DOUBLE)
    rounding = precision * (np.abs(value) + np.abs(found).max(axis=0) + sizes[0] * (abs(x[axis]) / step))
    signal, roughness = (sizes[0] + sizes[1])[moved], (sizes[2] + sizes[3])[moved]
    errors = (roughness + rounding[moved]) / signal
    if not len(errors) or not np.isfinite(errors).all():
        return _Trial(step, differences[0] / step, rounding, np.inf, DOUBLE, too_long=bool(len(errors)))
    worst = errors.argmax()
    too_long = roughness[worst] > 16 * rounding[moved][worst]
    return _Trial(step, differences[0] / step, rounding, errors[worst], precision[moved][worst], too_long)
