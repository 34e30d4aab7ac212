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
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.compiler.graph.nodes import Node, Op
from probe_estimation.compiler.graph.program import Program
from probe_estimation.compiler.layout import CACHE_LINE, Buffers, aligned_empty, flat_rows, in_memory_order
from probe_estimation.compiler.lowering.assembly import Assembly
from probe_estimation.compiler.lowering.emitter import Emitter
from probe_estimation.compiler.lowering.llvm import ANSWERED, LLVMPrinter
from probe_estimation.compiler.lowering.machine import Machine, MachineCode, host
from probe_estimation.compiler.lowering.printer import Address, Index, span
from probe_estimation.core.control import Array
from probe_estimation.core.tables import Rows

UNROLLED = 16  # entries that are copied without a loop


class Strided(NamedTuple):
    """Rows as the caller has them: their address, their strides in bytes, and the index of their last run."""

    address: str
    step: str
    entry: str
    run: str
    last_run: str


@attrs.frozen
class Memory:
    """Addresses the lanes that start at `run`. The run axis has the length `width`, and a history `length` steps."""

    printer: LLVMPrinter
    width: str
    length: str
    run: str

    def fetch_row(self, rows: Strided, step: str, size: int, target: Address, *, by_run: bool) -> None:
        """Copy one row's entry into the workspace. Spare lanes repeat the last run."""
        printer, code, numbers = self.printer, self.printer.code, self.printer.arithmetic
        start, whole = self._offset("i8", rows.address, self._integer("mul", step, rows.step)), numbers.vector_of("i64")
        if by_run:
            first, last, stride = (numbers.broadcast("i64", each) for each in (self.run, rows.last_run, rows.run))
            runs = code.pure(f"add {whole} {first}, {numbers.listed('i64', [*range(numbers.lanes)])}")
            runs = code.call(whole, f"llvm.smin.{numbers.suffix.replace('f', 'i')}", (whole, runs), (whole, last))
            offsets = code.pure(f"mul {whole} {runs}, {stride}")
        for k in span(printer, 0, size, unroll=4):
            address = self._offset("i8", start, self._integer("mul", code.integer(k), rows.entry))
            if by_run:
                self._prefetch(self._offset("i8", address, self._integer("mul", self.run, rows.run)), rows.step)
                value = printer.gather(code.pure(f"getelementptr i8, ptr {address}, {whole} {offsets}"))
            else:
                value = numbers.broadcast("double", code.effect(f"load double, ptr {address}, align 1"))
            printer.store(target.at(k), value)

    def exchange(self, array: str, held: Address, size: int, *, inward: bool) -> None:
        """Bring an entry of the state into the workspace, or put it back."""
        printer = self.printer
        for k in span(printer, 0, size):
            outside = Address(self._offset("double", array, self._place(printer.code.integer(k))))
            source, target = (outside, held.at(k)) if inward else (held.at(k), outside)
            printer.store(target, printer.load(source))

    def history_row(self, array: str, step: str, size: int, element: str = "double") -> Address:
        """Return where the step's record starts. One run at a time, each run's history is contiguous."""
        following = self._integer("add", step, 1)
        if self.printer.runs == 1:
            row = self._integer("add", self._integer("mul", self.run, self.length), following)
            return Address(self._offset(element, array, self._integer("mul", row, size)))
        start = self._offset(element, array, self._place(self._integer("mul", following, size)))
        # Without the freeze, LLVM keeps a pointer of its own for each entry, and runs out of registers.
        return Address(self.printer.code.effect(f"freeze ptr {start}"))

    def record(self, array: str, step: str, held: Address, size: int, *, as_bytes: bool) -> None:
        """Copy an entry of the state to its history, number by number."""
        printer, code, (element, bytes_each) = self.printer, self.printer.code, ("i8", 1) if as_bytes else ("double", 8)
        kind, start = printer.arithmetic.vector_of(element), self.history_row(array, step, size, element).base
        stride, address = self.width if printer.runs > 1 else "1", start
        for k in span(printer, 0, size, unroll=UNROLLED):
            if k != Index(0):
                address = (
                    self._offset(element, start, self._integer("mul", code.integer(k), stride))
                    if k.terms
                    else self._offset(element, address, stride)
                )
            value = printer.load(held.at(k))
            stored = code.pure(f"fptosi {printer.arithmetic.kind} {value} to {kind}") if as_bytes else value
            code.write(f"store {kind} {stored}, ptr {address}, align 1")
            self._prefetch(address, self._integer("mul", self.width, bytes_each * size), writing=True, size=bytes_each)

    def _prefetch(self, address: str, stride: str, *, writing: bool = False, size: int = 8) -> None:
        """Ask for the next step's lanes, of `size` bytes each. They lie pages away, where no processor looks ahead."""
        code = self.printer.code
        if self.printer.runs > 1:
            code.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
            for offset in range(0, size * self.printer.runs, CACHE_LINE):
                line = self._offset("i8", self._offset("i8", address, stride), offset)
                code.write(f"call void @llvm.prefetch.p0(ptr {line}, i32 {int(writing)}, i32 3, i32 1)")

    def _place(self, entry: str) -> str:
        return self._integer("add", self._integer("mul", entry, self.width), self.run)

    def _integer(self, operation: str, a: object, b: object) -> str:
        return self.printer.code.pure(f"{operation} i64 {a}, {b}")

    def _offset(self, element: str, start: str, index: object) -> str:
        return self.printer.code.pure(f"getelementptr {element}, ptr {start}, i64 {index}")


# To find registers for more numbers than this, LLVM would take minutes. Without that, the code is about half as quick.
MOST_HELD = 600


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
        rows, workspace = [flat_rows(array) for array in rows], aligned_empty((self.workspace * self.lanes,), float)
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


def kernel_of(program: Program, interface: Interface, machine: Machine, lanes: int) -> Kernel:
    """Print a program as a kernel that advances so many runs together."""
    code, slots = Assembly(hasty=_held_numbers(program) > MOST_HELD), itertools.count()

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
    compiled, tables = MachineCode(code.text(), machine, hasty=code.hasty), tuple(printer.tables)
    return Kernel(compiled, interface, lanes, program.cost, emitter.workspace.size, tables, tuple(emitter.requests))


def _held_numbers(program: Program) -> int:
    """Count the parameters that are read once, and then held through every step."""
    loads = (each for each in program.setup if isinstance(each, Node) and each.op == Op.LOAD)
    return sum(each.operands[0].op == Op.ROW for each in loads)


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
