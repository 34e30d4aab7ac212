"""A part of a model's graph as a list of steps, worked through on floats or copied into another trace."""

import functools
import math
import operator
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.compiler.graph.nodes import PRIMITIVES, Node, Op, Value, View, in_order
from probe_estimation.compiler.tracing.arrays.unrolled import array_of, bare, plain_if_constant, values_of
from probe_estimation.compiler.tracing.arrays.whole import Whole, stored, table, viewing, whole
from probe_estimation.compiler.tracing.symbol import active, element_of
from probe_estimation.core.control import Array

Instruction = tuple[Op, Any, tuple[int, ...]]  # an operation, its detail, and the earlier steps that are its operands

_ON_FLOATS: dict[Op, Callable[..., Any]] = PRIMITIVES | {
    Op.ADD: operator.add,
    Op.SUBTRACT: operator.sub,
    Op.MULTIPLY: operator.mul,
    Op.DIVIDE: operator.truediv,
    Op.NEGATIVE: operator.neg,
}


@attrs.frozen(eq=False, slots=False)
class Formula:
    """An array that is computed from a model's arguments.

    Beside the primitives, a step is a ``number``, an ``argument``, a ``table`` or a ``load`` from it, a constant
    ``matrix`` times its operands, or one ``entry`` of that product. `outputs` maps flat positions in the array to
    steps. Any other entry is that of `constants`.
    """

    steps: tuple[Instruction, ...]
    outputs: dict[int, int]
    constants: Array

    @classmethod
    def of(cls, entries: Mapping[int, Value], shape: tuple[int, ...]) -> "Formula":
        """Collect what some entries of an array need. The others are zero."""
        nodes = {position: value for position, value in entries.items() if isinstance(value, Node)}
        numbers = {node: k for k, node in enumerate(in_order(nodes.values(), set()))}
        constants = np.zeros(math.prod(shape))
        for position, value in entries.items():
            constants[position] = 0.0 if isinstance(value, Node) else value
        steps = tuple((node.op, node.detail, tuple(numbers[each] for each in node.operands)) for node in numbers)
        return cls(steps, {position: numbers[node] for position, node in nodes.items()}, constants.reshape(shape))

    @functools.cached_property
    def description(self) -> bytes:
        """Bytes that only equal formulas share."""
        return repr((self.steps, self.outputs, self.constants.shape)).encode() + self.constants.tobytes()

    @functools.cached_property
    def arguments(self) -> set[int]:
        """The positions of the arguments that the formula reads."""
        return {detail for op, detail, _ in self.steps if op == Op.ARGUMENT}

    @property
    def pattern(self) -> Array:
        """Marks the entries that may differ from zero."""
        marks = np.array(self.constants != 0)
        marks.put(list(self.outputs), True)
        return marks

    def is_affine(self, size: int, others: Container[int] = ()) -> bool:
        """Tell whether the formula only adds up multiples of its first `size` arguments, and of the `others`."""
        affected: list[bool] = []
        for op, detail, operands in self.steps:
            reads = [affected[k] for k in operands]
            scales = (op == Op.MULTIPLY and not all(reads)) or (op == Op.DIVIDE and not reads[1])
            if any(reads) and not scales and op not in (Op.ADD, Op.SUBTRACT, Op.NEGATIVE, Op.MATRIX, Op.ENTRY):
                return False
            affected.append((detail < size or detail in others) if op == Op.ARGUMENT else any(reads))
        return True

    def worked(self, arguments: Sequence[Any], compute: Callable[[Op, Any, list[Any]], Any]) -> dict[int, Any]:
        """Return the outputs by position. `compute` is given each step's operation, detail and operands."""
        values: list[Any] = []
        for op, detail, operands in self.steps:
            values.append(
                arguments[detail] if op == Op.ARGUMENT else compute(op, detail, [values[k] for k in operands])
            )
        return {position: values[k] for position, k in self.outputs.items()}

    def __call__(self, arguments: Sequence[np.float64]) -> Array:
        """Evaluate on floats."""
        with np.errstate(all="ignore"):
            found = self.worked(arguments, _on_floats)
        array = self.constants.copy()
        array.put(list(found), list(found.values()))
        return array


