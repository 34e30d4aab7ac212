"""Small studies that the tests of studies and results share. Other processes import it too."""

import os
from pathlib import Path

import attrs
import numpy as np

import probe_estimation as pe

PIPELINES = {"F0": pe.Pipeline.preset("F0", rule="ekf"), "F4": pe.Pipeline.preset("F4", rule="ckf")}


def drift(**changes):
    """A cart whose range is measured from a mast."""
    options = {
        "transition": lambda x, dt: [x[0] + dt * x[1], x[1]],
        "measurement": lambda x, p: np.hypot(x[0], p.height),
        "process_noise": [1e-4, 1e-2],
        "measurement_noise": 0.25,
        "states": ["position", "velocity"],
        "parameters": {"height": 30.0},
    }
    return pe.Model(**options | changes)


def cart(model=None, steps=8, **options):
    return pe.Scenario(model or drift(), [40.0, 1.0], [25.0, 1.0], steps, **options)


def small_study(**changes):
    options = {"system": cart(), "pipelines": PIPELINES, "setups": [{"height": 10.0}, {"height": 30.0}], "runs": 11}
    return pe.Study(**options | changes)


def long_study():
    ground = pe.Table([0, 50, 200], [0, 40, 210])
    scenario = cart(drift(measurement=lambda x: ground(x[0])), steps=60)
    return pe.Study(scenario, {"F0": PIPELINES["F0"]}, setups=[{}] * 3, runs=40, seed=5)


@attrs.frozen
class Fragile:
    """The terrain, on a worker that dies once: when it first meets a fragile setup, if it is not the caller."""

    marker: str = ""
    caller: int = 0
    fragile: bool = False

    def model(self):
        marker, caller, fragile = self.marker, self.caller, self.fragile

        def transition(x):
            if fragile and os.getpid() != caller and not Path(marker).exists():
                Path(marker).touch()
                os._exit(1)
            return x + 0.2

        return attrs.evolve(pe.systems.Terrain().model(), transition=transition)

    def scenario(self):
        return pe.Scenario(self.model(), [5.0, 5.0], 0.1, 10)
