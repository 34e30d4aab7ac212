"""The unit of a study's work: some runs of one setup, simulated once and filtered by every pipeline."""

import itertools
import pickle
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import attrs
import cloudpickle
import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.config.base import FilterConfig
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.data.arguments import one_run_posed
from probe_estimation.data.schedule import schedule
from probe_estimation.estimators.protocol import COMMON
from probe_estimation.estimators.recursion import Status
from probe_estimation.estimators.simulation import ScoredStep, normalized_error
from probe_estimation.model.gaussian import Gaussian, named_gaussian
from probe_estimation.model.scenario import Scenario
from probe_estimation.model.switching import AnyModel, uncertain_parameters
from probe_estimation.model.uncertain import uncertain_blocks
from probe_estimation.problem.problem import Problem, entry_of
from probe_estimation.problem.scan import Recursion, Scanned, scan_together, usable_cores
from probe_estimation.results.health import largest_share
from probe_estimation.results.schema import VARIABLES
from probe_estimation.results.scores import normalized_errors
from probe_estimation.running.smoothing import smoothable, smoothed
from probe_estimation.studies.simulator import Seed, Simulator

SCORES = ("rmse", "mean_nees", "back_outs", "worst_status")


class Contender(NamedTuple):
    """A filter as a study is given it. `model` is None for the scenario's, or a model, or a function of that one."""

    config: FilterConfig
    model: Any = None
    smooth: Any = False


def entrants(entries: Sequence[Contender], simulator: Simulator) -> list["Entrant"]:
    """Bind a study's filters to a scenario. The key states are by default those that all of them have."""
    problems, named = [_problem(entry, simulator) for entry in entries], simulator.scenario.key_states
    keys = [name for name in named or simulator.states.names if all(name in each.states.names for each in problems)]
    if not keys or (named and len(keys) < len(named)):
        raise ValueError(
            f"models: each must have the key states, {list(named or simulator.states.names)}. Name them so."
        )
    return [Entrant(problem, entry.smooth, simulator, keys) for problem, entry in zip(problems, entries, strict=True)]


def _problem(entry: Contender, simulator: Simulator) -> Problem:
    """Bind one filter. Those that believe the scenario's own model share its equations."""
    if entry.model is None:
        return Problem(entry.config, simulator.model, simulator.belief, simulator.equations)
    scenario, names = simulator.scenario, simulator.states.names
    model = entry.model(scenario.model) if callable(entry.model) else entry.model
    added = uncertain_blocks(uncertain_parameters(scenario.model))
    if not isinstance(model, AnyModel):
        raise TypeError(f"models holds {type(model).__name__}. Give a pe.Model, or a function that returns one.")
    own = model.states or [name for name in names if name not in added]
    if unknown := [name for name in own if name not in names]:
        raise ValueError(
            f"models: the scenario has no prior for the state {unknown[0]!r}. Make it a pe.Uncertain parameter, "
            "or give the scenario the model with the most states."
        )
    if set(own) & set(model.angles or ()) != set(own) & set(scenario.model.angles or ()):
        raise ValueError("models: each must have the same angles among its states as the scenario's model.")
    own = [*own, *(name for name in uncertain_blocks(uncertain_parameters(model)) if name in simulator.given)]
    at = [names.index(name) for name in own]
    marginal = Gaussian(simulator.prior.mean[at], simulator.prior.covariance[np.ix_(at, at)])
    marginal = named_gaussian(marginal.mean, marginal.covariance, tuple(own)) if model.states else marginal
    model, prior = one_run_posed(model, marginal, "A study's filter")
    log = schedule([model], scenario.steps, scenario.inputs, scenario.times, scenario.start_time)
    problem = Problem.bind(entry.config, model, prior, log.contexts(), simulator.notices)
    described = lambda each: (each.outputs, each.inputs or simulator.model.inputs, len(problem.outputs))
    if described(model) != (*described(simulator.model)[:2], len(simulator.outputs)):
        raise ValueError(
            f"models: each must have the scenario's inputs, and its outputs {list(simulator.outputs.names)}."
        )
    return problem


