"""A ready model of terrain-referenced navigation over the user's elevation grid."""

from collections.abc import Callable
from typing import Any

import attrs

from probe_estimation.core import checks
from probe_estimation.core.tables import Table
from probe_estimation.model.model import Model
from probe_estimation.systems.fields import table


@attrs.frozen(kw_only=True)
class TerrainMap:
    """The system ``terrain_map``: dead reckoning, corrected by the height of the ground below.

    The states ``x`` and ``y`` are in the units of the map's axes. The inputs ``velocity_x`` and
    ``velocity_y`` are in those units a second, held over the step that ends at their row. The output
    is the ground's ``elevation``, such as barometric altitude less radar altitude.

    Parameters
    ----------
    elevation : Table or callable
        The height of the ground at (x, y). A table's ``beyond`` says what happens off the map.
    measurement_std : float
        Of the elevation, in the map's unit of height. It should cover the map's error too.
    position_noise : float
        The standard deviation that dead reckoning gains in one second along each axis. It grows as the
        root of time. For a velocity with errors of s in samples T seconds apart, it is s sqrt(T).
    """

    elevation: Callable[..., Any] = checks.field(table, dimensions=2)
    measurement_std: float = checks.field(checks.number, minimum=0)
    position_noise: float = checks.field(checks.number, minimum=0)

    def model(self) -> Model:
        """Return the model, whose parameters have the names of these fields."""
        grid = self.elevation.grid if isinstance(self.elevation, Table) else ()
        return Model(
            transition=lambda x, u, dt: x + u * dt,
            measurement=lambda x, p: p.elevation(x[0], x[1]),
            process_noise=lambda p, dt: p.position_noise**2 * dt,
            measurement_noise=lambda p: p.measurement_std**2,
            states=["x", "y"],
            outputs=["elevation"],
            inputs=["velocity_x", "velocity_y"],
            ranges={name: (axis.min(), axis.max()) for name, axis in zip("xy", grid, strict=False)},
            parameters=attrs.asdict(self, recurse=False),
        )
