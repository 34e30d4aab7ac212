"""Between the flat vectors of the mathematics and what a model's functions take and return."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from probe_estimation.core.control import Array, as_array, is_traced
from probe_estimation.core.errors import unknown_name
from probe_estimation.model import labelled
from probe_estimation.model.signature import as_vector
from probe_estimation.spaces.blocks import block_values
from probe_estimation.spaces.product import ProductSpace
from probe_estimation.spaces.space import Block, Vectors


class ReturnedValueError(ValueError):
    """What a function returned does not fit the model's states or outputs."""


def has_blocks(space: ProductSpace) -> bool:
    """Tell whether a vector was declared as a dict of blocks."""
    return bool(getattr(space.names, "blocks", ()))


def elements_at(space: ProductSpace, anchor: Array, x: Array) -> list[Any]:
    """Return each block of a point in a chart: its own numbers if it is flat, else a step from the anchor."""
    return [
        x[block.span] if block.flat else block.space.plus(block.element(anchor[block.span]), x[block.span])
        for block in space.blocks
    ]


def state_argument(space: ProductSpace, anchor: Array, x: Array) -> Any:
    """Return the ``x`` that a function is given. It is a copy, because a model may write into it."""
    if not has_blocks(space):
        return x.copy()
    return block_values(space.blocks, elements_at(space, anchor, x.copy()))


def returned_blocks(name: str, blocks: tuple[Block, ...], returned: Any) -> Mapping[str, Any] | None:
    """Return a function's value by block, with the names checked, or None if it is one flat vector."""
    if len(blocks) == 1 and not blocks[0].flat and not isinstance(returned, Mapping):
        return {blocks[0].name: returned}
    if isinstance(returned, np.ndarray | list | float):
        return None
    known = [block.name for block in blocks]
    if not isinstance(returned, Mapping):
        parts = labelled.entries(returned)
        return parts if parts is not None and set(parts) == set(known) else None
    for key in returned:
        if key not in known:
            raise ReturnedValueError(f"{name} returned a dict with a wrong key. {unknown_name('block', key, known)}")
    return returned


def accepted(name: str, block: Block, value: Any) -> Any:
    """Check one returned block, and make it an element of its space."""
    try:
        return block.accept(value)
    except ValueError as error:
        raise ReturnedValueError(f"{name} returned a wrong block {block.name!r}: {error}") from None


def rate_in_chart(space: ProductSpace, rates: Mapping[str, Any], anchor: Array, x: Array) -> Array:
    """Join the rates of blocks into that of a point in a chart. A block that has none stands still."""
    parts = [block_rate(block, rates) for block in space.blocks]
    return space.transported(anchor, x, as_array(np.concatenate(parts))[:, None], np.linalg.solve)[:, 0]


def block_rate(block: Block, rates: Mapping[str, Any]) -> Array:
    """Check one block's rate, which is a plain vector whatever the block's space."""
    return accepted("rate", Block(block.name, Vectors(block.size), 0), rates.get(block.name, np.zeros(block.size)))


def checked_vector(name: str, space: ProductSpace, returned: Any) -> Array:
    """Flatten what a function returned as one vector, and check its length."""
    if space.curved:
        raise ReturnedValueError(
            f"{name} returned a {type(returned).__name__}. Return a dict by block, such as "
            f"{{{space.curved[0].name!r}: ...}}."
        )
    value = as_vector(returned)
    if len(value) != len(space):
        raise ReturnedValueError(
            f"{name} returned {len(value)} value(s), but must return {len(space)}: one for each of {list(space.names)}."
        )
    return value


def flattened(space: ProductSpace, elements: Sequence[Any], origin: Array, charted: Array) -> Array:
    """Join elements into one vector. Curved ones become steps from `origin` if `charted`, or else coordinates."""

    def numbers(block: Block, element: Any) -> Array:
        if block.flat:
            return element
        step = lambda: as_array(block.space.minus(element, block.element(origin[block.span])))
        if is_traced(charted):
            return np.where(charted[0] != 0, step(), block.coordinates(element))
        return step() if charted[0] else block.coordinates(element)

    return as_array(np.concatenate([numbers(*pair) for pair in zip(space.blocks, elements, strict=True)]))
