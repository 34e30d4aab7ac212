"""The numbers that a fit may change, as coordinates of similar scale for an optimiser."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.namespace import is_numeric
from probe_estimation.model.model import Model
from probe_estimation.model.signature import NOISE_OF
from probe_estimation.model.switching import AnyModel
from probe_estimation.spaces.bounds import as_bounds

MAX_UNKNOWNS = 100
LOG_RANGE = 60.0  # A positive number may move by this many powers of e.
UNIT_GROWTH = 10.0 ** np.arange(31)


@attrs.frozen(eq=False)
class Unknowns:
    """The free entries of some parameters and noises, flat. The coordinates are zero at the center.

    An entry that cannot be negative has the coordinate log(value / start), and any other
    (value - center) / unit.
    """

    model: AnyModel
    originals: dict[str, Array]  # The starting values. For a noise matrix, they are its diagonal.
    free: dict[str, Array]  # Which entries of each may change.
    start: Array  # (unknown,)
    bounds: Array  # (2, unknown)
    center: Array
    unit: Array

    @classmethod
    def of(cls, model: AnyModel, names: tuple[str, ...], bounds: Mapping[str, Any] | None) -> "Unknowns":
        """Check the names and their bounds against a model."""
        limits = as_bounds(bounds, "bounds")
        for name in limits:
            if name not in names:
                raise ValueError(f"bounds: {unknown_name('fitted parameter', name, names)}")
        originals, free, ranges = {}, {}, []
        for name in names:
            value = originals[name] = _original(model, name)
            low, high = limits.get(name, (-np.inf, np.inf))
            is_noise = name not in model.parameters
            free[name] = np.asarray(value > 0) if is_noise else np.ones(value.shape, bool)
            if not free[name].any():
                raise ValueError(f"{name} has nothing to fit, since a variance of zero stays zero. Start from a guess.")
            if low == high or not ((low <= value) & (value <= high))[free[name]].all():
                raise ValueError(f"{name} starts at {value}, and its bounds are {(low, high)}. Leave it room inside.")
            ranges += [(max(low, 0.0) if is_noise else low, high)] * int(free[name].sum())
        if not 0 < len(ranges) <= MAX_UNKNOWNS:
            raise ValueError(f"parameters names {len(ranges)} numbers. Fit from 1 to {MAX_UNKNOWNS}.")
        start = np.concatenate([originals[name][free[name]] for name in names])
        return cls(model, originals, free, start, np.transpose(ranges), start, _size(start))

    @property
    def labels(self) -> list[str]:
        """A name for each unknown, such as ``process_noise[1]``."""
        return [f"{name}{index.tolist() or ''}" for name, marks in self.free.items() for index in np.argwhere(marks)]

    @property
    def logarithmic(self) -> Array:
        """Which coordinates are logarithms."""
        return (self.bounds[0] >= 0) & (self.start > 0)

    @property
    def box(self) -> Array:
        """The bounds in coordinates, shape (2, unknown)."""
        return self.coordinates(self.bounds)

    def centered(self, values: Array, height: Callable[[Array], float]) -> "Unknowns":
        """Put the center at these values, with units that suit the log-likelihood there.

        A unit is a value's own size, or more if a change of that size is lost on the log. A guess says
        little about either. `height` gives the log-likelihood of any values.
        """
        center, unit = (
            np.where(self.logarithmic, self.start, values),
            np.where(self.logarithmic, self.unit, _size(values)),
        )
        top = height(values)
        for axis in np.flatnonzero(~self.logarithmic):
            for trial in unit[axis] * UNIT_GROWTH:
                step = trial * (np.arange(len(values)) == axis)
                if any(not abs(height(np.clip(values + each, *self.bounds)) - top) < 0.5 for each in (step, -step)):
                    # The log-likelihood changed by a half, so this step is a standard error or more.
                    unit[axis] = trial
                    break
        return attrs.evolve(self, center=center, unit=unit)

    def coordinates(self, values: Array) -> Array:
        """Undo `values`."""
        with np.errstate(all="ignore"):
            logarithms = np.clip(np.log(values / self.unit), -LOG_RANGE, LOG_RANGE)
        return np.where(self.logarithmic, logarithms, (values - self.center) / self.unit)

    def values(self, point: Array) -> Array:
        """Return the unknowns at a point, in their own units."""
        growth = np.exp(np.where(self.logarithmic, point, 0.0))
        return np.clip(np.where(self.logarithmic, self.start * growth, self.center + self.unit * point), *self.bounds)

    def slopes(self, point: Array) -> Array:
        """Return the derivative of each value by its coordinate."""
        return np.where(self.logarithmic, self.values(point), self.unit)

    def by_name(self, flat: Array) -> dict[str, Any]:
        """Give each name its entries, in its own shape. Those that are not free are zero."""
        named, used = {}, 0
        for name, marks in self.free.items():
            array, count = np.zeros(marks.shape), int(marks.sum())
            array[marks] = flat[used : used + count]
            used += count
            named[name] = array if array.ndim else float(array)
        return named

    def model_with(self, values: Array, model: AnyModel | None = None) -> AnyModel:
        """Return the model, or another of its kind, with the unknowns set. A noise matrix keeps its correlations."""
        changes = self.by_name(values)
        for name in changes.keys() - self.model.parameters.keys():
            if (matrix := getattr(self.model, name)).ndim == 2:
                growth = np.sqrt(changes[name] / np.where(self.free[name], self.originals[name], 1.0))
                changes[name] = matrix * np.outer(growth, growth)
        return (model or self.model).with_parameters(**changes)


def _size(values: Array) -> Array:
    return np.where(values == 0, 1.0, np.abs(values))


def _original(model: AnyModel, name: str) -> Array:
    if name in model.parameters:
        if not is_numeric(value := model.parameters[name]):
            raise ValueError(f"parameters: {name!r} is a {type(value).__name__}. Only numbers can be fitted.")
        return np.array(value, dtype=float)
    if name not in NOISE_OF.values():
        known = [*model.parameters, *(NOISE_OF.values() if isinstance(model, Model) else ())]
        raise ValueError(
            f"parameters: {unknown_name('parameter', name, known)} Any other number can be fitted once the model has "
            "it in its parameters, and reads it from p."
        )
    if not isinstance(model, Model):
        raise ValueError(f"parameters: each mode has its own {name}. Make it a function of p, and fit that parameter.")
    if callable(noise := getattr(model, name)):
        raise ValueError(f"parameters: {name} is a function. Name the parameters that it reads from p instead.")
    return noise.diagonal() if noise.ndim == 2 else noise
