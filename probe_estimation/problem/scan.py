"""Choosing an engine for a recursion, and running it over many steps and runs."""

import functools
import itertools
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, TypeAlias, get_args

import attrs
import numpy as np

from probe_estimation.compiler.layout import Arrays, Buffers, allocate, joined_runs, one_run
from probe_estimation.compiler.tracing.twins import Twins
from probe_estimation.core import checks
from probe_estimation.model.equation import Equation, Step
from probe_estimation.problem.binding import Equations

if TYPE_CHECKING:
    from probe_estimation.problem.compiled import Compiled


@attrs.frozen(eq=False)
class Interpreter:
    """Runs a step as the plain Python that it is."""

    step: Step
    equations: Mapping[str, Equation]
    name: ClassVar[str] = "numpy"
    lanes: ClassVar[int] = 1
    cost: ClassVar[int] = 0

    def launcher(self, buffers: Buffers, runs: range, steps: range) -> Callable[[], object]:
        """Return a function that advances these runs through these steps."""

        @np.errstate(all="ignore")  # Results report non-finite runs themselves.
        def launch() -> None:
            for run in runs:
                self._advance(buffers, run, steps)

        return launch

    def _advance(self, buffers: Buffers, run: int, steps: range) -> None:
        state = {name: values[..., run].copy()[()] for name, values in buffers.state.items()}
        rows = {name: values[..., run if values.shape[-1] > 1 else 0] for name, values in buffers.rows.items()}
        history = [(name, values[..., run]) for name, values in buffers.history.items()]
        for k in steps:
            row = {name: values[k if len(values) > 1 else 0] for name, values in rows.items()}
            state = self.step(self.equations, state, row)
            for name, values in history:
                values[k + 1] = state[name]
        for name, values in buffers.state.items():
            values[..., run] = state[name]


# Machine code cannot be interrupted, so each call gets about this many operations: some 20 ms.
OPERATIONS_PER_CALL = 50_000_000
CALLS_PER_CHAIN = 20
# A step's cost counts every pass that its loops may make, and a mixture makes few of them. So calls are made
# longer for as long as they take less than this many seconds.
BRIEF_CALL = 0.005


# A step made ready for an engine. A `cost` of 0 means that it runs Python, which needs no cutting up.
Runner: TypeAlias = "Interpreter | Compiled"


class Scanned(NamedTuple):
    """The final state, the recorded history, and the engine that produced them."""

    state: Arrays
    history: Arrays
    engine: str


