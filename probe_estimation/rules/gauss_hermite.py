"""Gauss-Hermite quadrature."""

import itertools
from typing import ClassVar

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.rules.sigma_points import SigmaPointRule, refuse_too_many

MAX_ORDER = 370  # Beyond this the weights overflow.


@attrs.frozen
class GaussHermite(SigmaPointRule):
    """The product rule ``gh``, with order^n points.

    Parameters
    ----------
    order : int, optional
        Points along each axis, up to 370. The rule is exact through degree 2 order - 1 in each coordinate.
    """

    order: int = checks.field(checks.count, 3, minimum=2, maximum=MAX_ORDER)
    lower_order: ClassVar[str] = "ukf"

    @property
    def degree(self) -> int:
        """The highest degree of polynomial whose mean is exact."""
        return 2 * self.order - 1

    def nodes(self, n: int) -> tuple[Array, Array]:
        """Return the points, shape (order^n, n), and their weights."""
        refuse_too_many(self, self.order**n, n)
        roots, weights = np.polynomial.hermite_e.hermegauss(self.order)
        grid = np.array(list(itertools.product(range(self.order), repeat=n)))
        return roots[grid], (weights / weights.sum())[grid].prod(axis=1)
