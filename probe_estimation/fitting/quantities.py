"""What a name in ``parameters`` stands for, and how it becomes a number that a compiled filter reads."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.namespace import Parameters, is_numeric
from probe_estimation.model.augmented import numbers, with_values
from probe_estimation.model.model import Model
from probe_estimation.model.switching import AnyModel

# Each name of a noise, with its equation. The first two name its variances, and the others its whole matrix.
VARIANCES = {"process_noise": "transition", "measurement_noise": "measurement"}
COVARIANCES = {"process_covariance": "transition", "measurement_covariance": "measurement"}
SWITCHING = "switching"
MAX_NUMBERS = 100_000


@attrs.frozen(eq=False)
class Quantity:
    """Something of a model that can be fitted, with the model's own value.

    `kind` is "parameter", "variances", "covariance" or "switching".
    """

    name: str
    kind: str
    value: Array

    @classmethod
    def of(cls, model: AnyModel, name: str, noise_size: Callable[[str], int]) -> "Quantity":
        """Look a name up. `noise_size` counts the components of an equation's noise."""
        if name in (parameters := numbers(model)):
            if not is_numeric(value := parameters[name]):
                raise ValueError(f"parameters: {name!r} is a {type(value).__name__}. Only numbers can be fitted.")
            return cls(name, "parameter", np.array(value, dtype=float))
        if name == SWITCHING and not isinstance(model, Model):
            return cls(name, "switching", model.switching)
        if name not in VARIANCES | COVARIANCES:
            known = [*parameters, *([*VARIANCES, *COVARIANCES] if isinstance(model, Model) else [SWITCHING])]
            raise ValueError(
                f"parameters: {unknown_name('parameter', name, known)} Any other number can be fitted once the model "
                "has it in its parameters, and reads it from p."
            )
        if not isinstance(model, Model):
            raise ValueError(f"parameters: each mode has its own {name}. Make it a function of p, and fit that.")
        if not is_numeric(noise := getattr(model, noise_name(name))):
            raise ValueError(
                f"parameters: {noise_name(name)} {'is a function' if callable(noise) else 'holds a distribution'}. "
                "Write it as a function of p, and name the parameters that it reads instead."
            )
        if name in COVARIANCES:
            diagonal = np.full(noise_size(COVARIANCES[name]), noise) if noise.ndim == 0 else noise
            return cls(name, "covariance", noise if noise.ndim == 2 else np.diag(diagonal))
        return cls(name, "variances", noise.diagonal() if noise.ndim == 2 else noise)

    @property
    def is_noise(self) -> bool:
        """Whether it is a constant noise, in either form."""
        return self.kind in ("variances", "covariance")

    def correlation(self, model: AnyModel) -> Array | None:
        """Return the correlations of a model's noise matrix, if only its variances are meant."""
        if self.kind != "variances" or np.ndim(noise := getattr(model, self.name)) < 2:
            return None
        std = np.sqrt(np.where(noise.diagonal() > 0, noise.diagonal(), np.inf))
        return np.where(np.eye(len(std)), 1.0, noise / np.outer(std, std))

    def as_parameter(self, model: AnyModel) -> AnyModel:
        """Make a noise a function of ``p``. The filter's own program then factors it, and is differentiated."""
        if not self.is_noise:
            return model
        reader = functools.partial(_read_noise, self.name, self.correlation(model))
        changes = {noise_name(self.name): reader, "parameters": {**model.parameters, self.name: self.value}}
        return attrs.evolve(model, **changes)  # type: ignore[arg-type]

    def shifted(self, value: Array, entry: int, step: float) -> Array:
        """Change one entry of a value, in a way that is possible."""
        change = np.zeros(value.shape)
        change.flat[entry] = step
        if self.kind == "switching":
            return (value + change) / (value + change).sum(axis=-1, keepdims=True)
        return value + ((change + change.T) / 2 if self.kind == "covariance" else change)

    def own_gradient(self, value: Array, gradient: Array) -> Array:
        """Keep only the derivatives along changes that are possible.

        A covariance stays symmetric, and a model divides each row of its probabilities by its sum.
        """
        if self.kind == "switching":
            return gradient - (gradient * value).sum(axis=-1, keepdims=True)
        return (gradient + gradient.mT) / 2 if self.kind == "covariance" else gradient


class Quantities(dict[str, Quantity]):
    """The quantities that ``parameters`` names. All their entries, end to end, make one vector of *values*."""

    def __init__(self, model: AnyModel, names: Iterable[str], noise_size: Callable[[str], int]) -> None:
        super().__init__({name: Quantity.of(model, name, noise_size) for name in names})
        for name, each in self.items():
            if each.kind == "covariance" and noise_name(name) in self:
                raise ValueError(f"parameters has both {name} and {noise_name(name)}, which are one noise. Name one.")
        stops = np.cumsum([0, *(each.value.size for each in self.values())]).tolist()
        if not 0 < stops[-1] <= MAX_NUMBERS:
            raise ValueError(f"parameters names {stops[-1]:,} numbers. Name from 1 to {MAX_NUMBERS:,}.")
        self.spans = dict(zip(self, map(slice, stops, stops[1:]), strict=False))
        self.start = np.concatenate([each.value for each in self.values()], axis=None)

    def of_kind(self, kind: str) -> list[str]:
        """Name the quantities of one kind."""
        return [name for name, each in self.items() if each.kind == kind]

    def shaped(self, name: str, values: Array) -> Array:
        """View one quantity's part of the last axis in its own shape."""
        return values[..., self.spans[name]].reshape((*values.shape[:-1], *self[name].value.shape))

    def named(self, values: Array, names: Iterable[str] | None = None) -> dict[str, Any]:
        """Return copies of some or all of the quantities, as a user sees them."""
        arrays = {name: self.shaped(name, values) for name in (self if names is None else names)}
        return {name: each.copy() if each.ndim else float(each) for name, each in arrays.items()}

    def model_with(self, model: AnyModel, values: Array, names: Iterable[str] | None = None) -> AnyModel:
        """Return a model as its user declared it, with some or all of the values."""
        changes = {
            noise_name(name) if self[name].is_noise else name: _covariance(value, self[name].correlation(model))
            for name, value in self.named(values, names).items()
        }
        return with_values(model, changes) if changes else model


def noise_name(name: str) -> str:
    """Return the model's field for either name of a noise."""
    return name.replace("_covariance", "_noise")


def _read_noise(name: str, correlation: Array | None, p: Parameters) -> Any:
    return _covariance(p[name], correlation)


def _covariance(value: Any, correlation: Array | None) -> Any:
    return value if correlation is None else correlation * np.outer(np.sqrt(value), np.sqrt(value))
