"""Arithmetic for components that live on a circle, where a value is known only up to whole turns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import Array, iterate, when
from probe_estimation.core.linalg import solve_lower, triangularize

# A change of up to this many radians is taken to have gone the short way round, without further work.
SHORT = 1.0
# Enough doublings to cross the whole precision of a float.
MAX_DOUBLINGS = 64


def wrap(values: Array, angles: Array | None) -> Array:
    """Bring the components marked in `angles`, along the last axis, into [-pi, pi)."""
    return values if angles is None else values - whole_turns(values, angles)


def whole_turns(values: Array, angles: Array) -> Any:
    """Return the nearest multiple of 2 pi for the marked components, and 0 for the others."""
    return np.where(angles, 2 * np.pi * np.floor(values / (2 * np.pi) + 0.5), 0.0)


class _Walk(NamedTuple):
    """A share of the way to the points, and how much the function has changed up to there."""

    share: Any
    change: Array


def followed(change_at: Callable[[Any], Array], change: Array, estimate: Array, angles: Array) -> Array:
    """Return the whole turns to take from `change`, so that it is what the angles went through on the way.

    ``change_at(s)`` is a function's change over the share s of the straight way from a center to each of
    some points. `change` is its value at s = 1, and `estimate` what the center's slope predicts for that.

    If either is large, the way is walked from a small share on, doubling it each time and taking the
    branch nearest to twice the last change. That is exact for any sum of a linear term and a bearing:
    the linear term doubles exactly, and a bearing turns by less than pi along a straight line.
    """
    size = np.fmax(np.abs(estimate), np.abs(wrap(change, angles)))[..., angles].max()

    def double(walk: _Walk) -> tuple[_Walk, Any]:
        share, expected = 2 * walk.share, 2 * walk.change
        return _Walk(share, expected + wrap(change_at(share) - expected, angles)), share > 0.75

    def walk_out(walk: _Walk) -> _Walk:
        first = np.exp2(-np.ceil(np.log2(size / SHORT)) - 3)
        return iterate(double, walk._replace(share=first), limit=MAX_DOUBLINGS)

    walked = when(size > SHORT, walk_out, _Walk(1.0, np.zeros(change.shape)))
    return whole_turns(change - walked.change, angles)


def likeliest(difference: Array, factors: tuple[Array, ...], angles: Array) -> Array:
    """Choose the whole turns of a difference's angles, given factors of its covariance.

    Each angle in turn takes the branch nearest to its expectation given the other components and the
    angles before it. So two compasses that read 3.1 and -3.1 agree, however wide the prior is.
    """
    difference, size = wrap(difference, angles), len(angles)
    if size == 1:
        return difference
    order, columns = np.argsort(angles, kind="stable"), np.concatenate(factors, axis=1)
    variances = (columns[angles] * columns[angles]).sum(axis=1)
    in_doubt = np.logical_or(variances.max() > (SHORT / 2) ** 2, np.abs(difference[angles]).max() > SHORT)

    def choose(given: dict[str, Array]) -> dict[str, Array]:
        factor = triangularize(columns[order])

        def mend_first(state: dict[str, Array]) -> tuple[dict[str, Array], Any]:
            ordered = state["difference"]
            expected = (factor * np.tri(size, k=-1)) @ solve_lower(factor, ordered)
            turns = whole_turns(ordered - expected, angles[order])
            wrong_before = np.tri(size, k=-1) @ np.abs(turns)
            mended = ordered - np.where(wrong_before > 0, 0.0, turns)
            return {"difference": mended}, np.logical_not(np.abs(turns).max() > 0)

        chosen = iterate(mend_first, {"difference": given["difference"][order]}, limit=int(angles.sum()))
        return {"difference": chosen["difference"][np.argsort(order)]}

    return when(in_doubt, choose, {"difference": difference})["difference"]
