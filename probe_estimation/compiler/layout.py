"""How a recursion's arrays lie in memory, on either engine.

The run is always the last axis, so that neighbouring runs fill a vector register. State entries are
(..., run). Row entries are (step, ..., run), where a length of 1 stands for "the same throughout".
Histories are (step + 1, ..., run), and start with the initial state. Rows are read where they
lie, with any strides. States and histories are contiguous, and as wide as a whole number of registers.
Where runs advance one at a time, a history has the run as its slowest axis in memory, though not in shape.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import Array

Arrays = dict[str, Array]

CACHE_LINE, HUGE_PAGE = 64, 2**21  # bytes
FEW_STEPS = 1000  # For fewer steps in all, aligning the arrays would cost more than it saves.


def flat_rows(values: Array) -> Array:
    """Return row entries as (step, entry, run). This copies nothing unless their own axes are out of order."""
    return values.reshape(len(values), math.prod(values.shape[1:-1]), values.shape[-1])


def run_first(values: Array) -> Array:
    """View an array with the run as its first axis."""
    return values.transpose(-1, *range(values.ndim - 1))


def one_run(arrays: Arrays, run: int) -> Arrays:
    """Pick one run, and keep its axis."""
    return {name: each[..., run % each.shape[-1], None] for name, each in arrays.items()}


def joined_runs(parts: Sequence[Arrays]) -> Arrays:
    """Put the runs of several parts side by side."""
    return parts[0] if len(parts) == 1 else {name: np.concatenate([p[name] for p in parts], -1) for name in parts[0]}


class Buffers(NamedTuple):
    """The arrays that a recursion reads and writes in place."""

    state: Arrays
    rows: Arrays
    history: Arrays


def allocate(state: Arrays, rows: Arrays, record: Mapping[str, Any], steps: int, width: int, lanes: int) -> Buffers:
    """Copy a state into `width` runs, and start a history of each entry in `record` with the dtype given there."""
    empty = np.empty if steps * width < FEW_STEPS else aligned_empty
    state = {name: _widened(values, empty((*values.shape[:-1], width), float)) for name, values in state.items()}
    rows = {name: flat_rows(np.asarray(values, float)).reshape(values.shape) for name, values in rows.items()}
    history = {}
    for name, dtype in record.items():
        shape = (steps + 1, *state[name].shape[:-1])
        if lanes > 1:
            history[name] = empty((*shape, width), dtype)
        else:
            history[name] = empty((width, *shape), dtype).transpose(*range(1, len(shape) + 1), 0)
        history[name][0] = state[name]
    return Buffers(state, rows, history)


def in_memory_order(history: Array, lanes: int) -> Array:
    """View a history with its axes in the order in which they lie in memory."""
    return history if lanes > 1 else run_first(history)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """Allocate whole cache lines, which no vector straddles, or whole huge pages, which are quicker to touch first."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    unit = HUGE_PAGE if size >= HUGE_PAGE else CACHE_LINE
    memory = np.empty(size + 2 * unit, np.uint8)
    start = -memory.ctypes.data % unit
    return memory[start : start + size].view(dtype).reshape(shape)


def _widened(values: Array, wide: Array) -> Array:
    """Copy, filling the spare lanes with the last run."""
    given = values.shape[-1]
    wide[..., :given] = values
    wide[..., given:] = values[..., -1:]
    return wide
