"""Splitting a Gaussian along the directions in which its probes disagree most."""

import functools
import math
import os
from typing import Any

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import identity, reciprocal, solve_lower, triangularize
from probe_estimation.core.moments import Moments
from probe_estimation.core.update import Update
from probe_estimation.stages.geometry import Simplex, probe

SECOND_DIRECTION = float(os.environ.get("SECOND", 0.01))
WIDTH = float(os.environ.get("WIDTH", 1.0))


def disagreement(update: Update) -> Array:
    """Return D, shape (n, n): how far the probes' slopes differ along each whitened direction.

    Its trace is tr(N^-1 Sigma_A): the paper's slope-disagreement term as a share of N, all the
    variance that the mean slope leaves unexplained. It is 0 for a linear measurement.
    """
    members = probe(update, update.prior.mean, Simplex())
    average = Moments.average(members)
    # The small multiple of the slope keeps rounding from passing for disagreement when the noise is zero.
    unexplained = triangularize(triangularize(average.residual, update.noise), 1e-6 * average.slope)
    rows = np.vstack([solve_lower(unexplained, member.slope - average.slope) for member in members])
    return rows.T @ rows * (1 / len(members))


def split(belief: Belief, disagreements: Array, count: int) -> tuple[Array, Array, Array]:
    """Return weights, means and one shared factor of `count` components with the belief's moments.

    They lie on a grid in the two leading directions, or on a line if one direction dominates.
    """
    n = len(belief.mean)
    first, strongest = _leading_direction(disagreements)
    across = identity(n) - np.outer(first, first)
    second, runner_up = _leading_direction(across @ disagreements @ across)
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
    width = min(WIDTH / math.sqrt(count), 1.0) if count > 1 else 1.0
    return weights / weights.sum(), nodes * math.sqrt(1 - width**2), width
