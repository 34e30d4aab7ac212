"""Three more moment rules for probe_estimation."""

import probe_estimation as pe
from probe_more_rules.divided_difference import DividedDifference
from probe_more_rules.sparse_grid import SparseGrid
from probe_more_rules.spherical_simplex import SphericalSimplex

__all__ = ["DividedDifference", "SparseGrid", "SphericalSimplex"]


@pe.hookimpl
def probe_moment_rules() -> dict[str, type]:
    """Offer the three rules."""
    return {"dd2": DividedDifference, "spherical_simplex": SphericalSimplex, "sparse_grid": SparseGrid}