@attrs.frozen(eq=False)
class Entrant:
    """A filter that is bound to a scenario. It may lack some of that one's states, or have more."""

    problem: Problem
    smooth: Any
    simulator: Simulator
    key_states: list[str]

    def __attrs_post_init__(self) -> None:
        if self.smooth:
            smoothable(self.problem.config, self.problem.model)

    @property
    def trajectories(self) -> list[str]:
        """What it adds to a result that keeps every step."""
        return [*self.problem.usual_reports, "covariance", "nees"]

    @property
    def _key(self) -> list[int]:
        return [self.problem.states.names.index(name) for name in self.key_states]

    def start(self, estimates: Array) -> Belief:
        """Return each run's prior, given the scenario's initial estimates. What those leave out is this model's own."""
        (mean, factor), given = self.problem.prior, np.isin(self.problem.states.names, self.simulator.given)
        if self.problem.model is not self.simulator.model:
            estimates = np.where(given[:, None], self._in_own_order(estimates), mean[:, None])
        return Belief(estimates, factor[..., None])

    def recursion(self, simulated: Arrays, estimates: Array, *, kept: bool, gaps: bool) -> Recursion:
        """Set up the filter, with a step that also sums its errors. With `kept`, its trajectories are recorded."""
        key, prior, truth = self._key, self.start(estimates), self._in_own_order(simulated["truth"])
        error = self.problem.states.minus(truth[0].T, prior.mean.T).T[key]
        nees = normalized_error(prior.factor[key, :, 0], error)
        totals = {"total_nees": nees, "total_squares": np.zeros((len(key), 1))} | ({"nees": nees} if kept else {})
        totals |= dict.fromkeys(("back_outs", "rejections"), np.zeros(1))
        scored = self.simulator.scored_steps[:, None].astype(float)
        log = self.simulator.log.with_rows(z=simulated["measurement"][1:], truth=truth[1:], scored=scored)
        log = log.between_rows(self.problem.plain)
        wanted = self.trajectories * kept + ["estimate", "factor", "gated"] * bool(self.smooth)
        plain = self.problem.recursion(attrs.evolve(log, start=prior._asdict()), wanted, gaps=gaps)
        return plain._replace(step=ScoredStep(plain.step, tuple(key)), state=plain.state | totals)

    def findings(self, recursion: Recursion, scanned: Scanned, truth: Array, *, kept: bool, **options: Any) -> Arrays:
        """Return the scores and any trajectories, with the scenario's states. The options are those of `scan`."""
        final, history = scanned.state, scanned.history
        if self.smooth:
            config, equations = smoothable(self.problem.config), self.problem.equations
            options |= {"iterated": self.smooth == "iterated", "workers": 1}
            history = history | smoothed(config, equations, recursion.rows, history, ("mean", "covariance"), **options)
            error = self.problem.states.minus(self._in_own_order(truth).mT, history["mean"].mT)[..., self._key]
            spread = history["covariance"][:, self._key][:, :, self._key]
            history["nees"] = normalized_errors(error, np.moveaxis(spread, -1, 1))
            squares = (error[1:][self.simulator.scored_steps] ** 2).sum(axis=0).T
            final = final | {"total_nees": history["nees"].sum(axis=0), "total_squares": squares}
        trajectories = {
            name: self._in_scenario_order(name, history[entry_of(name)]) for name in self.trajectories * kept
        }
        return self._scores(final) | trajectories

    def _scores(self, final: Arrays) -> Arrays:
        """Turn a run's totals into its scores. A run that failed scores infinity, which no mean can overlook."""
        keys, scored = len(self.key_states), self.simulator.scored_steps
        rmse = sum(np.sqrt(final["total_squares"] / scored.sum())) / keys
        mean_nees = final["total_nees"] / ((len(scored) + 1) * keys)
        status = np.where(np.isfinite(rmse + mean_nees), final["worst_status"], Status.NON_FINITE)
        failed = status == Status.NON_FINITE
        scores = (np.where(failed, np.inf, rmse), np.where(failed, np.inf, mean_nees), final["back_outs"], status)
        return {name: values.astype(VARIABLES[name].dtype) for name, values in zip(SCORES, scores, strict=True)}

    def _in_own_order(self, values: Array) -> Array:
        """Rearrange the scenario's states, (..., state, run). One that only this filter has means nothing."""
        own, theirs = self.problem.states.names, self.simulator.states.names
        return values if own == theirs else values[..., [theirs.index(k) if k in theirs else 0 for k in own], :]

    def _in_scenario_order(self, name: str, values: Array) -> Array:
        """Rearrange a report's history. A state that this filter lacks is NaN."""
        own, theirs = self.problem.states.names, self.simulator.states.names
        dims = self.problem.reports[name].dims if own != theirs and name in self.problem.reports else ()
        for axis in (k for k, dim in enumerate(dims, start=1) if dim.startswith("state")):
            values = np.insert(values, len(own), np.nan, axis)
            values = values.take([own.index(each) if each in own else len(own) for each in theirs], axis)
        return values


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
    entries: tuple[Contender, ...]
    dropout: Any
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
        simulated, estimates = simulator.simulate(
            self.seed, self.setup, self.runs, self.engine, self.whole, self.dropout
        )
        if len(simulator.true_states) > len(simulator.states):
            simulated["truth"] = simulated["truth"][:, simulator.places]
        filters, kept = entrants(self.entries, simulator), self.trajectories
        # Without dropout, a reading that is NaN is no gap: the truth has overflowed, and the run must fail.
        recursions = [each.recursion(simulated, estimates, kept=kept, gaps=bool(self.dropout)) for each in filters]
        options: dict[str, Any] = {"steps": self.scenario.steps, "runs": len(self.runs), "engine": self.engine}
        options["whole"] = self.whole
        readings = (
            np.isfinite(simulated["measurement"]).any(axis=1).sum(axis=0) if self.dropout else self.scenario.steps
        )

        found, ignored, doubts, context = [], [], [], simulator.log.contexts()[-1]
        for each, recursion, scanned in zip(filters, recursions, scan_together(recursions, **options), strict=True):
            found.append(each.findings(recursion, scanned, simulated["truth"], kept=kept, **options))
            doubts.append(each.problem.doubts(final := scanned.state, context, each.start(estimates)))
            ignored.append((final["longest_streak"].max(), largest_share(final["rejections"], readings)))
        arrays = {name: _stacked(name, found) for name in dict.fromkeys(name for each in found for name in each)}
        if kept:
            arrays |= {name: np.moveaxis(values, -1, 0) for name, values in simulated.items()}
        return Finished(arrays, ignored, notices, doubts)


