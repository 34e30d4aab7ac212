"""Calling a user's function and its noise, on numbers or on symbols."""

from collections.abc import Callable
from typing import Any

import attrs

from probe_estimation.core.checks import covariance_factor
from probe_estimation.core.control import Array, as_array
from probe_estimation.core.equation import Context, Space
from probe_estimation.core.model import Parameters
from probe_estimation.core.signature import as_vector


@attrs.frozen(eq=False)
class Source:
    """One of a model's two functions, with its sizes and the arguments that it and its noise name."""

    name: str
    function: Callable[..., Any]
    wants: tuple[str, ...]
    noise_name: str
    noise: Any  # a function, or the factor of a constant covariance
    noise_wants: tuple[str, ...]
    p: Parameters
    states: Space
    results: Space
    inputs: int

    def arguments(self, names: tuple[str, ...], context: Context, x: Array | None = None) -> dict[str, Any]:
        """Pick the named arguments. Arrays are copied, because a model may write into them."""
        return {name: self._argument(name, context, x) for name in names}

    def _argument(self, name: str, context: Context, x: Any) -> Any:
        if name == "p":
            return self.p
        if name in ("x", "u"):
            return (x if name == "x" else context.u).copy()
        return getattr(context, name)

    def value(self, x: Array, context: Context) -> Array:
        """Evaluate at one state."""
        return self.checked(self.function(x.copy(), **self.arguments(self.wants, context)))

    def checked(self, returned: Any) -> Array:
        """Flatten what the function returned, and check its length."""
        value = as_vector(returned)
        if len(value) != len(self.results):
            raise ValueError(
                f"{self.name} returned {len(value)} value(s), but must return {len(self.results)}: "
                f"one for each of {list(self.results.names)}."
            )
        return value

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the lower-triangular factor of the noise covariance."""
        if not callable(self.noise):
            return self.noise
        covariance = as_array(self.noise(**self.arguments(self.noise_wants, context, x)))
        return covariance_factor(covariance, len(self.results), self.noise_name)
