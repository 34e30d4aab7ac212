"""Recording `core.control.across`: a function of one item, worked out for neighbouring items in each register."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import PRIMITIVES, Node, Op, Value, in_order
from probe_estimation.compiler.tracing.arrays.unrolled import array_of, values_of
from probe_estimation.compiler.tracing.arrays.whole import whole
from probe_estimation.compiler.tracing.formula import columns_of, rows_of
from probe_estimation.compiler.tracing.symbol import active
from probe_estimation.core.control import State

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
