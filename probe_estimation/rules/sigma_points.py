"""The short way to a moment rule: points and weights for the standard normal distribution."""

import abc
import functools
import math
from typing import NamedTuple

import numpy as np

from probe_estimation.core.checks import frozen, real_array
from probe_estimation.core.control import Array
from probe_estimation.core.moments import Function, Moments

MAX_POINTS = 100_000


class SigmaPointRule(abc.ABC):
    """Base class of rules that are a weighted sum over points. Subclass it as a frozen attrs class."""

    __slots__ = ()

    @abc.abstractmethod
    def nodes(self, n: int) -> tuple[Array, Array]:
        """Return points for N(0, I), shape (m, n), and their weights, shape (m,).

        The weights must sum to one, and give the points zero mean and unit covariance. They may be
        negative.
        """

    def check_size(self, n: int) -> None:
        """Raise ValueError if the rule has no valid points, or too many, for n states."""
        _nodes(self, n)

    def moments(self, g: Function, mean: Array, factor: Array) -> Moments:
        """Return the moments of g(x) for x ~ N(mean, factor factor')."""
        pairs, pair_weights, singles, single_weights = _nodes(self, len(mean))
        steps, m = pairs @ factor.T, len(pairs)
        values = g.at(mean + np.concatenate([steps, -steps, singles @ factor.T]))
        # Half the difference of a mirrored pair's values tells the slope, and half their sum tells the mean.
        odd, even, others = (values[:m] - values[m : 2 * m]).T, (values[:m] + values[m : 2 * m]).T, values[2 * m :].T
        expected = even @ pair_weights + others @ single_weights
        others = others - expected[:, None]
        slope = odd @ (pair_weights[:, None] * pairs) + others @ (single_weights[:, None] * singles)
        columns = [even - 2 * expected[:, None], others - slope @ singles.T]
        weights = [pair_weights / 2, single_weights]
        # With just n pairs off the center, the slope passes through all of their differences.
        if m > len(mean) or singles.any():
            columns, weights = [*columns, odd - slope @ (2 * pairs.T)], [*weights, pair_weights / 2]
        return Moments.from_weighted(expected, slope, np.concatenate(columns, axis=1), np.concatenate(weights))


def refuse_too_many(rule: object, count: int, n: int, what: str = "points") -> None:
    """Raise ValueError if a rule would need more points, or terms, than can be evaluated at every step."""
    if count > MAX_POINTS:
        needed = f"{count:,}" if count < 10**12 else f"about 1e{math.log10(count):.0f}"
        raise ValueError(
            f"rule {rule!r} needs {needed} {what} for {n} states, and the limit is {MAX_POINTS:,}. "
            "Use a lower order, or 'ckf', 'ukf' or 'ekf', whose work grows far more slowly with the state."
        )


class _Nodes(NamedTuple):
    """A rule's points: one of each pair of mirror images with equal weights, and those that have no such partner."""

    pairs: Array
    pair_weights: Array
    singles: Array
    single_weights: Array

    @classmethod
    def of(cls, points: Array, weights: Array) -> "_Nodes":
        waiting: dict[tuple[float, ...], list[int]] = {}
        paired = []
        for k, (point, weight) in enumerate(zip(points, weights, strict=True)):
            if point.any() and (partners := waiting.get((weight, *-point))):
                paired.append(partners.pop())
            else:
                waiting.setdefault((weight, *point), []).append(k)
        groups = sorted(paired), sorted(k for each in waiting.values() for k in each)
        return cls(*(frozen(array[group]) for group in groups for array in (points, weights)))


def _nodes(rule: SigmaPointRule, n: int) -> _Nodes:
    # Only a rule that compares by value is taken to be immutable, and so safe to remember.
    immutable = type(rule).__hash__ not in (None, object.__hash__)
    try:
        return _checked_nodes(rule, n) if immutable else _checked_nodes.__wrapped__(rule, n)
    except TypeError:  # a frozen rule with a field that cannot be hashed
        return _checked_nodes.__wrapped__(rule, n)


@functools.lru_cache(maxsize=128)
def _checked_nodes(rule: SigmaPointRule, n: int) -> _Nodes:
    name = f"{type(rule).__name__}.nodes({n})"
    points, weights = (real_array(part, name) for part in rule.nodes(n))
    if weights.ndim != 1 or points.shape != (len(weights), n):
        raise ValueError(
            f"{name} returned shapes {points.shape} and {weights.shape}. Return (m, {n}) and (m,): a point in each row."
        )
    refuse_too_many(rule, len(weights), n)
    gaps = {
        "weights do not sum to one": abs(weights.sum() - 1),
        "points do not have zero mean": np.abs(weights @ points).max(),
        "points do not have unit covariance": np.abs((points.T * weights) @ points - np.eye(n)).max(),
    }
    for fault, gap in gaps.items():
        if gap > 1e-9 * np.abs(weights).sum():
            raise ValueError(f"{name}: the {fault} (off by {gap:.3g}). Scale them for N(0, I).")
    used = weights != 0
    return _Nodes.of(points[used], weights[used])
