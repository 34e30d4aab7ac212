"""Choosing an engine for a recursion, and running it over many steps and runs."""

import math
import os
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.engines.binding import BoundEquation
from probe_estimation.engines.interpreter import Interpreter
from probe_estimation.engines.layout import Arrays, Buffers, Runner, Step

Engine = Literal["auto", "compiled", "numpy"]

# "auto" compiles a graph of up to ALWAYS operations in any case, in under a second. A larger one
# costs about as much to compile as a NumPy step for every PER_STEP operations. Past NEVER, dense NumPy wins.
ALWAYS, PER_STEP, NEVER = 15_000, 10, 200_000

# Machine code cannot be interrupted, so each call gets about this many operations: some 20 ms.
OPERATIONS_PER_CALL = 50_000_000
MIN_VECTOR_RUNS = 4


class Scanned(NamedTuple):
    """The final state, the recorded history, and the engine that produced them."""

    state: Arrays
    history: Arrays
    engine: str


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
    return outcome if isinstance(outcome, Compiled) else interpreter


def scan(
    step: Step,
    equations: Mapping[str, BoundEquation],
    state: Arrays,
    rows: Arrays,
    record: Mapping[str, Any],
    *,
    steps: int,
    runs: int,
    engine: str,
    workers: int | None = None,
    whole: tuple[int, int] | None = None,
) -> Scanned:
    """Run a recursion, keeping the history of the state entries in `record` with the dtypes given there.

    If this is one piece of a larger job, `whole` gives that job's (steps, runs). The engine is then
    chosen for the job, so that the numbers do not depend on how it was cut.
    """
    job_steps, job_runs = whole or (steps, runs)
    runner = prepare(
        step,
        equations,
        state,
        rows,
        record,
        engine=engine,
        work=job_steps * job_runs,
        vectors=job_runs >= MIN_VECTOR_RUNS,
    )
    width = -(-runs // runner.lanes) * runner.lanes
    buffers = Buffers(
        {name: _widened(values, width) for name, values in state.items()},
        {name: _row_buffer(values, width) for name, values in rows.items()},
        {name: _aligned((steps + 1, *state[name].shape[:-1], width), dtype) for name, dtype in record.items()},
    )
    for name, values in buffers.history.items():
        values[0] = buffers.state[name]
    _drive(runner, buffers, steps, width, workers or usable_cores())
    return Scanned(
        {name: values[..., :runs] for name, values in buffers.state.items()},
        {name: values[..., :runs] for name, values in buffers.history.items()},
        runner.name,
    )


def _aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Allocate on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def _widened(values: Array, width: int) -> Array:
    """Copy, filling the spare lanes with the last run."""
    wide, given = _aligned((*values.shape[:-1], width), float), values.shape[-1]
    wide[..., :given] = values
    wide[..., given:] = values[..., -1:]
    return wide


def _row_buffer(values: Array, width: int) -> Array:
    if values.shape[-1] in (1, width):
        return np.ascontiguousarray(values, dtype=float)
    return _widened(values, width)


def _drive(runner: Runner, buffers: Buffers, steps: int, width: int, workers: int) -> None:
    """Cut the work into short calls, and share the runs among threads."""
    if not runner.cost:
        runner.launcher(buffers, range(width), range(steps))()
        return
    steps_per_call = max(OPERATIONS_PER_CALL // runner.cost, 1)
    blocks = width // runner.lanes
    workers = min(workers, blocks, 1 + 20 * blocks * steps // steps_per_call)
    span = runner.lanes * min(max(steps_per_call // max(steps, 1), 1), -(-blocks // workers))
    stop = threading.Event()

    def advance(first: int) -> None:
        for start in range(0, steps, steps_per_call):
            if not stop.is_set():
                runs = range(first, min(first + span, width))
                runner.launcher(buffers, runs, range(start, min(start + steps_per_call, steps)))()

    if workers == 1:
        for first in range(0, width, span):
            advance(first)
        return
    with ThreadPoolExecutor(workers) as pool:
        try:
            list(pool.map(advance, range(0, width, span)))
        finally:
            stop.set()
