"""Attitude and inertial navigation for probe_estimation: two ready systems, and the spaces of poses and places."""

import probe_estimation as pe
from probe_navigation.attitude import Attitude
from probe_navigation.earth import Geodetic
from probe_navigation.inertial import Inertial
from probe_navigation.invariant import SE2, SE23
from probe_navigation.poses import ExtendedPose, PlanarPose

__all__ = ["SE2", "SE23", "Attitude", "ExtendedPose", "Geodetic", "Inertial", "PlanarPose"]


@pe.hookimpl
def probe_system_models() -> dict[str, type]:
    """Offer the two systems."""
    return {"attitude": Attitude, "inertial": Inertial}


@pe.hookimpl
def probe_state_spaces() -> dict[str, type]:
    """Offer the three spaces."""
    return {"se2": SE2, "se23": SE23, "geodetic": Geodetic}