class Work(NamedTuple):
    """A recursion with its memory. `width` is `runs` rounded up to whole registers."""

    runner: Runner
    buffers: Buffers
    steps: int
    runs: int
    width: int

    @classmethod
    def of(cls, runner: Runner, state: Arrays, rows: Arrays, record: Mapping[str, Any], steps: int, runs: int) -> Self:
        """Allocate the memory."""
        width = -(-runs // runner.lanes) * runner.lanes
        return cls(runner, allocate(state, rows, record, steps, width, runner.lanes), steps, runs, width)

    def result(self) -> Scanned:
        """Return the arrays without their spare lanes."""
        state, history = (
            {name: values[..., : self.runs] for name, values in group.items()}
            for group in (self.buffers.state, self.buffers.history)
        )
        return Scanned(state, history, self.runner.name)


def drive(work: Work, workers: int) -> None:
    """Run one recursion, sharing its runs among threads if there is enough work."""
    runner, buffers, steps, _, width = work
    if not runner.cost:
        runner.launcher(buffers, range(width), range(steps))()
        return
    steps_per_call = max(OPERATIONS_PER_CALL // runner.cost, 1)
    blocks = width // runner.lanes
    workers = min(workers, blocks, 1 + 20 * blocks * steps // steps_per_call)
    span = runner.lanes * min(max(steps_per_call // max(steps, 1), 1), -(-blocks // workers))
    stop = threading.Event()

    def advance(first: int) -> None:
        runs, start, length = range(first, min(first + span, width)), 0, steps_per_call
        while start < steps and not stop.is_set():
            began = time.perf_counter()
            runner.launcher(buffers, runs, range(start, min(start + length, steps)))()
            start += length
            length = 4 * length if time.perf_counter() - began < BRIEF_CALL else max(length // 2, steps_per_call)

    if workers == 1:
        for first in range(0, width, span):
            advance(first)
        return
    with ThreadPoolExecutor(workers) as pool:
        try:
            list(pool.map(advance, range(0, width, span)))
        finally:
            stop.set()


def drive_together(works: Sequence[Work]) -> None:
    """Run recursions on this thread. Short compiled ones go in chains, which leave the GIL to other threads."""
    limit, room = CALLS_PER_CHAIN * OPERATIONS_PER_CALL, 0
    chains: list[list[object]] = []
    for work in works:
        runner, buffers, steps, _, width = work
        if not 0 < (operations := runner.cost * steps * width // runner.lanes) <= limit:
            drive(work, workers=1)
            continue
        if operations > room:
            chains.append([])
            room = limit
        room -= operations
        chains[-1].append(runner.launcher(buffers, range(width), range(steps)))
    if chains:  # The NumPy engine makes none, and should not have to load LLVM.
        from probe_estimation.compiler.lowering.kernel import launch_all

        for chain in chains:
            launch_all(chain)


Engine = Literal["auto", "compiled", "numpy"]

# A small step is quickest unrolled, and one of up to ALWAYS operations compiles in well under a second. A larger
# one is unrolled only for a batch, which then fills the registers with runs, and which must have a step of work
# for every PER_STEP operations to repay the wait. Any other step keeps its matrices whole.
ALWAYS, PER_STEP, MOST = 8_000, 0.25, 60_000

# From so many runs on, it pays to give each a vector lane: for an unrolled step, and for one that is not.
MIN_VECTOR_RUNS, MANY_RUNS = 4, 32

_directions = itertools.cycle((1, -1))


def check_engine(engine: str) -> None:
    """Raise ValueError for an engine that does not exist."""
    checks.choice(engine, "engine", get_args(Engine))


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def prepare(
    step: Step,
    equations: Equations,
    state: Arrays,
    rows: Arrays,
    record: Mapping[str, Any],
    *,
    engine: str,
    work: float,
    runs: int = 1,
) -> Runner:
    """Make a step ready for an engine. `work` is how many steps it is expected to take in all its `runs`."""
    check_engine(engine)
    interpreter = Interpreter(step, {name: bound.equation for name, bound in equations.items()})
    if engine == "numpy":
        return interpreter
    from probe_estimation.problem.compiled import Compiled, compile_step

    # There are only two budgets for unrolling, so that runs of different lengths share their kernels.
    vectors, many = runs >= MIN_VECTOR_RUNS, runs >= MANY_RUNS
    unroll = MOST if vectors and PER_STEP * work >= MOST else ALWAYS
    compiled = functools.partial(
        compile_step, step, equations, state, rows, record, vectors=vectors, unroll=unroll, many=many
    )
    outcome = compiled()
    orders = outcome.orders if isinstance(outcome, Compiled) else {}
    # A trace whose derivatives turn out to be wrong is discarded, and the model is called instead.
    if sum(equations[name].check_derivatives(order) for name, order in orders.items()):
        outcome = compiled()
    if not isinstance(outcome, Compiled):
        # A step that fails on floats too has a real fault, and its own error says more than a warning.
        notices = next(iter(equations.values())).notices
        with notices.held_back():
            trial = {name: np.array(values[..., :1], dtype=float) for name, values in state.items()}
            attrs.evolve(interpreter, step=Twins().of(step)).launcher(Buffers(trial, rows, {}), range(1), range(1))()
        notices.untraceable(outcome.reason, "Running on the slower NumPy engine")
    for name in sorted(equations, key=lambda name: -orders.get(name, 0)):
        equations[name].announce(orders.get(name, 0))
    return outcome if isinstance(outcome, Compiled) else interpreter


class Recursion(NamedTuple):
    """A step with all that it reads. It keeps the history of the entries in `record`, with the dtypes given there.

    `bulky` and `effort` are those of an estimator that the step holds.
    """

    step: Step
    equations: Equations
    state: Arrays
    rows: Arrays
    record: Mapping[str, Any]
    bulky: Sequence[str] = ()
    effort: int = 1

    def laid_out(self, *, steps: int, runs: int, engine: str, whole: tuple[int, int] | None = None) -> Work:
        """Choose an engine, and allocate the memory.

        If this is one piece of a larger task, `whole` gives that task's (steps, runs). The engine is then chosen for
        the task, so that the numbers do not depend on how it was cut.
        """
        task_steps, task_runs = whole or (steps, runs)
        runner = prepare(*self[:5], engine=engine, work=task_steps * task_runs * self.effort, runs=task_runs)
        return Work.of(runner, self.state, self.rows, self.record, steps, runs)


def scan(*parts: Any, workers: int | None = None, **options: Any) -> Scanned:
    """Run the `Recursion` of these parts on so many threads. The options are those of `Recursion.laid_out`."""
    recursion, workers = Recursion(*parts), workers or usable_cores()
    if recursion.bulky:
        return _run_by_run(recursion, workers, **options)
    drive(work := recursion.laid_out(**options), workers)
    return work.result()


def scan_together(recursions: Sequence[Recursion], **options: Any) -> list[Scanned]:
    """Run several recursions on this thread, which then seldom needs the GIL."""
    # Threads that begin at opposite ends compile different steps, so that one traces while the other is in LLVM.
    in_turn = list(enumerate(recursions))[:: next(_directions)]
    works = {k: each.laid_out(**options) for k, each in in_turn if not each.bulky}
    drive_together(list(works.values()))
    return [works[k].result() if k in works else scan(*each, workers=1, **options) for k, each in enumerate(recursions)]


def _run_by_run(recursion: Recursion, workers: int, *, steps: int, runs: int, engine: str, **_: Any) -> Scanned:
    """Hold one run at a time on each thread, and leave the bulky entries out of the final states."""
    step, equations, state, rows, record, bulky, _effort = recursion
    runner = prepare(step, equations, one_run(state, 0), one_run(rows, 0), record, engine=engine, work=steps * runs)

    def advance(run: int) -> tuple[Arrays, Arrays]:
        drive(work := Work.of(runner, one_run(state, run), one_run(rows, run), record, steps, runs=1), workers=1)
        final, history, _ = work.result()
        return {name: values for name, values in final.items() if name not in bulky}, history

    # A step that calls Python has no cost, and stays on the caller's thread.
    workers = min(workers, runs) if runner.cost else 1
    pool = ThreadPoolExecutor(workers)
    try:
        finals, histories = zip(*(pool.map if workers > 1 else map)(advance, range(runs)), strict=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return Scanned(joined_runs(finals), joined_runs(histories), runner.name)
