"""Sparse-grid quadrature: Smolyak's combination of Gauss-Hermite rules."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np

import probe_estimation as pe

MAX_POINTS = 100_000


@attrs.frozen
class SparseGrid(pe.SigmaPointRule):
    """``sparse_grid``: exact through degree 2 level - 1, with points that grow as a power of n.

    Some weights are negative, so a variance may need repair. Results report that in ``status``.

    Parameters
    ----------
    level : int, optional
        From 2 to 10. Level 2 is the unscented transform with kappa = 3 - n; level 3 has
        2n^2 + 4n + 1 points.
    """

    level: int = attrs.field(
        default=3, validator=[attrs.validators.instance_of(int), attrs.validators.ge(2), attrs.validators.le(10)]
    )
    lower_order: ClassVar[str] = "ckf"

    @property
    def degree(self) -> int:
        """The highest degree of polynomial whose mean is exact."""
        return 2 * self.level - 1

    def nodes(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the points, shape (m, n), and their weights."""
        weights: dict[tuple[tuple[int, float], ...], float] = defaultdict(float)
        for refinements in range(max(self.level - n, 0), self.level):
            spare = self.level - 1 - refinements
            coefficient = (-1) ** spare * math.comb(n - 1, spare)
            for axes in itertools.combinations_with_replacement(range(n), refinements):
                for point, weight in _product_rule(Counter(axes)):
                    weights[point] += coefficient * weight
                if len(weights) > MAX_POINTS:
                    raise ValueError(f"{self!r} needs over {MAX_POINTS:,} points for {n} states. Use a lower level.")
        points = np.zeros((len(weights), n))
        for row, point in zip(points, weights, strict=True):
            for axis, coordinate in point:
                row[axis] = coordinate
        return points, np.array(list(weights.values()))


def _product_rule(refinements: dict[int, int]) -> Iterator[tuple[tuple[tuple[int, float], ...], float]]:
    """Yield each point, as its non-zero (axis, coordinate) pairs, and its weight.

    An axis that is refined r times has 2r + 1 Gauss-Hermite points.
    """
    lines = [zip(*np.polynomial.hermite_e.hermegauss(2 * r + 1), strict=True) for r in refinements.values()]
    for choice in itertools.product(*lines):
        point = tuple((axis, root) for axis, (root, _) in zip(refinements, choice, strict=True) if root)
        yield point, math.prod(weight / math.sqrt(2 * math.pi) for _, weight in choice)
