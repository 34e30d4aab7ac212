"""A scenario bound to the engines, ready to be simulated and filtered."""

from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.gaussian import Belief, Gaussian
from probe_estimation.core.scenario import Scenario, starts
from probe_estimation.engines.binding import Notices, bind
from probe_estimation.engines.layout import Arrays
from probe_estimation.engines.scan import scan
from probe_estimation.filtering.simulation import SimulationStep, apply_matrix
from probe_estimation.results.memory import check_memory
from probe_estimation.running.rows import schedule
from probe_estimation.studies.draws import Seed, standard_normals


def bytes_per_run(steps: int, states: int, outputs: int) -> int:
    """Estimate a simulation's memory: the draws, the truth and the measurements take about four copies of each."""
    return 4 * 8 * steps * (states + outputs)


class Simulator:
    """A scenario's rows, starts and equations, checked against each other.

    `say` is told if a model cannot be traced. By default nobody is. `runs` is how many must fit in memory at once.
    """

    def __init__(self, scenario: Scenario, say: Callable[[str], None] = lambda _: None, runs: int = 1) -> None:
        self.scenario = scenario
        self.true_start, self.prior = starts(scenario)
        check_memory(
            runs * bytes_per_run(scenario.steps, len(self.prior.mean), len(scenario.model.outputs or "z")),
            f"Simulating {runs} run(s) of {scenario.steps:,} steps",
            "Use fewer steps.",
        )
        self.schedule = schedule(scenario.model, scenario.steps, scenario.inputs, scenario.times, scenario.start_time)
        if self.schedule.batched:
            raise ValueError("inputs of a scenario has a run axis. Give (step,) or (step, input): all runs share them.")
        notices, contexts = Notices(say), self.schedule.contexts()
        belief = Belief(self.prior.mean, self.prior.factor)
        self.equations = self.true_equations = bind(scenario.model, belief, contexts, notices)
        self.states, self.outputs = (self.equations[name].source.results for name in ("transition", "measurement"))
        if scenario.true_model is not None:
            schedule(scenario.true_model, scenario.steps, scenario.inputs, None, None)  # Checks its inputs.
            self.true_equations = bind(scenario.true_model, belief, contexts, notices)
            if len(self.true_equations["measurement"].source.results) != len(self.outputs):
                raise ValueError(f"true_model must have the same outputs as model: {list(self.outputs.names)}.")
        self.key_indices = [self.states.names.index(name) for name in scenario.key_states or self.states.names]
        # The paper scores the last quarter of the steps.
        self.scored_steps = np.arange(1, scenario.steps + 1) > 0.75 * scenario.steps

    def simulate(
        self, seed: Seed, setup: int, runs: range, engine: str, whole: tuple[int, int] | None = None
    ) -> tuple[Arrays, Array]:
        """Return ``truth`` and ``measurement``, (step + 1, ..., run), and the initial estimates, (state, run)."""
        n, q, steps = len(self.states), len(self.outputs), self.scenario.steps
        w, initial, v = np.split(standard_normals(seed, setup, runs, steps * (n + q) + n), [steps * n, steps * n + n])
        rows = self.schedule.rows | {"w": w.reshape(steps, n, -1), "v": v.reshape(steps, q, -1)}
        truth = self.true_start.mean[:, None] + apply_matrix(self.true_start.factor, initial)
        state = {"truth": truth, "measurement": np.full((q, 1), np.nan)}
        step, record = SimulationStep(self.schedule.instants), dict.fromkeys(state, float)
        options: dict[str, Any] = {"steps": steps, "runs": len(runs), "engine": engine, "whole": whole, "workers": 1}
        simulated = scan(step, self.true_equations, state, rows, record, **options)
        return simulated.history, self._initial_estimates(initial)

    def _initial_estimates(self, draws: Array) -> Array:
        """Draw each run's error, unless the scenario gives every filter the same Gaussian."""
        error_factor = 0 * self.prior.factor if isinstance(self.scenario.prior, Gaussian) else self.prior.factor
        estimates = self.prior.mean[:, None] + apply_matrix(error_factor, draws)
        for name, limits in self.scenario.initial_bounds.items():
            row = self.states.names.index(name)
            estimates[row] = np.clip(estimates[row], *limits)
        return estimates
