"""The posterior Cramer-Rao bound of each setup, with its expectations taken over simulated truths."""

from collections.abc import Sequence

import numpy as np

from probe_estimation.core.scenario import Scenario
from probe_estimation.engines.layout import Arrays
from probe_estimation.filtering.cramer_rao import SensitivityStep, posterior_bound
from probe_estimation.studies.draws import Seed
from probe_estimation.studies.piece import Simulator

TRUTHS = 128


def bounds(scenarios: Sequence[Scenario], seed: Seed, engine: str) -> Arrays:
    """Return ``bound``, (setup, step, state, state), and the ``rmse`` score that it amounts to."""
    matrices, scores = [], []
    for setup, scenario in enumerate(scenarios):
        simulator = Simulator(scenario, lambda _: None)
        n, q = len(simulator.states), len(simulator.outputs)
        truth = simulator.simulate(seed, setup, range(TRUTHS), engine=engine)[0]["truth"]
        rows = simulator.schedule.rows | {"before": truth[:-1], "after": truth[1:]}
        shapes = {"transition": (n, n), "process": (n, n), "measurement": (q, n), "noise": (q,)}
        state = {name: np.zeros((*shape, 1)) for name, shape in shapes.items()}
        history = simulator.scan(
            SensitivityStep(), simulator.true_equations, state, rows, dict.fromkeys(state, float), TRUTHS, engine=engine
        ).history
        if not history["noise"][1:].all():
            raise ValueError("bound=True needs a measurement_noise that is not singular. Give every output some noise.")
        along = {name: np.moveaxis(values[1:], -1, 1) for name, values in history.items()}
        matrices.append(
            posterior_bound(simulator.prior.factor, along["transition"], along["process"], along["measurement"])
        )
        variances = np.diagonal(matrices[-1][1:][simulator.scored], axis1=1, axis2=2)[:, simulator.key]
        scores.append(np.sqrt(variances.mean(axis=0)).mean())
    return {"bound": np.array(matrices), "bound_rmse": np.array(scores)}
