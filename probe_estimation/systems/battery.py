"""The paper's simulated battery: state of charge and state of health from terminal voltage."""

from typing import Any, ClassVar

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.namespace import Parameters
from probe_estimation.model.model import Model
from probe_estimation.model.scenario import Scenario
from probe_estimation.systems.fields import log_uniform

# Open-circuit voltage against SOC, highest power first, at 100% and at 80% health (Appendix B of the paper).
OCV_NEW = (1390.38, -6961.31, 14760.31, -17230.92, 12055.71, -5162.75, 1330.60, -196.37, 15.60, 2.96)
OCV_AGED = (813.94, -4229.96, 9345.49, -11415.38, 8396.15, -3801.07, 1043.09, -165.29, 14.28, 2.96)
STEPS = 60


def _transition(x: Array, u: Array, p: Parameters) -> list[Any]:
    soc, polarization, soh = x
    decay = np.exp(-p.period * p.relaxation_rate)
    return [
        soc + u[0] * p.period / (3600 * p.capacity) / soh,
        decay * polarization + (1 - decay) * p.polarization_resistance * u[0],
        soh,
    ]


def _voltage(x: Array, u: Array, p: Parameters) -> Any:
    soc, polarization, soh = x
    new = aged = 0.0
    for a, b in zip(OCV_NEW, OCV_AGED, strict=True):
        new, aged = new * soc + a, aged * soc + b
    return 5 * (soh - 0.8) * new + 5 * (1 - soh) * aged + polarization + p.series_resistance * u[1]


@attrs.frozen
class Battery:
    """The system ``battery``: a 1 Ah cell that rests, then discharges, for 60 steps of 20 s.

    The states are SOC, the polarization voltage (V) and SOH. The inputs are the previous and the
    present current (A, negative on discharge). The defaults are the paper's fixed setup.

    Parameters
    ----------
    measurement_std : float, optional
        Of the voltage, in V.
    prior_scale, process_scale : float, optional
        Multipliers of the initial error's and the process noise's standard deviations.
    initial_soh : float, optional
        The true state of health: the share of the nominal capacity that is left.
    peak_current : float, optional
        The discharge current after its ramp, in A, as a positive number.
    initial_soc : float, optional
        The true state of charge at step 0, from 0 to 1.
    """

    measurement_std: float = checks.field(checks.number, 1e-3, minimum=0)
    prior_scale: float = checks.field(checks.number, 1.7, minimum=0)
    process_scale: float = checks.field(checks.number, 0.3, minimum=0)
    initial_soh: float = checks.field(checks.positive, 0.86)
    peak_current: float = checks.field(checks.number, 1.3, minimum=0)
    initial_soc: float = checks.field(checks.number, 0.35, minimum=0)
    setup_seed: ClassVar[int] = 7000

    def model(self) -> Model:
        """Return the model of this setup."""
        return Model(
            transition=_transition,
            measurement=_voltage,
            process_noise=(2e-6 * self.process_scale) ** 2 * np.array([1, 1, 0]),
            measurement_noise=self.measurement_std**2,
            states=["soc", "polarization", "soh"],
            outputs=["voltage"],
            inputs=["previous_current", "current"],
            units={"soc": "", "polarization": "V", "soh": "", "voltage": "V", "previous_current": "A", "current": "A"},
            ranges={"soc": (0, 1), "soh": (0, 1)},
            parameters={
                "capacity": 1.0,
                "series_resistance": 0.01,
                "polarization_resistance": 0.05,
                "relaxation_rate": 0.008,
                "period": 20.0,
            },
        )

    def scenario(self) -> Scenario:
        """Return the simulation of this setup."""
        current = -self.peak_current * np.clip((np.arange(STEPS + 1) - 15) / 30, 0, 1)
        return Scenario(
            self.model(),
            true_start=[self.initial_soc, 0.0, self.initial_soh],
            prior=(self.prior_scale * np.array([0.05, 0.005, 0.03])) ** 2,
            inputs=np.column_stack([current[:-1], current[1:]]),
            key_states=["soc", "soh"],
            initial_bounds={"soc": (0.02, 0.98), "soh": (0.02, 0.98)},
        )

    def sample_setup(self, rng: np.random.Generator) -> dict[str, Any]:
        """Draw a setup from the paper's ranges, in the paper's order."""
        setup = {
            "measurement_std": log_uniform(rng, 1e-6, 1e-2),
            "prior_scale": log_uniform(rng, 0.25, 4),
            "process_scale": log_uniform(rng, 0.25, 4),
            "initial_soh": rng.uniform(0.84, 0.96),
            "peak_current": rng.uniform(1, 3),
        }
        largest_drop = setup["peak_current"] / 6 / setup["initial_soh"]
        return setup | {"initial_soc": rng.uniform(max(0.25, largest_drop + 0.05), 0.75)}
