"""Limits on states, and the two ways of bringing an estimate back within them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import Array, iterate
from probe_estimation.core.linalg import resolution, solve_lower, triangularize


def as_bounds(values: Mapping[str, Any] | None, name: str) -> dict[str, tuple[float, float]]:
    """Check a dict from state name to (lower, upper), where None stands for no limit."""
    bounds = {}
    for state, pair in dict(values or {}).items():
        try:
            low, high = pair
            low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low <= high:
            raise ValueError(f"{name}[{state!r}] is {pair!r}. Give (lower, upper), with None for no limit.")
        bounds[state] = (low, high)
    return bounds


class _ActiveSet(NamedTuple):
    """Which limit holds each bounded state (-1 the lower, 1 the upper, 0 neither), and the whitened step."""

    side: Array
    step: Array


def projection(x: Array, rows: Array, lower: Array, upper: Array) -> Array:
    """Return the shortest s for which x + rows s lies within the limits.

    With `rows` from a factor L of the covariance, L s is the step to the most probable state within them.
    This is Murty's method for complementarity problems. Each pass holds some states at their limits, and
    then changes its mind about the first one that is outside its limits, or that is held although it pulls
    inwards. Always taking the first is what keeps it from cycling.
    """
    count, spread = len(x), np.abs(rows).sum(axis=1)
    # A limit gives way like a measurement with a little noise, and clipping does the rest.
    # Without that, a singular covariance could make two limits impossible to hold at once.
    slack, give = resolution() * spread, np.sqrt(resolution()) * spread

    def revise(active: _ActiveSet) -> tuple[_ActiveSet, Any]:
        held = active.side != 0
        gap = np.where(held, np.where(active.side < 0, lower, upper) - x, 0.0)
        held_rows = np.where(held[:, None], rows, 0.0)
        factor = triangularize(held_rows, np.diag(np.where(held, give, 0.0)))
        pull = solve_lower(factor, solve_lower(factor, gap), transposed=True)
        step = pull @ held_rows
        moved = x + rows @ step
        outside = np.where(moved < lower - slack, -1.0, np.where(moved > upper + slack, 1.0, 0.0))
        side = np.where(held, np.where(pull * active.side > 0, 0.0, active.side), outside)
        changes = np.abs(side - active.side)
        first_only = np.where(np.tri(count, k=-1) @ changes > 0, active.side, side)
        return _ActiveSet(first_only, step), changes.max() == 0

    side = np.where(x < lower, -1.0, np.where(x > upper, 1.0, 0.0))
    start = _ActiveSet(side, np.zeros(rows.shape[1]))
    return iterate(revise, start, limit=10 * count * count, start=np.abs(side).max() > 0).step
