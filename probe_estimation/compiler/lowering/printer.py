"""What a language must be able to say for a program to be printed in it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol, Self

import attrs

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.core.tables import Rows


@attrs.frozen
class Index:
    """A whole number: a constant, plus a multiple of each named variable."""

    constant: int = 0
    terms: tuple[tuple[str, int], ...] = ()

    @classmethod
    def of(cls, value: "Index | int | str") -> "Index":
        """Make one from a constant or from a variable's name."""
        return value if isinstance(value, Index) else cls(0, ((value, 1),)) if isinstance(value, str) else cls(value)

    def __add__(self, other: "Index | int") -> "Index":
        other, terms = Index.of(other), dict(self.terms)
        for name, multiple in other.terms:
            terms[name] = terms.get(name, 0) + multiple
        return Index(self.constant + other.constant, tuple(sorted(term for term in terms.items() if term[1])))

    def __mul__(self, factor: int) -> "Index":
        return Index(self.constant * factor, tuple((name, each * factor) for name, each in self.terms if factor))

    __radd__ = __add__


class Address(NamedTuple):
    """A place in an array of numbers. A `shared` array is the same for all runs."""

    base: str
    place: Index = Index()
    shared: bool = False

    def at(self, offset: Index | int) -> "Address":
        """Return the place so many numbers further on."""
        return self._replace(place=self.place + offset)


class Printer(Protocol):
    """Writes statements. A value is the text that names it, and a truth counts as the number 0 or 1.

    Attributes
    ----------
    runs : int
        How many runs each value holds, side by side.
    width : int
        How many neighbouring entries of an array a value may hold instead. See `along`.
    unrolls : bool
        Whether speed is worth longer code.
    workspace : Address
        Where the blocks lie.
    """

    runs: int
    width: int
    unrolls: bool
    workspace: Address

    def table(self, rows: Rows) -> Address:
        """Return where some constants lie."""

    def number(self, value: float) -> str:
        """Return a constant."""

    def apply(self, op: Op, *operands: str) -> str:
        """Compute one of the graph's primitives."""

    def load(self, address: Address, stride: int = 0, shift: str | None = None) -> str:
        """Read a value, whose entries are `stride` apart. `shift` holds a further offset for each of its lanes."""

    def store(self, address: Address, value: str, shift: str | None = None) -> None:
        """Write a value, whose entries are neighbours."""

    def index(self, value: str) -> Index:
        """Convert a value with one lane to a whole number."""

    def real(self, index: Index) -> str:
        """Convert a whole number to a value."""

    def extreme(self, a: Index, b: Index, *, least: bool) -> Index:
        """Return the lesser or the greater of two whole numbers."""

    def counting(self, start: Index, stop: Index, step: int, carried: list[str]) -> AbstractContextManager[Index]:
        """Loop. The body replaces the `carried` values in place, and afterwards they are those of the last pass."""

    def leave_unless(self, truth: str) -> None:
        """End the innermost loop, unless a truth holds in any run."""

    def provided(self, truth: str) -> AbstractContextManager[None]:
        """Skip some statements, unless a truth holds in any run."""

    def routine(self, op: Op, sizes: tuple[int, ...], *arrays: Address) -> AbstractContextManager[tuple[Address, ...]]:
        """Enclose a matrix routine, which writes the first array. As a function, it gets other addresses."""

    def call(self, number: int) -> None:
        """Have Python answer the program's request with this number."""

    def along(self, width: int) -> Self:
        """Return a printer whose values hold so many neighbouring entries."""

    def spread(self, value: str) -> str:
        """Repeat a single entry for each of this printer's."""

    def total(self, value: str) -> str:
        """Add up a value's entries."""

    def last(self, value: str, count: int) -> str:
        """Zero all but the last so many of a value's entries."""


def span(
    printer: Printer,
    start: Index | int,
    stop: Index | int,
    step: int = 1,
    *,
    carried: list[str] | None = None,
    unroll: int = 1,
) -> Iterator[Index]:
    """Yield the index of a loop, or each index in turn if there are no more than `unroll`."""
    start, stop = Index.of(start), Index.of(stop)
    if not (start.terms or stop.terms):
        indices = range(start.constant, stop.constant, step)
        if len(indices) <= (unroll if printer.unrolls else 1):
            yield from map(Index, indices)
            return
    with printer.counting(start, stop, step, [] if carried is None else carried) as index:
        yield index


def tiles(printer: Printer, length: int, size: int, *, start: Index | int = 0, unroll: int = 1) -> Iterator[Index]:
    """Yield where each tile of an axis starts. The last overlaps the one before, so that none is partial."""
    for first in span(printer, start, length, size, unroll=unroll):
        yield least(printer, first, length - size) if length % size or Index.of(start) != Index(0) else first


def least(printer: Printer, a: Index | int, b: Index | int) -> Index:
    """Return the lesser of two whole numbers."""
    return _extreme(printer, Index.of(a), Index.of(b), least=True)


def greatest(printer: Printer, a: Index | int, b: Index | int) -> Index:
    """Return the greater of two whole numbers."""
    return _extreme(printer, Index.of(a), Index.of(b), least=False)


def _extreme(printer: Printer, a: Index, b: Index, *, least: bool) -> Index:
    if a.terms == b.terms:
        return a if (a.constant < b.constant) == least else b
    return printer.extreme(a, b, least=least)


def fitting(printer: Printer, length: int) -> int:
    """Return the widest value that an axis of this length can fill."""
    return min(printer.width, 1 << (max(length, 1).bit_length() - 1))
