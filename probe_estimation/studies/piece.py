"""The unit of a study's work: some runs of one setup, simulated once and filtered by every pipeline."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.config.recipe import Recipe
from probe_estimation.core.control import Array
from probe_estimation.core.gaussian import Belief, Gaussian
from probe_estimation.core.scenario import Scenario, starts
from probe_estimation.engines.binding import BoundEquation, Notices, bind
from probe_estimation.engines.driver import drive_together
from probe_estimation.engines.layout import Arrays
from probe_estimation.engines.scan import make_job, scan
from probe_estimation.filtering.recursion import FilterStep, Status, initial_state
from probe_estimation.filtering.simulation import ScoredStep, SimulationStep, apply_matrix, normalized_error
from probe_estimation.results.schema import FILTER_RECORD, VARIABLES
from probe_estimation.running.rows import schedule
from probe_estimation.studies.draws import Seed, standard_normals

SCORES = ("rmse", "mean_nees", "back_outs", "worst_status")
TRAJECTORIES = (*FILTER_RECORD.values(), "nees")
SIMULATED = ("truth", "measurement")  # the same for every pipeline


class Simulator:
    """A scenario bound to the engines."""

    def __init__(self, scenario: Scenario, say: Callable[[str], None]) -> None:
        self.scenario = scenario
        self.schedule = schedule(scenario.model, scenario.steps, scenario.inputs, scenario.times, scenario.start_time)
        if self.schedule.batched:
            raise ValueError("inputs of a scenario has a run axis. Give (step,) or (step, input): all runs share them.")
        self.true_start, self.prior = starts(scenario)
        notices, contexts = Notices(say), self.schedule.contexts()
        belief = Belief(self.prior.mean, self.prior.factor)
        self.equations = self.true_equations = bind(scenario.model, belief, contexts, notices)
        self.states, self.outputs = (self.equations[name].source.results for name in ("transition", "measurement"))
        if scenario.true_model is not None:
            schedule(scenario.true_model, scenario.steps, scenario.inputs, None, None)
            self.true_equations = bind(scenario.true_model, belief, contexts, notices)
            if len(self.true_equations["measurement"].source.results) != len(self.outputs):
                raise ValueError(f"true_model must have the same outputs as model: {list(self.outputs.names)}.")
        self.key = [self.states.names.index(name) for name in scenario.key_states or self.states.names]
        # The paper scores the last quarter of the steps.
        self.scored = np.arange(1, scenario.steps + 1) > 0.75 * scenario.steps

    def simulate(self, seed: Seed, setup: int, runs: range, **options: Any) -> tuple[Arrays, Array]:
        """Return the truth and the measurements, (step + 1, ..., run), and the initial estimates, (state, run)."""
        scenario, n, q, steps = self.scenario, len(self.states), len(self.outputs), self.scenario.steps
        w, initial, v = np.split(standard_normals(seed, setup, runs, steps * (n + q) + n), [steps * n, steps * n + n])
        truth = self.true_start.mean[:, None] + apply_matrix(self.true_start.factor, initial)
        error_factor = 0 * self.prior.factor if isinstance(scenario.prior, Gaussian) else self.prior.factor
        estimates = self.prior.mean[:, None] + apply_matrix(error_factor, initial)
        for name, limits in scenario.initial_bounds.items():
            row = self.states.names.index(name)
            estimates[row] = np.clip(estimates[row], *limits)
        rows = self.schedule.rows | {"w": w.reshape(steps, n, -1), "v": v.reshape(steps, q, -1)}
        state = {"truth": truth, "measurement": np.full((q, 1), np.nan)}
        step, record = SimulationStep(self.schedule.instants), dict.fromkeys(SIMULATED, float)
        return self.scan(step, self.true_equations, state, rows, record, len(runs), **options).history, estimates

    def scan(
        self,
        step: Any,
        equations: Mapping[str, BoundEquation],
        state: Arrays,
        rows: Arrays,
        record: Any,
        runs: int,
        **options: Any,
    ) -> Any:
        """Run a recursion over the scenario's steps, on this thread."""
        return scan(step, equations, state, rows, record, steps=self.scenario.steps, runs=runs, workers=1, **options)


class Finished(NamedTuple):
    """What a piece found: arrays by (pipeline, run, ...) or (run, ...), and what it has to say."""

    arrays: Arrays
    longest_streaks: list[float]
    notices: list[str]


@attrs.frozen(eq=False)
class Piece:
    """Everything that a worker needs. `whole` is the study's (steps, runs) in all, which chooses the engine."""

    scenario: Scenario
    pipelines: tuple[Recipe, ...]
    seed: Seed
    setup: int
    runs: range
    trajectories: bool
    engine: str
    whole: tuple[int, int]

    @np.errstate(all="ignore")  # A run that overflows is reported by its status.
    def compute(self) -> Finished:
        """Simulate and filter."""
        notices: list[str] = []
        simulator = Simulator(self.scenario, notices.append)
        options: dict[str, Any] = {"engine": self.engine, "whole": self.whole}
        simulated, estimates = simulator.simulate(self.seed, self.setup, self.runs, **options)
        rows = simulator.schedule.rows | {
            "z": simulated["measurement"][1:],
            "truth": simulated["truth"][1:],
            "scored": simulator.scored[:, None].astype(float),
        }
        key = simulator.key
        error = simulator.states.difference(estimates.T, simulated["truth"][0].T).T[key]
        nees = normalized_error(simulator.prior.factor[key], error)
        totals = {"total_nees": nees, "total_squares": np.zeros((len(key), 1)), "back_outs": np.zeros(1)}
        names = FILTER_RECORD | {"nees": "nees"} if self.trajectories else {}
        record = {entry: VARIABLES[name].dtype for entry, name in names.items()}

        jobs = []
        sizes = {"steps": self.scenario.steps, "runs": len(self.runs)}
        shared: dict[int, Arrays] = {}
        for pipeline in self.pipelines:
            state = initial_state(
                pipeline, estimates, simulator.prior.factor, len(simulator.outputs), (*record, "backed_out")
            )
            state |= totals | ({"nees": nees} if self.trajectories else {})
            step = ScoredStep(FilterStep(pipeline, gaps=False, instants=simulator.schedule.instants), tuple(key))
            jobs.append(make_job(step, simulator.equations, state, rows, record, shared=shared, **sizes, **options))
        drive_together(jobs)

        found, streaks = [], []
        for final, history, _ in (job.result() for job in jobs):
            found.append(_scores(final, simulator) | {name: history[entry] for entry, name in names.items()})
            streaks.append(float(final["longest_streak"].max()))
        arrays = {name: np.stack([np.moveaxis(each[name], -1, 0) for each in found]) for name in found[0]}
        if self.trajectories:
            arrays |= {name: np.moveaxis(values, -1, 0) for name, values in simulated.items()}
        return Finished(arrays, streaks, notices)


def _scores(final: Arrays, simulator: Simulator) -> Arrays:
    """Turn a run's totals into its scores. A run that failed scores infinity, which no mean can overlook."""
    keys = len(simulator.key)
    rmse = sum(np.sqrt(final["total_squares"] / simulator.scored.sum())) / keys
    mean_nees = final["total_nees"] / ((simulator.scenario.steps + 1) * keys)
    status = np.where(np.isfinite(rmse + mean_nees), final["worst_status"], Status.NON_FINITE)
    failed = status == Status.NON_FINITE
    scores = (np.where(failed, np.inf, rmse), np.where(failed, np.inf, mean_nees), final["back_outs"], status)
    return {name: values.astype(VARIABLES[name].dtype) for name, values in zip(SCORES, scores, strict=True)}