def _on_floats(op: Op, detail: Any, operands: list[Any]) -> Any:
    if op in _ON_FLOATS:
        value = _ON_FLOATS[op](*operands)
        return value if type(value) is np.float64 else np.float64(value)
    if op == Op.NUMBER:
        return np.float64(detail)
    if op == Op.TABLE:
        return detail.values.ravel()
    if op == Op.STACK:
        return operands
    if op == Op.LOAD:
        table, *indices = operands
        return table[detail.offset + sum(int(index) * step for index, step in zip(indices, detail.steps, strict=True))]
    return detail.values @ operands if op == Op.MATRIX else operands[0][detail]


def inlined(formula: Formula, arguments: Sequence[Value], points: int = 0) -> dict[int, Value]:
    """Return the outputs by position. Arguments may vary along an axis of so many `points`."""
    return formula.worked(arguments, functools.partial(record, points))


def inlined_array(formula: Formula, arguments: Sequence[Value]) -> Array:
    """Return a formula's array at one point."""
    array = bare(formula.constants).copy()
    for position, value in inlined(formula, arguments).items():
        array.flat[position] = element_of(value)
    return active().array(plain_if_constant(array))


def record(points: int, op: Op, detail: Any, operands: list[Any]) -> Any:
    """Record one step of a formula."""
    graph = active().graph
    if op == Op.NUMBER:
        return detail
    if op == Op.TABLE:
        return table(detail)
    if op == Op.STACK:
        entries = array_of(operands, (len(operands),))
        return active().stack(entries) if active().in_model else stored(whole(entries), [0])
    if op == Op.LOAD:
        block, *indices = operands
        if isinstance(block, Whole):  # Parameters are read where they lie.
            (load,) = block.loads
            block, detail = load.operands[0], detail._replace(offset=detail.offset + load.detail.offset)
        elif not any(isinstance(index, Node) for index in indices):
            return block.detail.values.item(detail.offset + int(np.dot(indices, detail.steps)))
        view = detail._replace(shape=(points,), strides=(0,)) if points else detail
        return graph.load(block, view, *map(graph.operand, indices))
    if op == Op.MATRIX:
        return _product(detail.values, operands, points)
    return operands[0][detail] if op == Op.ENTRY else graph.apply(op, *operands)


def _product(matrix: Array, vector: list[Value], points: int) -> list[Value]:
    """Multiply a vector that may vary. For points c + d that is A c + A d, and a probe set then shares A d."""
    centers, offsets = zip(*map(_center_and_offset, vector), strict=True)
    total = values_of(matrix @ array_of(centers, (len(vector),)))
    if not any(offsets):
        return total
    product = matrix @ rows_of(offsets, points)
    return [active().graph.apply(Op.ADD, center, row) for center, row in zip(total, columns_of(product.T), strict=True)]


def _center_and_offset(value: Value) -> tuple[Value, Value]:
    if not isinstance(value, Node) or not value.varies:
        return value, 0.0
    fixed = [operand for operand in value.operands if not operand.varies]
    if value.op != Op.ADD or not fixed:
        return 0.0, value
    return fixed[0], next(operand for operand in value.operands if operand.varies)


def rows_of(values: Sequence[Value], points: int) -> Whole:
    """Store values that vary along the points as the rows of a matrix. One loop computes them all."""
    graph = active().graph
    puts = [graph.put(value, View(k * points, (points,), (1,))) for k, value in enumerate(values)]
    zeros = np.array([value == 0 for value in values])[:, None]
    return viewing(
        graph.node(Op.FILL, *puts, size=len(values) * points), View.dense((len(values), points)), zeros=zeros
    )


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
