"""The loops of the matrix routines: two kinds of product, and a triangular solve."""

from collections.abc import Iterator
from typing import NamedTuple

from probe_estimation.engines.graph.routines import Product
from probe_estimation.engines.lowering.printer import Address, Index, Printer, fitting, greatest, least, span, tiles

ACCUMULATORS = 8  # So many independent sums keep a processor's multipliers busy.


class Matrix(NamedTuple):
    """A matrix in memory."""

    start: Address
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @classmethod
    def dense(cls, start: Address, rows: int, columns: int) -> "Matrix":
        """Lay one out row by row."""
        return cls(start, (rows, columns), (columns, 1))

    def at(self, row: Index | int, column: Index | int) -> Address:
        """Return the address of one entry."""
        return self.start.at(Index.of(row) * self.strides[0] + Index.of(column) * self.strides[1])


def multiply_add(printer: Printer, total: str, a: str, b: str, op: str = "add") -> str:
    """Add a product to a total, or subtract it."""
    return printer.apply(op, total, printer.apply("multiply", a, b))


def _column_tiles(printer: Printer, length: int, most: int) -> Iterator[tuple[Printer, list[Index], int]]:
    """Yield a printer for wide values, where each of at most `most` of them starts, and how many columns they span."""
    width = fitting(printer, length)
    count = min(-(-length // width), most if printer.unrolls else 1)
    extent = min(count * width, length)
    for first in tiles(printer, length, extent):
        yield printer.along(width), [first + min(k * width, extent - width) for k in range(count)], extent


def product(printer: Printer, start: Address, a: Matrix, b: Matrix, bands: Product) -> None:
    """Print A B, a tile at a time: a few rows by a few registers, which stay in registers while the sum runs."""
    (m, terms), n = a.shape, b.shape[1]
    result, height = Matrix.dense(start, m, n), min(m, 4) if printer.unrolls else 1
    for wide, columns, extent in _column_tiles(printer, n, ACCUMULATORS // height):
        for row in tiles(printer, m, height):
            first, stop = Index(0), Index(terms)
            for corner, size, before, after, length in (
                (row, height, bands.left_below, bands.left_above, m),
                (columns[0], extent, bands.right_above, bands.right_below, n),
            ):
                first = greatest(printer, first, corner + -before) if before < length - size else first
                stop = least(printer, stop, corner + (size + after)) if size + after < terms else stop
            sums = [wide.number(0.0)] * (height * len(columns))
            for k in span(wide, first, stop, carried=sums, unroll=2):
                rights = [wide.load(b.at(k, column), b.strides[1]) for column in columns]
                pairs = [
                    (left, right) for left in (wide.load(a.at(row + i, k)) for i in range(height)) for right in rights
                ]
                sums[:] = [multiply_add(wide, total, *pair) for total, pair in zip(sums, pairs, strict=True)]
            for k, total in enumerate(sums):
                wide.store(result.at(row + k // len(columns), columns[k % len(columns)]), total)


def dots(printer: Printer, start: Address, a: Matrix, b: Matrix, _: Product) -> None:
    """Print A B', for long rows: each entry is the sum of a register."""
    result, height = Matrix.dense(start, a.shape[0], b.shape[0]), min(a.shape[0], 4)
    for column in span(printer, 0, b.shape[0]):
        for row in tiles(printer, a.shape[0], height):
            rows = [a.at(row + i, 0) for i in range(height)]
            for i, total in enumerate(_dot_products(printer, rows, b.at(column, 0), a.shape[1])):
                printer.store(result.at(row + i, column), total)


def _dot_products(printer: Printer, rows: list[Address], other: Address, length: int) -> list[str]:
    """Return the product of each row with one other row. All are contiguous."""
    width = fitting(printer, length)
    wide, rest = printer.along(width), length % width
    # A long sum of few rows is taken in several parts, since each addition waits for the one before.
    parts = max(min(4 // len(rows), length // width // 4), 1) if printer.unrolls else 1
    sums, looped = [wide.number(0.0)] * (len(rows) * parts), length - length % (parts * width)

    def add(part: int, at: Index | int) -> None:
        entries = wide.load(other.at(at), 1)
        for i, row in enumerate(rows, part * len(rows)):
            sums[i] = multiply_add(wide, sums[i], wide.load(row.at(at), 1), entries)

    for at in span(wide, 0, looped, parts * width, carried=sums, unroll=4):
        for part in range(parts):
            add(part, at + part * width)
    for part, start in enumerate(range(looped, length - rest, width)):
        add(part, start)
    for k in range(len(rows), len(sums)):
        sums[k % len(rows)] = wide.apply("add", sums[k % len(rows)], sums[k])
    for i, row in enumerate(rows if rest else ()):
        tail = wide.apply("multiply", *(wide.load(each.at(length - width), 1) for each in (row, other)))
        sums[i] = wide.apply("add", sums[i], wide.last(tail, rest))
    return [wide.total(total) for total in sums[: len(rows)]]


def solution(printer: Printer, start: Address, factor: Matrix, right: Matrix, band: int) -> None:
    """Solve L X = B by forward substitution, giving zero along every zero pivot. L has `band` subdiagonals."""
    n, result = factor.shape[0], Matrix.dense(start, *right.shape)
    apply, zero = printer.apply, printer.number(0.0)
    for wide, columns, _ in _column_tiles(printer, right.shape[1], ACCUMULATORS // 2):
        for i in span(printer, 0, n, unroll=2):
            pivot = printer.load(factor.at(i, i))
            inverse = apply("where", apply("equal", pivot, zero), zero, apply("divide", printer.number(1.0), pivot))
            rests = [wide.load(right.at(i, column), right.strides[1]) for column in columns]
            for j in span(wide, greatest(printer, 0, i + -band) if band < n - 1 else 0, i, carried=rests):
                entry, known = wide.load(factor.at(i, j)), [wide.load(result.at(j, column), 1) for column in columns]
                rests[:] = [
                    multiply_add(wide, rest, entry, x, "subtract") for rest, x in zip(rests, known, strict=True)
                ]
            for column, rest in zip(columns, rests, strict=True):
                wide.store(result.at(i, column), wide.apply("multiply", rest, wide.spread(inverse)))


OF_TWO_MATRICES = {"product": product, "dots": dots, "solution": solution}
