"""A ready model of a battery cell: an equivalent circuit around the user's open-circuit voltage curve."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.namespace import Parameters
from probe_estimation.core.tables import Table
from probe_estimation.model.model import Model
from probe_estimation.model.uncertain import Uncertain
from probe_estimation.systems.fields import parameter, table

SECONDS_PER_HOUR = 3600


def _transition(x: Array, u: Array, p: Parameters, dt: float) -> list[Any]:
    (soc, polarization), (current,) = x, u
    settled = -np.expm1(-dt / p.time_constant)
    return [
        soc + current * dt / (SECONDS_PER_HOUR * p.capacity),
        polarization + settled * (p.rc_resistance * current - polarization),
    ]


def _voltage(x: Array, u: Array, p: Parameters) -> Any:
    (soc, polarization), (current,) = x, u
    offset = p.get("voltage_offset", 0.0)  # A model that an earlier release pickled has none.
    return p.ocv(soc) + polarization + p.series_resistance * current + offset


def _process_noise(p: Parameters, dt: float) -> list[Any]:
    # The RC pair forgets its noise as it forgets its voltage, so that variance levels off in a long step.
    remembered = -p.time_constant / 2 * np.expm1(-2 * dt / p.time_constant)
    return [p.soc_noise**2 * dt, p.polarization_noise**2 * remembered]


def _voltage_curve(value: Any, name: str) -> Callable[..., Any]:
    curve = table(value, name, dimensions=1)
    if isinstance(curve, Table) and (fullest := curve.grid[0][-1]) > 2:
        raise ValueError(f"{name} has a state of charge of {fullest:g}. Give fractions, not percentages.")
    return curve


@attrs.frozen(kw_only=True)
class Cell:
    """The system ``cell``: open-circuit voltage, a series resistance and one RC pair.

    The states are ``soc`` (a fraction) and ``polarization`` (V, across the RC pair). The input is the
    ``current`` (A, **negative on discharge**), held over the step that ends at its row. The output is
    the terminal ``voltage`` (V). Time is in seconds. The capacity, the resistances, the time
    constant and the offset may each be `Uncertain`.

    Parameters
    ----------
    ocv : Table or callable
        The open-circuit voltage (V) at a state of charge from 0 to 1.
    capacity : float
        In Ah.
    series_resistance, rc_resistance : float
        In ohms.
    time_constant : float
        Of the RC pair, in s.
    measurement_std : float
        Of the voltage, in V. It should cover the circuit's error as well as the sensor's.
    soc_noise, polarization_noise : float, optional
        The standard deviation that each state gains in one second. It grows as the root of time.
    voltage_offset : float, optional
        Added to the voltage, in V. Made uncertain, it stands for hysteresis and the errors of `ocv`.
    """

    ocv: Callable[..., Any] = checks.field(_voltage_curve)
    capacity: float | Uncertain = parameter(checks.positive)
    series_resistance: float | Uncertain = parameter(checks.number, minimum=0)
    rc_resistance: float | Uncertain = parameter(checks.number, minimum=0)
    time_constant: float | Uncertain = parameter(checks.positive)
    measurement_std: float = checks.field(checks.number, minimum=0)
    soc_noise: float = checks.field(checks.number, 1e-5, minimum=0)
    polarization_noise: float = checks.field(checks.number, 1e-3, minimum=0)
    voltage_offset: float | Uncertain = parameter(checks.number, 0.0)

    def __getstate__(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(**state)  # type: ignore[misc]  # This gives defaults to what an earlier release lacked.

    def model(self) -> Model:
        """Return the model, whose parameters have the names of these fields."""
        return Model(
            transition=_transition,
            measurement=_voltage,
            process_noise=_process_noise,
            measurement_noise=lambda p: p.measurement_std**2,
            states=["soc", "polarization"],
            outputs=["voltage"],
            inputs=["current"],
            units={"soc": "", "polarization": "V", "voltage": "V", "current": "A"},
            ranges={"soc": (0, 1)},
            parameters=attrs.asdict(self, recurse=False),
        )
