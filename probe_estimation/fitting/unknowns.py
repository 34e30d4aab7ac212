"""The numbers that a fit may change, as coordinates in which an optimiser cannot leave their domain."""

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.linalg import cholesky
from probe_estimation.fitting.quantities import Quantities, Quantity
from probe_estimation.spaces.bounds import as_bounds

LOG_RANGE = 60.0  # A positive number may move by this many powers of e.


@attrs.frozen(eq=False, slots=False)
class Entries:
    """A quantity whose `free` entries each have a coordinate.

    That is log(value / start) for an entry that cannot be negative, and otherwise the value itself.
    """

    start: Array
    free: Array
    low: Any = -np.inf  # one bound for all free entries, or one for each
    high: Any = np.inf

    @functools.cached_property
    def logarithmic(self) -> Array:
        """Which coordinates are logarithms."""
        return (self.start[self.free] > 0) & (self.low >= 0)

    @property
    def origin(self) -> Array:
        """The coordinates of the start."""
        return np.where(self.logarithmic, 0.0, self.start[self.free])

    @property
    def box(self) -> Array:
        """The bounds in coordinates, shape (2, coordinate)."""
        bounds = np.reshape([self.low, self.high], (2, -1))
        with np.errstate(all="ignore"):
            return np.where(
                self.logarithmic, np.log(bounds / self.start[self.free]).clip(-LOG_RANGE, LOG_RANGE), bounds
            )

    def value(self, point: Array) -> Array:
        """Return the quantity at some coordinates."""
        value = self.start.copy()
        grown = value[self.free] * np.exp(point * self.logarithmic)
        value[self.free] = np.minimum(np.maximum(np.where(self.logarithmic, grown, point), self.low), self.high)
        return value

    def scaled(self, point: Array, factor: float) -> Array:
        """Return the coordinates of a multiple of the quantity."""
        return np.where(self.logarithmic, point + np.log(factor), point * factor)

    def slopes(self, point: Array, value: Array, gradients: Array) -> Array:
        """Turn gradients by the value, along a first axis, into those by the coordinates."""
        return gradients[:, self.free] * np.where(self.logarithmic, value[self.free], 1.0)


@attrs.frozen(eq=False, slots=False)
class Probabilities(Entries):
    """Rows that sum to one. The coordinates are those of each free entry's odds against the row's largest."""

    def value(self, point: Array) -> Array:
        """Return the probabilities."""
        odds = super().value(point)
        return odds / odds.sum(axis=-1, keepdims=True)

    def slopes(self, point: Array, value: Array, gradients: Array) -> Array:
        """Take account of the division by each row's sum."""
        return super().slopes(point, value, gradients - (gradients * value).sum(axis=-1, keepdims=True))


@attrs.frozen(eq=False, slots=False)
class Covariance(Entries):
    """A matrix S R R' S, where S holds standard deviations, and R is triangular with rows of unit length.

    A diagonal entry's coordinate is log(variance / start). Any other is that of R, before its row is scaled from a
    diagonal of 1. So a variance's scale and its correlations do not disturb each other.
    """

    @functools.cached_property
    def logarithmic(self) -> Array:
        """Which coordinates are logarithms."""
        return np.eye(len(self.start), dtype=bool)[self.free]

    @property
    def origin(self) -> Array:
        """The coordinates of the start. A correlation of 1 has none, and is moved a little inside."""
        factor = cholesky(self.start + 1e-9 * np.diag(self.start.diagonal()))[0]
        return (np.tril(factor, -1) / np.where(self.free.diagonal(), factor.diagonal(), 1.0)[:, None])[self.free]

    @property
    def box(self) -> Array:
        """Only the logarithms have bounds."""
        return np.outer([-1, 1], np.where(self.logarithmic, LOG_RANGE, np.inf))

    def scaled(self, point: Array, factor: float) -> Array:
        """Keep the correlations."""
        return point + self.logarithmic * np.log(factor)

    def _rows(self, point: Array) -> tuple[Array, Array]:
        """Return the rows of R before their scaling, and the factor by which each becomes a row of S R."""
        rows = np.zeros(self.start.shape)
        rows[self.free] = point
        variances = self.start.diagonal() * np.exp(rows.diagonal())
        np.fill_diagonal(rows, 1.0)
        return rows, np.sqrt(variances / np.vecdot(rows, rows))[:, None]

    def value(self, point: Array) -> Array:
        """Return the covariance."""
        factor = np.multiply(*self._rows(point))
        return factor @ factor.T

    def slopes(self, point: Array, value: Array, gradients: Array) -> Array:
        """Go back through the product, and through the scaling of the rows."""
        rows, scale = self._rows(point)
        by_rows = (gradients + gradients.mT) @ (rows * scale) * scale
        along = (by_rows * rows).sum(axis=-1, keepdims=True)
        across = by_rows - along * rows / np.vecdot(rows, rows)[:, None]
        return np.where(np.eye(len(rows)), along / 2, across)[:, self.free]


