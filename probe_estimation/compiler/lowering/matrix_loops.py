"""The loops of the matrix routines: two kinds of product, and a triangular solve."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.graph.routines import Product
from probe_estimation.compiler.lowering.printer import Address, Index, Printer, fitting, greatest, least, span, tiles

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


def multiply_add(printer: Printer, total: str, a: str, b: str, op: Op = Op.ADD) -> str:
    """Add a product to a total, or subtract it."""
    return printer.apply(op, total, printer.apply(Op.MULTIPLY, a, b))


def added(printer: Printer, values: list[str]) -> str:
    """Add up the parts of a sum."""
    return functools.reduce(functools.partial(printer.apply, Op.ADD), values)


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
            for term in span(wide, first, stop, carried=sums, unroll=2):
                rights = [wide.load(b.at(term, column), b.strides[1]) for column in columns]
                lefts = (wide.load(a.at(row + i, term)) for i in range(height))
                pairs = [(left, right) for left in lefts for right in rights]
                sums[:] = [multiply_add(wide, total, *pair) for total, pair in zip(sums, pairs, strict=True)]
            for k, total in enumerate(sums):
                wide.store(result.at(row + k // len(columns), columns[k % len(columns)]), total)


def dots(printer: Printer, start: Address, a: Matrix, b: Matrix, _: Product) -> None:
    """Print A B', for long rows: each entry is the sum of a register. Of A A', only half is worked out."""
    (m, terms), n = a.shape, b.shape[0]
    height, across = (min(m, 4), min(n, 2)) if printer.unrolls else (1, 1)
    if printer.width > 4:  # A processor with the widest registers has twice as many of them.
        height, across = (math.ceil(length / math.ceil(length / 5)) for length in (m, n))
    result = Matrix.dense(start, m, n)
    for column in tiles(printer, n, across):
        for first in span(printer, 0, column + across if a == b else m, height):
            row = least(printer, first, m - height) if m % height else first
            lefts, rights = [a.at(row + i, 0) for i in range(height)], [b.at(column + j, 0) for j in range(across)]
            for k, total in enumerate(_dot_products(printer, lefts, rights, terms)):
                place = row + k // across, column + k % across
                for each in (place, place[::-1]) if a == b else (place,):
                    printer.store(result.at(*each), total)


def _dot_products(printer: Printer, lefts: list[Address], rights: list[Address], length: int) -> list[str]:
    """Return the product of each left row with each right row. All are contiguous."""
    width, count = fitting(printer, length), len(lefts) * len(rights)
    wide, rest = printer.along(width), length % width
    # A long sum of few rows is taken in several parts, since each addition waits for the one before.
    parts = max(min(4 // count, length // width // 4), 1) if printer.unrolls else 1
    sums, looped = [wide.number(0.0)] * (count * parts), length - length % (parts * width)

    def add(part: int, at: Index | int, only_last: int = 0) -> None:
        others = [wide.load(row.at(at), 1) for row in rights]
        others = [wide.last(each, only_last) for each in others] if only_last else others
        pairs = [(left, right) for left in (wide.load(row.at(at), 1) for row in lefts) for right in others]
        for k, pair in enumerate(pairs, part * count):
            sums[k] = multiply_add(wide, sums[k], *pair)

    for at in span(wide, 0, looped, parts * width, carried=sums, unroll=max(16 // count, 1)):
        for part in range(parts):
            add(part, at + part * width)
    for part, first in enumerate(range(looped, length - rest, width)):
        add(part, first)
    if rest:
        add(parts - 1, length - width, only_last=rest)
    return [wide.total(added(wide, sums[k::count])) for k in range(count)]


def solution(printer: Printer, start: Address, factor: Matrix, right: Matrix, band: int) -> None:
    """Solve L X = B by forward substitution, giving zero along every zero pivot. L has `band` subdiagonals."""
    n, result = factor.shape[0], Matrix.dense(start, *right.shape)
    apply, zero = printer.apply, printer.number(0.0)
    for wide, columns, _ in _column_tiles(printer, right.shape[1], ACCUMULATORS // 2):
        for i in span(printer, 0, n, unroll=2):
            pivot = printer.load(factor.at(i, i))
            inverse = apply(Op.WHERE, apply(Op.EQUAL, pivot, zero), zero, apply(Op.DIVIDE, printer.number(1.0), pivot))
            rests = [wide.load(right.at(i, column), right.strides[1]) for column in columns]
            for j in span(wide, greatest(printer, 0, i + -band) if band < n - 1 else 0, i, carried=rests):
                entry, known = wide.load(factor.at(i, j)), [wide.load(result.at(j, column), 1) for column in columns]
                rests[:] = [
                    multiply_add(wide, rest, entry, x, Op.SUBTRACT) for rest, x in zip(rests, known, strict=True)
                ]
            for column, rest in zip(columns, rests, strict=True):
                wide.store(result.at(i, column), wide.apply(Op.MULTIPLY, rest, wide.spread(inverse)))


OF_TWO_MATRICES = {Op.PRODUCT: product, Op.DOTS: dots, Op.SOLUTION: solution}
