"""Cutting a prepared recursion into calls that are short enough to interrupt, and long enough to share the GIL."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from probe_estimation.engines.layout import Arrays, Buffers, Runner

# Machine code cannot be interrupted, so each call gets about this many operations: some 20 ms.
OPERATIONS_PER_CALL = 50_000_000
CALLS_PER_CHAIN = 20


class Scanned(NamedTuple):
    """The final state, the recorded history, and the engine that produced them."""

    state: Arrays
    history: Arrays
    engine: str


class Job(NamedTuple):
    """A recursion with its memory. `width` is `runs` rounded up to whole registers."""

    runner: Runner
    buffers: Buffers
    steps: int
    runs: int
    width: int

    def result(self) -> Scanned:
        """Return the arrays without their spare lanes."""
        state, history = (
            {name: values[..., : self.runs] for name, values in group.items()}
            for group in (self.buffers.state, self.buffers.history)
        )
        return Scanned(state, history, self.runner.name)


def drive(job: Job, workers: int) -> None:
    """Run one job, sharing its runs among threads if there is enough work."""
    runner, buffers, steps, _, width = job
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


def drive_together(jobs: Sequence[Job]) -> None:
    """Run jobs on this thread. Short compiled ones go in chains, which leave the GIL to other threads meanwhile."""
    limit, room = CALLS_PER_CHAIN * OPERATIONS_PER_CALL, 0
    chains: list[list[object]] = []
    for job in jobs:
        operations = job.runner.cost * job.steps * job.width // job.runner.lanes
        if not 0 < operations <= limit:
            drive(job, workers=1)
            continue
        if operations > room:
            chains.append([])
            room = limit
        room -= operations
        chains[-1].append(job.runner.launcher(job.buffers, range(job.width), range(job.steps)))
    if chains:  # The NumPy engine makes none, and should not have to load LLVM.
        from probe_estimation.engines.lowering.chain import launch_all

        for chain in chains:
            launch_all(chain)
