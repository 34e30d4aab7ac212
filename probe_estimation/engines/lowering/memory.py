"""A kernel's loads and stores: of the caller's arrays, and of the state that it holds on the stack."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs

from probe_estimation.engines.layout import CACHE_LINE
from probe_estimation.engines.lowering.builder import Builder


class Strided(NamedTuple):
    """Rows as the caller has them: their address, their strides in bytes, and the index of their last run."""

    address: str
    step: str
    entry: str
    run: str
    last_run: str


@attrs.frozen
class Memory:
    """Addresses the lanes that start at `run`. States and histories have a run axis of length `width`."""

    builder: Builder
    width: str
    run: str

    def load_row(self, rows: Strided, step: str, k: int, *, by_run: bool) -> str:
        """Read entry k of a row. Spare lanes repeat the last run."""
        builder, whole = self.builder, self.builder.vector_of("i64")
        offset = self._integer("add", self._integer("mul", step, rows.step), self._integer("mul", k, rows.entry))
        address = self._offset("i8", rows.address, offset)
        if not by_run:
            return builder.broadcast("double", builder.pure(f"load double, ptr {address}, align 1", address))
        first, last, stride = (builder.broadcast("i64", each) for each in (self.run, rows.last_run, rows.run))
        runs = builder.pure(f"add {whole} {first}, {builder.lane_numbers()}", first)
        runs = builder.call(whole, f"llvm.smin.{builder.suffix.replace('f', 'i')}", (whole, runs), (whole, last))
        offsets = builder.pure(f"mul {whole} {runs}, {stride}", runs)
        self._prefetch(self._offset("i8", address, self._integer("mul", self.run, rows.run)), rows.step, writing=False)
        return builder.gather(builder.pure(f"getelementptr i8, ptr {address}, {whole} {offsets}", address, offsets))

    def load_held(self, held: str, step: str, k: int) -> str:
        """Read entry k of a state."""
        # The address is the same at every step but the contents are not, so the load is tied to the step.
        return self.builder.pure(f"load {self.builder.real}, ptr {self._offset(self.builder.real, held, k)}", step)

    def store_held(self, held: str, values: Sequence[str]) -> None:
        """Replace a state."""
        real = self.builder.real
        self.builder.write(
            *(f"store {real} {value}, ptr {self._offset(real, held, k)}" for k, value in enumerate(values))
        )

    def store_history(self, array: str, step: str, values: Sequence[str], *, as_bytes: bool) -> None:
        """Record what a step led to."""
        builder, (element, size) = self.builder, ("i8", 1) if as_bytes else ("double", 8)
        kind, first = builder.vector_of(element), self._entry(step, len(values), len(values))
        # Without the freeze, LLVM keeps a pointer of its own for each entry, and runs out of registers.
        address = builder.here(f"freeze ptr {self._address(element, array, first)}")
        for value in values:
            stored = builder.pure(f"fptosi {builder.real} {value} to {kind}", value) if as_bytes else value
            builder.write(f"store {kind} {stored}, ptr {address}, align 1")
            self._prefetch(address, self._integer("mul", self.width, size * len(values)), writing=True, size=size)
            address = self._offset(element, address, self.width)

    def copy_in(self, array: str, held: str, size: int) -> None:
        """Bring a state onto the stack."""
        for k in self._entries(size):
            self._copy(self._address("double", array, k), self._offset(self.builder.real, held, k))

    def copy_out(self, held: str, array: str, size: int) -> None:
        """Put a state back."""
        for k in self._entries(size):
            self._copy(self._offset(self.builder.real, held, k), self._address("double", array, k))

    def _entries(self, size: int) -> Iterator[str]:
        """Yield the index of each entry. A loop takes longer to compile than a few copies."""
        if size <= 4:
            yield from map(str, range(size))
        else:
            with self.builder.counting(0, size) as k:
                yield k

    def _copy(self, source: str, destination: str) -> None:
        real = self.builder.real
        value = self.builder.here(f"load {real}, ptr {source}, align 8")
        self.builder.write(f"store {real} {value}, ptr {destination}, align 8")

    def _prefetch(self, address: str, stride: str, *, writing: bool, size: int = 8) -> None:
        """Ask for the next step's lanes, of `size` bytes each. They lie pages away, where no processor looks ahead."""
        builder = self.builder
        if builder.lanes > 1:
            builder.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
            for offset in range(0, size * builder.lanes, CACHE_LINE):
                line = self._offset("i8", self._offset("i8", address, stride), offset)
                builder.write(f"call void @llvm.prefetch.p0(ptr {line}, i32 {int(writing)}, i32 3, i32 1)")

    def _integer(self, operation: str, a: object, b: object) -> str:
        return self.builder.pure(f"{operation} i64 {a}, {b}", str(a), str(b))

    def _entry(self, step: str, size: int, k: int) -> str:
        return self._integer("add", self._integer("mul", step, size), k)

    def _offset(self, element: str, start: str, index: object) -> str:
        return self.builder.pure(f"getelementptr {element}, ptr {start}, i64 {index}", start, str(index))

    def _address(self, element: str, array: str, entry: str) -> str:
        return self._offset(element, array, self._integer("add", self._integer("mul", entry, self.width), self.run))
