"""The unit of a study's work: some runs of one setup, simulated once and filtered by every pipeline."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.config.base import FilterConfig, estimator_of, notices_of
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.estimators.protocol import Estimator
from probe_estimation.estimators.recursion import Status
from probe_estimation.estimators.simulation import ScoredStep, normalized_error
from probe_estimation.model.scenario import Scenario
from probe_estimation.problem.driver import Scanned, drive_together
from probe_estimation.problem.scan import make_jobs
from probe_estimation.results.schema import FILTER_RECORD, VARIABLES
from probe_estimation.running.recursions import bulky_entries, own_reports, recursion, scan_estimator
from probe_estimation.studies.draws import Seed
from probe_estimation.studies.simulator import Simulator

SCORES = ("rmse", "mean_nees", "back_outs", "worst_status")
TRAJECTORIES = (*FILTER_RECORD.values(), "nees")
SIMULATED = ("truth", "measurement", "true_mode")  # the same for every pipeline


class Finished(NamedTuple):
    """What a piece found: arrays by (pipeline, run, ...) or (run, ...), and what it has to say."""

    arrays: Arrays
    longest_streaks: list[float]
    notices: list[str]
    doubts: list[dict[str, str]]  # for each pipeline


@attrs.frozen(eq=False)
class Piece:
    """Everything that a worker needs. `whole` is the study's (steps, runs) in all, which chooses the engine."""

    scenario: Scenario
    pipelines: tuple[FilterConfig, ...]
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
        estimators = [estimator_of(pipeline, self.scenario.model) for pipeline in self.pipelines]
        prior = Belief(estimates, simulator.prior.factor)
        filtered = self._filter(simulator, estimators, simulated, prior)

        found = [
            _scores(each.state, simulator)
            | {FILTER_RECORD.get(entry, entry): kept for entry, kept in each.history.items()}
            for each in filtered
        ]
        arrays = {name: _stacked(name, found) for name in dict.fromkeys(name for each in found for name in each)}
        if self.trajectories:
            arrays |= {name: np.moveaxis(values, -1, 0) for name, values in simulated.items()}
        context = simulator.schedule.contexts()[-1]
        equations = {name: bound.equation for name, bound in simulator.equations.items()}
        doubts = [
            notices_of(pipeline, equations, prior, each.state, context)
            for pipeline, each in zip(self.pipelines, filtered, strict=True)
        ]
        return Finished(arrays, [float(each.state["longest_streak"].max()) for each in filtered], notices, doubts)

    def _filter(
        self, simulator: Simulator, estimators: list[Estimator[Any]], simulated: Arrays, prior: Belief
    ) -> list[Scanned]:
        """Run every estimator on the simulated runs."""
        key, equations = simulator.key_indices, simulator.equations
        error = simulator.states.minus(simulated["truth"][0].T, prior.mean.T).T[key]
        nees = normalized_error(prior.factor[key], error)
        scoring = {"total_nees": nees, "total_squares": np.zeros((len(key), 1)), "back_outs": np.zeros(1)}
        scoring |= {"nees": nees} if self.trajectories else {}
        rows = simulator.schedule.rows | {
            "z": simulated["measurement"][1:],
            "truth": simulated["truth"][1:],
            "scored": simulator.scored_steps[:, None].astype(float),
        }
        flags = {"gaps": False, "repeated_times": simulator.repeated_times}
        options: dict[str, Any] = {"steps": self.scenario.steps, "runs": len(self.runs), "engine": self.engine}

        jobs, finished = {}, {}
        for k, estimator in enumerate(estimators):
            kept = (*FILTER_RECORD, "nees", *own_reports(estimator)) if self.trajectories else ()
            record = {entry: VARIABLES[FILTER_RECORD.get(entry, entry)].dtype for entry in kept}
            step, state = recursion(estimator, simulator.states, prior, len(simulator.outputs), kept, **flags)
            scored, state = ScoredStep(step, tuple(key)), state | scoring
            if not bulky_entries(estimator):
                (jobs[k],) = make_jobs([(scored, state)], equations, rows, record, whole=self.whole, **options)
            else:
                finished[k] = scan_estimator(estimator, scored, equations, state, rows, record, workers=1, **options)
        drive_together(list(jobs.values()))
        return [jobs[k].result() if k in jobs else finished[k] for k in range(len(estimators))]


def _stacked(name: str, found: list[Arrays]) -> Array:
    """Lay a variable out as (pipeline, run, ...). It is NaN for a pipeline that does not have it."""
    like = next(each[name] for each in found if name in each)
    return np.stack([np.moveaxis(each[name] if name in each else np.nan * like, -1, 0) for each in found])


def _scores(final: Arrays, simulator: Simulator) -> Arrays:
    """Turn a run's totals into its scores. A run that failed scores infinity, which no mean can overlook."""
    keys = len(simulator.key_indices)
    rmse = sum(np.sqrt(final["total_squares"] / simulator.scored_steps.sum())) / keys
    mean_nees = final["total_nees"] / ((simulator.scenario.steps + 1) * keys)
    status = np.where(np.isfinite(rmse + mean_nees), final["worst_status"], Status.NON_FINITE)
    failed = status == Status.NON_FINITE
    scores = (np.where(failed, np.inf, rmse), np.where(failed, np.inf, mean_nees), final["back_outs"], status)
    return {name: values.astype(VARIABLES[name].dtype) for name, values in zip(SCORES, scores, strict=True)}
