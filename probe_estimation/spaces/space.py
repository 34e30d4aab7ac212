"""What a space is: a size, a plus and a minus. A block is one named point of a space within a vector."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, as_array, stacked
from probe_estimation.core.linalg import negligible
from probe_estimation.spaces.angles import wrap


class Space(Protocol):
    """Where a block of the state or of the outputs lives. It is written for one point.

    The truth is ``plus(estimate, e)``, and a covariance is that of e. These members are optional:

    ``element(coordinates)``, ``coordinates(element)``
        Convert between the `size` numbers that a mean holds and the object that `plus`, `minus` and
        the model's functions work with. By default both are the same array.
    ``transport(x, e)``
        The Jacobian of d -> minus(plus(x, e + d), plus(x, e)) at d = 0, shape (size, size). It moves a
        covariance along with its estimate. By default it is found by central differences.
    ``labels``
        The suffixes of the components' names. By default 0, 1 and so on.
    ``alternative_labels``
        The suffixes of a second, longer form that ``element`` accepts too, such as a quaternion.
    ``periodic``
        The indices of the components of e that are angles.
    ``flat``
        True if `plus` adds and `minus` subtracts, but for whole turns of the periodic components.
    ``vectorized``
        True if the methods also take many points, along leading axes.
    """

    @property
    def size(self) -> int:
        """The number of degrees of freedom."""

    def plus(self, x: Any, e: Array) -> Any:
        """Return the point that lies a step e, shape (size,), from x."""

    def minus(self, y: Any, x: Any) -> Array:
        """Return the step from x to y, shape (size,)."""


@attrs.frozen
class Vectors:
    """``vector``: ordinary numbers. A block that is given as a size lives here.

    Parameters
    ----------
    size : int, optional
    """

    size: int = checks.field(checks.count, 1)
    flat: ClassVar[bool] = True

    def plus(self, x: Array, e: Array) -> Array:
        """Add."""
        return x + e

    def minus(self, y: Array, x: Array) -> Array:
        """Subtract."""
        return y - x


@attrs.frozen
class Angles(Vectors):
    """``angle``: angles in radians, which are the same after a whole turn. Estimates lie in [-pi, pi).

    Parameters
    ----------
    size : int, optional
    """

    @property
    def periodic(self) -> range:
        """Every component."""
        return range(self.size)

    def plus(self, x: Array, e: Array) -> Array:
        """Add, and wrap."""
        return wrap(x + e, np.array(True))

    def minus(self, y: Array, x: Array) -> Array:
        """Subtract, going the short way round."""
        return wrap(y - x, np.array(True))


@attrs.frozen
class Block:
    """A named part of a vector, which starts at index `start`. It fills in what its space leaves optional."""

    name: str
    space: Any
    start: int

    @property
    def size(self) -> int:
        """The number of components."""
        return self.space.size

    @property
    def span(self) -> slice:
        """Where the components lie in the vector."""
        return slice(self.start, self.start + self.size)

    @property
    def flat(self) -> bool:
        """Whether the components are simply added and subtracted."""
        return getattr(self.space, "flat", False)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the components."""
        labels = getattr(self.space, "labels", range(self.size))
        return (self.name,) if self.size == 1 else tuple(f"{self.name}_{label}" for label in labels)

    @property
    def alternative_names(self) -> tuple[str, ...]:
        """The names of the numbers in the space's second form, if it has one."""
        return tuple(f"{self.name}_{label}" for label in getattr(self.space, "alternative_labels", ()))

    @property
    def periodic(self) -> tuple[str, ...]:
        """The names of the components that are angles."""
        return tuple(self.names[index] for index in getattr(self.space, "periodic", ()))

    def element(self, coordinates: Any) -> Any:
        """Turn the block's numbers into the space's own object."""
        return self.space.element(coordinates) if hasattr(self.space, "element") else coordinates

    def elements(self, coordinates: Array) -> Any:
        """Do so for points along leading axes. Unless the space is vectorized, several come as a list."""
        if coordinates.ndim == 1 or getattr(self.space, "vectorized", not hasattr(self.space, "element")):
            return self.element(coordinates)
        return [self.elements(each) for each in coordinates]

    def coordinates(self, element: Any) -> Array:
        """Turn the space's own object into the block's numbers."""
        return as_array(self.space.coordinates(element) if hasattr(self.space, "coordinates") else element)

    def plus(self, x: Array, e: Array) -> Array:
        """Apply the space's plus to coordinates, which may have leading axes."""
        return self.for_each(lambda x, e: self.coordinates(self.space.plus(self.element(x), e)), x, e)

    def minus(self, y: Array, x: Array) -> Array:
        """Apply the space's minus to coordinates, which may have leading axes."""
        return self.for_each(lambda y, x: as_array(self.space.minus(self.element(y), self.element(x))), y, x)

    def transport(self, x: Any, e: Array) -> Array:
        """Return the matrix that carries a small change of e into the tangent space at plus(x, e), for an element x."""
        if hasattr(self.space, "transport"):
            return as_array(self.space.transport(x, e))
        return differenced_transport(self.space, x, e)

    def for_each(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """Call a function of single points on arrays of them, which broadcast along their leading axes."""
        leading = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
        if not leading or getattr(self.space, "vectorized", False):
            return function(*vectors)
        padding = np.zeros((*leading, 1))
        rows = tuple((vector + padding).reshape(-1, vector.shape[-1]) for vector in vectors)
        return stacked(lambda row: function(*row), rows).reshape(*leading, -1)

    def accept(self, value: Any) -> Any:
        """Return the element that a model's function meant, or raise ValueError saying what is wrong with it."""
        with np.errstate(all="ignore"):
            example = self.element(np.zeros(self.size))
        if isinstance(example, np.ndarray):
            return self._numbers(value, (example.size,)).reshape(example.shape)
        return value if isinstance(value, type(example)) else self._element_from(value)

    def read(self, value: Any, argument: str) -> Array:
        """Return the coordinates of points that a user gave as coordinates, in the second form, or as elements.

        The points may lie along leading axes, and NaN may mark a missing one.
        """
        try:
            if not is_numbers(value):
                return self.coordinates(self.accept(value))
            numbers = np.atleast_1d(checks.real_array(value, "it", missing=True))
            self._numbers(np.zeros(numbers.shape[-1]), self._lengths)
            if numbers.shape[-1] == self.size:
                return numbers
            return self.for_each(lambda other: self.coordinates(self.element(other)), numbers)
        except ValueError as error:
            raise ValueError(f"The block {self.name!r} of {argument} is wrong: {error}") from None

    @property
    def _lengths(self) -> tuple[int, ...]:
        return (self.size, len(self.alternative_names)) if self.alternative_names else (self.size,)

    def _element_from(self, value: Any) -> Any:
        return self.element(self._numbers(value, self._lengths) if is_numbers(value) else value)

    def _numbers(self, value: Any, lengths: tuple[int, ...]) -> Array:
        wanted = f"Give {' or '.join(map(str, lengths))} number(s)"
        if not is_numbers(value):
            raise ValueError(f"it is a {type(value).__name__}. {wanted}, or declare the block's space.")
        try:
            numbers = as_array(value)
        except ValueError:  # a list that mixes numbers and arrays
            numbers = as_array(np.concatenate([np.ravel(part) for part in value]))
        if numbers.size not in lengths or (self.flat and max(numbers.shape, default=1) != numbers.size):
            raise ValueError(f"it has shape {numbers.shape}. {wanted}.")
        return numbers.reshape(-1)


def is_numbers(value: Any) -> bool:
    """Tell a number or an array of them, plain or traced, from an object such as a rotation."""
    if isinstance(value, list | tuple):
        return not hasattr(value, "_fields")  # A named tuple is some space's element.
    return isinstance(value, int | float) or hasattr(value, "__array_ufunc__") or isinstance(value, np.generic)


def differenced_transport(space: Space, x: Any, e: Array) -> Array:
    """Find the Jacobian of d -> minus(plus(x, e + d), plus(x, e)) by central differences."""
    moved, step = space.plus(x, e), np.cbrt(negligible())  # This step balances rounding against curvature.

    def seen(d: Array) -> Array:
        return as_array(space.minus(space.plus(x, e + d), moved))

    return stacked(lambda d: (seen(d) - seen(-d)) / (2 * step), step * np.eye(space.size)).T
