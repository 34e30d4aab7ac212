"""Built-in systems: the paper's two simulations, three more that bend harder, and ready models for real logs."""

from probe_estimation.registry.plugins import hookimpl
from probe_estimation.systems.battery import Battery
from probe_estimation.systems.cell import Cell
from probe_estimation.systems.classics import Growth, Lorenz63, Pendulum
from probe_estimation.systems.robot import Robot
from probe_estimation.systems.terrain import Terrain
from probe_estimation.systems.terrain_map import TerrainMap

__all__ = ["Battery", "Cell", "Growth", "Lorenz63", "Pendulum", "Robot", "Terrain", "TerrainMap"]


@hookimpl
def probe_system_models() -> dict[str, type]:
    """Offer the built-in systems."""
    simulated = {"battery": Battery, "terrain": Terrain, "growth": Growth, "pendulum": Pendulum, "lorenz63": Lorenz63}
    return simulated | {"cell": Cell, "terrain_map": TerrainMap, "robot": Robot}