def _coordinates(quantity: Quantity, bounds: tuple[float, float] | None) -> Entries:
    name, value, (low, high) = quantity.name, quantity.value, bounds or (-np.inf, np.inf)
    if quantity.kind in ("covariance", "switching") and bounds:
        raise ValueError(f"bounds: {name} takes none, since it is kept valid anyway. Leave it out.")
    if quantity.kind == "covariance":
        return Covariance(value, np.tril(np.outer(value.diagonal() > 0, value.diagonal() > 0)))
    if quantity.kind == "switching":
        return Probabilities(value, (value > 0) & (np.arange(len(value)) != value.argmax(axis=1)[:, None]), 0.0)
    free = np.asarray(value > 0) if quantity.is_noise else np.ones(value.shape, bool)
    if low == high or not ((low <= value) & (value <= high))[free].all():
        raise ValueError(f"{name} starts at {value}, and its bounds are {(low, high)}. Leave it room inside.")
    return Entries(value, free, max(low, 0.0) if quantity.is_noise or "." in name else low, high)


@attrs.frozen(eq=False, slots=False)
class Unknowns:
    """The coordinates of several quantities, end to end."""

    quantities: Quantities
    parts: dict[str, Entries]

    @classmethod
    def of(cls, quantities: Quantities, bounds: Mapping[str, Any] | None) -> "Unknowns":
        """Check the bounds, and that each quantity has something to fit."""
        limits = as_bounds(bounds, "bounds")
        for name in limits:
            if name not in quantities:
                raise ValueError(f"bounds: {unknown_name('fitted parameter', name, quantities)}")
        parts = {name: _coordinates(each, limits.get(name)) for name, each in quantities.items()}
        for name, part in parts.items():
            if not part.free.any():
                what = "probability" if quantities[name].kind == "switching" else "variance"
                raise ValueError(f"{name} has nothing to fit, since a {what} of zero stays zero. Start from a guess.")
        return cls(quantities, parts)

    @functools.cached_property
    def spans(self) -> dict[str, slice]:
        """Where each quantity's coordinates lie."""
        stops = np.cumsum([0, *(part.free.sum() for part in self.parts.values())]).tolist()
        return dict(zip(self.parts, map(slice, stops, stops[1:]), strict=True))

    @property
    def labels(self) -> list[str]:
        """The name of the entry that each coordinate stands for, such as ``process_noise[1]``."""
        return [f"{name}{at.tolist() or ''}" for name, part in self.parts.items() for at in np.argwhere(part.free)]

    def joined(self, attribute: str) -> Array:
        """Return the ``origin``, the ``box`` or the marks of the ``logarithmic`` coordinates."""
        return np.concatenate([getattr(part, attribute) for part in self.parts.values()], axis=-1)

    @functools.cached_property
    def _entries(self) -> tuple[Entries, list[str]]:
        """All the values as if each were on its own, which is quickest, and the quantities for which that is wrong."""
        parts, counts = self.parts.values(), [span.stop - span.start for span in self.spans.values()]
        low, high = np.repeat([(part.low, part.high) for part in parts], counts, axis=0).T
        entries = Entries(self.quantities.start, np.concatenate([part.free for part in parts], axis=None), low, high)
        return entries, [name for name, part in self.parts.items() if type(part) is not Entries]

    def values(self, point: Array) -> Array:
        """Return the vector of values at a point."""
        entries, others = self._entries
        values = entries.value(point)
        for name in others:
            self.quantities.shaped(name, values)[...] = self.parts[name].value(point[self.spans[name]])
        return values

    def slopes(self, point: Array, values: Array, gradients: Array) -> Array:
        """Turn gradients by the values, along a first axis, into those by the coordinates."""
        entries, others = self._entries
        slopes = entries.slopes(point, values, gradients)
        for name in others:
            own = (self.quantities.shaped(name, each) for each in (values, gradients))
            slopes[:, self.spans[name]] = self.parts[name].slopes(point[self.spans[name]], *own)
        return slopes
