"""Slicing, reshaping, joining and indexing whole arrays. Most of it only changes views, and copies nothing."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import Node, Op, View
from probe_estimation.compiler.tracing.arrays.whole import Whole, memory_order, stored, view_of, viewing, whole
from probe_estimation.compiler.tracing.symbol import Symbol, active, is_truth
from probe_estimation.core.control import Array

Move = Callable[[Array], Array]
Box = tuple[slice, ...]

MAX_BOXES = 4  # Entries that lie in more evenly spaced parts than this are fetched through a table of offsets.


def moved(array: Whole, move: Move) -> Whole:
    """Apply a NumPy function that only picks and arranges entries, by applying it to their offsets."""
    zeros = np.asarray(move(array.zeros))
    if not zeros.size:
        return Whole(0.0, zeros.shape)
    if (lazy := _with_views(array, move, zeros)) is not None:
        return lazy
    source = stored(array)
    if boxes := _even_boxes(move(source.loads[0].detail.offsets())):
        parts = [(box, moved(source, lambda offsets, box=box: move(offsets)[box])) for box in boxes]  # type: ignore[misc]
        return assembled(zeros.shape, parts)
    source = stored(array, range(array.ndim))
    return _gathered(source, move, zeros) if (lazy := _with_views(source, move, zeros)) is None else lazy


def _with_views(array: Whole, move: Move, zeros: Array) -> Whole | None:
    views = {load: view_of(np.asarray(move(load.detail.offsets()))) for load in array.loads}
    if None in views.values():
        return None

    def reload(load: Node, operands: list[Node]) -> Node:
        view: Any = views[load]
        return active().graph.load(operands[0], view._replace(steps=load.detail.steps), *operands[1:])

    return array.reloaded(reload, zeros.shape, zeros)


def _even_boxes(offsets: Array) -> list[Box] | None:
    """Cut an array of offsets into a few boxes, in each of which they are evenly spaced."""
    pending, boxes = [tuple(slice(0, length) for length in offsets.shape)], list[Box]()
    while pending and len(pending) + len(boxes) <= MAX_BOXES:
        box = pending.pop()
        for axis, span in enumerate(box):
            steps = np.moveaxis(np.diff(offsets[box], axis=axis), axis, 0)
            if steps.size and (uneven := np.argwhere(steps != steps.flat[0])).size:
                cut = span.start + int(uneven[0, 0]) + 1
                halves = (slice(cut, span.stop), slice(span.start, cut))
                pending += [(*box[:axis], half, *box[axis + 1 :]) for half in halves]
                break
        else:
            boxes.append(box)
    return None if pending else boxes


def _gathered(source: Whole, move: Move, zeros: Array) -> Whole:
    """Fetch through a table, which leaves out the axes along which the offsets are evenly spaced."""
    (load,) = source.loads
    offsets, strides = move(load.detail.offsets()), []
    for axis in range(offsets.ndim):
        steps = np.unique(np.diff(offsets, axis=axis))
        strides.append(int(steps[0]) if len(steps) == 1 else 0)
        offsets = offsets.take([0], axis) if len(steps) == 1 else offsets
    index = broadcast(whole(offsets), zeros.shape).entry.node
    view = View(0, zeros.shape, tuple(strides), (*load.detail.steps, 1))
    return stored(viewing(load.operands[0], view, *load.operands[1:], index, zeros=zeros, truth=is_truth(source.entry)))


def broadcast(array: Whole, shape: tuple[int, ...]) -> Whole:
    """Repeat an array to a shape. A formula is stored first, so that it is not worked out again for each repeat."""
    if array.shape == shape:
        return array
    source = stored(array) if array.loads and array.size < math.prod(shape) else array
    return moved(source, lambda offsets: np.broadcast_to(offsets, shape))


def assembled(shape: tuple[int, ...], parts: Sequence[tuple[Any, Whole]]) -> Whole:
    """Write each part to its box of a new block."""
    graph, view = active().graph, View.dense(shape, memory_order([part for _, part in parts]))
    offsets, zeros, puts = view.offsets(), np.zeros(shape, bool), []
    for box, part in parts:
        puts.append(graph.put(part.value, view_of(offsets[box])))
        zeros[box] = part.zeros
    block = graph.node(Op.FILL, *puts, size=math.prod(shape))
    return viewing(block, view, zeros=zeros, truth=all(is_truth(part.entry) for _, part in parts))


def concatenated(arrays: Sequence[Any], axis: int = 0) -> Whole:
    """Stand in for `np.concatenate`."""
    parts = [whole(array) for array in arrays]
    shape = np.concatenate([part.zeros for part in parts], axis).shape  # NumPy checks that the shapes fit.
    stops = np.cumsum([part.shape[axis] for part in parts]).tolist()
    before = (slice(None),) * (axis % len(shape))
    boxes = [(*before, slice(stop - part.shape[axis], stop)) for part, stop in zip(parts, stops, strict=True)]
    placed = [(box, part) for box, part in zip(boxes, parts, strict=True) if part.size]
    return placed[0][1].copy() if len(placed) == 1 else assembled(shape, placed)


def item_at(array: Whole, index: Symbol) -> Whole:
    """Pick along the first axis, by a whole number that is known to lie within it."""
    zeros = array.zeros.all(axis=0)
    if not array.loads:
        return Whole(array.entry, array.shape[1:], zeros)
    (load,) = stored(array).loads
    offset, shape, strides, steps = load.detail
    view = View(offset, shape[1:], strides[1:], (*steps, strides[0]))
    return viewing(load.operands[0], view, *load.operands[1:], index.node, zeros=zeros, truth=is_truth(array.entry))


def with_item(array: Whole, index: Symbol, item: Whole) -> Whole:
    """Replace one item along the first axis. If nothing needs the old array later, that happens in place."""
    graph, view, item = active().graph, View.dense(array.shape), broadcast(item, array.shape[1:])
    one = View(0, item.shape, view.strides[1:], (item.size,))
    block = graph.node(Op.FILL, graph.put(array.value, view), graph.put(item.value, one, index.node), size=array.size)
    return viewing(block, view, zeros=array.zeros & item.zeros)
