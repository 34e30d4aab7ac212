"""Wrapping a program in loops over runs and steps, and calling the result on NumPy arrays.

A kernel takes one table of 64-bit integers: the first and last run, the first and last step, the
length of the run axis, the address of a callback and of the memory that it answers through, then
the address of each state, row and history array.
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
from probe_estimation.engines.layout import Arrays
from probe_estimation.engines.lowering.builder import Builder
from probe_estimation.engines.lowering.callback import Callback
from probe_estimation.engines.lowering.emitter import Emitter
from probe_estimation.engines.lowering.machine import Machine, MachineCode, host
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
        arrays = [group[name] for group, names in zip(groups, self.names, strict=True) for name in names]
        if not all(array.flags.c_contiguous for array in arrays):
            raise ValueError("A kernel reads raw memory, so every array must be C-contiguous.")
        exchange = np.zeros(max((size for _, size in self.requests), default=0))
        callback = Callback([answerer(request, exchange) for request, _ in self.requests]) if self.requests else None
        entries: list[Any] = [
            runs.start,
            runs.stop,
            steps.start,
            steps.stop,
            arrays[0].shape[-1],
            callback.address if callback else 0,
        ]
        entries += [array.ctypes.data for array in (exchange, *arrays)]
        table = (ctypes.c_int64 * len(entries))(*entries)
        launch: Any = functools.partial(self.code.function, ctypes.c_void_p(ctypes.addressof(table)))
        launch.keeps_alive = (self, table, arrays, exchange)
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
    slots = (builder.pure(f"getelementptr i64, ptr %table, i64 {k}") for k in itertools.count())
    first_run, last_run, first_step, last_step, width = (builder.pure(f"load i64, ptr {next(slots)}") for _ in range(5))
    callback, exchange = (builder.pure(f"load ptr, ptr {next(slots)}") for _ in range(2))
    emitter = Emitter(Operations(builder, machine), program.tables, callback, exchange)
    state, rows, history = (
        {name: builder.pure(f"load ptr, ptr {next(slots)}") for name in names}
        for names in (program.state, program.row, dict(interface.record))
    )
    with builder.counting(first_run, last_run, lanes) as run, builder.counting(first_step, last_step) as step:
        memory = _Memory(builder, width, run)
        for name, symbols in program.row.items():
            at = step if name in interface.by_step else "0"
            load = memory.load if name in interface.by_run else memory.load_shared
            for k, symbol in enumerate(symbols):
                emitter.define(symbol, functools.partial(load, rows[name], at, len(symbols), k))
        for name, symbols in program.state.items():
            for k, symbol in enumerate(symbols):
                emitter.define(symbol, functools.partial(memory.load_state, state[name], step, k))

        emitter.run(program.regions)
        values = iter(emitter.values([node for nodes in program.following.values() for node in nodes]))
        following = {name: [next(values) for _ in nodes] for name, nodes in program.following.items()}

        for name, entries in following.items():
            for k, value in enumerate(entries):
                memory.store(state[name], "0", len(entries), k, value, as_bytes=False)
        next_step = builder.pure(f"add i64 {step}, 1", step)
        for name, as_bytes in interface.record:
            for k, value in enumerate(following[name]):
                memory.store(history[name], next_step, len(following[name]), k, value, as_bytes=as_bytes)
    return builder.finish()


@attrs.frozen
class _Memory:
    """Reads and writes entry k of arrays laid out as (step, size, run)."""

    builder: Builder
    width: str
    run: str

    def _integer(self, operation: str, a: object, b: object) -> str:
        return self.builder.pure(f"{operation} i64 {a}, {b}", str(a), str(b))

    def _address(self, element: str, array: str, step: str, size: int, k: int) -> str:
        entry = self._integer("add", self._integer("mul", step, size), k)
        offset = self._integer("add", self._integer("mul", entry, self.width), self.run)
        return self.builder.pure(f"getelementptr {element}, ptr {array}, i64 {offset}", offset)

    def load(self, array: str, step: str, size: int, k: int) -> str:
        address = self._address("double", array, step, size, k)
        return self.builder.pure(f"load {self.builder.real}, ptr {address}, align 8", address)

    def load_shared(self, array: str, step: str, size: int, k: int) -> str:
        entry = self._integer("add", self._integer("mul", step, size), k)
        address = self.builder.pure(f"getelementptr double, ptr {array}, i64 {entry}", entry)
        return self.builder.broadcast("double", self.builder.pure(f"load double, ptr {address}", address))

    def load_state(self, array: str, step: str, k: int) -> str:
        # The address is the same at every step but the contents are not, so the load is tied to the step.
        address = self._address("double", array, "0", 0, k)
        return self.builder.pure(f"load {self.builder.real}, ptr {address}, align 8", step)

    def store(self, array: str, step: str, size: int, k: int, value: str, *, as_bytes: bool) -> None:
        kind, element = self.builder.real, "i8" if as_bytes else "double"
        if as_bytes:
            kind = self.builder.vector_of("i8")
            value = self.builder.pure(f"fptosi {self.builder.real} {value} to {kind}", value)
        address = self._address(element, array, step, size, k)
        self.builder.write(f"store {kind} {value}, ptr {address}, align {1 if as_bytes else 8}")
