"""The posterior Cramer-Rao bound of each setup, with its expectations taken over simulated truths."""

from collections.abc import Sequence

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.scenario import Scenario
from probe_estimation.engines.layout import Arrays
from probe_estimation.engines.scan import scan
from probe_estimation.filtering.cramer_rao import SensitivityStep, posterior_bound
from probe_estimation.studies.draws import Seed
from probe_estimation.studies.simulator import Simulator

TRUTHS = 128


def bounds(scenarios: Sequence[Scenario], seed: Seed, engine: str) -> Arrays:
    """Return ``bound``, (setup, step, state, state), and the ``rmse`` score that it amounts to."""
    matrices, scores = [], []
    for setup, scenario in enumerate(scenarios):
        simulator = Simulator(scenario)
        simulated, _ = simulator.simulate(seed, setup, range(TRUTHS), engine)
        bound = _along(simulated["truth"], simulator, engine)
        variances = np.diagonal(bound[1:][simulator.scored_steps], axis1=1, axis2=2)[:, simulator.key_indices]
        matrices.append(bound)
        scores.append(np.sqrt(variances.mean(axis=0)).mean())
    return {"bound": np.array(matrices), "bound_rmse": np.array(scores)}


def _along(truths: Array, simulator: Simulator, engine: str) -> Array:
    """Return the bound at every step, from true states of shape (step + 1, state, truth)."""
    n, q, steps = len(simulator.states), len(simulator.outputs), simulator.scenario.steps
    shapes = {"transition": (n, n), "process": (n, n), "measurement": (q, n), "noise": (q,)}
    state = {name: np.zeros((*shape, 1)) for name, shape in shapes.items()}
    rows = simulator.schedule.rows | {"before": truths[:-1], "after": truths[1:]}
    step, equations, record = SensitivityStep(), simulator.true_equations, dict.fromkeys(state, float)
    history = scan(step, equations, state, rows, record, steps=steps, runs=TRUTHS, engine=engine, workers=1).history
    found = {name: np.moveaxis(values[1:], -1, 1) for name, values in history.items()}
    if not found["noise"].all():
        raise ValueError("bound=True needs a measurement_noise that is not singular. Give every output some noise.")
    return posterior_bound(simulator.prior.factor, found["transition"], found["process"], found["measurement"])
