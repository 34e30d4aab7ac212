"""The nodes of a program: numbers, and blocks of memory that hold whole arrays.

============= ==================================================================================================
Operation     Meaning
============= ==================================================================================================
``add`` ...   A key of `PRIMITIVES`, applied to the operands.
``number``    The constant in `detail`.
``argument``  One of the numbers that a model's function is given.
``load``      The entries of a block that a `View` picks. Further operands are indices that shift the view.
``put``       Writes its first operand to the entries that a `View` picks. It belongs to a block or to a loop.
``fill``      A new block, written by its operands, which are puts.
``table``     A block of constants, which are the `Rows` in `detail`.
``state``     The block that holds one entry of a recursion's state. ``row`` holds one entry of its row.
``loop``      A `Loop`. Its blocks are ``carried`` inside it and ``result`` after it. ``counter`` counts passes.
``call``      A block that is filled, and then handed to Python, which leaves its answer there.
``product``   This, ``dots``, ``triangle`` and ``solution`` are matrix routines, which `lowering` prints as loops.
============= ==================================================================================================

A load of more than one entry *varies*, and so does arithmetic on it. Such a node stands for a whole array
at once, and is computed entry by entry in the loop of the put that needs it.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.control import Array

TRUTHS = frozenset({"less", "less_equal", "equal", "not_equal", "logical_and", "logical_or", "logical_not"})

_ARITHMETIC = """
    add subtract multiply divide negative absolute sign copysign sqrt cbrt power hypot fmod fmax fmin
    floor ceil rint trunc exp exp2 expm1 log log2 log10 log1p
    sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh
"""

# What each operation on numbers means. All but the last two have NumPy's names.
PRIMITIVES: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in (*_ARITHMETIC.split(), *TRUTHS)}
PRIMITIVES |= {"erf": math.erf, "where": lambda condition, a, b: a if condition else b}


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
        self, op: str, operands: tuple["Node", ...], detail: Any, size: int, varies: bool, depth: int, serial: int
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
class Variable:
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
    variables: list[Variable]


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
