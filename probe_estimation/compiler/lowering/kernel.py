"""Wrapping a program in loops over runs and steps, and calling the result on NumPy arrays.

A kernel takes one table of 64-bit integers: the first and last run, the first and last step, the
length of the run axis and of a history, the address of its workspace and of a callback, the address
of each state and history array, then each row array as `Strided` describes it.
"""

import ctypes
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.compiler.graph.program import Program
from probe_estimation.compiler.layout import Buffers, aligned, flat_rows, in_memory_order
from probe_estimation.compiler.lowering.assembly import Assembly
from probe_estimation.compiler.lowering.emitter import Emitter
from probe_estimation.compiler.lowering.llvm import ANSWERED, LLVMPrinter
from probe_estimation.compiler.lowering.machine import Machine, MachineCode, host
from probe_estimation.compiler.lowering.memory import Memory, Strided
from probe_estimation.compiler.lowering.printer import Address
from probe_estimation.core.control import Array
from probe_estimation.core.rows import Rows


@attrs.frozen
class Interface:
    """The shapes of the state's and the row's entries, and how the caller's arrays hold them.

    Attributes
    ----------
    by_step, by_run : frozenset of str
        The row entries that differ from step to step, and from run to run.
    record : tuple
        The name of each state entry that has a history, and whether that holds bytes.
    """

    state: tuple[tuple[str, tuple[int, ...]], ...]
    row: tuple[tuple[str, tuple[int, ...]], ...]
    by_step: frozenset[str]
    by_run: frozenset[str]
    record: tuple[tuple[str, bool], ...]


@attrs.frozen(eq=False)
class Kernel:
    """A compiled program. It holds the tables that its code points into."""

    code: MachineCode
    interface: Interface
    lanes: int
    cost: int
    workspace: int
    tables: tuple[Rows, ...]
    requests: tuple[tuple[Any, slice], ...]

    def launcher(
        self, buffers: Buffers, runs: range, steps: range, respond: Callable[[Any, Array], Callable[[], None]]
    ) -> Callable[[], object]:
        """Return a function that runs the kernel on the buffers, without holding the GIL.

        `respond` makes the function that answers one of the program's requests through the given memory.
        """
        state, rows, history = (
            [group[name] for name, _ in names]
            for group, names in zip(
                buffers, (self.interface.state, self.interface.row, self.interface.record), strict=True
            )
        )
        if not all(
            array.flags.c_contiguous for array in (*state, *(in_memory_order(each, self.lanes) for each in history))
        ):
            raise ValueError(
                "A kernel writes raw memory, so states and histories must lie as `allocate` lays them out."
            )
        rows, workspace = [flat_rows(array) for array in rows], aligned((self.workspace * self.lanes,), float)
        answers = [respond(request, workspace[part]) for request, part in self.requests]
        callback = Callback(answers) if answers else None
        entries: list[Any] = [runs.start, runs.stop, steps.start, steps.stop, state[0].shape[-1]]
        entries += [len(history[0]) if history else 0, workspace.ctypes.data, callback.address if callback else 0]
        entries += [array.ctypes.data for array in (*state, *history)]
        entries += [each for array in rows for each in (array.ctypes.data, *array.strides, array.shape[-1] - 1)]
        table = (ctypes.c_int64 * len(entries))(*entries)
        launch: Any = functools.partial(self.code.compiled(), ctypes.c_void_p(ctypes.addressof(table)))
        launch.keeps_alive = (self, table, state, rows, history, workspace)
        return callback.guarded(launch) if callback else launch


def lower(program: Program, interface: Interface, machine: Machine, lanes: int) -> Kernel:
    """Print a program as a kernel that advances so many runs together."""
    code, slots = Assembly(), itertools.count()

    def take(kind: str) -> str:
        return code.effect(f"load {kind}, ptr {code.pure(f'getelementptr i64, ptr %table, i64 {next(slots)}')}")

    first_run, last_run, first_step, last_step, width, length = (take("i64") for _ in range(6))
    printer = LLVMPrinter(code, machine, lanes, workspace=take("ptr"), callback=take("ptr"))
    state, history = ({name: take("ptr") for name, _ in names} for names in (interface.state, interface.record))
    rows = {name: Strided(take("ptr"), *(take("i64") for _ in range(4))) for name, _ in interface.row}
    sizes = {name: math.prod(shape) for name, shape in interface.state}

    def fetch(name: str, size: int, target: Address) -> None:
        at = step if name in interface.by_step else "0"
        memory.fetch_row(rows[name], at, size, target, by_run=name in interface.by_run)

    emitter = Emitter(printer, program, fetch)
    with code.counting(first_run, last_run, lanes) as run:
        memory = Memory(printer, width, length, run)
        for name, held in emitter.state.items():
            memory.exchange(state[name], held, sizes[name], inward=True)
        emitter.setup()
        with code.counting(first_step, last_step, 1) as step:
            emitter.step()
            for name, as_bytes in interface.record:
                if lanes > 1 or as_bytes or not sizes[name]:
                    memory.record(history[name], step, emitter.state[name], sizes[name], as_bytes=as_bytes)
                else:
                    emitter.copy(emitter.state[name], memory.history_row(history[name], step, sizes[name]), sizes[name])
        for name, held in emitter.state.items():
            memory.exchange(state[name], held, sizes[name], inward=False)
    compiled, tables = MachineCode(code.text(), machine), tuple(printer.tables)
    return Kernel(compiled, interface, lanes, program.cost, emitter.workspace.size, tables, tuple(emitter.requests))


class Callback:
    """A C function that answers a kernel's call by its number, and keeps an error until the kernel has returned."""

    def __init__(self, answers: Sequence[Callable[[], None]]) -> None:
        errors: list[BaseException] = []

        def answer(number: int) -> int:
            try:
                answers[number]()
            except BaseException as error:
                errors.append(error)
                return 0
            return ANSWERED

        self._errors, self._function = errors, ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(answer)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value

    def guarded(self, launch: Callable[[], int]) -> Callable[[], None]:
        """Wrap a kernel's launch, to raise whatever stopped it."""

        @np.errstate(all="ignore")  # Results report non-finite runs themselves.
        def run() -> None:
            if not launch():
                raise self._errors.pop() if self._errors else KeyboardInterrupt

        return run


@functools.cache
def _caller(machine: Machine) -> MachineCode:
    """Compile a function of a table that holds a count, then each kernel's address and its own table's."""
    code = Assembly()
    with code.counting("0", code.effect("load i64, ptr %table"), 1) as k:
        slots = (code.pure(f"getelementptr [2 x ptr], ptr %table, i64 {k}, i64 {offset}") for offset in (1, 2))
        kernel, table = (code.effect(f"load ptr, ptr {slot}") for slot in slots)
        code.write(f"call i32 {kernel}(ptr {table})")
    return MachineCode(code.text(), machine)


def launch_all(launchers: Sequence[Any]) -> None:
    """Run, in order, what `Kernel.launcher` made for programs that never call back."""
    entries = [len(launchers)]
    for launch in launchers:
        entries += [ctypes.cast(launch.func, ctypes.c_void_p).value, launch.args[0].value]  # type: ignore[list-item]
    code = _caller(host())  # held, because a copy that lost the race into the cache is freed with its last reference
    code.compiled()((ctypes.c_int64 * len(entries))(*entries))
