"""Following a rate from one row to the next, in steps whose length the error decides.

Points advance together, with the same steps, so that the differences between them are as accurate as they are. Along
the first point's path, the transition matrix and the noise solve a linear equation whose matrices change with time.
They are solved exactly with those matrices frozen, for each end and for the middle of a step, and extrapolated to
fourth order. That gives even the fastest mode its right variance, however long the step is.
"""

from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import Array, as_array, iterate, mapped, stacked, when
from probe_estimation.core.linalg import all_finite, identity, negligible, tiny
from probe_estimation.model.flow import exact
from probe_estimation.model.flow.exact import Motion
from probe_estimation.model.flow.extrapolation import Changes, extrapolate, fastest_rate
from probe_estimation.model.flow.rate import Rate

SAFETY, LEAST_GROWTH, MOST_GROWTH = 0.8, 0.1, 8.0
# An implicit step that is long enough would damp an oscillation, or a growing mode, and find no error. So the first
# step covers at most so many of the shortest time constant, and the later ones must grow from there.
FIRST_STEP = 50.0


class Path(NamedTuple):
    """Where some points are. `motion` is that of a small error about the first of them, if it was asked for."""

    points: Array
    anchor: Array
    motion: Motion | None = None


class _Progress(NamedTuple):
    path: Path
    travelled: Array  # by the first point, along each axis
    elapsed: Any
    step: Any  # the length to try next
    arrived: Any


def follow(rate: Rate, start: Path, begins: Any, length: Any, spread: Array | None = None, rough: float = 0.0) -> Path:
    """Advance for this `length` of time, from the time `begins` within the row's step. A failure gives NaN.

    Given `spread`, the standard deviations about the first point, the motion is found too. It needs a
    tolerance no tighter than `rough`.
    """
    settings, n = rate.integration, start.points.shape[1]
    tolerance = max(settings.tolerance, rough, 16 * negligible())
    if spread is not None:
        start = start._replace(motion=Motion(identity(n), np.zeros((n, n))))

    def attempt(now: _Progress) -> tuple[_Progress, Any]:
        path, time, left = now.path, begins + now.elapsed, length - now.elapsed
        jacobian, _ = rate.tangent(path.points[0], path.anchor, time)
        fastest = fastest_rate(jacobian)
        longest = np.minimum(now.step, MOST_GROWTH * now.elapsed + FIRST_STEP / (fastest + 1 / length))
        count = np.ceil(left / np.minimum(longest, settings.max_step or np.inf) - 1e-6)
        h = left / np.maximum(count, 1.0)

        def error_of(changes: Array, errors: Array) -> Any:
            return (errors / _allowed(rate, now, changes[0], spread, jacobian, h)).max()

        rates = lambda points, since: rate.values(points, path.anchor, time + since)
        changes, error, growth = extrapolate(rates, jacobian, path.points, h, error_of)
        # No step is short enough for a jump in the rate. The shortest is let through, unless the solution blows up.
        shortest = h <= 16 * negligible() * (now.elapsed + negligible() * length)
        limit = np.where(np.logical_and(shortest, h * fastest < 0.1), np.inf, 1.0)
        motion = path.motion
        if spread is not None:
            moved = lambda _: _moved(rate, path, changes, time, h, spread, tolerance)
            motion, motion_error = when(error < limit, moved, (motion, 0.0))
            error, growth = np.maximum(error, motion_error), np.minimum(growth, (motion_error + 1e-9) ** (-1 / 3))
        accepted, step = error < limit, h * np.fmin(np.fmax(SAFETY * growth, LEAST_GROWTH), MOST_GROWTH)
        path = recentered(rate, Path(path.points + changes.end, path.anchor, motion))
        after = _Progress(path, now.travelled + np.abs(changes.end[0]), now.elapsed + h, step, count <= 1)
        now = mapped(lambda new, old: as_array(np.where(accepted, new, old))[()], after, now)._replace(step=step)
        return now, np.logical_or(now.arrived, np.logical_and(shortest, np.logical_not(accepted)))

    first = _Progress(start, np.zeros(n), 0.0, length, length == 0)
    end = iterate(attempt, first, limit=settings.step_limit, start=np.logical_and(length > 0, all_finite(start.points)))
    return mapped(lambda values: values + np.where(end.arrived, 0.0, np.nan), end.path)


