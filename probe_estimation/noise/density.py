"""A user's own distribution of a reading."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, Self

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import as_array, iterate
from probe_estimation.noise.distribution import Distribution, Tilt, checked_numbers, one_number, uniform_in
from probe_estimation.noise.quadrature import integrated

# A draw is made from a table of so many cells, which widen from the mean out to REACH standard deviations either side.
CELLS, REACH = 400, 100.0
LEAK = 0.05  # The table's probabilities may miss a sum of one by this much.


def _function(value: Any, name: str, arguments: str, optional: bool = False) -> Any:
    try:
        if value is not None or not optional:
            with contextlib.suppress(ValueError):  # Some built-in functions have no signature.
                inspect.signature(value).bind(0.0, 0.0)
    except TypeError:
        raise TypeError(f"{name} must be a function of two numbers, such as lambda {arguments}: ...") from None
    return value


def _number_or_function(value: Any, name: str, positive: bool = False) -> Any:
    return value if callable(value) else checked_numbers(value, name, axes=0, positive=positive)


@attrs.frozen(eq=False, repr=False)
class Density(Distribution):
    """Any distribution of a reading z, given the output y that the measurement function returns.

    The functions take single numbers, and are written in plain NumPy as a model's are.

    Parameters
    ----------
    log_density : callable
        ``log_density(z, y)``: the log of the reading's density, or of its probability if it is a count or lies at a
        sensor's limit. NaN counts as impossible. Fits and simulations need its constant terms too.
    std : float or callable
        The standard deviation of a reading, or ``std(y)``. It places the nodes of the integration, for which a rough
        value will do. The NIS, a gate and the band of a predicted reading take it at its word.
    bias : float or callable, optional
        The mean of z - y, or ``bias(y)``. Only the predicted reading, and so the innovation, depend on it.
    draw : callable, optional
        ``draw(y, normal)`` makes a reading from one standard normal draw, for simulations. Without it they draw from
        a table of the density, and give NaN if that does not sum to one, as when a limit holds some of the readings.
    discrete : bool, optional
        Whether the readings are whole numbers, which that table has to know.
    """

    log_density: Callable[[Any, Any], Any] = checks.field(_function, arguments="z, y")
    std: Any = checks.field(_number_or_function, positive=True)
    bias: Any = checks.field(_number_or_function, 0.0, kw_only=True)
    draw: Any = checks.field(_function, None, kw_only=True, arguments="y, normal", optional=True)
    discrete: bool = attrs.field(default=False, kw_only=True, converter=bool)

    def at(self, output: Callable[[], Any]) -> Self:
        """Work out `std` and `bias`."""
        fields = {
            name: one_number(value(output())) for name in ("std", "bias") if callable(value := getattr(self, name))
        }
        if "std" in fields:  # A standard deviation of zero is no mistake of the user's here, but it makes no density.
            fields["std"] = np.where(fields["std"] > 0, fields["std"], np.nan)
        return attrs.evolve(self, **fields)

    def moments(self) -> tuple[Any, Any]:
        """Return the stated moments."""
        return self.bias, np.where(self.std > 0, self.std * self.std, np.nan)

    def width(self) -> Any:
        """Return the stated standard deviation."""
        return self.std[()]

    def log_likelihood(self, z: Any, error: Any) -> Any:
        """Call the user's function."""
        return one_number(self.log_density(z, z - error))

    def tilt(self, z: Any, error: Any, variance: Any) -> Tilt:
        """Integrate over the prediction."""
        return integrated(lambda each: self.log_likelihood(z, each), error, variance, self.width())

    def sample(self, y: Any, normal: Any) -> Any:
        """Call the user's `draw`, or else invert the tabulated distribution function."""
        if self.draw is not None:
            return one_number(self.draw(y, normal))
        snapped = np.rint if self.discrete else lambda z: z

        def cell(k: Any) -> tuple[Any, Any, Any]:
            edges = y + self.bias + self.std * np.sinh((as_array([k, k + 1]) * (2 / CELLS) - 1) * np.arcsinh(REACH))
            low, high = np.floor(edges) + 0.5 if self.discrete else edges
            middle = snapped((low + high) / 2)
            density = np.exp(self.log_likelihood(middle, middle - y))
            return low, high, np.where(density > 0, density * (high - low), 0.0)

        total = iterate(lambda now: ((now[0] + 1, now[1] + cell(now[0])[2]), False), (0.0, 0.0), limit=CELLS)[1]

        def use_up(now: tuple[Any, Any, Any]) -> tuple[tuple[Any, Any, Any], Any]:
            (k, left, _), (low, high, mass) = now, cell(now[0])
            return (k + 1, left - mass, low + (high - low) * left / np.maximum(mass, left)), left <= mass

        z = iterate(use_up, (0.0, total * uniform_in(normal) * (1 - 1e-12), 0.0), limit=CELLS)[2]
        return np.where(np.abs(total - 1) < LEAK, snapped(z), np.nan)
