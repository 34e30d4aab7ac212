"""What a live filter's pickle holds. Kernels are left out, and the entries that release 0.1.0 wrote keep their form."""

import copy
from typing import Any

import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.data.clock import Epoch
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.running.live.calls import Calls
from probe_estimation.running.live.stepper import Stepper


def saved(calls: Calls) -> dict[str, Any]:
    """Return plain data from which `restored` makes an independent filter."""
    stepper, (mean, factor) = calls.stepper, calls.stepper.problem.prior
    prior = Gaussian(mean, factor @ factor.T)
    return {
        "arguments": (stepper.problem.config, stepper.model, prior, stepper.engine, stepper.time),
        "declared": stepper.declared,
        "state": stepper.state | {"clock": stepper.clock},
        "findings": stepper.findings,
        "dt": stepper.clock[0],
        "u": stepper.latest_input,
        "held": stepper.held_input,
        "epoch": calls.epoch,
        "window": copy.copy(calls.window),
    }


def restored(entries: dict[str, Any]) -> Calls:
    """Undo `saved`."""
    (pipeline, model, prior, engine, time), state = entries["arguments"], entries["state"]
    stepper = Stepper(pipeline, model, Belief(prior.mean, prior.factor), engine, time)
    stepper.declared = entries.get("declared", model)
    stepper.findings = {
        name: np.array(values) for name, values in entries["findings"].items() if name in stepper.problem.findings
    }
    stepper.restore(state)  # What an earlier release did not store keeps its initial value.
    stepper.clock[0] = entries["dt"]
    stepper.set_input(np.zeros(0) if entries["u"] is None else entries["u"], after=entries.get("held"))
    return Calls(stepper, entries.get("epoch", Epoch.of(0.0)), entries.get("window"))