def _allowed(rate: Rate, now: _Progress, change: Array, spread: Array | None, jacobian: Array, h: Any) -> Array:
    """Return the error that a step may make in each state, in a way that depends on neither units nor origins.

    It is the tolerance times the state's spread plus the lesser of its size and the way that it has come.
    """
    points, motion, space = now.path.points, now.path.motion, rate.equation.states
    size = np.where(rate.of_moving(space.flat), np.maximum(np.abs(points[0]), np.abs(points[0] + change)), 1.0)
    spread = np.abs(points - points[0]).max(axis=0) if motion is None else _spread_after(motion, spread)
    rounding = size + h * (np.abs(jacobian) @ size) / (1 + h * np.abs(np.diagonal(jacobian)))
    scale = spread + np.minimum(size, now.travelled + np.abs(change))
    return rate.integration.tolerance * scale + 8 * negligible() * rounding + tiny()


def _spread_after(motion: Motion, spread: Any) -> Array:
    """Return the standard deviations that a motion would lead to, if the states were independent."""
    return np.sqrt(np.square(motion.matrix) @ np.square(spread) + np.abs(np.diagonal(motion.noise)))


def _moved(
    rate: Rate, path: Path, changes: Changes, time: Any, h: Any, spread: Array, tolerance: float
) -> tuple[Any, Any]:
    """Return the motion after one more step, and that step's error as a share of what is allowed."""
    before = path.motion
    assert before is not None

    def frozen(at: tuple[Array, Any]) -> tuple[Motion, Motion]:
        quarter = exact.solve(*rate.tangent(at[0], path.anchor, at[1]), h / 4, 8 if tolerance > 1e-7 else 12).motion
        return quarter, quarter.then(quarter)

    x = path.points[0]
    found = stacked(frozen, (as_array([x, x + changes.middle, x + changes.end[0]]), time + h * np.array([0, 0.5, 1])))
    quarters, halves = ([Motion(each.matrix[k], each.noise[k]) for k in range(3)] for each in found)
    coarse, fine = halves[0].then(halves[2]), quarters[0].then(halves[1]).then(quarters[2])
    error = mapped(lambda fine, coarse: (fine - coarse) / 3, fine, coarse)
    after = before.then(mapped(np.add, fine, error))

    # A state that has all but forgotten its past needs no more digits, nor does a noise far below the spread.
    scale = _spread_after(after, spread) + tolerance * spread + np.sqrt(tiny())
    noise_scale = np.sqrt(np.abs(np.diagonal(after.noise))) + scale / 10
    of_matrix = (np.abs(error.matrix) @ _spread_after(before, spread) / scale).max()
    of_noise = (np.abs(error.noise) / noise_scale / noise_scale[:, None]).max()
    # These are the errors before extrapolating, which go as h^3. What is left after it adds up as h^4.
    return after, np.maximum(of_matrix, of_noise) / (3 * tolerance**0.75)


def recentered(rate: Rate, path: Path) -> Path:
    """Move the anchor of the curved states to the first point, since a chart holds only near its anchor."""
    space = rate.equation.states
    if not space.curved:
        return path
    anchor = space.split(space.plus(path.anchor, path.points[0]))[0]
    points = space.split(path.points[:1])[1]
    if len(path.points) > 1:
        points = np.where(space.flat, path.points, space.minus(space.plus(path.anchor, path.points), anchor))
    if path.motion is None:
        return Path(points, anchor)
    n = len(space)
    transport = Motion(space.transported(path.anchor, path.points[0], identity(n), np.matmul), np.zeros((n, n)))
    return Path(points, anchor, path.motion.then(transport))
