"""A model's function as a flat function of numbers, on floats or on symbols. Engines see nothing else of it."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import elements, labelled
from probe_estimation.core.checks import covariance_factor
from probe_estimation.core.control import Array, as_array
from probe_estimation.core.equation import Context, Equation, Evaluator
from probe_estimation.core.linalg import RESOLUTION
from probe_estimation.core.model import Parameters
from probe_estimation.core.product import ProductSpace


@attrs.frozen(eq=False)
class Source:
    """One of a model's two functions, with its sizes and the arguments that it and its noise name.

    It is evaluated at a point of `size` numbers: the state in the chart that the context gives, followed by
    the noise if the function takes that as ``w`` or ``v``. `sources.source_of` makes and checks one.
    """

    name: str
    function: Callable[..., Any]
    wants: tuple[str, ...]
    noise_name: str
    noise: Any  # a function, or the factor of a constant covariance
    noise_wants: tuple[str, ...]
    p: Parameters
    states: ProductSpace
    results: ProductSpace
    inputs: int
    inner_noise: int = 0
    own_jacobian: Callable[..., Any] | None = None
    jacobian_wants: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """The number of a point's components."""
        return len(self.states) + self.inner_noise

    @property
    def noise_size(self) -> int:
        """The number of the noise's components."""
        return self.inner_noise or len(self.results)

    @functools.cached_property
    def _takes_point(self) -> bool:
        return not (self.inner_noise or elements.has_blocks(self.states))

    @functools.cached_property
    def _flat_shape(self) -> tuple[int] | None:
        return None if self.results.curved else (len(self.results),)

    def equation(self, evaluator: Evaluator) -> Equation:
        """Return the equation that an engine's evaluator of this source makes."""
        inner, constant = bool(self.inner_noise), isinstance(self.noise, np.ndarray)
        varies = inner or "x" in self.noise_wants
        may_vanish = inner or not constant or self.noise.ndim < 2 or bool(self.noise.diagonal().min() < RESOLUTION)
        return Equation(evaluator, self.states, self.results, self.inner_noise, varies, may_vanish)

    def localized(self, state: Array, context: Context) -> tuple[Array, Context]:
        """Return the point and the context at which a filter evaluates about a state."""
        return self.equation(_Direct(self)).charted(state, context)  # type: ignore[arg-type]

    def value(self, x: Array, context: Context) -> Array:
        """Evaluate at one point."""
        returned = self.call(self.function, self.wants, x, context)
        # A model that cannot be traced is called for every point, and the checks below would cost as much as it does.
        if type(returned) is np.ndarray and returned.dtype == float and returned.shape == self._flat_shape:
            return returned
        given = elements.returned_blocks(self.name, self.results.blocks, returned)
        if given is None:
            return self.checked(returned)
        kept = elements.elements_at(self.states, context.anchor, x) if self.name == "transition" else None
        found = []
        for k, block in enumerate(self.results.blocks):
            if block.name in given:
                found.append(elements.accepted(self.name, block, given[block.name]))
            elif kept is None:
                raise elements.ReturnedValueError(f"{self.name} returned no block {block.name!r}. Return every output.")
            else:
                found.append(kept[k])
        return elements.flattened(self.results, found, context.origin, context.charted)

    def checked(self, returned: Any) -> Array:
        """Flatten what the function returned, and check its length."""
        return elements.checked_vector(self.name, self.results, returned)

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the lower-triangular factor of the noise covariance."""
        if not callable(self.noise):
            return self.noise
        return covariance_factor(self.noise_covariance(x, context), self.noise_size, self.noise_name)

    def noise_covariance(self, x: Array, context: Context) -> Array:
        """Call the noise function, which gives a number, a diagonal or a matrix."""
        returned = self.noise(**self.arguments(self.noise_wants, context, x))
        names = None if {"w", "v"} & set(self.wants) else self.results.names
        complete = self.name != "transition"
        return as_array(labelled.covariance_in_order(returned, names, self.noise_name, complete=complete))

    def jacobian(self, x: Array, context: Context) -> Array:
        """Call the Jacobian that the user supplied, and check its shape."""
        shape = (len(self.results), self.size)
        matrix = np.array(self.call(self.own_jacobian, self.jacobian_wants, x, context), dtype=float)
        if np.squeeze(matrix).shape != tuple(length for length in shape if length > 1):
            raise ValueError(f"{self.name}_jacobian returned shape {matrix.shape}. Return shape {shape}.")
        return matrix.reshape(shape)

    def call(self, function: Any, wants: tuple[str, ...], x: Array, context: Context) -> Any:
        """Call a function that takes the state first, and return whatever it does."""
        state = x.copy() if self._takes_point else self._argument("x", context, x)
        return function(state, **self.arguments(wants, context, x)) if wants else function(state)

    def arguments(self, names: tuple[str, ...], context: Context, x: Array | None = None) -> dict[str, Any]:
        """Pick the named arguments. Arrays are copied, because a model may write into them."""
        return {name: self._argument(name, context, x) for name in names}

    def _argument(self, name: str, context: Context, x: Any) -> Any:
        match name:
            case "x":
                return elements.state_argument(self.states, context.anchor, x[: len(self.states)])
            case "w" | "v":
                return x[len(self.states) :].copy()
            case "u":
                return context.u.copy()
            case "p":
                return self.p
        return getattr(context, name)


@attrs.frozen
class _Direct:
    """Just enough of an evaluator to find a chart's origin."""

    source: Source

    def values(self, points: Array, context: Context) -> Array:
        return np.array([self.source.value(point, context) for point in points])
