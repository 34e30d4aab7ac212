"""The nodes of a program: numbers, and blocks of memory that hold whole arrays.

A load of more than one entry *varies*, and so does arithmetic on it. Such a node stands for a whole array
at once, and is computed entry by entry in the loop of the put that needs it.
"""

import enum
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.control import Array


class Op(enum.StrEnum):
    """What a node does. The primitives come first, and all but the last two of those have NumPy's names."""

    ADD = enum.auto()
    SUBTRACT = enum.auto()
    MULTIPLY = enum.auto()
    DIVIDE = enum.auto()
    NEGATIVE = enum.auto()
    ABSOLUTE = enum.auto()
    SIGN = enum.auto()
    COPYSIGN = enum.auto()
    SQRT = enum.auto()
    CBRT = enum.auto()
    POWER = enum.auto()
    HYPOT = enum.auto()
    FMOD = enum.auto()
    FMAX = enum.auto()
    FMIN = enum.auto()
    FLOOR = enum.auto()
    CEIL = enum.auto()
    RINT = enum.auto()
    TRUNC = enum.auto()
    EXP = enum.auto()
    EXP2 = enum.auto()
    EXPM1 = enum.auto()
    LOG = enum.auto()
    LOG2 = enum.auto()
    LOG10 = enum.auto()
    LOG1P = enum.auto()
    SIN = enum.auto()
    COS = enum.auto()
    TAN = enum.auto()
    ARCSIN = enum.auto()
    ARCCOS = enum.auto()
    ARCTAN = enum.auto()
    ARCTAN2 = enum.auto()
    SINH = enum.auto()
    COSH = enum.auto()
    TANH = enum.auto()
    ARCSINH = enum.auto()
    ARCCOSH = enum.auto()
    ARCTANH = enum.auto()
    LESS = enum.auto()
    LESS_EQUAL = enum.auto()
    EQUAL = enum.auto()
    NOT_EQUAL = enum.auto()
    LOGICAL_AND = enum.auto()
    LOGICAL_OR = enum.auto()
    LOGICAL_NOT = enum.auto()
    ERF = enum.auto()
    WHERE = enum.auto()

    NUMBER = enum.auto()  # the constant in `detail`
    ARGUMENT = enum.auto()  # one of the numbers that a model's function is given
    MATRIX = enum.auto()  # in a model's formula, the constant matrix in `detail` times the operands
    ENTRY = enum.auto()  # one entry of such a product
    STACK = enum.auto()  # in a model's formula, a block of the operands, which depend on nothing but parameters

    LOAD = enum.auto()  # the entries of a block that a `View` picks; further operands are indices that shift it
    PUT = enum.auto()  # writes its first operand to the entries that a `View` picks, in a block or a loop's variable
    ACCUMULATE = enum.auto()  # a put that adds to those entries, which its view may pick more than once
    FILL = enum.auto()  # a new block, written by its operands, which are puts
    TABLE = enum.auto()  # a block of constants, which are the `Rows` in `detail`
    STATE = enum.auto()  # the block that holds one entry of a recursion's state
    ROW = enum.auto()  # the block that holds one entry of a recursion's row
    CALL = enum.auto()  # a block that is filled, and then handed to Python, which leaves its answer there

    LOOP = enum.auto()  # the `Loop` in `detail`
    COUNTER = enum.auto()  # counts a loop's passes
    CARRIED = enum.auto()  # a loop's variable, inside the loop
    RESULT = enum.auto()  # a loop's variable, after the loop

    PRODUCT = enum.auto()  # the block A B
    DOTS = enum.auto()  # the block A B'
    SOLUTION = enum.auto()  # the block that solves L X = B
    TRIANGLE = enum.auto()  # the block in which a `Triangle` is worked out

    # Stored studies recognise their model by a digest of its operations, which must not depend on this class.
    __repr__ = str.__repr__


PUTS = frozenset({Op.PUT, Op.ACCUMULATE})
TRUTHS = frozenset({Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.NOT_EQUAL, Op.LOGICAL_AND, Op.LOGICAL_OR, Op.LOGICAL_NOT})

# What each operation on numbers means.
PRIMITIVES: dict[Op, Callable[..., Any]] = {op: getattr(np, op) for op in list(Op)[: list(Op).index(Op.ERF)]}
PRIMITIVES |= {Op.ERF: math.erf, Op.WHERE: lambda condition, a, b: a if condition else b}


class Node:
    """One operation. A graph holds each only once, so two nodes are the same expression if they are one object.

    Attributes
    ----------
    size : int
        How many numbers a block holds, and 0 for any other node.
    depth : int
        How many scopes lie around the place where it is computed.
    serial : int
        Its place in the order of creation.
    """

    __slots__ = ("depth", "detail", "op", "operands", "serial", "size", "varies")

    def __init__(
        self, op: Op, operands: tuple["Node", ...], detail: Any, size: int, varies: bool, depth: int, serial: int
    ) -> None:
        self.op, self.operands, self.detail, self.size = op, operands, detail, size
        self.varies, self.depth, self.serial = varies, depth, serial

    def __repr__(self) -> str:
        return f"<{self.op} {self.serial}>"


Value = Node | float


class View(NamedTuple):
    """Entries of a block, laid out as NumPy lays out an array. Each index of a load or put adds one of `steps`."""

    offset: int
    shape: tuple[int, ...] = ()
    strides: tuple[int, ...] = ()
    steps: tuple[int, ...] = ()

    @classmethod
    def dense(cls, shape: tuple[int, ...], order: Iterable[int] | None = None) -> "View":
        """Lay out a new block. `order` lists the axes from the slowest to the fastest, by default as in C."""
        strides, stride = [0] * len(shape), 1
        for axis in reversed(list(range(len(shape)) if order is None else order)):
            strides[axis] = stride if shape[axis] > 1 else 0
            stride *= shape[axis]
        return cls(0, shape, tuple(strides))

    def offsets(self) -> Array:
        """Return where each entry lies in the block."""
        offsets = np.array(self.offset)
        for length, stride in zip(self.shape, self.strides, strict=True):
            offsets = offsets[..., None] + stride * np.arange(length)
        return offsets


@attrs.frozen(eq=False)
class LoopVariable:
    """A block that a loop writes: `initial` is put before the first pass, and `following` after each."""

    initial: tuple[Node, ...]
    following: tuple[Node, ...]
    carried: Node | None
    result: Node


@attrs.frozen(eq=False)
class Loop:
    """Make at most `limit` passes if `start` holds. Skip a pass unless `guard` holds, and stop once `done` does."""

    start: Node
    limit: int
    counter: Node
    guard: Node
    done: Node
    variables: list[LoopVariable]


def in_order(roots: Iterable[Node], seen: set[Node], within: Callable[[Node], bool] | None = None) -> Iterator[Node]:
    """Yield each unseen node after its operands, entering only those `within`. Graphs are too deep for recursion."""
    pending = [(root, False) for root in roots][::-1]
    while pending:
        node, ready = pending.pop()
        if ready:
            yield node
        elif node not in seen and (within is None or within(node)):
            seen.add(node)
            pending.append((node, True))
            pending += [(operand, False) for operand in reversed(node.operands) if operand not in seen]


def varying(roots: Iterable[Node]) -> list[Node]:
    """List the nodes that have to be computed entry by entry, each after its operands."""
    return list(in_order(roots, set(), lambda node: node.varies))
