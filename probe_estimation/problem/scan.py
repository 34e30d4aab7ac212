"""Choosing an engine for a recursion, and running it over many steps and runs."""

import functools
import itertools
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, NamedTuple, get_args

import attrs
import numpy as np

from probe_estimation.compiler.layout import Arrays, Buffers, Runner, allocate, joined_runs, one_run
from probe_estimation.compiler.tracing.twins import Twins
from probe_estimation.core import checks
from probe_estimation.model.equation import Step
from probe_estimation.problem.binding import Equations
from probe_estimation.problem.driver import Scanned, Work, drive, drive_together
from probe_estimation.problem.interpreter import Interpreter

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
        width = -(-runs // runner.lanes) * runner.lanes
        return Work(
            runner, allocate(self.state, self.rows, self.record, steps, width, runner.lanes), steps, runs, width
        )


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
        buffers = allocate(one_run(state, run), one_run(rows, run), record, steps, width=1, lanes=1)
        drive(Work(runner, buffers, steps, runs=1, width=1), workers=1)
        return {name: values for name, values in buffers.state.items() if name not in bulky}, buffers.history

    # A step that calls Python has no cost, and stays on the caller's thread.
    workers = min(workers, runs) if runner.cost else 1
    pool = ThreadPoolExecutor(workers)
    try:
        finals, histories = zip(*(pool.map if workers > 1 else map)(advance, range(runs)), strict=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return Scanned(joined_runs(finals), joined_runs(histories), runner.name)
