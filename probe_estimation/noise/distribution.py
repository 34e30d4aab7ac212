"""What the estimators ask of the distribution of one output's noise.

Throughout, z is the reading, y is the output without noise, and the error is z - y.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, Self

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, as_array, is_traced


class Tilt(NamedTuple):
    """What a reading does to the moments of a prediction y ~ N(m, v).

    The mean becomes m + v `pull`, and the variance v `shrink`, where `shrink` is 1 - v `curvature`. Both are given,
    since rounding spoils the one under a wide prediction and the other under a narrow one. For Gaussian noise,
    `curvature` is 1 / S and `pull` is the innovation over S. `log_likelihood` is that of the reading.
    """

    log_likelihood: Any
    pull: Any
    curvature: Any
    shrink: Any


class Distribution(abc.ABC):
    """The noise of one output. A subclass is a frozen attrs class, whose fields are arrays, functions or options."""

    __slots__ = ()

    @abc.abstractmethod
    def moments(self) -> tuple[Any, Any]:
        """Return the error's mean and variance. The variance is NaN if the fields make no distribution."""

    @abc.abstractmethod
    def width(self) -> Any:
        """Return about how far a good reading strays, which outliers do not change."""

    @abc.abstractmethod
    def log_likelihood(self, z: Any, error: Any) -> Any:
        """Return the log-density of a reading that has this error."""

    @abc.abstractmethod
    def tilt(self, z: Any, error: Any, variance: Any) -> Tilt:
        """Condition y ~ N(z - error, variance) on the reading."""

    @abc.abstractmethod
    def sample(self, y: Any, normal: Any) -> Any:
        """Make a reading from one standard normal draw."""

    def for_outputs(self, count: int, name: str) -> list[Self]:
        """Return the distribution of each of so many outputs. `name` is for an error's message."""
        return [self] * count

    def at(self, output: Callable[[], Any]) -> Self:
        """Work out the fields that depend on y, which `output` gives."""
        return self

    def of_angle(self) -> "Distribution":
        """Return the distribution as that of an angle, whose error is known only up to whole turns."""
        return self

    def with_functions(self, change: Callable[[Any], Any]) -> Self:
        """Pass each of the user's functions that it holds through `change`."""
        fields = attrs.asdict(self, recurse=False)  # type: ignore[arg-type]
        return type(self)(**{name: change(value) if callable(value) else value for name, value in fields.items()})

    def __repr__(self) -> str:
        shown = lambda value: getattr(value, "__name__", None) or repr(np.asarray(value).tolist())
        fields = attrs.asdict(self, recurse=False)  # type: ignore[arg-type]
        return f"{type(self).__name__}({', '.join(f'{name}={shown(value)}' for name, value in fields.items())})"

    def __float__(self) -> NoReturn:
        raise TypeError(
            f"a {type(self).__name__} is no number; a distribution can only be a model's measurement_noise, or an "
            "entry of it, and then at every row"
        )


def checked_numbers(values: Any, name: str, *, axes: int, positive: bool = False) -> Array:
    """Check a field with up to so many axes. It may be traced, and NaN, as the input of an absent sensor is."""
    try:
        array = as_array(values)
    except (TypeError, ValueError):
        array = checks.real_array(values, name)  # This raises, in the usual words.
    if not is_traced(array):
        array = checks.frozen(checks.real_array(values, name, missing=True))
        if positive and (array <= 0).any():
            raise ValueError(f"{name} is {array.tolist()}. Give {'numbers' if array.ndim else 'a number'} above zero.")
    if array.ndim > axes or not array.size:
        raise ValueError(f"{name} has shape {array.shape}. Give one number{', or a list of them' * axes}.")
    return array


def one_number(returned: Any) -> Any:
    """Check what one of a `Density`'s functions returned."""
    if returned is None or np.size(returned) != 1:
        raise TypeError(f"A function of a Density returned {returned!r}. Return one number.")
    return as_array(returned).reshape(())[()]


def uniform_in(normal: Any, digits: int = 8) -> Any:
    """Return a uniform draw in (0, 1]: what follows so many binary digits of a normal draw.

    It is as good as independent of the normal draw. A simulation thus draws the same numbers whatever the noise.
    """
    shifted = normal * 2.0**digits
    return 1 - (shifted - np.floor(shifted))