def _stacked(name: str, found: list[Arrays]) -> Array:
    """Lay a variable out as (pipeline, run, ...). It is NaN or zero for a pipeline that does not have it."""
    like = next(each[name] for each in found if name in each)
    nothing = np.broadcast_to(np.nan if like.dtype == float else like.dtype.type(0), like.shape)
    return np.stack([np.moveaxis(each.get(name, nothing), -1, 0) for each in found])


def _compute_pickled(piece: bytes) -> Finished:
    return pickle.loads(piece).compute()


def completed(
    pieces: Sequence[Piece], workers: int | None, executor: Any
) -> Generator[tuple[Piece, Finished], None, None]:
    """Yield each piece with its findings, in the order of completion."""
    if hasattr(executor, "get_executor"):  # a Dask client
        workers = workers or sum(executor.nthreads().values())
        executor = executor.get_executor(pure=False)
    workers = workers or usable_cores()
    if executor is not None:
        yield from _in_flight(pieces, executor, workers)
    elif min(workers, len(pieces)) > 1:
        with ThreadPoolExecutor(workers) as pool:
            yield from _in_flight(pieces, pool, workers)
    else:
        yield from ((piece, piece.compute()) for piece in pieces)


def _submit(piece: Piece, executor: Executor) -> Future[Finished]:
    if isinstance(executor, ThreadPoolExecutor):  # Threads share the model, so it need not pickle.
        return executor.submit(piece.compute)
    # By value, so that a rule or a model defined in a notebook reaches other processes.
    return executor.submit(_compute_pickled, cloudpickle.dumps(piece))


def _in_flight(pieces: Sequence[Piece], executor: Executor, workers: int) -> Iterator[tuple[Piece, Finished]]:
    """Keep two pieces submitted for each worker, so that results cannot pile up faster than they are stored."""
    waiting = iter(pieces)
    pending: dict[Future[Finished], Piece] = {}
    try:
        while True:
            for piece in itertools.islice(waiting, 2 * workers - len(pending)):
                pending[_submit(piece, executor)] = piece
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()
