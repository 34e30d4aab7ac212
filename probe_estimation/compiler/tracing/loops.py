"""Recording the loops of `core.control`. Each body is traced once."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import PRIMITIVES, Loop, LoopVariable, Node, Op, Value, View, in_order
from probe_estimation.compiler.tracing.arrays.unrolled import array_of, plain_if_constant, values_of
from probe_estimation.compiler.tracing.arrays.whole import (
    Whole,
    concatenated,
    item_at,
    one_expression,
    settled,
    viewing,
    whole,
)
from probe_estimation.compiler.tracing.formula import columns_of, rows_of
from probe_estimation.compiler.tracing.symbol import Symbol, active, value_of
from probe_estimation.core.control import State

FEW = 16  # Up to this many numbers are written one by one, even if a loop could do it.


def array_in(block: Node, shape: tuple[int, ...], zeros: Any = False) -> Any:
    """Return the array that a block holds in C order."""
    return settled(viewing(block, View.dense(shape), zeros=zeros))


def _held_like(array: Any, block: Node, zeros: Any = False) -> Any:
    """Return what a block holds in the place of an array. One that was whole stays so."""
    held = viewing(block, View.dense(np.shape(array)), zeros=zeros)
    return held if isinstance(array, Whole) else settled(held)


def padded(array: Any, slots: int) -> Any:
    """Record `core.control.padded`."""
    blank = Whole(0.0, (slots - len(array), *np.shape(array)[1:]))
    stack = concatenated([array, blank]) if np.size(array) else blank
    return stack if stack.size else settled(stack)


def puts_of(array: Any, counter: Node | None = None) -> tuple[Node, ...]:
    """Describe writing an array to a block in C order or, given a loop's counter, to that pass's item of a block."""
    graph, shape = active().graph, np.shape(array)
    size, indices = math.prod(shape), () if counter is None else (counter,)
    dense = View.dense(shape)._replace(steps=(size,) * len(indices))
    if size and (isinstance(array, Whole) or (size > FEW and np.asarray(plain_if_constant(array)).dtype != object)):
        return (graph.put(whole(array).value, dense, *indices),)
    values = values_of(array)
    if size > FEW and (same := one_expression(values, shape)) is not None:
        return (graph.put(same, dense, *indices),)
    return tuple(graph.put(value, View(k, steps=dense.steps), *indices) for k, value in enumerate(values))


def iterate(step: Callable[[State], tuple[State, Any]], state: State, limit: int, start: Any) -> State:
    """Record `core.control.iterate`."""
    if limit < 1 or value_of(start) == 0:
        return state
    graph = active().graph
    with graph.scope(repeats=limit > 1):
        counter = graph.unique(Op.COUNTER)
        with graph.scope(repeats=False):
            # In a single pass nothing can have changed yet, so the body reads the state where it lies.
            carried = {name: _block(Op.CARRIED, value) for name, value in state.items() if limit > 1}
            seen = state | {name: _held_like(state[name], block) for name, block in carried.items()}
            after, done = step({name: _copy(value) for name, value in seen.items()})
            _check_alike(after, state)
            changed = [name for name in state if not _same(seen[name], after[name]).all()]
            following = {name: puts_of(after[name]) for name in changed}
    initial = {name: puts_of(state[name]) for name in (state if carried else changed)}
    parts = [
        value_of(start),
        value_of(done),
        *(put for puts in (*initial.values(), *following.values()) for put in puts),
    ]
    loop = _loop(start, limit, counter, True, done if limit > 1 else True, _needs(parts, counter) if limit > 1 else -1)
    results = dict(state)
    for name, puts in initial.items():
        block = _variable(loop, puts, following.get(name, ()), carried.get(name), np.size(state[name]))
        if name in changed:
            results[name] = _outgoing(block, state[name], after[name], _same(seen[name], after[name]))
    return results


def each(step: Callable[[State], State], items: State, chosen: Any) -> State:
    """Record `core.control.each`. The items that are not chosen cost nothing."""
    graph, chosen = active().graph, whole(chosen)
    with graph.scope(repeats=True):
        counter = graph.unique(Op.COUNTER)
        guard = settled(item_at(chosen, Symbol(counter)))
        with graph.scope(repeats=False):
            carried = {name: _block(Op.CARRIED, values) for name, values in items.items()}
            views = {name: viewing(block, View.dense(np.shape(items[name]))) for name, block in carried.items()}
            item = {name: settled(item_at(view, Symbol(counter))) for name, view in views.items()}
            after = step({name: _copy(value) for name, value in item.items()})
            _check_alike(after, item)
            changed = [name for name in items if not _same(item[name], after[name]).all()]
            following = {name: puts_of(after[name], counter) for name in changed}
    loop, results = _loop(True, len(chosen), counter, guard, False), dict(items)
    for name, values in items.items():
        block = _variable(loop, puts_of(values), following.get(name, ()), carried[name], np.size(values))
        if name in changed:
            results[name] = _held_like(values, block, _zeros(values) & _zeros(after[name]))
    return results


def stacked(function: Callable[[State], State], items: State) -> State:
    """Record `core.control.stacked`."""
    graph, count = active().graph, len(next(iter(items.values())))
    wholes = {name: whole(values) for name, values in items.items()}
    with graph.scope(repeats=True):
        counter = graph.unique(Op.COUNTER)
        with graph.scope(repeats=False):
            found = function({name: settled(item_at(values, Symbol(counter))) for name, values in wholes.items()})
            following = {name: puts_of(value, counter) for name, value in found.items()}
    loop, results = _loop(True, count, counter, True, False), {}
    for name, value in found.items():
        shape = (count, *np.shape(value))
        if (zeros := _zeros(value)).all():
            results[name] = np.zeros(shape)
        else:
            results[name] = array_in(_variable(loop, (), following[name], None, math.prod(shape)), shape, zeros)
    return results


def _block(op: Op, like: Any) -> Node:
    return active().graph.unique(op, size=max(np.size(like), 1))


def _loop(start: Any, limit: int, counter: Node, guard: Any, done: Any, needs: int = -1) -> Node:
    graph = active().graph
    start, guard, done = (graph.operand(value_of(condition)) for condition in (start, guard, done))
    return graph.unique(Op.LOOP, detail=Loop(start, limit, counter, guard, done, []), needs=needs)


def _needs(parts: list[Value], counter: Node) -> int:
    """Return the depth of the deepest node that a loop reads from outside, or -1 if the loop is to stay where it is.

    Like any other operation, a loop is moved out of the loops that do not change it.
    """
    deepest, roots = 0, [part for part in parts if isinstance(part, Node)]
    if any(root.depth == counter.depth - 1 for root in roots):
        return -1
    inside = list(in_order(roots, set(), lambda node: node.depth >= counter.depth))
    for node in (*roots, *(operand for each in inside for operand in each.operands)):
        if node.depth < counter.depth:
            deepest = max(deepest, node.depth)
        elif node.op in (Op.LOOP, Op.CALL):
            return -1
    return deepest


def _variable(loop: Node, initial: Any, following: Any, carried: Node | None, size: int) -> Node:
    """Add a variable to a loop, and return the block that holds it afterwards."""
    result = active().graph.unique(Op.RESULT, loop, size=max(size, 1), needs=loop.depth)
    loop.detail.variables.append(LoopVariable(initial, following, carried, result))
    return result


def _outgoing(block: Node, before: Any, after: Any, unchanged: Any) -> Any:
    """Return a variable after its loop. Entries that no pass changes keep their symbols, and zeros stay zeros."""
    result = _held_like(before, block, _zeros(before) & _zeros(after))
    if isinstance(result, Whole) or isinstance(before, Whole) or not unchanged.any():
        return result
    pairs = zip(values_of(before), values_of(result), unchanged.flat, strict=True)
    return array_of([old if same else new for old, new, same in pairs], np.shape(before))


def _copy(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray | Whole) else value


def _same(a: Any, b: Any) -> Any:
    """Tell which entries of two arrays are known to be equal."""
    if isinstance(a, Whole) or isinstance(b, Whole):
        return np.full(np.shape(a), isinstance(a, Whole) and isinstance(b, Whole) and _equal(a.value, b.value))
    return np.reshape([_equal(*pair) for pair in zip(values_of(a), values_of(b), strict=True)], np.shape(a))


def _equal(a: Value, b: Value) -> bool:
    return a == b or (a != a and b != b)


def _zeros(array: Any) -> Any:
    if isinstance(array, Whole):
        return array.zeros
    return np.array([value == 0 for value in values_of(array)], bool).reshape(np.shape(array))


def _check_alike(after: State, before: State) -> None:
    shapes = {name: np.shape(value) for name, value in before.items()}
    if {name: np.shape(value) for name, value in after.items()} != shapes:
        raise ValueError(f"A loop's step changed the keys or shapes of its state. Return the same ones: {shapes}.")


LARGEST_ITEM = 64  # numbers. Beyond that, an item's own matrices are better kept whole.


def across(function: Callable[[State], State], items: State) -> State | None:
    """Trace the function on single numbers, then repeat each operation on rows. Return None if it loops or calls."""
    tracer, count = active(), next(iter(items.values())).shape[-1]
    if sum(values.size for values in items.values()) > LARGEST_ITEM * count:
        return None
    graph, rows = tracer.graph, {name: columns_of(whole(each.reshape(-1, count).T)) for name, each in items.items()}
    with graph.scope(repeats=True), tracer.unrolled():
        depth = graph.unique(Op.COUNTER).depth
        arguments = {name: [graph.unique(Op.ARGUMENT) for _ in row] for name, row in rows.items()}
        item = {name: array_of(arguments[name], values.shape[:-1])[()] for name, values in items.items()}
        found = {name: (np.shape(result), values_of(result)) for name, result in function(item).items()}

    varying: dict[Any, Value] = dict(zip(*(itertools.chain(*each.values()) for each in (arguments, rows)), strict=True))
    results = [value for _, values in found.values() for value in values]
    roots = [value for value in results if isinstance(value, Node)]
    for node in in_order(roots, set(varying), lambda node: node.depth >= depth):
        operands = [varying.get(each, each) for each in node.operands]
        if node.op in PRIMITIVES:
            varying[node] = graph.apply(node.op, *operands)
        elif node.op == Op.LOAD:
            view = node.detail._replace(shape=(count,), strides=(0,))
            varying[node] = graph.load(node.operands[0], view, *map(graph.operand, operands[1:]))
        else:
            return None
    block = rows_of([varying.get(value, value) for value in results], count)
    stops = itertools.accumulate(math.prod(shape) for shape, _ in found.values())
    return {
        name: block[stop - len(values) : stop].reshape(*shape, count)
        for (name, (shape, values)), stop in zip(found.items(), stops, strict=True)
    }
