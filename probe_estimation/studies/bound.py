"""The posterior Cramer-Rao bound of each setup, with its expectations taken over simulated truths."""

from collections.abc import Iterator, Sequence

import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.control import Array, leaves, mapped, rebuilt
from probe_estimation.core.linalg import triangularize
from probe_estimation.estimators.cramer_rao import Sensitivity, SensitivityStep, posterior_bound
from probe_estimation.model.scenario import Scenario
from probe_estimation.model.switching import SwitchingModel
from probe_estimation.problem.scan import scan
from probe_estimation.studies.simulator import Seed, Simulator

TRUTHS = 128
BYTES_AT_ONCE = 32e6


def bounds(scenarios: Sequence[Scenario], seed: Seed, engine: str, key_states: Sequence[str]) -> Arrays:
    """Return ``bound``, (setup, step, state, state), and the ``rmse`` score that it amounts to."""
    matrices, scores = [], []
    for setup, scenario in enumerate(scenarios):
        simulator = Simulator(scenario, runs=TRUTHS)
        if isinstance(simulator.true_model, SwitchingModel):
            raise ValueError(
                "bound=True does not apply to a truth that switches, because a mode has no derivative. "
                "Leave it out, and add a pe.ParticleFilter to the pipelines as the reference."
            )
        simulated, _ = simulator.simulate(seed, setup, range(TRUTHS), engine)
        # What is random in a state at step 0 is either its truth or its initial estimate's error.
        start, own = triangularize(simulator.true_start.factor, simulator.error_factor), simulator.places
        with np.errstate(all="ignore"):  # Once a truth overflows, the bound is NaN.
            bound = posterior_bound(start, _sensitivities(simulated["truth"], simulator, engine))[:, own][:, :, own]
        key = [simulator.states.names.index(name) for name in key_states]
        variances = np.diagonal(bound[1:][simulator.scored_steps], axis1=1, axis2=2)[:, key]
        matrices.append(bound)
        scores.append(np.sqrt(variances.mean(axis=0)).mean())
    return {"bound": np.array(matrices), "bound_rmse": np.array(scores)}


def _sensitivities(truths: Array, simulator: Simulator, engine: str) -> Iterator[Sensitivity]:
    """Linearise along true states of shape (step + 1, state, truth), a stretch of steps at a time."""
    equations, steps = simulator.true_equations, simulator.scenario.steps
    step = SensitivityStep(tuple(name for name, bound in equations.items() if bound.equation.noise_varies))
    blank = step.blank(truths.shape[1], len(simulator.outputs))
    state = {name: values[..., None] for name, values in leaves(blank).items()}
    nudge = 1e-5 * truths[1:].std(axis=-1, keepdims=True) + 1e-7 * np.abs(truths[1:]).max(axis=-1, keepdims=True)
    rows = simulator.log.rows | {"before": truths[:-1], "after": truths[1:], "nudge": nudge + 1e-7 * (nudge == 0)}
    stretch = max(int(BYTES_AT_ONCE / (TRUTHS * sum(values.nbytes for values in state.values()))), 2)
    options = {"runs": TRUTHS, "engine": engine, "whole": (steps, TRUTHS)}
    for first in range(0, steps, stretch):
        count = min(stretch, steps - first)
        part = {name: values[first : first + count] if len(values) > 1 else values for name, values in rows.items()}
        history = scan(step, equations, state, part, dict.fromkeys(state, float), steps=count, workers=1, **options)
        for k in range(1, count + 1):
            yield mapped(lambda values, k=k: np.moveaxis(values[k], -1, 0), rebuilt(blank, history.history))
