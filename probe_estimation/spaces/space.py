"""What a space is: a size, a plus and a minus. A block is one named point of a space within a vector."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from numbers import Number
from typing import Any, ClassVar, NoReturn, Protocol

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, as_array, stacked
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.linalg import negligible
from probe_estimation.core.namespace import Namespace, is_attribute_name
from probe_estimation.registry.parts import build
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


class Names(tuple[str, ...]):
    """The names of a vector's components. If they were declared as a dict, `blocks` holds its entries."""

    blocks: tuple[Block, ...] = ()

    @classmethod
    def of(cls, spaces: Mapping[str, Any]) -> "Names":
        """Lay out blocks one after another, given each one's space, and name their components."""
        starts = itertools.accumulate((space.size for space in spaces.values()), initial=0)
        blocks = tuple(map(Block, spaces, spaces.values(), starts))
        names = cls(name for block in blocks for name in block.names)
        names.blocks = blocks
        return names


def declared(value: Any, argument: str) -> Names | None:
    """Check a list of names, or a dict from a block's name to its size or its space."""
    if value is None or isinstance(value, Names):
        return value
    if not isinstance(value, Mapping):
        return Names(checks.names(value, argument) or ())
    for name in value:
        if not is_attribute_name(name):
            raise ValueError(f"{argument} has the block {name!r}, which cannot be read as x.{name}. Rename it.")
    spaces = {name: _space(space, f"{argument}[{name!r}]") for name, space in value.items()}
    if not 0 < sum(space.size for space in spaces.values()) <= checks.MAX_STATES:
        raise ValueError(f"{argument} must have from 1 to {checks.MAX_STATES} components in all. Change its blocks.")
    names = Names.of(spaces)
    checks.names(names, argument)
    return names


def _space(spec: Any, argument: str) -> Any:

    if isinstance(spec, Number):
        return Vectors(checks.count(spec, argument))
    try:
        space = build("space", spec, argument)
    except ValueError as error:
        raise ValueError(f"{argument}: {error}") from None
    checks.count(getattr(space, "size", None), f"The size of {argument}")
    if not callable(getattr(space, "minus", None)):
        raise TypeError(f"{argument} is {space!r}, which has no minus method. A space has a size, plus and minus.")
    return space


def blocks_of(names: tuple[str, ...]) -> tuple[Block, ...]:
    """Return the declared blocks. In a plain list of names, each is a block of one number."""
    return getattr(names, "blocks", ()) or tuple(Block(name, Vectors(1), k) for k, name in enumerate(names))


def by_component(values: Mapping[str, Any], *names: tuple[str, ...] | None) -> dict[str, Any]:
    """Give what is keyed by a block's name to each of its components, unless that has an entry of its own."""
    blocks = [block for each in names for block in getattr(each, "blocks", ()) if block.name in values]
    lent = {name: values[block.name] for block in blocks for name in block.names}
    lenders = {block.name for block in blocks} - {name for each in names for name in each or ()}
    return lent | {name: value for name, value in values.items() if name not in lenders}


class BlockValues(Namespace):
    """The ``x`` of a model whose states are blocks: a read-only mapping whose entries are also attributes."""

    __slots__ = ("__blocks__",)
    __blocks__: tuple[Block, ...]

    def __init__(self, blocks: tuple[Block, ...], values: Iterable[Any]) -> None:
        object.__setattr__(self, "__blocks__", blocks)
        self.__dict__.update(zip((block.name for block in blocks), values, strict=True))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(unknown_name("block", name, self.__dict__))

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise TypeError(f"x is read-only; return {{{name!r}: ...}} to change that block")

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError(f"x holds blocks, so it has no x[{name}]; read them by name, as in x.{next(iter(self))}")
        return self.__dict__[name]


def block_values(blocks: tuple[Block, ...], elements: Iterable[Any]) -> BlockValues:
    """Name the elements of some blocks. A flat block of size one loses its axis, and is a plain number."""

    def seen(block: Block, element: Any) -> Any:
        if not block.flat or block.size > 1:
            return element
        return element[0] if element.ndim == 1 else element[..., 0]

    return BlockValues(blocks, map(seen, blocks, elements))
