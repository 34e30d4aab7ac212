"""Splitting a Gaussian along the directions in which its probes disagree most."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import identity, reciprocal, solve_lower, triangularize
from probe_estimation.core.moments import Moments
from probe_estimation.core.update import Update
from probe_estimation.stages.geometry import Simplex, probe

# A second direction weaker than this, against the first, is only rounding.
SECOND_DIRECTION = 1e-9


class Survey(NamedTuple):
    """What the probes say of a measurement's nonlinearity.

    `disagreement`, shape (n, n), is how far their slopes differ along each whitened direction. For a
    quadratic its trace is tr(N^-1 Sigma_A): the paper's slope-disagreement term as a share of N, all the variance
    that the mean slope leaves unexplained. `linearisation_error`, shape (q, q), is a factor of N less R.
    """

    disagreement: Array
    linearisation_error: Array


def survey(update: Update) -> Survey:
    """Probe the measurement about the prediction. Both findings are zero if it is linear."""
    members = probe(update, update.prior.mean, Simplex())
    average = Moments.average(members)
    error = triangularize(average.residual)
    # The small multiple of the slope keeps rounding from passing for disagreement when the noise is zero.
    unexplained = triangularize(error, update.noise, 1e-6 * average.slope)
    # Against the center's slope, not the mean: about an inflection, the probes agree with each other.
    rows = np.vstack([solve_lower(unexplained, member.slope - update.center.slope) for member in members])
    return Survey(rows.T @ rows * (1 / len(members)), error)


def split(belief: Belief, disagreement: Array, count: int) -> tuple[Array, Array, Array]:
    """Return weights, means and one shared factor of `count` components with the belief's moments.

    They lie on a grid in the two leading directions, or on a line if there is only one.
    """
    n = len(belief.mean)
    first, strongest = _leading_direction(disagreement)
    across = identity(n) - np.outer(first, first)
    second, runner_up = _leading_direction(across @ disagreement @ across)
    on_grid = runner_up > SECOND_DIRECTION * strongest if n > 1 else False
    grid, line = _layout(count, math.isqrt(count)), _layout(count, 1)
    weights, offsets, widths = (np.where(on_grid, *options) for options in zip(grid, line, strict=True))
    directions = np.vstack([first, second])
    narrowing = identity(n) - directions.T @ (directions.T * (1 - widths)).T
    return (weights, belief.mean + offsets @ (directions @ belief.factor.T), belief.factor @ triangularize(narrowing))


def _leading_direction(matrix: Array) -> tuple[Array, Any]:
    """Estimate the top eigenvector and eigenvalue by power iteration, which needs no branch."""
    vector, size = matrix[0], matrix[0, 0]
    for k in range(1, len(matrix)):
        vector, size = np.where(matrix[k, k] > size, matrix[k], vector), np.maximum(matrix[k, k], size)
    for _ in range(6):
        vector = matrix @ (vector * reciprocal(size))
        size = np.sqrt(vector @ vector)
    return vector * reciprocal(size), size


@functools.lru_cache(maxsize=32)
def _layout(count: int, across: int) -> tuple[Array, Array, Array]:
    """Return the weights, the offsets and the two widths of a grid that is `across` components wide."""
    (along_weights, along, along_width), (across_weights, sideways, across_width) = (
        _line(count // across),
        _line(across),
    )
    weights, offsets = np.zeros(count), np.zeros((count, 2))
    used = len(along) * across
    weights[:used] = np.outer(along_weights, across_weights).ravel()
    offsets[:used] = [(a, b) for a in along for b in sideways]
    return weights, offsets, np.array([along_width, across_width])


def _line(count: int) -> tuple[Array, Array, float]:
    """Split N(0, 1) at Gauss-Hermite nodes, drawn in so that the variance stays one."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    width = 1 / math.sqrt(count)
    return weights / weights.sum(), nodes * math.sqrt(1 - width**2), width
