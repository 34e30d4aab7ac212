"""Indexing traced arrays, by indices that may be traced themselves."""

from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.tracing.arrays.unrolled import (
    Selection,
    TracedArray,
    is_traced_key,
    plain_if_constant,
    rewrapped,
    traced,
)
from probe_estimation.compiler.tracing.arrays.whole import (
    Move,
    Whole,
    broadcast,
    concatenated,
    item_at,
    moved,
    settled,
    whole,
    with_item,
)
from probe_estimation.compiler.tracing.paths import known_key
from probe_estimation.compiler.tracing.symbol import Symbol, Traced, active, is_truth, refuse
from probe_estimation.core.control import Array
from probe_estimation.core.tables import Rows


def rearranged(array: Whole, move: Move) -> Any:
    """Apply a function that only picks and arranges entries, as the traced code is to see the result.

    NumPy would often answer with a view. Ours is a value, so neither side may be written into afterwards.
    """
    result, sample = settled(moved(array, move)), np.empty(array.shape, bool)
    if isinstance(result, Whole | TracedArray) and np.may_share_memory(move(sample), sample):
        array.shared = True
        if isinstance(result, Whole):
            result.shared = True
        else:
            result.flags.writeable = False
    return result


def index(array: Any, key: Any) -> Any:
    """Stand in for ``array[key]``."""
    parts = tuple(map(_known_if_constant, key if type(key) is tuple else (key,)))
    if not is_traced_key(parts):
        return rearranged(array, lambda each: each[parts]) if isinstance(array, Whole) else array[parts]
    first = next(k for k, part in enumerate(parts) if isinstance(part, Traced))
    picked, before, after = parts[first], parts[:first], parts[first + 1 :]
    if is_truth(traced(picked).item(0)):
        if len(parts) == 1 and picked.shape == array.shape and active().in_model:
            return Selection(array, picked)
        return array[known_key(parts, array.shape)]
    if not all(isinstance(part, slice | int | np.integer) for part in before) or (picked.ndim and len(parts) > 1):
        refuse("it combines a traced index with other index arrays; index one axis at a time")
    if picked.ndim:
        items = [take(array, each) for each in traced(picked).flat]
        return np.stack([traced(item) for item in items]).reshape(picked.shape + np.shape(items[0]))
    axis = sum(isinstance(part, slice) for part in before)
    item = take(np.moveaxis(array[before], axis, 0) if before else array, traced(picked).item())
    return index(item, (slice(None),) * axis + after) if after else item


def _known_if_constant(part: Any) -> Any:
    if not isinstance(part, TracedArray) or plain_if_constant(part) is part:
        return part
    return np.asarray(part).astype(bool if part.size and is_truth(part.item(0)) else int)


def take(array: Any, position: Any) -> Any:
    """Pick along the first axis by a whole number, which counts from the end if it is negative."""
    if type(position) is not Symbol:
        return array[int(position)]
    if position.node.op == Op.COUNTER:
        return settled(item_at(whole(array), position))
    given: Any = position
    position, array = np.where(given < 0, given + len(array), given), plain_if_constant(array)
    if not active().in_model:
        return settled(item_at(whole(array), _held(position, len(array))))
    # NumPy raises for a model's index that is out of range. A compiled run cannot, so it turns non-finite.
    if array.dtype != object and np.isfinite(array).all():
        item = settled(item_at(whole(array), _held(position, len(array))))
    elif (stack := active().stack(array)) is not None:
        item = settled(item_at(stack, _held(position, len(array))))
    else:
        item = array[0]
        for k in range(1, len(array)):
            item = np.where(position == k, array[k], item)
    return rewrapped(np.where((position >= 0) & (position < len(array)), item, np.nan))


def _held(position: Any, length: int) -> Any:
    """Keep an index within an axis. NaN becomes 0."""
    return np.fmin(np.fmax(position, 0), length - 1)


def read(rows: Rows, positions: Any) -> Array:
    """Record `Rows.read`."""
    table, length = whole(rows.values), len(rows.values)
    found = [
        item_at(table, _held(at, length)).unrolled() if type(at) is Symbol else rows.read(at)
        for at in traced(positions).flat
    ]
    return traced(found).reshape(*np.shape(positions), -1)


def replaced(array: Any, position: Any, item: Any) -> Any:
    """Record `core.control.replaced`."""
    if type(position) is not Symbol:
        return assigned(array, int(position), item)
    changed = with_item(whole(array), _held(position, len(array)), whole(item))
    return changed if isinstance(array, Whole) else settled(changed)


def assigned(array: Any, key: Any, value: Any) -> Any:
    """Return a copy of an array with ``array[key] = value`` done."""
    if is_traced_key(key):
        if np.shape(key) != array.shape or np.ndim(value):
            refuse("it assigns to entries that a traced value picks; use np.where")
        return np.where(key, value, array)
    if not isinstance(array, Whole):
        copy = traced(np.array(array, dtype=object))
        copy[key] = value
        return copy
    sources = np.arange(array.size).reshape(array.shape)
    new = broadcast(whole(value), np.shape(sources[key]))
    if (np.ravel(sources[key]) == sources.ravel()).all() if new.size == array.size else False:
        return moved(new, lambda each: each.reshape(array.shape))
    sources[key] = array.size + np.arange(new.size).reshape(new.shape)
    both = concatenated([moved(array, np.ravel), moved(new, np.ravel)])
    return moved(both, lambda each: each[sources])
