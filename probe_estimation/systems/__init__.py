"""Built-in systems: the paper's two simulations, and ready models for real logs."""

from probe_estimation.core.hookspecs import hookimpl
from probe_estimation.systems.battery import Battery
from probe_estimation.systems.cell import Cell
from probe_estimation.systems.robot import Robot
from probe_estimation.systems.terrain import Terrain
from probe_estimation.systems.terrain_map import TerrainMap

__all__ = ["Battery", "Cell", "Robot", "Terrain", "TerrainMap"]


@hookimpl
def probe_system_models() -> dict[str, type]:
    """Offer the built-in systems."""
    return {"battery": Battery, "terrain": Terrain, "cell": Cell, "terrain_map": TerrainMap, "robot": Robot}
