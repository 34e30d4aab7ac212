"""What the nodes of the matrix routines say about their blocks."""

from typing import Literal, NamedTuple

import attrs

from probe_estimation.compiler.graph.nodes import View

# What the lanes of a vector register hold: several runs, or neighbouring entries of one run's array. C has none.
Lanes = Literal["runs", "entries"] | None

ALIGNMENT = 8  # numbers in the widest register
COLUMNS_AT_ONCE = 4  # A row's sum is taken in so many parts, since each addition waits for the one before.
PIVOTS_AT_ONCE = 2  # With one reflection to a pass, the stores would hold up the multipliers.


class Product(NamedTuple):
    """How far below and above their diagonals the two factors have entries. Triangles then cost a half or a third."""

    left_below: int
    left_above: int
    right_below: int
    right_above: int


class Solution(NamedTuple):
    """How far below its diagonal L has entries, and the least sum of row and column at which B has any."""

    below: int
    first: int


@attrs.frozen
class Triangle:
    """The block in which [T, A] is turned into the first `count` columns of [L, 0].

    T is lower triangular, and starts out in the place of L. A is `height` by `width`, and has room for `spare`
    further columns. Both lie column by column, `stride` apart, and are padded with zeros so that no loop has a
    remainder. A part of a row shorter than `negligible` times the rest, or whose square is below `tiny`, is taken
    for rounding error. The properties say where the block's other parts start.
    """

    height: int
    count: int
    width: int
    spare: int
    stride: int
    columns_at_once: int
    pivots_at_once: int
    negligible: float
    tiny: float

    @classmethod
    def of(
        cls, height: int, count: int, width: int, spare: int, limits: tuple[float, float], lanes: Lanes
    ) -> "Triangle":
        """Lay out the work for what the registers will hold."""
        if lanes is None:
            return cls(height, count, width, spare, height, 1, 1, *limits)
        # Columns that lie a power of two apart would crowd into a few sets of the cache.
        if lanes == "runs":
            return cls(height, count, width, spare, height | 1, COLUMNS_AT_ONCE, 1, *limits)
        stride = rounded_up(height, min(ALIGNMENT, 1 << (height - 1).bit_length()))
        stride, pivots = stride + ALIGNMENT * (stride % 32 == 0), min(count, PIVOTS_AT_ONCE)
        return cls(height, rounded_up(count, pivots), width, spare, stride, COLUMNS_AT_ONCE, pivots, *limits)

    @property
    def columns(self) -> int:
        """How many columns A has, with the spare ones and the padding."""
        return rounded_up(self.width + self.spare, self.columns_at_once)

    @property
    def lengths(self) -> int:
        """The squared length of each row of L, so far."""
        return self.count * self.stride

    @property
    def shares(self) -> int:
        """How much of each of the last pass's pivot rows each row loses."""
        return self.lengths + self.stride

    @property
    def matrix(self) -> int:
        """A."""
        return self.shares + self.pivots_at_once * self.stride

    @property
    def pivot_rows(self) -> int:
        """Each row of A as it is when its turn comes. Zeros stand before them, for the first pass."""
        return self.matrix + (self.stride + self.pivots_at_once) * self.columns

    @property
    def scales(self) -> int:
        """Four numbers for each pivot."""
        return self.pivot_rows + self.count * self.columns

    @property
    def columns_in_use(self) -> int:
        """How many of A's columns to work through, if there are spare ones. It is padded, as `columns` is."""
        return self.scales + 4 * self.count

    @property
    def size(self) -> int:
        """How many numbers the block holds."""
        return self.columns_in_use + 1

    def part_of_triangle(self, corner: int, shape: tuple[int, ...]) -> View:
        """Return the part of T that starts at this place on its diagonal. With one axis, it runs along that."""
        return View(corner * (self.stride + 1), shape, (1, self.stride) if len(shape) == 2 else (self.stride + 1,))

    def part_of_matrix(self, row: int, column: int, shape: tuple[int, ...]) -> View:
        """Return the part of A that starts at this row and column."""
        return View(self.matrix + column * self.stride + row, shape, (1, self.stride))


def rounded_up(number: int, unit: int) -> int:
    """Return the next multiple of the unit."""
    return -(-number // unit) * unit
