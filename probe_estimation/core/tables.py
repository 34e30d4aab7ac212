"""Look-up tables in one and two dimensions."""

import functools
import hashlib
from typing import Any, Literal

import attrs
import numpy as np

from probe_estimation.core.checks import choice, frozen, real_array
from probe_estimation.core.control import Array, as_array, is_traced, item_of, recorder


def _contiguous(values: Array) -> Array:
    return frozen(np.ascontiguousarray(values, dtype=float))


@attrs.frozen(eq=False, repr=False, slots=False)
class Rows:
    """Finite numbers of shape (row, column)."""

    values: Array = attrs.field(converter=_contiguous)

    @functools.cached_property
    def digest(self) -> str:
        """A name that only equal contents share."""
        return hashlib.sha256(repr(self.values.shape).encode() + self.values.data).hexdigest()[:24]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rows) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<Rows {self.digest}>"

    def read(self, index: Any) -> Array:
        """Return the row at each whole-numbered index, held within the array. NaN reads the first row."""
        if is_traced(index) and (tracer := recorder.get()) is not None:
            return tracer.read(self, index)
        return self.values[np.fmin(np.fmax(index, 0), len(self.values) - 1).astype(int)]


METHODS = ("linear", "cubic")
EDGES = ("extend", "hold", "nan")


@attrs.frozen(eq=False)
class _Axis:
    knots: Array
    even: bool
    starts: Rows

    @classmethod
    def through(cls, knots: Array) -> "_Axis":
        gap = np.abs(knots - np.linspace(knots[0], knots[-1], len(knots))).max()
        return cls(knots, gap <= 4 * np.spacing(np.abs(knots).max()), Rows(knots[:-1, None]))

    def cell(self, x: Any) -> Any:
        """Find the interval that holds x: by division on an even grid, otherwise by bisection."""
        cells = len(self.knots) - 1
        if self.even:
            return np.minimum(np.floor((x - self.knots[0]) * (cells / np.ptp(self.knots))), cells - 1)
        cell = np.zeros(np.shape(x))
        for power in reversed(range((cells - 1).bit_length())):
            trial = np.minimum(cell + 2**power, cells - 1)
            cell = np.where(self.starts.read(trial)[..., 0] <= x, trial, cell)
        return cell


@attrs.frozen(eq=False)
class _TracedRows:
    """The cells of a table that a model makes from its parameters."""

    values: Array

    def read(self, index: Any) -> Array:
        """See `Rows.read`."""
        held = as_array(np.fmin(np.fmax(index, 0), len(self.values) - 1))
        return as_array([item_of(self.values, each) for each in held.flat]).reshape(*held.shape, -1)


