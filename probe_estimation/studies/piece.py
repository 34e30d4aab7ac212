"""The unit of a study's work: some runs of one setup, simulated once and filtered by every pipeline."""

from typing import NamedTuple

import attrs
import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.config.base import FilterConfig
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.estimators.recursion import Status
from probe_estimation.estimators.reports import COMMON
from probe_estimation.estimators.simulation import ScoredStep, normalized_error
from probe_estimation.model.scenario import Scenario
from probe_estimation.problem.problem import Problem, entry_of
from probe_estimation.problem.scan import Recursion, scan_together
from probe_estimation.results.health import largest_share
from probe_estimation.results.schema import VARIABLES
from probe_estimation.studies.draws import Seed
from probe_estimation.studies.simulator import Simulator

SCORES = ("rmse", "mean_nees", "back_outs", "worst_status")
TRAJECTORIES = (*(name for name, report in COMMON.items() if not report.optional), "covariance", "nees")
SIMULATED = ("truth", "measurement", "true_mode")  # the same for every pipeline


class Finished(NamedTuple):
    """What a piece found: arrays by (pipeline, run, ...) or (run, ...), and what it has to say."""

    arrays: Arrays
    ignored: list[tuple[float, float]]  # for each pipeline, the longest streak and the largest share that was gated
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
        simulated["truth"] = simulated["truth"][:, : len(simulator.states)]
        problems = [simulator.problem(pipeline) for pipeline in self.pipelines]
        prior = Belief(estimates, simulator.prior.factor[..., None])
        recursions = _scored(problems, simulator, simulated, prior, self.trajectories)
        filtered = scan_together(
            recursions, steps=self.scenario.steps, runs=len(self.runs), engine=self.engine, whole=self.whole
        )

        found = [
            _scores(state, simulator) | {name: history[entry_of(name)] for name in _kept(problem) * self.trajectories}
            for problem, (state, history, _) in zip(problems, filtered, strict=True)
        ]
        arrays = {name: _stacked(name, found) for name in dict.fromkeys(name for each in found for name in each)}
        if self.trajectories:
            arrays |= {name: np.moveaxis(values, -1, 0) for name, values in simulated.items()}
        context, finals = simulator.log.contexts()[-1], [each.state for each in filtered]
        doubts = [problem.doubts(final, context, prior) for problem, final in zip(problems, finals, strict=True)]
        ignored = [
            (each["longest_streak"].max(), largest_share(each["rejections"], self.scenario.steps)) for each in finals
        ]
        return Finished(arrays, ignored, notices, doubts)


def _kept(problem: Problem) -> list[str]:
    return [*problem.usual_reports, "covariance", "nees"]


def _scored(
    problems: list[Problem], simulator: Simulator, simulated: Arrays, prior: Belief, trajectories: bool
) -> list[Recursion]:
    """Set up each filter on the simulated runs, with a step that also sums its errors."""
    key, scored = simulator.key_indices, simulator.scored_steps[:, None].astype(float)
    error = simulator.states.minus(simulated["truth"][0].T, prior.mean.T).T[key]
    nees = normalized_error(prior.factor[key, :, 0], error)
    totals = {"total_nees": nees, "total_squares": np.zeros((len(key), 1))} | ({"nees": nees} if trajectories else {})
    totals |= dict.fromkeys(("back_outs", "rejections"), np.zeros(1))
    log = simulator.log.with_rows(z=simulated["measurement"][1:], truth=simulated["truth"][1:], scored=scored)
    log = attrs.evolve(log, start=prior._asdict())
    # A simulated reading that is NaN is no gap: the truth has overflowed, and the run must fail.
    plain = [problem.recursion(log, _kept(problem) * trajectories, gaps=False) for problem in problems]
    return [each._replace(step=ScoredStep(each.step, tuple(key)), state=each.state | totals) for each in plain]


def _stacked(name: str, found: list[Arrays]) -> Array:
    """Lay a variable out as (pipeline, run, ...). It is NaN or zero for a pipeline that does not have it."""
    like = next(each[name] for each in found if name in each)
    return np.stack(
        [
            np.moveaxis(each[name] if name in each else np.full_like(like, np.nan if like.dtype == float else 0), -1, 0)
            for each in found
        ]
    )


def _scores(final: Arrays, simulator: Simulator) -> Arrays:
    """Turn a run's totals into its scores. A run that failed scores infinity, which no mean can overlook."""
    keys = len(simulator.key_indices)
    rmse = sum(np.sqrt(final["total_squares"] / simulator.scored_steps.sum())) / keys
    mean_nees = final["total_nees"] / ((simulator.scenario.steps + 1) * keys)
    status = np.where(np.isfinite(rmse + mean_nees), final["worst_status"], Status.NON_FINITE)
    failed = status == Status.NON_FINITE
    scores = (np.where(failed, np.inf, rmse), np.where(failed, np.inf, mean_nees), final["back_outs"], status)
    return {name: values.astype(VARIABLES[name].dtype) for name, values in zip(SCORES, scores, strict=True)}
