"""Making nodes: each one once, in the scope where it is asked for, or outside the loops that do not change it."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import PRIMITIVES, TRUTHS, Node, Op, Value, View

# A sum keeps its order, which decides what is fused with it. A model then rounds alike at every point.
_COMMUTATIVE = frozenset({Op.MULTIPLY, Op.EQUAL, Op.NOT_EQUAL, Op.LOGICAL_AND, Op.LOGICAL_OR})


class GraphTooLargeError(BaseException):
    """A graph outgrew its budget. It is no Exception, so that traced code cannot swallow it."""


class Graph:
    """A program under construction.

    It does no algebra, which would turn sqrt(x)^2 into x where x is negative. It only computes with constants,
    moves signs, and leaves out zeros and ones, which is how sparse and triangular matrices stay cheap.
    """

    def __init__(self, budget: float = math.inf) -> None:
        self.budget, self.size = budget, 0
        self._known: dict[tuple[Any, ...], Node] = {}
        self._keys: list[list[tuple[Any, ...]]] = [[]]  # of the nodes in each open scope
        self._homes = [0]  # where a node goes, by the depth of its deepest operand

    @contextlib.contextmanager
    def scope(self, *, repeats: bool) -> Iterator[None]:
        """Enter the body of a loop or of a branch. What is made inside it is forgotten afterwards."""
        outer, depth = self._homes, len(self._homes)
        self._homes = [home if repeats or home < depth - 1 else depth for home in outer] + [depth]
        self._keys.append([])
        try:
            yield
        finally:
            self._homes = outer
            for key in self._keys.pop():
                del self._known[key]

    def node(self, op: Op, *operands: Node, detail: Any = None, size: int = 0, varies: bool = False) -> Node:
        """Return the node of this operation, which is new only if no open scope has it."""
        key = (op, detail, size, *operands)
        if (node := self._known.get(key)) is None:
            depth = 0
            for operand in operands:
                depth, varies = max(depth, operand.depth), varies or operand.varies
            varies = varies and not size
            # A node that varies is not computed on its own, so only what it needs decides where it can stand.
            node = self._new(op, operands, detail, size, varies, depth if varies else self._homes[depth])
            self._known[key] = node
            self._keys[node.depth].append(key)
        return node

    def unique(self, op: Op, *operands: Node, detail: Any = None, size: int = 0, needs: int = -1) -> Node:
        """Return a new node: an input, a loop's own, or a call.

        It stays in the present scope, unless it `needs` nothing deeper than a given depth.
        """
        return self._new(op, operands, detail, size, False, self._homes[needs])

    def _new(self, op: Op, operands: tuple[Node, ...], detail: Any, size: int, varies: bool, depth: int) -> Node:
        self.size += 1
        if self.size > self.budget:
            raise GraphTooLargeError
        return Node(op, operands, detail, size, varies, depth, self.size)

    def operand(self, value: Value) -> Node:
        """Make a node of a constant."""
        if isinstance(value, Node):
            return value
        key = (Op.NUMBER, float(value).hex())  # which tells -0 from 0, and finds NaN again
        if (node := self._known.get(key)) is None:
            node = self._known[key] = self._new(Op.NUMBER, (), float(value), 0, False, 0)
        return node

    def load(self, block: Node, view: View, *indices: Node) -> Node:
        """Read entries of a block. Where they are all the same one, that is a single number."""
        if any(view.strides) or any(index.varies for index in indices):
            return self.node(Op.LOAD, block, *indices, detail=view, varies=True)
        return self.node(Op.LOAD, block, *indices, detail=View(view.offset, steps=view.steps))

    def put(self, value: Value, view: View, *indices: Node) -> Node:
        """Describe a write to entries of a block that is yet to be named."""
        return self.node(Op.PUT, self.operand(value), *indices, detail=view, varies=True)

    def apply(self, op: Op, *values: Value) -> Value:
        """Apply one of the `PRIMITIVES`."""
        if Node not in map(type, values):
            return float(PRIMITIVES[op](*np.array(values, float)))
        if op in _SHORTCUTS and (found := _SHORTCUTS[op](self, *values)) is not None:
            return found
        operands = [value if type(value) is Node else self.operand(value) for value in values]
        if op in _COMMUTATIVE and operands[0].serial > operands[1].serial:
            operands.reverse()
        return self.node(op, *operands)


def _negated(value: Value) -> Node | None:
    """Return a, if the value is -a."""
    return value.operands[0] if type(value) is Node and value.op == Op.NEGATIVE else None


def _add(graph: Graph, a: Value, b: Value) -> Value | None:
    if a == 0 or b == 0:
        return b if a == 0 else a
    if (subtrahend := _negated(b)) is not None:
        return graph.apply(Op.SUBTRACT, a, subtrahend)
    return None if (subtrahend := _negated(a)) is None else graph.apply(Op.SUBTRACT, b, subtrahend)


def _subtract(graph: Graph, a: Value, b: Value) -> Value | None:
    if a == 0 or b == 0:
        return a if b == 0 else graph.apply(Op.NEGATIVE, b)
    return None if (addend := _negated(b)) is None else graph.apply(Op.ADD, a, addend)


def _multiply(graph: Graph, a: Value, b: Value) -> Value | None:
    for first, second in ((a, b), (b, a)):
        if first in (0, 1, -1):
            return 0.0 if first == 0 else second if first == 1 else graph.apply(Op.NEGATIVE, second)
        if (inner := _negated(first)) is not None:
            return graph.apply(Op.NEGATIVE, graph.apply(Op.MULTIPLY, inner, second))
    return None


def _divide(graph: Graph, a: Value, b: Value) -> Value | None:
    if not isinstance(b, Node) and abs(math.frexp(b)[0]) == 0.5 and 1e-30 < abs(b) < 1e30:
        return graph.apply(Op.MULTIPLY, a, 1 / b)  # A power of two has an exact reciprocal.
    return None


def _where(_: Graph, condition: Value, a: Value, b: Value) -> Value | None:
    if not isinstance(condition, Node):
        return a if condition else b
    return a if a == b else None


def _junction(deciding: bool) -> Any:
    """Shorten an 'and' or an 'or' with a constant. `deciding` is the constant that settles it."""

    def shortcut(graph: Graph, a: Value, b: Value) -> Value | None:
        if isinstance(a, Node) and isinstance(b, Node):
            return None
        node, constant = (a, b) if isinstance(a, Node) else (b, a)
        if bool(constant) == deciding:
            return float(deciding)
        return node if getattr(node, "op", None) in TRUTHS else graph.apply(Op.NOT_EQUAL, node, 0.0)

    return shortcut


_SHORTCUTS: dict[Op, Any] = {
    Op.ADD: _add,
    Op.SUBTRACT: _subtract,
    Op.MULTIPLY: _multiply,
    Op.DIVIDE: _divide,
    Op.NEGATIVE: lambda _, a: _negated(a),
    Op.WHERE: _where,
    Op.LOGICAL_AND: _junction(False),
    Op.LOGICAL_OR: _junction(True),
}
