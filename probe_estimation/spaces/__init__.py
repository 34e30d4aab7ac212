"""Spaces: where a block of the state or of the outputs lives, and what a new one is written with."""

from probe_estimation.registry.plugins import hookimpl
from probe_estimation.spaces.rotation import Rotations, right_jacobian
from probe_estimation.spaces.space import Angles, Space, Vectors

__all__ = ["Angles", "Rotations", "Space", "Vectors", "right_jacobian"]


@hookimpl
def probe_state_spaces() -> dict[str, type]:
    """Offer the built-in spaces."""
    return {"vector": Vectors, "angle": Angles, "rotation": Rotations}
