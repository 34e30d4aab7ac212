"""The printer for LLVM. A register's lanes hold either several runs, or neighbouring entries of one run's array."""

import contextlib
import copy
import functools
from collections.abc import Iterator
from typing import Self

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.lowering.arithmetic import Arithmetic
from probe_estimation.compiler.lowering.assembly import Assembly
from probe_estimation.compiler.lowering.elementary import EXPONENTIALS, sine
from probe_estimation.compiler.lowering.machine import Machine
from probe_estimation.compiler.lowering.printer import Address, Index
from probe_estimation.core.tables import Rows

ANSWERED = 0x5EED  # Any other reply, such as what ctypes leaves after an interrupt, stops the kernel.

_SINE_PHASES = {Op.SIN: 0, Op.COS: 1}  # in quarter turns


class LLVMPrinter:
    """See `Printer`. `tables` collects the constants that the code points into, which must outlive it."""

    unrolls = True

    def __init__(self, code: Assembly, machine: Machine, runs: int, workspace: str, callback: str) -> None:
        self.code, self.runs, self.width = code, runs, machine.width if runs == 1 else 1
        self.workspace, self._callback = Address(workspace), callback
        self._of_width = functools.cache(functools.partial(Arithmetic, code, machine))
        self.arithmetic = self._of_width(runs)
        self.tables: dict[Rows, Rows] = {}

    def along(self, width: int) -> Self:
        other = copy.copy(self)
        other.arithmetic = self._of_width(self.runs * width)
        return other

    def table(self, rows: Rows) -> Address:
        return Address(f"inttoptr (i64 {self.tables.setdefault(rows, rows).values.ctypes.data} to ptr)", shared=True)

    def number(self, value: float) -> str:
        return self.arithmetic.number(value)

    def apply(self, op: Op, *operands: str) -> str:
        if op in _SINE_PHASES and self.arithmetic.machine.fuses:
            return sine(self.arithmetic, operands[0], _SINE_PHASES[op])
        if op in EXPONENTIALS and self.arithmetic.machine.fuses and self.arithmetic.lanes > 1:
            return EXPONENTIALS[op](self.arithmetic, *operands)
        return self.arithmetic.apply(op, *operands)

    def load(self, address: Address, stride: int = 0, shift: str | None = None) -> str:
        code, kind, lanes = self.code, self.arithmetic.kind, self.arithmetic.lanes
        if shift is not None:
            return self.gather(self._pointers(address, stride, shift))
        if (not address.shared if self.runs > 1 else stride == 1) or lanes == 1:
            return code.effect(f"load {kind}, ptr {self._pointer(address)}, align 8")
        single = lambda lane: code.effect(f"load double, ptr {self._pointer(address.at(lane * stride))}, align 8")
        if self.runs > 1 or not stride:
            return self.arithmetic.broadcast("double", single(0))
        value = "poison"
        for lane in range(lanes):
            value = code.effect(f"insertelement {kind} {value}, double {single(lane)}, i32 {lane}")
        return value

    def store(self, address: Address, value: str, shift: str | None = None) -> None:
        numbers = self.arithmetic
        if shift is None:
            self.code.store(numbers.kind, value, self._pointer(address))
            return
        pointers, function = numbers.vector_of("ptr"), f"@llvm.masked.scatter.{numbers.suffix}.v{numbers.lanes}p0"
        self.code.declarations.add(f"declare void {function}({numbers.kind}, {pointers}, i32, {numbers.bits})")
        places = f"{pointers} {self._pointers(address, 0, shift)}, i32 8, {numbers.bits} splat (i1 true)"
        self.code.write(f"call void {function}({numbers.kind} {value}, {places})")

    def gather(self, places: str) -> str:
        """Load each lane from its own address."""
        numbers = self.arithmetic
        if numbers.lanes == 1:
            return self.code.effect(f"load double, ptr {places}, align 1")
        kind, pointers = numbers.kind, numbers.vector_of("ptr")
        function = f"@llvm.masked.gather.{numbers.suffix}.v{numbers.lanes}p0"
        self.code.declarations.add(f"declare {kind} {function}({pointers}, i32, {numbers.bits}, {kind})")
        arguments = f"{pointers} {places}, i32 1, {numbers.bits} splat (i1 true), {kind} poison"
        return self.code.effect(f"call {kind} {function}({arguments})")

    def _pointer(self, address: Address) -> str:
        """Add the constant last, so that neighbouring places share a register and differ in a displacement."""
        element = "double" if address.shared else self._of_width(self.runs).kind
        pointer, (constant, terms) = address.base, (address.place.constant, address.place.terms)
        if terms:
            pointer = self.code.pure(
                f"getelementptr {element}, ptr {pointer}, i64 {self.code.integer(Index(0, terms))}"
            )
        return self.code.pure(f"getelementptr {element}, ptr {pointer}, i64 {constant}") if constant else pointer

    def _pointers(self, address: Address, stride: int, shift: str) -> str:
        code, numbers = self.code, self.arithmetic
        whole, own_lanes = numbers.vector_of("i32"), self.runs > 1 and not address.shared
        offsets = code.pure(f"fptosi {numbers.kind} {shift} to {whole}")
        if own_lanes:
            offsets, stride = code.pure(f"mul {whole} {offsets}, {numbers.literal('i32', self.runs)}"), 1
        if stride:
            offsets = code.pure(
                f"add {whole} {offsets}, {numbers.listed('i32', [k * stride for k in range(numbers.lanes)])}"
            )
        return code.pure(f"getelementptr double, ptr {self._pointer(address)}, {whole} {offsets}")

    def index(self, value: str) -> Index:
        return Index.of(self.code.pure(f"fptosi double {value} to i64"))

    def real(self, index: Index) -> str:
        return self._of_width(self.runs).broadcast(
            "double", self.code.pure(f"sitofp i64 {self.code.integer(index)} to double")
        )

    def extreme(self, a: Index, b: Index, *, least: bool) -> Index:
        arguments = (("i64", self.code.integer(each)) for each in (a, b))
        return Index.of(self.code.call("i64", "llvm.smin.i64" if least else "llvm.smax.i64", *arguments))

    @contextlib.contextmanager
    def counting(self, start: Index, stop: Index, step: int, carried: list[str]) -> Iterator[Index]:
        code = self.code
        with code.counting(code.integer(start), code.integer(stop), step, self.arithmetic.kind, carried) as index:
            yield Index.of(index)

    def leave_unless(self, truth: str) -> None:
        self.code.leave_unless(self.arithmetic.any(truth))

    def provided(self, truth: str) -> contextlib.AbstractContextManager[None]:
        return self.code.provided(self.arithmetic.any(truth))

    @contextlib.contextmanager
    def routine(self, op: Op, sizes: tuple[int, ...], *arrays: Address) -> Iterator[tuple[Address, ...]]:
        yield arrays

    def call(self, number: int) -> None:
        reply = self.code.effect(f"call i32 {self._callback}(i32 {number})")
        self.code.fail_unless(self.code.effect(f"icmp eq i32 {reply}, {ANSWERED}"))

    def spread(self, value: str) -> str:
        return value if self.runs > 1 else self.arithmetic.broadcast("double", value)

    def total(self, value: str) -> str:
        lanes = self.arithmetic.lanes // self.runs
        while lanes > 1:
            wide, lanes = self._of_width(lanes), lanes // 2
            if lanes == 1:
                halves = [self.code.pure(f"extractelement {wide.kind} {value}, i32 {lane}") for lane in range(2)]
            else:
                halves = [wide.shuffle(wide.kind, value, "poison", range(k, k + lanes)) for k in (0, lanes)]
            value = self._of_width(lanes).plain("fadd", *halves)
        return value

    def last(self, value: str, count: int) -> str:
        numbers = self.arithmetic
        kept = numbers.listed("i1", [str(k >= numbers.lanes - count).lower() for k in range(numbers.lanes)])
        return numbers.select(kept, value, numbers.number(0.0))
