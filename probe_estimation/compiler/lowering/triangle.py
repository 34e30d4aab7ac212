"""The loops of triangularisation: [T, A] becomes [L, 0] by one Householder reflection for each row.

With x the pivot's row of A, the pivot t grows to l = sqrt(t^2 + x x'). A later row (c, a) gets the entry
e = (c t + a x') / l in the pivot's column, and a loses the share (c + e) / (t + l) of x. For T = 0 this is
modified Gram-Schmidt.

A register holds neighbouring rows, so no sum runs across its lanes. A band of rows stays in the cache while it
goes through every reflection. Each pass over it finishes two reflections and forms the products for the next two.
"""

import attrs
import numpy as np

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.graph.routines import Triangle, rounded_up
from probe_estimation.compiler.lowering.matrix_loops import Matrix, added, multiply_add
from probe_estimation.compiler.lowering.printer import Address, Index, Printer, fitting, least, span
from probe_estimation.core.tables import Rows


def triangle(printer: Printer, start: Address, layout: Triangle) -> None:
    """Print the triangularisation of the block at `start`."""
    if not layout.columns:
        return
    # Runs that share a register may differ in whether they use the spare columns.
    skips_spare = layout.spare and printer.runs == 1
    columns = printer.index(printer.load(start.at(layout.columns_in_use))) if skips_spare else layout.columns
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
        printer, wide, together = self.printer, self.printer.along(width), self.layout.pivots_at_once
        shares = [wide.number(0.0)] * (len(tops) * together)
        for i in span(wide, 0, least(printer, tops[-1] + width, self.layout.count), together, carried=shares):
            with printer.provided(printer.apply(Op.LESS_EQUAL, printer.real(tops[0]), printer.real(i))):
                self._prepare_pivots(i)
            found = []
            for top, products in zip(tops, self._sweep(wide, tops, shares, i), strict=True):
                found.append(self._enter(wide, width, top, products[0], i, 0))
                if together == 2:  # The second product was formed before the first reflection was made.
                    product = multiply_add(wide, products[1], found[-1], wide.load(self._scales(i).at(3)), Op.SUBTRACT)
                    found.append(self._enter(wide, width, top, product, i, 1))
            shares[:] = found

    def _prepare_pivots(self, i: Index) -> None:
        """Copy out a pass's pivot rows, each as it is after all the reflections before it, and find their scales."""
        printer, together = self.printer, self.layout.pivots_at_once
        products = []
        for row in (i + k for k in range(together)):
            earlier = {i + (k - together): printer.load(self._shares(k).at(row)) for k in range(together)}
            products += self._reduce(self._matrix, row, earlier, [i])
        self._scale(i, products[0], printer.load(self._lengths.at(i)))
        if together == 2:
            entry = self._entry(printer, i + 1, i, products[1])
            share = self._share(printer, i + 1, i, entry)
            squared, overlap = self._reduce(self._pivots, i + 1, {i: share}, [i + 1, i])
            self._scale(i + 1, squared, multiply_add(printer, printer.load(self._lengths.at(i + 1)), entry, entry))
            printer.store(self._scales(i).at(3), overlap)

    def _reduce(self, source: Matrix, row: Index, shares: dict[Index, str], others: list[Index]) -> list[str]:
        """Make a pivot row of a row less its shares of earlier ones. Return its products with some pivot rows."""
        step = fitting(self.printer, self.layout.columns_at_once)
        wide = self.printer.along(step)
        sums, shares = [wide.number(0.0)] * len(others), {key: wide.spread(each) for key, each in shares.items()}
        for k in span(wide, 0, self.columns, step, carried=sums):
            x = wide.load(source.at(row, k), source.strides[1])
            for earlier, share in shares.items():
                x = multiply_add(wide, x, share, wide.load(self._pivots.at(earlier, k), 1), Op.SUBTRACT)
            wide.store(self._pivots.at(row, k), x)
            partners = [x if other == row else wide.load(self._pivots.at(other, k), 1) for other in others]
            sums[:] = [multiply_add(wide, total, x, partner) for total, partner in zip(sums, partners, strict=True)]
        return [wide.total(total) for total in sums]

    def _scale(self, i: Index, squared: str, length: str) -> None:
        """Work out t / l, 1 / l and 1 / (t + l), from x x' and the squared length of L's row so far."""
        printer, layout, apply = self.printer, self.layout, self.printer.apply
        zero, one, old = printer.number(0.0), printer.number(1.0), printer.load(self._result.at(i, i))
        floor = multiply_add(printer, printer.number(layout.tiny), printer.number(layout.negligible**2), length)
        pivot = apply(Op.SQRT, multiply_add(printer, squared, old, old))
        per_pivot, per_sum = apply(Op.DIVIDE, one, pivot), apply(Op.DIVIDE, one, apply(Op.ADD, old, pivot))
        # A row that depends on those above it reflects nothing, and leaves T's column as it is.
        dependent = apply(Op.LESS, squared, floor)
        for k, pair in enumerate([(one, apply(Op.MULTIPLY, old, per_pivot)), (zero, per_pivot), (zero, per_sum)]):
            printer.store(self._scales(i).at(k), apply(Op.WHERE, dependent, *pair))

    def _sweep(self, wide: Printer, tops: list[Index], shares: list[str], i: Index) -> list[list[str]]:
        """Finish the last pass's reflections of the band. Return each register's products with this pass's rows."""
        step, together, count = self.layout.columns_at_once, self.layout.pivots_at_once, len(shares)
        sums = [wide.number(0.0)] * max(step, count)
        for first in span(wide, 0, self.columns, step, carried=sums):
            for k in range(step):
                rows = [wide.load(self._pivots.at(i + row, first + k)) for row in range(-together, together)]
                for r, top in enumerate(tops):
                    entries = wide.load(place := self._matrix.at(top, first + k), 1)
                    for share, x in zip(shares[r * together :], rows[:together], strict=False):
                        entries = multiply_add(wide, entries, share, x, Op.SUBTRACT)
                    wide.store(place, entries)
                    for part, x in enumerate(rows[together:], (k * count + r * together) % len(sums)):
                        sums[part] = multiply_add(wide, sums[part], entries, x)
        totals = [added(wide, sums[k::count]) for k in range(count)]
        return [totals[k : k + together] for k in range(0, count, together)]

    def _enter(self, wide: Printer, width: int, top: Index, product: str, first: Index, k: int) -> str:
        """Write one register of L's column for a pass's pivot k, and return the shares of its rows."""
        entry = self._entry(wide, top, i := first + k, product)
        if width > 1:  # Rows above the pivot are finished, and hold only rounding error.
            lanes = wide.load(wide.table(Rows(np.arange(float(width))[None])), 1)
            above = wide.apply(Op.LESS, lanes, wide.spread(self.printer.real(i + top * -1)))
            entry = wide.apply(Op.WHERE, above, wide.number(0.0), entry)
        wide.store(self._shares(k).at(top), share := self._share(wide, top, i, entry))
        wide.store(self._result.at(top, i), entry)
        wide.store(self._lengths.at(top), multiply_add(wide, wide.load(self._lengths.at(top), 1), entry, entry))
        return share

    def _entry(self, printer: Printer, row: Index, i: Index, product: str) -> str:
        kept = printer.apply(Op.MULTIPLY, printer.load(self._result.at(row, i), 1), printer.load(self._scales(i)))
        return multiply_add(printer, kept, product, printer.load(self._scales(i).at(1)))

    def _share(self, printer: Printer, row: Index, i: Index, entry: str) -> str:
        total = printer.apply(Op.ADD, printer.load(self._result.at(row, i), 1), entry)
        return printer.apply(Op.MULTIPLY, total, printer.load(self._scales(i).at(2)))

    def _scales(self, i: Index) -> Address:
        """Return where a pivot's three scales lie. The fourth number is the product of its row with the next."""
        return self.start.at(self.layout.scales + i * 4)

    def _shares(self, k: int) -> Address:
        return self.start.at(self.layout.shares + k * self.layout.stride)

    @property
    def _lengths(self) -> Address:
        return self.start.at(self.layout.lengths)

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
