"""The unit of a study's work: some runs of one setup, simulated once and filtered by every pipeline."""

from typing import NamedTuple

import attrs
import numpy as np

from probe_estimation.config.recipe import Recipe, estimator_of
from probe_estimation.core.control import Array
from probe_estimation.core.scenario import Scenario
from probe_estimation.engines.driver import Scanned, drive_together
from probe_estimation.engines.layout import Arrays, Step
from probe_estimation.engines.scan import make_jobs
from probe_estimation.filtering.recursion import FilterStep, Status, initial_state
from probe_estimation.filtering.simulation import ScoredStep, normalized_error
from probe_estimation.results.schema import FILTER_RECORD, VARIABLES
from probe_estimation.studies.draws import Seed
from probe_estimation.studies.simulator import Simulator

SCORES = ("rmse", "mean_nees", "back_outs", "worst_status")
TRAJECTORIES = (*FILTER_RECORD.values(), "nees")
SIMULATED = ("truth", "measurement")  # the same for every pipeline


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
        simulated, estimates = simulator.simulate(self.seed, self.setup, self.runs, self.engine, self.whole)
        kept = FILTER_RECORD | {"nees": "nees"} if self.trajectories else {}
        filtered = self._filter(simulator, simulated, estimates, kept)

        found = [
            _scores(each.state, simulator) | {name: each.history[entry] for entry, name in kept.items()}
            for each in filtered
        ]
        arrays = {name: np.stack([np.moveaxis(each[name], -1, 0) for each in found]) for name in found[0]}
        if self.trajectories:
            arrays |= {name: np.moveaxis(simulated[name], -1, 0) for name in SIMULATED}
        return Finished(arrays, [float(each.state["longest_streak"].max()) for each in filtered], notices)

    def _filter(self, simulator: Simulator, simulated: Arrays, estimates: Array, kept: dict[str, str]) -> list[Scanned]:
        """Run every pipeline. `kept` maps the entries of the state whose history is wanted to their variables."""
        key, factor = simulator.key_indices, simulator.prior.factor
        error = simulator.states.minus(simulated["truth"][0].T, estimates.T).T[key]
        nees = normalized_error(factor[key], error)
        scoring = {"total_nees": nees, "total_squares": np.zeros((len(key), 1)), "back_outs": np.zeros(1)}
        if "nees" in kept:
            scoring["nees"] = nees

        def recursion(pipeline: Recipe) -> tuple[Step, Arrays]:
            step = FilterStep(estimator_of(pipeline), gaps=False, repeated_times=simulator.repeated_times)
            state = initial_state(step.estimator, estimates, factor, len(simulator.outputs), kept)
            return ScoredStep(step, tuple(key)), state | scoring

        rows = simulator.schedule.rows | {
            "z": simulated["measurement"][1:],
            "truth": simulated["truth"][1:],
            "scored": simulator.scored_steps[:, None].astype(float),
        }
        jobs = make_jobs(
            [recursion(pipeline) for pipeline in self.pipelines],
            simulator.equations,
            rows,
            {entry: VARIABLES[name].dtype for entry, name in kept.items()},
            steps=self.scenario.steps,
            runs=len(self.runs),
            engine=self.engine,
            whole=self.whole,
        )
        drive_together(jobs)
        return [job.result() for job in jobs]


def _scores(final: Arrays, simulator: Simulator) -> Arrays:
    """Turn a run's totals into its scores. A run that failed scores infinity, which no mean can overlook."""
    keys = len(simulator.key_indices)
    rmse = sum(np.sqrt(final["total_squares"] / simulator.scored_steps.sum())) / keys
    mean_nees = final["total_nees"] / ((simulator.scenario.steps + 1) * keys)
    status = np.where(np.isfinite(rmse + mean_nees), final["worst_status"], Status.NON_FINITE)
    failed = status == Status.NON_FINITE
    scores = (np.where(failed, np.inf, rmse), np.where(failed, np.inf, mean_nees), final["back_outs"], status)
    return {name: values.astype(VARIABLES[name].dtype) for name, values in zip(SCORES, scores, strict=True)}
