"""Wrapping a program in loops over runs and steps, and calling the result on NumPy arrays.

A kernel takes one table of 64-bit integers: the first and last run, the first and last step, the
length of the run axis, the address of a callback and of the memory that it answers through, the
address of each state and history array, then each row array as `Strided` describes it.
"""

import ctypes
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.rows import Rows
from probe_estimation.engines.graph import Program
from probe_estimation.engines.layout import Arrays, flat_rows
from probe_estimation.engines.lowering.builder import Builder
from probe_estimation.engines.lowering.callback import Callback
from probe_estimation.engines.lowering.emitter import Emitter
from probe_estimation.engines.lowering.machine import Machine, MachineCode, host
from probe_estimation.engines.lowering.memory import Memory, Strided
from probe_estimation.engines.lowering.operations import Operations

# A small graph waits on its own square roots and divisions. Two registers of runs fill those gaps.
DOUBLE_LANES_BELOW = 1400


@attrs.frozen
class Interface:
    """Which row entries vary by step and by run, and which state entries are recorded (as bytes or not)."""

    by_step: frozenset[str]
    by_run: frozenset[str]
    record: tuple[tuple[str, bool], ...]


@attrs.frozen(eq=False)
class Kernel:
    """A compiled program. It holds the tables that its code points into."""

    code: MachineCode
    lanes: int
    size: int
    cost: int
    names: tuple[tuple[str, ...], ...]
    tables: tuple[Rows, ...]
    requests: tuple[tuple[Any, int], ...]

    def launcher(
        self, groups: Iterable[Arrays], runs: range, steps: range, answerer: Callable[[Any, Array], Callable[[], None]]
    ) -> Callable[[], object]:
        """Return a function that runs the kernel on the state, row and history arrays, without holding the GIL.

        `answerer` makes the function that answers one of the program's requests through the given memory.
        """
        state, rows, history = (
            [group[name] for name in names] for group, names in zip(groups, self.names, strict=True)
        )
        if not all(array.flags.c_contiguous for array in (*state, *history)):
            raise ValueError("A kernel writes raw memory, so states and histories must be C-contiguous.")
        rows = [flat_rows(array) for array in rows]
        exchange = np.zeros(max((size for _, size in self.requests), default=0))
        callback = Callback([answerer(request, exchange) for request, _ in self.requests]) if self.requests else None
        entries: list[Any] = [runs.start, runs.stop, steps.start, steps.stop, state[0].shape[-1]]
        entries += [callback.address if callback else 0, *(array.ctypes.data for array in (exchange, *state, *history))]
        entries += [each for array in rows for each in (array.ctypes.data, *array.strides, array.shape[-1] - 1)]
        table = (ctypes.c_int64 * len(entries))(*entries)
        launch: Any = functools.partial(self.code.compiled(), ctypes.c_void_p(ctypes.addressof(table)))
        launch.keeps_alive = (self, table, state, rows, history, exchange)
        return callback.guarded(launch) if callback else launch


def lower(program: Program, interface: Interface, *, vectors: bool) -> Kernel:
    """Compile a program, for one run at a time or for a register's worth."""
    machine = host()
    lanes = machine.width if vectors and not program.requests else 1
    if lanes > 1 and program.size < DOUBLE_LANES_BELOW and not program.regions:
        lanes *= 2
    names = (tuple(program.state), tuple(program.row), tuple(name for name, _ in interface.record))
    code = MachineCode(write_kernel(program, interface, machine, lanes), machine)
    tables, requests = tuple(program.tables.values()), tuple(program.requests)
    return Kernel(code, lanes, program.size, max(program.cost, 1), names, tables, requests)


def write_kernel(program: Program, interface: Interface, machine: Machine, lanes: int) -> str:
    """Return the kernel as LLVM assembly."""
    builder = Builder(lanes)
    slots = itertools.count()

    def take(kind: str) -> str:
        slot = builder.pure(f"getelementptr i64, ptr %table, i64 {next(slots)}")
        return builder.pure(f"load {kind}, ptr {slot}")

    first_run, last_run, first_step, last_step, width = (take("i64") for _ in range(5))
    emitter = Emitter(Operations(builder, machine), program.tables, callback=take("ptr"), exchange=take("ptr"))
    state, history = ({name: take("ptr") for name in names} for names in (program.state, dict(interface.record)))
    rows = {name: Strided(take("ptr"), *(take("i64") for _ in range(4))) for name in program.row}
    # While a run advances, its state lies on the stack, where every entry has a constant address.
    held = {name: builder.allocate(len(symbols)) for name, symbols in program.state.items()}
    with builder.counting(first_run, last_run, lanes) as run:
        memory = Memory(builder, width, run)
        for name, symbols in program.state.items():
            memory.copy_in(state[name], held[name], len(symbols))
        with builder.counting(first_step, last_step) as step:
            for name, symbols in program.row.items():
                at = step if name in interface.by_step else "0"
                load = functools.partial(memory.load_row, rows[name], at, by_run=name in interface.by_run)
                for k, symbol in enumerate(symbols):
                    emitter.define_lazily(symbol, functools.partial(load, k))
            for name, symbols in program.state.items():
                for k, symbol in enumerate(symbols):
                    emitter.define_lazily(symbol, functools.partial(memory.load_held, held[name], step, k))

            emitter.run(program.regions)
            following = {name: emitter.values(nodes) for name, nodes in program.following.items()}
            recorded = dict(interface.record)
            for name, values in following.items():
                memory.store_held(held[name], values)
                if name in recorded:
                    memory.store_history(history[name], step, values, as_bytes=recorded[name])
        for name, symbols in program.state.items():
            memory.copy_out(held[name], state[name], len(symbols))
    return builder.finish()
