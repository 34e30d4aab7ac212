"""Choosing an engine for a recursion, and running it over many steps and runs."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np

from probe_estimation.compiler.layout import Arrays, Buffers, Runner, allocate
from probe_estimation.core.errors import unknown_name
from probe_estimation.model.equation import Step
from probe_estimation.problem.binding import BoundEquation
from probe_estimation.problem.driver import Job, Scanned, drive
from probe_estimation.problem.interpreter import Interpreter

Engine = Literal["auto", "compiled", "numpy"]

# A small step is quickest unrolled, and one of up to ALWAYS operations compiles in well under a second. A larger
# one is unrolled only for a batch, which then fills the registers with runs, and which must have a step of work
# for every PER_STEP operations to repay the wait. Any other step keeps its matrices whole.
ALWAYS, PER_STEP, MOST = 8_000, 0.25, 60_000

# From so many runs on, it pays to give each a vector lane: for an unrolled step, and for one that is not.
MIN_VECTOR_RUNS, MANY_RUNS = 4, 32


def check_engine(engine: str) -> None:
    """Raise ValueError for an engine that does not exist."""
    if engine not in get_args(Engine):
        raise ValueError(unknown_name("engine", engine, get_args(Engine)))


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def prepare(
    step: Step,
    equations: Mapping[str, BoundEquation],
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
    unroll = MOST if vectors and PER_STEP * work * getattr(step, "effort", 1) >= MOST else ALWAYS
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
            interpreter.launcher(Buffers(trial, rows, {}), range(1), range(1))()
        notices.untraceable(outcome.reason, "Running on the slower NumPy engine")
    for name in sorted(equations, key=lambda name: -orders.get(name, 0)):
        equations[name].announce(orders.get(name, 0))
    return outcome if isinstance(outcome, Compiled) else interpreter


def scan(
    step: Step,
    equations: Mapping[str, BoundEquation],
    state: Arrays,
    rows: Arrays,
    record: Mapping[str, Any],
    *,
    workers: int | None = None,
    **options: Any,
) -> Scanned:
    """Run one recursion on so many threads, by default one for each core. The options are those of `make_jobs`."""
    (job,) = make_jobs([(step, state)], equations, rows, record, **options)
    drive(job, workers or usable_cores())
    return job.result()


def make_jobs(
    recursions: Sequence[tuple[Step, Arrays]],
    equations: Mapping[str, BoundEquation],
    rows: Arrays,
    record: Mapping[str, Any],
    *,
    steps: int,
    runs: int,
    engine: str,
    whole: tuple[int, int] | None = None,
) -> list[Job]:
    """Set up recursions, each a step and its initial state, that read the same rows.

    Each keeps the history of the state entries in `record`, with the dtypes given there. If this is one
    piece of a larger task, `whole` gives that task's (steps, runs). The engine is then chosen for the
    task, so that the numbers do not depend on how it was cut.
    """
    task_steps, task_runs = whole or (steps, runs)
    jobs = []
    for step, state in recursions:
        runner = prepare(
            step, equations, state, rows, record, engine=engine, work=task_steps * task_runs, runs=task_runs
        )
        width = -(-runs // runner.lanes) * runner.lanes
        jobs.append(Job(runner, allocate(state, rows, record, steps, width, runner.lanes), steps, runs, width))
    return jobs
