"""One step of a differential equation, stiff or not, with an estimate of its error.

The method is the extrapolated, linearly implicit midpoint rule of Bader and Deuflhard. The rule is run with 4, 8, 12
and 16 substeps, and its error, a series in the square of the substep, is extrapolated away. It needs only a rough
Jacobian, so many points can share one. Where nothing is stiff it takes none, and is then Gragg's explicit rule.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import Array, counted, item_of, iterate, mapped, when
from probe_estimation.core.linalg import identity

# The usual counts, 2, 6, 10 and 14, all agree on a jump in the rate near a quarter of the step, and so miss its error.
LEVELS = 4
MOST_SUBSTEPS = 4 * LEVELS
STIFF = 2.0  # The explicit rule is stable for a step of up to so many time constants, with room to spare.


class Changes(NamedTuple):
    """How far the first point has moved after half of the step, and how far every point has after all of it.

    `wobble` is how far the odd substeps have strayed from the even ones, which extrapolating should bring to zero.
    """

    middle: Array
    end: Array
    wobble: Array


class Extrapolated(NamedTuple):
    """A step's result, its error as a share of what is allowed, and by what factor the next step may be longer."""

    changes: Changes
    error: Any
    growth: Any


def fastest_rate(jacobian: Array) -> Any:
    """Estimate the size of the largest eigenvalue, in a way that the states' units do not change."""
    rate = np.sqrt(np.abs(jacobian * jacobian.T).sum())
    return np.where(np.isfinite(rate), rate, 0.0)[()]


def extrapolate(
    rates: Callable[[Array, Any], Array],
    jacobian: Array,
    points: Array,
    length: Any,
    error_of: Callable[[Array, Array], Any],
) -> Extrapolated:
    """Advance the rows of `points`, raising the order until the error is small enough.

    `rates` takes points and the time since the step began. `error_of` takes the changes and the sizes of their errors.
    """
    stiff = length * fastest_rate(jacobian) > STIFF
    eye, blank = identity(len(jacobian)), Changes(np.zeros(points.shape[1]), *np.zeros((2, *points.shape)))

    def level(now: tuple[Any, tuple[Changes, ...], Any]) -> tuple[tuple[Any, tuple[Changes, ...], Any], Any]:
        substeps, above = now[0] + 4, now[1]
        h = length / substeps
        (damping,) = when(stiff, lambda _: (_inverse(eye - h * jacobian.T),), (eye,))
        row = [_midpoint_rule(rates, damping, points, h, substeps)]
        for k in range(1, LEVELS):  # This is a row of Neville's table. Past its end, the last entry is repeated.
            fewer = np.maximum(substeps - 4 * k, 0.0) ** 2
            weight = fewer / (substeps**2 - fewer)
            row.append(mapped(lambda new, old, weight=weight: new + (new - old) * weight, row[-1], above[k - 1]))
        # Where a state chatters on a jump, the substeps fall on both sides of it, and all levels agree on a wrong mean.
        error = error_of(row[-1].end, np.abs(row[-1].end - above[-1].end) + np.abs(row[-1].wobble @ damping) / 10)
        return (substeps, tuple(row), error), np.logical_and(substeps > 4, np.logical_not(error > 1))

    substeps, row, error = iterate(level, (0.0, (blank,) * LEVELS, 0.0), limit=LEVELS)
    # Each level that was not needed is worth about a doubling of the step.
    growth = 2 ** ((MOST_SUBSTEPS - substeps) / 4) * (error + 1e-9) ** (-1 / (2 * LEVELS - 1))
    return Extrapolated(row[-1], error, growth)


def _midpoint_rule(
    rates: Callable[[Array, Any], Array], damping: Array, points: Array, h: Any, substeps: Any
) -> Changes:
    """Take the substeps. Each result is the mean of its two neighbours in time, which damps what is stiff."""

    def substep(now: tuple[Any, Array, Array, Changes]) -> tuple[tuple[Any, Array, Array, Changes], Any]:
        k, change, stride, found = now
        correction = (h * rates(points + change, k * h) - stride) @ damping
        smoothed, stride = change + correction, stride + np.minimum(k + 1, 2.0) * correction
        middle = np.where(2 * k == substeps, smoothed[0], found.middle)
        return (k + 1, change + stride, stride, Changes(middle, smoothed, correction)), k >= substeps

    still = np.zeros(points.shape)
    return iterate(substep, (0.0, still, still, Changes(still[0], still, still)), limit=MOST_SUBSTEPS + 1)[3]


def _inverse(matrix: Array) -> Array:
    """Invert by Gauss-Jordan elimination. If that fails for want of pivoting, the step is only tried again, shorter."""
    eye = identity(len(matrix))

    def eliminate(i: Any, now: tuple[Array]) -> tuple[Array]:
        unit, row, column = item_of(eye, i), item_of(now[0], i), item_of(now[0].T, i)
        others = 1 - unit
        scaled = (row * others + unit) / item_of(row, i)
        return (now[0] * np.outer(others, others) + np.outer(unit - column * others, scaled),)

    return counted(eliminate, (matrix,), len(matrix))[0]
