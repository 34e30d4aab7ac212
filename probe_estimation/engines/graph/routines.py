"""What the nodes of the matrix routines say about their blocks."""

from typing import NamedTuple

from probe_estimation.engines.graph.nodes import View

ROWS_AT_ONCE = 4  # A reflection is applied to this many rows together, so that their sums overlap in time.
ALIGNMENT = 8  # numbers in the widest register


class Product(NamedTuple):
    """How far below and above their diagonals the two factors have entries. Triangles then cost a half or a third."""

    left_below: int
    left_above: int
    right_below: int
    right_above: int


class Triangle(NamedTuple):
    """The block of a triangularisation: the result, the squared length of each of its rows, and the matrix.

    The matrix is `height` by `width`. Both are rounded up with zeros, to `rows` and `stride`, so that no loop has
    a remainder. A part of a row shorter than `negligible` times the rest, or whose square is below `tiny`, is
    taken for rounding error.
    """

    height: int
    count: int
    width: int
    rows: int
    stride: int
    together: int
    negligible: float
    tiny: float

    @classmethod
    def of(cls, height: int, count: int, width: int, negligible: float, tiny: float, along_axes: bool) -> "Triangle":
        """Lay out the work for the first `count` columns of the triangle."""
        together = max(min(ROWS_AT_ONCE, height // 2), 1) if along_axes else 1
        stride = rounded_up(width, ALIGNMENT if along_axes else 1)
        return cls(height, count, width, height + together - 1, stride, together, negligible, tiny)

    @property
    def lengths(self) -> int:
        """Where the squared lengths start."""
        return self.rows * self.count

    @property
    def matrix(self) -> int:
        """Where the matrix starts."""
        return rounded_up(self.lengths + self.rows, ALIGNMENT)

    @property
    def size(self) -> int:
        """How many numbers the block holds."""
        return self.matrix + self.rows * self.stride

    def blanks(self) -> list[View]:
        """Return the parts that start as zeros. The last overlaps the matrix, which is written after it."""
        margin = min(self.stride, ALIGNMENT) if self.stride > self.width else 0
        views = [
            View(0, (self.matrix,), (1,)),
            View(self.matrix + self.height * self.stride, ((self.rows - self.height) * self.stride,), (1,)),
            self.columns(self.stride - margin, margin),
        ]
        return [view for view in views if all(view.shape)]

    def diagonal(self, start: int, length: int) -> View:
        """Return a stretch of the result's diagonal."""
        return View(start * (self.count + 1), (length,), (self.count + 1,))

    def columns(self, start: int, length: int) -> View:
        """Return some columns of the matrix."""
        return View(self.matrix + start, (self.height, length), (self.stride, 1))


def rounded_up(number: int, unit: int) -> int:
    """Return the next multiple of the unit."""
    return -(-number // unit) * unit
