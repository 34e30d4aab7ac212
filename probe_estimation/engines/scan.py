"""Choosing an engine for a recursion, and running it over many steps and runs."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np

from probe_estimation.core.errors import unknown_name
from probe_estimation.engines.binding import BoundEquation
from probe_estimation.engines.driver import Job, Scanned, drive
from probe_estimation.engines.interpreter import Interpreter
from probe_estimation.engines.layout import Arrays, Buffers, Runner, Step, allocate

Engine = Literal["auto", "compiled", "numpy"]

# "auto" compiles a graph of up to ALWAYS operations in any case, in under a second. A larger one
# costs about as much to compile as a NumPy step for every PER_STEP operations. Past NEVER, dense NumPy wins.
ALWAYS, PER_STEP, NEVER = 15_000, 10, 200_000

MIN_VECTOR_RUNS = 4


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
    vectors: bool,
) -> Runner:
    """Make a step ready for an engine. `work` is how many steps it is expected to take in all."""
    check_engine(engine)
    interpreter = Interpreter(step, {name: bound.equation for name, bound in equations.items()})
    if engine == "numpy":
        return interpreter
    from probe_estimation.engines.compiler import Compiled, compile_step
    from probe_estimation.engines.tracing.checked import Untraceable

    budget = math.inf if engine == "compiled" else min(max(ALWAYS, PER_STEP * work), NEVER)
    outcome = compile_step(step, equations, state, rows, record, vectors=vectors, budget=budget)
    if isinstance(outcome, Untraceable):
        # A step that fails on floats too has a real fault, and its own error says more than a warning.
        notices = next(iter(equations.values())).notices
        with notices.held_back():
            trial = {name: np.array(values[..., :1], dtype=float) for name, values in state.items()}
            interpreter.launcher(Buffers(trial, rows, {}), range(1), range(1))()
        notices.untraceable(outcome.reason, "Running on the slower NumPy engine")
    for bound in equations.values():
        if isinstance(bound.trace, Untraceable):
            bound.notices.untraceable(bound.trace.reason, "Calling the model in Python, which is slower")
    if outcome is None:  # too large to compile
        return Interpreter(step, {name: bound.through_graphs() for name, bound in equations.items()})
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
    work, vectors = task_steps * task_runs, task_runs >= MIN_VECTOR_RUNS

    jobs = []
    for step, state in recursions:
        runner = prepare(step, equations, state, rows, record, engine=engine, work=work, vectors=vectors)
        width = -(-runs // runner.lanes) * runner.lanes
        jobs.append(Job(runner, allocate(state, rows, record, steps, width), steps, runs, width))
    return jobs
