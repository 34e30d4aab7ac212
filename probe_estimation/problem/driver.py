"""Cutting a prepared recursion into calls that are short enough to interrupt, and long enough to share the GIL."""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from probe_estimation.compiler.layout import Arrays, Buffers, Runner

# Machine code cannot be interrupted, so each call gets about this many operations: some 20 ms.
OPERATIONS_PER_CALL = 50_000_000
CALLS_PER_CHAIN = 20
# A step's cost counts every pass that its loops may make, and a mixture makes few of them. So calls are made
# longer for as long as they take less than this many seconds.
BRIEF_CALL = 0.005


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
