"""Whether a Gaussian needs splitting, along which direction, and into which pieces."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, as_array, item_of, stacked, when
from probe_estimation.core.linalg import lower, reciprocal, solve_lower, triangularize
from probe_estimation.core.moments import Moments
from probe_estimation.spaces.product import ProductSpace
from probe_estimation.stages.geometry import Simplex

# Nine pieces, each 0.4 as wide as the whole and two of their own deviations apart, add up to a smooth bell. They
# reach past three deviations, so a reading far out in the tail still finds a piece.
PIECES = 9
SPACING = 0.8
# Beyond this standard deviation the tails of an angle begin to meet, and no Gaussian can stand for it.
WIDEST_ANGLE, WIDE_ANGLE_MISFIT = np.pi / 4, 1e3
# Slopes that differ by less than these shares of the slope itself, or of the result, may differ only by rounding.
SLOPE_ROUNDING, RESULT_ROUNDING = 1e-6, 1e-10
DIRECTIONS, SLIGHT = 3, 0.2  # See `is_diffuse`.


class Bend(NamedTuple):
    """How badly one Gaussian fits, and the direction, as a whitened unit vector, along which to split it."""

    misfit: Any
    direction: Array

    @classmethod
    def none(cls, n: int) -> "Bend":
        """Return the bend of a linear function of n states."""
        return cls(0.0, np.zeros(n))

    @classmethod
    def of(cls, rows: Array, threshold: float) -> "Bend":
        """Measure a matrix D by log(1 + tr(D'D)) / 2, about the nats that it costs. Up to a threshold, by 0."""
        strength = np.square(rows).sum()
        measured = lambda _: cls(np.log(1 + np.minimum(strength, 1e300)) / 2, _leading_direction(rows.T @ rows))
        return when(strength > threshold, measured, cls.none(rows.shape[1]))


def yardstick(center: Moments, *factors: Array) -> Array:
    """Return the triangular factor of a covariance to measure disagreement against, with a floor for rounding."""
    floor = SLOPE_ROUNDING * np.sqrt(np.square(center.slope).sum(axis=1)) + RESULT_ROUNDING * np.abs(center.mean)
    return triangularize(np.diag(floor), *factors)


def disagreement(moments_at: Callable[[Array], Moments], prior: Belief, center: Moments, unit: Array) -> Array:
    """Return how far the probes' slopes lie from the center's, as rows D of shape (any, n).

    With N = unit unit', D'D is the probes' average of (slope - center's)' N^-1 (slope - center's). For a quadratic its
    trace is tr(N^-1 Sigma_A), with the paper's slope-disagreement term. The center's slope is the reference, and not
    the mean one, because the probes on either side of an inflection agree with each other.
    """
    n = len(prior.mean)
    probes = prior.mean + Simplex().points(n) @ prior.factor.T
    rows = stacked(lambda point: solve_lower(unit, moments_at(point).slope - center.slope), probes)
    return rows.reshape(-1, n) * (n + 1) ** -0.5


def is_diffuse(rows: Array, unit: Array) -> Any:
    """Tell whether a `disagreement` is spread over many directions, and is slight beside the results' own variances.

    A split narrows one direction, so a few splits would mend little of it. And many small errors add up to something
    close to a Gaussian anyway. With M = D'D, the count tr(M)^2 / tr(M^2) is k for k equal eigenvalues.
    """
    q, n = len(unit), rows.shape[1]
    if n <= DIRECTIONS:
        return False
    matrix, scaled = rows.T @ rows, unit * reciprocal(np.sqrt(np.square(unit).sum(axis=1)))[:, None]
    slight = stacked(lambda probe: np.square(scaled @ probe).sum(), rows.reshape(-1, q, n)).sum() < SLIGHT
    return np.logical_and(slight, np.square(matrix.diagonal().sum()) > DIRECTIONS * np.square(matrix).sum())


def or_wide_angle(space: ProductSpace, factor: Array, bend: Bend) -> Bend:
    """Return a bend as it is, or a huge one along an angle that is too uncertain, whatever the probes say."""
    if not space.periodic.any():
        return bend
    rows = factor[space.periodic]
    wide = (_turns(space) @ np.square(rows).sum(axis=1)).max() > WIDEST_ANGLE**2
    return when(wide, lambda _: Bend(WIDE_ANGLE_MISFIT, _leading_direction(rows.T @ rows)), bend)


def split(space: ProductSpace, belief: Belief, direction: Array, slack: Any = 0.0) -> tuple[Array, Array, Array]:
    """Return the weights, the means and the one shared factor of the pieces of a Gaussian.

    They lie evenly along the direction, and keep the mean and the covariance. If that would take an angle more than
    once round its circle, they cover the circle instead, with the weights of the wrapped Gaussian. `slack` is a share
    of each variance to add to every piece.
    """
    stride, spacing = belief.factor @ direction, SPACING
    places, laps = np.arange(PIECES) - (PIECES - 1) / 2, np.zeros(1)
    if space.periodic.any():
        angle = np.sqrt((_turns(space) @ np.square(stride[space.periodic])).max())
        circle = 2 * np.pi / np.maximum(angle, 1e-3)  # This is a whole turn, in standard deviations.
        spacing, laps = np.minimum(SPACING, circle / PIECES), circle * np.arange(-2.0, 3.0)
    offsets = spacing * places
    weights = np.exp(-np.square(offsets[:, None] + laps) / (2 - spacing**2 / 2)).sum(axis=1)
    weights = weights / weights.sum()

    # The pieces share the variance that their spread leaves. On a circle, an angle needs only enough to fill the gaps.
    left = 1 - weights @ np.square(offsets)
    shared = np.minimum(left, np.square(0.55 * spacing))
    rest = np.where(space.periodic, 0.0, stride) * np.sqrt(left - shared)
    across = belief.factor - np.outer(stride, direction)
    thickening = np.diag(np.sqrt(slack * np.square(belief.factor).sum(axis=1)))
    factor = triangularize(thickening, across, (stride * np.sqrt(shared))[:, None], rest[:, None])
    return weights, space.plus(belief.mean, np.outer(offsets, stride)), lower(factor)


def _turns(space: ProductSpace) -> Array:
    """Mark, in a row for each angle or rotation, which of the periodic components belong to it."""
    owners = np.arange(len(space))
    for block in space.curved:
        owners[block.span] = block.start
    owners = owners[space.periodic]
    return as_array(np.unique(owners)[:, None] == owners)


def _leading_direction(matrix: Array) -> Array:
    """Estimate the top eigenvector by power iteration, starting from the row with the largest diagonal entry."""
    vector = item_of(matrix, np.argmax(np.diagonal(matrix)))
    for _ in range(4):
        vector = matrix @ (vector * reciprocal(np.sqrt(vector @ vector)))
    return vector * reciprocal(np.sqrt(vector @ vector))