@attrs.frozen(eq=False, init=False, repr=False)
class Table:
    """A function given by values on a grid. Call it in a model: it is differentiated and compiled.

    Its cost does not depend on its size on an evenly spaced grid, and grows with the logarithm of
    its size on any other.

    Parameters
    ----------
    grid : array_like, shape (m,), or a pair of them, shapes (m,) and (k,)
        The knots along each axis, strictly rising or strictly falling.
    values : array_like, shape (m,) or (m, k)
        To fit them, make the table inside the model's function, as in ``pe.Table(grid, p.heights)(x)``.
    method : {"linear", "cubic"}, optional
        ``cubic`` is the not-a-knot spline, which has the curvature that ``ekf2`` and ``ukf`` look for.
    beyond : {"extend", "hold", "nan"}, optional
        Past the edge, continue along the edge's slope, hold the edge's value, or give NaN, which
        marks the run as failed.

    Examples
    --------
    >>> float(Table([0, 1, 3], [0, 10, 20])(2.0))
    15.0
    """

    grid: tuple[Array, ...]
    values: Array
    method: str
    beyond: str
    _axes: tuple[_Axis, ...]
    _cells: "Rows | _TracedRows"

    def __init__(
        self,
        grid: Any,
        values: Any,
        *,
        method: Literal["linear", "cubic"] = "linear",
        beyond: Literal["extend", "hold", "nan"] = "extend",
    ) -> None:
        choice(method, "method= of a table:", METHODS)
        choice(beyond, "beyond= of a table:", EDGES)
        traced = recorder.get() is not None and is_traced(values)
        knots, heights = _rising(grid, as_array(values) if traced else real_array(values, "values"))
        axes = tuple(_Axis.through(each) for each in knots)
        self.__attrs_init__(knots, heights, method, beyond, axes, _cell_polynomials(knots, heights, method))  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return f"<Table of shape {self.values.shape}, {self.method}, beyond={self.beyond!r}>"

    def __call__(self, *coordinates: Any) -> Any:
        """Interpolate at one coordinate for each axis. They may be arrays that broadcast together."""
        if len(coordinates) != len(self._axes):
            raise TypeError(f"This table takes {len(self._axes)} coordinate(s), not {len(coordinates)}.")
        given = [as_array(x) for x in coordinates]
        inside = [np.clip(x, axis.knots[0], axis.knots[-1]) for x, axis in zip(given, self._axes, strict=True)]
        index: Any = 0.0
        for x, axis in zip(inside, self._axes, strict=True):
            index = index * (len(axis.knots) - 1) + axis.cell(x)
        row = self._cells.read(index)

        terms = 2 if self.method == "linear" else 4
        coefficients = [row[..., k] for k in range(len(given), row.shape[-1])]
        for k in reversed(range(len(given))):
            offset, excess = inside[k] - row[..., k], given[k] - inside[k]
            coefficients = [
                self._along_axis(coefficients[start : start + terms], offset, excess)
                for start in range(0, len(coefficients), terms)
            ]
        return coefficients[0][()]

    def _along_axis(self, coefficients: list[Any], offset: Any, excess: Any) -> Any:
        value, slope = coefficients[0], 0.0
        for coefficient in coefficients[1:]:
            value, slope = value * offset + coefficient, slope * offset + value
        if self.beyond == "nan":
            return value + np.where(excess == 0, 0.0, np.nan)
        return value + slope * excess if self.beyond == "extend" else value


def _rising(grid: Any, values: Array) -> tuple[tuple[Array, ...], Array]:
    """Check the grid against the values, and turn falling axes round."""
    if values.ndim not in (1, 2):
        raise ValueError(f"values has shape {values.shape}. A table has one or two dimensions.")
    axes = [real_array(axis, "grid") for axis in ([grid] if values.ndim == 1 else grid)]
    if [axis.shape for axis in axes] != [(length,) for length in values.shape]:
        raise ValueError(
            f"grid does not fit values of shape {values.shape}. "
            "Give one 1-D array of knots for each of its axes, in the same order."
        )
    for k, axis in enumerate(axes):
        if len(axis) > 1 and axis[-1] < axis[0]:
            axes[k], values = axis[::-1], np.flip(values, k)
        if len(axis) < 2 or (np.diff(axes[k]) <= 0).any():
            raise ValueError(f"grid needs two or more knots in strict order along axis {k}. Sort it and drop repeats.")
    return tuple(map(frozen, axes)), values if is_traced(values) else frozen(values)


def _cell_polynomials(grid: tuple[Array, ...], values: Array, method: str) -> Rows | _TracedRows:
    """Lay out a row for each cell: its corner, then its coefficients, highest power first."""
    pieces = values
    for k, knots in enumerate(grid):
        along = np.moveaxis(pieces, k, 0)
        if method == "cubic":
            from scipy.interpolate import CubicSpline

            # A spline is linear in its values.
            spline = CubicSpline(knots, np.eye(len(knots)) if is_traced(along) else along).c
            powers = np.tensordot(spline, along, 1) if is_traced(along) else spline
        else:
            powers = np.stack([(np.diff(along, axis=0).T / np.diff(knots)).T, along[:-1]])
        pieces = np.moveaxis(powers, (0, 1), (-1, k))
    corners = np.meshgrid(*(knots[:-1] for knots in grid), indexing="ij")
    cells = np.column_stack([*(corner.ravel() for corner in corners), pieces.reshape(corners[0].size, -1)])
    return _TracedRows(as_array(cells)) if is_traced(cells) else Rows(cells)
