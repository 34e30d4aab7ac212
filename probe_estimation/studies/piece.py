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
from probe_estimation.core.control import Array
from probe_estimation.estimators.protocol import COMMON
from probe_estimation.model.scenario import Scenario
from probe_estimation.problem.scan import scan_together, usable_cores
from probe_estimation.results.health import largest_share
from probe_estimation.studies.entrant import Entry, entrants
from probe_estimation.studies.simulator import Seed, Simulator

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
    entries: tuple[Entry, ...]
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
