"""Drawing from the solution of a stochastic differential equation, in Itô's sense.

A row's step is cut into pieces, each so short that the rate is nearly straight, and the density nearly constant,
across the noise that it gains. The noise of a piece is then Gaussian, about the path without noise. A piece's length is
settled before its noise is drawn, so shortening it favours no outcome.
"""

from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import Array, as_array, iterate, stacked, when
from probe_estimation.core.linalg import cholesky, negligible, tiny
from probe_estimation.core.random_numbers import normals, stream_from
from probe_estimation.model.flow.path import Path, follow, recentered
from probe_estimation.model.flow.rate import Rate

MOST_PIECES, FAR_TOO_LONG = 1000, 30.0
# What a piece may get wrong: the drift that the noise causes, as a share of the standard deviation, and the
# noise's variance, as a share of itself. Both are judged at REACH standard deviations, and so overstated.
DRIFT, VARIANCE, REACH = 0.05, 0.3, np.sqrt(3)
NOISE_TOLERANCE = 1e-3  # No simulation could show a smaller error in the noise's covariance.


class _Walk(NamedTuple):
    path: Path
    variance: Array  # of all the noise so far
    draws: Array
    stream: Array
    elapsed: Any
    piece: Any  # the length to try next
    arrived: Any


def draw(rate: Rate, start: Path, draws: Array) -> Path:
    """Advance one point through the row's step. The first piece uses the normal `draws`, which seed the rest."""
    length, n = rate.row.dt, len(draws)

    def attempt(now: _Walk) -> tuple[_Walk, Any]:
        count = np.maximum(np.ceil((length - now.elapsed) / now.piece - 1e-6), 1.0)
        h = (length - now.elapsed) / count
        end, noise, variance, excess = _piece(rate, now.path, now.variance, now.elapsed, h)

        def accept(now: _Walk) -> _Walk:
            path = recentered(rate, Path(end.points + noise @ now.draws, end.anchor))
            stream, fresh = when(count > 1, lambda old: normals(old[0], n), (now.stream, now.draws))
            return _Walk(path, variance, fresh, stream, now.elapsed + h, now.piece, count <= 1)

        # A path that has failed is let through too, and its NaN ends the walk.
        now = when(np.logical_or(np.logical_not(excess > 1), now.piece <= length / MOST_PIECES), accept, now)
        piece = np.maximum(h * np.fmin(np.fmax(0.8 / (excess + 1e-9), 0.1), 2.0), length / MOST_PIECES)
        return now._replace(piece=piece), np.logical_or(now.arrived, np.isnan(now.path.points.sum()))

    first = _Walk(start, np.zeros(n), draws, stream_from(draws), 0.0, length, length == 0)
    end = iterate(attempt, first, limit=3 * MOST_PIECES, start=length > 0)
    return end.path._replace(points=end.path.points + np.where(end.arrived, 0.0, np.nan))


def is_far_from_gaussian(rate: Rate, start: Path) -> Any:
    """Tell whether the row's step is many times too long to be one piece."""
    return _piece(rate, start, np.zeros(start.points.shape[1]), 0.0, rate.row.dt)[3] > FAR_TOO_LONG


def _piece(rate: Rate, start: Path, variance: Array, begins: Any, length: Any) -> tuple[Path, Array, Array, Any]:
    """Return a piece's end without noise, its noise's factor, the variance of all noise by then, and its `_excess`."""
    end = follow(rate, start, begins, length, np.sqrt(variance), NOISE_TOLERANCE)
    assert end.motion is not None
    noise = cholesky(end.motion.noise)[0]
    variance = np.square(end.motion.matrix) @ variance + np.square(noise).sum(axis=1)
    return end, noise, variance, _excess(rate, end, noise, variance, begins + length)


def _excess(rate: Rate, end: Path, noise: Array, variance: Array, elapsed: Any) -> Any:
    """Return by what factor a piece is too long, judged from the rate about its end."""
    x, anchor = end.points[0], end.anchor
    steps = REACH * as_array(np.concatenate([noise.T, -noise.T]))
    jacobian, density = rate.tangent(x, anchor, elapsed)
    memory = elapsed / (1 + elapsed * np.abs(np.diagonal(jacobian)))  # for how long an error in a rate adds up
    values = rate.values(as_array(np.concatenate([x[None], x + steps])), anchor, elapsed)
    # Points outside the rate's domain tell nothing, and nor does what is below the rounding of the rates.
    rounding = 16 * negligible() * (np.abs(values[0]) + np.abs(jacobian) @ np.abs(x))
    bend = np.fmax(np.abs(values[1:] - values[0] - steps @ jacobian.T) - rounding, 0.0).sum(axis=0) / 2
    excess = memory * bend / (DRIFT * np.sqrt(variance) + tiny())
    # On a curved space, even a walk without drift is Gaussian only while it is short.
    excess = excess + np.where(rate.of_moving(rate.equation.states.flat), 0.0, np.square(noise).sum(axis=1) / DRIFT)
    if rate.equation.noise_varies:
        nearby = stacked(lambda step: np.diagonal(rate.tangent(x + step, anchor, elapsed)[1]), steps)
        change = np.fmax(np.abs(nearby - np.diagonal(density)), 0.0).max(axis=0)
        excess = excess + np.square(np.minimum(memory * change / (VARIANCE * variance + tiny()), 1e3))
    return excess.max()
