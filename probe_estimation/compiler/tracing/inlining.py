"""Copying a model's formula into the active trace: for one point, or for a whole array of points at once."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import Node, Value, View
from probe_estimation.compiler.tracing.arrays.unrolled import array_of, bare, plain_if_constant, values_of
from probe_estimation.compiler.tracing.arrays.whole import Whole, stored, table, viewing, whole
from probe_estimation.compiler.tracing.formula import Formula
from probe_estimation.compiler.tracing.symbol import active, element_of
from probe_estimation.core.control import Array


def inlined(formula: Formula, arguments: Sequence[Value], points: int = 0) -> dict[int, Value]:
    """Return the outputs by position. Arguments may vary along an axis of so many `points`."""
    return formula.worked(arguments, functools.partial(record, points))


def inlined_array(formula: Formula, arguments: Sequence[Value]) -> Array:
    """Return a formula's array at one point."""
    array = bare(formula.constants).copy()
    for position, value in inlined(formula, arguments).items():
        array.flat[position] = element_of(value)
    return active().array(plain_if_constant(array))


def record(points: int, op: str, detail: Any, operands: list[Any]) -> Any:
    """Record one step of a formula."""
    graph = active().graph
    if op == "number":
        return detail
    if op == "table":
        return table(detail)
    if op == "load":
        block, *indices = operands
        if not any(isinstance(index, Node) for index in indices):
            return block.detail.values.item(detail.offset + int(np.dot(indices, detail.steps)))
        view = detail._replace(shape=(points,), strides=(0,)) if points else detail
        return graph.load(block, view, *map(graph.operand, indices))
    if op == "matrix":
        return _product(detail.values, operands, points)
    return operands[0][detail] if op == "entry" else graph.apply(op, *operands)


def _product(matrix: Array, vector: list[Value], points: int) -> list[Value]:
    """Multiply a vector that may vary. For points c + d that is A c + A d, and a probe set then shares A d."""
    centers, offsets = zip(*map(_center_and_offset, vector), strict=True)
    total = values_of(matrix @ array_of(centers, (len(vector),)))
    if not any(offsets):
        return total
    product = matrix @ rows_of(offsets, points)
    return [active().graph.apply("add", center, row) for center, row in zip(total, columns_of(product.T), strict=True)]


def _center_and_offset(value: Value) -> tuple[Value, Value]:
    if not isinstance(value, Node) or not value.varies:
        return value, 0.0
    fixed = [operand for operand in value.operands if not operand.varies]
    if value.op != "add" or not fixed:
        return 0.0, value
    return fixed[0], next(operand for operand in value.operands if operand.varies)


def rows_of(values: Sequence[Value], points: int) -> Whole:
    """Store values that vary along the points as the rows of a matrix. One loop computes them all."""
    graph = active().graph
    puts = [graph.put(value, View(k * points, (points,), (1,))) for k, value in enumerate(values)]
    zeros = np.array([value == 0 for value in values])[:, None]
    return viewing(graph.node("fill", *puts, size=len(values) * points), View.dense((len(values), points)), zeros=zeros)


def columns_of(points: Any) -> list[Value]:
    """Return each coordinate of a matrix of points as a value that varies along them."""
    graph, (count, size), points = active().graph, points.shape, whole(points)

    def along_points(load: Node, operands: list[Node]) -> Node:
        matrix = viewing(operands[0], load.detail, *operands[1:])
        return stored(matrix, [1, 0]).entry.node if abs(load.detail.strides[0]) > 1 else matrix.entry.node

    def column(k: int, load: Node, operands: list[Node]) -> Node:
        offset, _, (down, across), steps = load.detail
        return graph.load(operands[0], View(offset + k * across, (count,), (down,), steps), *operands[1:])

    if active().lanes == "entries":
        points = points.reloaded(along_points, points.shape, points.zeros)
    return [
        0.0 if points.zeros[:, k].all() else points.reloaded(functools.partial(column, k), (count,), False).value
        for k in range(size)
    ]
