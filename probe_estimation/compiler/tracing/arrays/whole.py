"""A whole array: one expression that stands for all of its entries, and becomes a loop when it is stored."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from probe_estimation.compiler.graph.nodes import Node, Op, Value, View, varying
from probe_estimation.compiler.tracing.arrays.unrolled import array_of, bare, traced, values_of
from probe_estimation.compiler.tracing.symbol import Symbol, Traced, active, is_truth, refuse, value_of
from probe_estimation.core.control import Array
from probe_estimation.core.tables import Rows

_FUNCTION_METHODS = frozenset(
    "all any argmax argmin clip diagonal dot max mean min prod ravel repeat squeeze sum swapaxes trace".split()  # noqa: SIM905
)


class Whole(Traced, NDArrayOperatorsMixin):
    """An array whose entries are not known yet, and are too many to give each a symbol.

    Attributes
    ----------
    entry : Symbol or number
        Any one entry. Each load in it that varies has a view of the array's own shape.
    zeros : ndarray of bool
        Which entries are known to be zero. Products and triangles skip them.
    shared : bool
        Whether NumPy would have given it memory in common with another array.
    """

    dtype = np.dtype(object)

    def __init__(self, entry: Any, shape: tuple[int, ...], zeros: Any = False) -> None:
        self.entry, self.shape, self.shared = entry, shape, False
        self.zeros = np.broadcast_to(zeros if type(entry) is Symbol else entry == 0, shape)

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    T = property(np.transpose)
    mT = property(lambda self: np.swapaxes(self, -1, -2))

    @property
    def value(self) -> Value:
        """The entry's node or constant."""
        return value_of(self.entry)

    @property
    def loads(self) -> list[Node]:
        """The loads that make one entry differ from another."""
        nodes = varying([self.entry.node]) if type(self.entry) is Symbol else []
        return [node for node in nodes if node.op == Op.LOAD]

    @property
    def is_stored(self) -> bool:
        """Whether it is only a view of a block."""
        return isinstance(node := self.value, Node) and node.op == Op.LOAD and self.loads == [node]

    def order(self) -> list[int]:
        """List the axes from the slowest to the fastest, as most of what it reads lies in memory."""
        return memory_order([self])

    def reloaded(self, reload: Callable[[Node, list[Node]], Value], shape: tuple[int, ...], zeros: Any) -> "Whole":
        """Return the same formula on other entries. `reload` is given each load, and its new operands."""
        if type(self.entry) is not Symbol:
            return Whole(self.entry, shape, zeros)
        graph, new = active().graph, dict[Node, Any]()
        for node in varying([self.entry.node]):
            operands = [new.get(each, each) for each in node.operands]
            new[node] = reload(node, operands) if node.op == Op.LOAD else graph.apply(node.op, *map(_plain, operands))
        return Whole(_entry(new.get(self.entry.node, self.entry.node), self.entry.truth), shape, zeros)

    def unrolled(self) -> Any:
        """Give each entry a symbol of its own."""
        graph, truth, loads = active().graph, is_truth(self.entry), self.loads
        offsets = {load: load.detail.offsets().ravel().tolist() for load in loads}

        def reload(k: int, load: Node, operands: Sequence[Node]) -> Value:
            block, *indices = operands
            if block.op == Op.TABLE and not indices:
                return block.detail.values.item(offsets[load][k])
            return graph.load(block, View(offsets[load][k], steps=load.detail.steps), *map(graph.operand, indices))

        def entry(k: int) -> Any:
            if loads == [self.value]:
                return _entry(reload(k, loads[0], loads[0].operands), truth)
            return self.reloaded(functools.partial(reload, k), (), False).entry

        entries = [_entry(0.0, truth) if zero else entry(k) for k, zero in enumerate(self.zeros.flat)]
        return traced(np.fromiter(entries, object, self.size).reshape(self.shape)) if self.shape else entries[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(bare(self.unrolled()), dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        raise ValueError("The truth value of an array with more than one element is ambiguous.")

    def __getitem__(self, key: Any) -> Any:
        return active().index(self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.shared:
            refuse("it writes into a large array that shares its memory with another; write into a copy")
        changed = whole(active().assigned(self, key, value))
        self.entry, self.zeros = changed.entry, changed.zeros

    def __getattr__(self, name: str) -> Any:
        if name in _FUNCTION_METHODS:
            return lambda *args, **options: getattr(np, name)(self, *args, **options)
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.unrolled(), name)

    def copy(self) -> "Whole":
        """Return an array that can be written into without changing this one."""
        return Whole(self.entry, self.shape, self.zeros)

    def reshape(self, *shape: Any) -> Any:
        """Reshape, as `np.reshape` does."""
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    def transpose(self, *axes: Any) -> Any:
        """Permute the axes, as `np.transpose` does."""
        return np.transpose(self, (axes[0] if len(axes) == 1 else axes) or None)

    def flatten(self) -> Any:
        """Return a copy with one axis."""
        return np.ravel(self.copy()).copy()

    def astype(self, dtype: Any, **_: Any) -> Any:
        """Convert between floats, whole numbers and booleans."""
        return Whole(traced(self.entry).astype(dtype)[()], self.shape, self.zeros)


def _entry(value: Value, truth: bool) -> Any:
    return Symbol(value, truth) if isinstance(value, Node) else np.bool_(value) if truth else np.float64(value)


def _plain(value: Value) -> Value:
    return value.detail if isinstance(value, Node) and value.op == Op.NUMBER else value


def memory_order(arrays: Sequence[Whole]) -> list[int]:
    """List the axes from the slowest to the fastest. The fastest is the one along which most loads are contiguous."""
    votes = np.zeros(arrays[0].ndim)
    for array in arrays:
        for view in (load.detail for load in array.loads):
            # A load that is the same along an axis suits either way, so only full matrices have a say.
            votes += (np.array(view.strides) == 1) * (np.count_nonzero(view.strides) > 1) * array.size
    lengths = np.max([array.shape for array in arrays], axis=0)
    return sorted(range(len(votes)), key=lambda axis: (lengths[axis] > 1, votes[axis], lengths[axis] > 3, axis))


def viewing(block: Node, view: View, *indices: Node, zeros: Any = False, truth: bool = False) -> Whole:
    """Return the array that a view of a block holds."""
    return Whole(Symbol(active().graph.load(block, view, *indices), truth), view.shape, zeros)


def stored(array: Whole, order: Sequence[int] | None = None) -> Whole:
    """Return the array as a view of a block. Given an `order` of the axes, the block is dense in that order."""
    view = View.dense(array.shape, array.order() if order is None else order)
    if array.is_stored and (order is None or array.loads[0].detail.strides == view.strides):
        return array
    graph = active().graph
    block = graph.node(Op.FILL, graph.put(array.value, view), size=array.size)
    return viewing(block, view, zeros=array.zeros, truth=is_truth(array.entry))


def whole(array: Any) -> Whole:
    """Hold a number, an array of numbers or an unrolled array as one expression."""
    if isinstance(array, Whole):
        return array
    array = np.asarray(array)
    truth, values = bool(array.size) and is_truth(array.item(0)), _values(array)
    if (same := one_expression(values, array.shape)) is not None:
        return Whole(_entry(same, truth), array.shape)
    graph, view = active().graph, View.dense(array.shape)
    known = np.array([0.0 if isinstance(each, Node) else each for each in values] if array.dtype == object else values)
    # A table holds finite numbers, and anything else is written by a statement.
    written = np.array([isinstance(each, Node) for each in values] if array.dtype == object else False)
    written = written | ~np.isfinite(known)
    constants = np.where(written, 0.0, known)
    block = table(Rows(constants[None])) if constants.any() or not written.any() else None
    if written.any():
        background = 0.0 if block is None else graph.load(block, View.dense((array.size,)))
        puts = [] if written.all() else [graph.put(background, View.dense((array.size,)))]
        puts += [graph.put(values[k], View(k)) for k in np.flatnonzero(written).tolist()]
        block = graph.node(Op.FILL, *puts, size=array.size)
    assert block is not None
    return viewing(block, view, zeros=((known == 0) & ~written).reshape(array.shape), truth=truth)


def _values(array: Array) -> Any:
    return values_of(array) if array.dtype == object else array.astype(float).ravel()


def one_expression(values: Any, shape: tuple[int, ...]) -> Value | None:
    """Find one expression for entries that are all the same, or that are evenly spaced loads from one block."""
    first = values[0] if len(values) else 0.0
    if not isinstance(first, Node):
        same = (values == first).all() if isinstance(values, np.ndarray) else all(each == first for each in values)
        return float(first) if same else None
    if all(each is first for each in values):
        return first
    alike = lambda each: getattr(each, "operands", None) == first.operands and each.detail[3] == first.detail.steps
    if first.op != Op.LOAD or not all(getattr(each, "op", None) == Op.LOAD and alike(each) for each in values):
        return None
    view = view_of(np.reshape([each.detail.offset for each in values], shape))
    graph = active().graph
    return view and graph.load(first.operands[0], view._replace(steps=first.detail.steps), *first.operands[1:])


def view_of(offsets: Array) -> View | None:
    """Undo `View.offsets`, if the offsets are evenly spaced along each axis."""
    origin = offsets.flat[0]
    strides = [offsets.take(1, axis).flat[0] - origin if n > 1 else 0 for axis, n in enumerate(offsets.shape)]
    view = View(int(origin), offsets.shape, tuple(map(int, strides)))
    return view if np.array_equal(view.offsets(), offsets) else None


def table(rows: Rows) -> Node:
    """Return the block of some constants."""
    return active().graph.node(Op.TABLE, detail=rows, size=rows.values.size)


def settled(array: Whole) -> Any:
    """Unroll an array that is small enough for that."""
    if not array.size:
        return array_of([], array.shape)
    return array.unrolled() if array.size <= active().largest_unrolled else array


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
