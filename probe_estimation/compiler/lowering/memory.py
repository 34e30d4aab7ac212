"""A kernel's loads and stores of the caller's arrays: the rows, the state and the histories."""

from typing import NamedTuple

import attrs

from probe_estimation.compiler.layout import CACHE_LINE
from probe_estimation.compiler.lowering.llvm import LLVMPrinter
from probe_estimation.compiler.lowering.printer import Address, Index, span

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
