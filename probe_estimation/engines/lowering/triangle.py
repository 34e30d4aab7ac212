"""The loops of triangularisation: [T, A] becomes [L, 0] by one Householder reflection for each row.

With x the pivot's row of A, the pivot t grows to l = sqrt(t^2 + x x'). A later row (c, a) gets the entry
e = (c t + a x') / l in the pivot's column, and a loses the share (c + e) / (t + l) of x. For T = 0 this is
modified Gram-Schmidt.

A register holds neighbouring rows, so no sum runs across its lanes. A band of rows stays in the cache while it
goes through every reflection. Each pass over it finishes one reflection and forms the products for the next.
"""

import attrs
import numpy as np

from probe_estimation.core.rows import Rows
from probe_estimation.engines.graph.routines import Triangle, rounded_up
from probe_estimation.engines.lowering.printer import Address, Index, Printer, fitting, least, span
from probe_estimation.engines.lowering.routines import Matrix, added, multiply_add


def triangle(printer: Printer, start: Address, layout: Triangle) -> None:
    """Print the triangularisation of the block at `start`."""
    if not layout.columns:
        return
    columns = printer.index(printer.load(start.at(layout.columns_in_use))) if layout.spare else layout.columns
    work, width = _Work(printer, start, layout, columns), fitting(printer, layout.stride)
    rows = rounded_up(layout.height, width)
    # Two registers to a band keep the multipliers as busy as the loads.
    band = 2 * width if printer.unrolls and width > 1 else width
    if first := rows % band:
        work.reflect_band([Index(0)], width)
    for top in span(printer, first, rows, band):
        work.reflect_band([top + k for k in range(0, band, width)], width)


@attrs.frozen
class _Work:
    printer: Printer
    start: Address
    layout: Triangle
    columns: Index | int

    def reflect_band(self, tops: list[Index], width: int) -> None:
        """Take some registers of rows through the reflections of all rows above and among them."""
        printer, wide = self.printer, self.printer.along(width)
        shares = [wide.number(0.0)] * len(tops)
        for i in span(wide, 0, least(printer, tops[-1] + width, self.layout.count), carried=shares):
            with printer.provided(printer.apply("less_equal", printer.real(tops[0]), printer.real(i))):
                self._prepare_pivot(i)
            products = self._sweep(wide, tops, shares, i)
            shares[:] = [self._enter(wide, width, *pair, i) for pair in zip(tops, products, strict=True)]

    def _prepare_pivot(self, i: Index) -> None:
        """Copy out row i, finishing the last reflection on the way. Then work out t / l, 1 / l and 1 / (t + l)."""
        printer, layout, step = self.printer, self.layout, fitting(self.printer, self.layout.columns_at_once)
        apply, wide, zero, one = printer.apply, printer.along(step), printer.number(0.0), printer.number(1.0)
        share, squares = wide.load(self.start.at(layout.shares + i)), [wide.number(0.0)]
        for k in span(wide, 0, self.columns, step, carried=squares):
            entries, before = wide.load(self._matrix.at(i, k), layout.stride), wide.load(self._pivots.at(i + -1, k), 1)
            wide.store(self._pivots.at(i, k), x := multiply_add(wide, entries, share, before, "subtract"))
            squares[0] = multiply_add(wide, squares[0], x, x)
        squared, old = wide.total(squares[0]), printer.load(self._result.at(i, i))
        length = printer.load(self.start.at(layout.lengths + i))
        floor = multiply_add(printer, printer.number(layout.tiny), printer.number(layout.negligible**2), length)
        pivot = apply("sqrt", multiply_add(printer, squared, old, old))
        per_pivot, per_sum = apply("divide", one, pivot), apply("divide", one, apply("add", old, pivot))
        # A row that depends on those above it reflects nothing, and leaves T's column as it is.
        dependent = apply("less", squared, floor)
        for k, pair in enumerate([(one, apply("multiply", old, per_pivot)), (zero, per_pivot), (zero, per_sum)]):
            printer.store(self.start.at(layout.scales + i * 3 + k), apply("where", dependent, *pair))

    def _sweep(self, wide: Printer, tops: list[Index], shares: list[str], i: Index) -> list[str]:
        """Take their shares of pivot row i - 1 from the band's rows, and return their products with pivot row i."""
        count, step = len(tops), self.layout.columns_at_once
        sums = [wide.number(0.0)] * max(step, count)
        for first in span(wide, 0, self.columns, step, carried=sums):
            for k in range(step):
                before, x = (wide.load(self._pivots.at(row, first + k)) for row in (i + -1, i))
                for r, (top, share) in enumerate(zip(tops, shares, strict=True)):
                    place, part = self._matrix.at(top, first + k), (k * count + r) % len(sums)
                    wide.store(place, entries := multiply_add(wide, wide.load(place, 1), share, before, "subtract"))
                    sums[part] = multiply_add(wide, sums[part], entries, x)
        return [added(wide, sums[r::count]) for r in range(count)]

    def _enter(self, wide: Printer, width: int, top: Index, product: str, i: Index) -> str:
        """Write one register of L's column i, and return the shares of its rows."""
        layout, apply, old = self.layout, wide.apply, wide.load(self._result.at(top, i), 1)
        cosine, per_pivot, per_sum = (wide.load(self.start.at(layout.scales + i * 3 + k)) for k in range(3))
        entry = multiply_add(wide, apply("multiply", old, cosine), product, per_pivot)
        if width > 1:  # Rows above the pivot are finished, and hold only rounding error.
            lanes = wide.load(wide.table(Rows(np.arange(float(width))[None])), 1)
            above = apply("less", lanes, wide.spread(self.printer.real(i + top * -1)))
            entry = apply("where", above, wide.number(0.0), entry)
        share, length = apply("multiply", apply("add", old, entry), per_sum), self.start.at(layout.lengths + top)
        wide.store(self.start.at(layout.shares + top), share)
        wide.store(self._result.at(top, i), entry)
        wide.store(length, multiply_add(wide, wide.load(length, 1), entry, entry))
        return share

    @property
    def _result(self) -> Matrix:
        return Matrix(self.start, (self.layout.height, self.layout.count), (1, self.layout.stride))

    @property
    def _matrix(self) -> Matrix:
        layout = self.layout
        return Matrix(self.start.at(layout.matrix), (layout.height, layout.columns), (1, layout.stride))

    @property
    def _pivots(self) -> Matrix:
        return Matrix.dense(self.start.at(self.layout.pivot_rows), self.layout.count, self.layout.columns)
