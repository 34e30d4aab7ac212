"""Built-in systems: the paper's two simulations, and ready models for real logs."""

from probe_estimation.core.hookspecs import hookimpl
from probe_estimation.systems.battery import Battery
from probe_estimation.systems.terrain import Terrain

__all__ = ["Battery", "Terrain"]


@hookimpl
def probe_system_models() -> dict[str, type]:
    """Offer the built-in systems."""
    return {"battery": Battery, "terrain": Terrain}
