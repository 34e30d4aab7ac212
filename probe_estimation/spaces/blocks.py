"""Naming the parts of a vector, and handing them to a model's functions by name."""

import itertools
from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any, NoReturn

from probe_estimation.core import checks
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.namespace import Namespace, is_attribute_name
from probe_estimation.registry.parts import build
from probe_estimation.spaces.space import Block, Vectors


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
