"""The spherical simplex unscented transform (Julier, 2003)."""

from typing import ClassVar

import attrs
import numpy as np

import probe_estimation as pe


@attrs.frozen
class SphericalSimplex(pe.SigmaPointRule):
    """``spherical_simplex``: the center, and n + 1 equally weighted points on a sphere about it.

    The points are not symmetric, so the rule is exact only through degree 2.

    Parameters
    ----------
    center_weight : float, optional
        From 0 up to, but not including, 1. The sphere's radius is sqrt(n / (1 - center_weight)). With
        0 the center is not evaluated, and the rule sees no variance beyond its slope's.
    """

    center_weight: float = attrs.field(
        default=0.25, converter=float, validator=[attrs.validators.ge(0), attrs.validators.lt(1)]
    )
    degree: ClassVar[int] = 2

    def nodes(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the points, shape (n + 2, n), and their weights."""
        weight = (1 - self.center_weight) / (n + 1)
        points = np.zeros((n + 2, n))
        for j in range(1, n + 1):
            # Axis j brings in one new vertex, which balances the j vertices before it.
            points[1 : j + 2, j - 1] = np.array([-1] * j + [j]) / np.sqrt(j * (j + 1) * weight)
        return points, np.array([self.center_weight] + [weight] * (n + 1))
