"""The loops of the matrix routines: two kinds of product, and a triangular solve."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.graph.routines import Product, Solution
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
    symmetric = a == Matrix(b.start, b.shape[::-1], b.strides[::-1])
    for wide, columns, extent in _column_tiles(printer, n, ACCUMULATORS // height):
        # Of B' B, the tiles above the diagonal are copied from those below it.
        for row in span(printer, 0, columns[0] if symmetric else 0):
            for column in columns:
                wide.store(result.at(row, column), wide.load(result.at(column, row), n))
        for row in tiles(printer, m, height, start=columns[0] if symmetric else 0):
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


def solution(printer: Printer, start: Address, factor: Matrix, right: Matrix, zeros: Solution) -> None:
    """Solve L X = B by forward substitution, a few rows at a time, giving zero along every zero pivot."""
    n, result = factor.shape[0], Matrix.dense(start, *right.shape)
    height = min(n, 4) if printer.unrolls else 1
    for wide, columns, extent in _column_tiles(printer, right.shape[1], ACCUMULATORS // height):
        top = Index(0)
        if zeros.first >= extent:  # X starts with as many rows of zeros as B does.
            top = least(printer, greatest(printer, 0, columns[0] * -1 + (zeros.first + 1 - extent)), n - height)
        for row in span(printer, 0, top):
            for column in columns:
                wide.store(result.at(row, column), wide.number(0.0))
        for row in tiles(printer, n, height, start=top):
            rows, count = [row + i for i in range(height)], len(columns)
            rests = [wide.load(right.at(i, column), right.strides[1]) for i in rows for column in columns]
            first = greatest(printer, top, row + -zeros.below) if zeros.below < n - 1 else top
            for j in span(wide, first, row, carried=rests):
                rests[:] = _less(wide, rests, factor, rows, j, [wide.load(result.at(j, each), 1) for each in columns])
            for k, i in enumerate(rows, 1):
                inverse = wide.spread(_reciprocal(printer, printer.load(factor.at(i, i))))
                solved = [wide.apply(Op.MULTIPLY, rest, inverse) for rest in rests[:count]]
                for column, x in zip(columns, solved, strict=True):
                    wide.store(result.at(i, column), x)
                rests = _less(wide, rests[count:], factor, rows[k:], i, solved)


def _less(wide: Printer, rests: list[str], factor: Matrix, rows: list[Index], j: Index, known: list[str]) -> list[str]:
    """Take what row j of X contributes out of some later rows of B."""
    pairs = [(entry, x) for entry in (wide.load(factor.at(i, j)) for i in rows) for x in known]
    return [multiply_add(wide, rest, *pair, Op.SUBTRACT) for rest, pair in zip(rests, pairs, strict=True)]


def _reciprocal(printer: Printer, value: str) -> str:
    apply, zero = printer.apply, printer.number(0.0)
    return apply(Op.WHERE, apply(Op.EQUAL, value, zero), zero, apply(Op.DIVIDE, printer.number(1.0), value))


OF_TWO_MATRICES = {Op.PRODUCT: product, Op.DOTS: dots, Op.SOLUTION: solution}
