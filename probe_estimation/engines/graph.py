"""A traced program: CasADi expressions, and the loops that a straight-line graph cannot hold.

A loop's results are fresh symbols. Whoever lowers the program defines them by running the loops in
order, so every expression depends only on inputs and on the results of earlier loops.
"""

import threading
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import casadi as ca

from probe_estimation.core.rows import Rows

Node = Any  # a scalar casadi.SX, or a float

OP_READ = -1  # CasADi's code for an output of a call. Our only calls read tables.

# CasADi's expressions share nodes between graphs, so one thread at a time may touch them.
CASADI_LOCK = threading.RLock()


@attrs.frozen(eq=False)
class Loop:
    """While active, at most `limit` times: run `body`, set `state` to `following`, stop if `done`."""

    start: Node
    limit: int
    initial: list[Node]
    state: list[Node]
    body: list["Region"]
    following: list[Node]
    done: Node
    results: dict[int, Node]  # by position in the state, for the entries that can change


@attrs.frozen(eq=False)
class Each:
    """For each chosen item: set `item` to it, run `body`, and replace it with `changed`."""

    chosen: list[Node]
    items: list[list[Node]]
    item: list[Node]
    body: list["Region"]
    changed: list[Node]
    results: list[list[Node]]


@attrs.frozen(eq=False)
class Across:
    """For all rows at once, a vector lane each: set `row` to it, and let its results be `formulas`."""

    rows: list[list[Node]]
    row: list[Node]
    formulas: list[Node]
    results: list[list[Node]]


@attrs.frozen(eq=False)
class Call:
    """Leave the machine code: have the program's request with this number answered."""

    number: int
    arguments: list[Node]
    results: list[Node]


Region = Loop | Each | Across | Call


@attrs.frozen(eq=False)
class Program:
    """One step of a recursion. Arrays are flat lists here, in C order."""

    state: dict[str, list[Node]]
    row: dict[str, list[Node]]
    regions: list[Region]
    following: dict[str, list[Node]]
    tables: dict[str, Rows]
    requests: list[tuple[Any, int]]  # what each call asks for, and how many numbers it exchanges at most
    size: int  # operations, counting each loop's body once
    cost: int  # and counting every pass that it may make


def column(nodes: Sequence[Node]) -> ca.SX:
    """Stack nodes into a dense vector."""
    return (
        ca.vcat([node if isinstance(node, ca.SX) else ca.SX(float(node)) for node in nodes]) if nodes else ca.SX(0, 1)
    )


def operands_of(node: ca.SX) -> list[ca.SX]:
    """List what a node is computed from: for a table's entry, the index of its row."""
    count = node.n_dep()
    if count == 1 and node.op() == OP_READ:
        node = node.dep(0)
    return [node.dep(k) for k in range(count)]


def instructions(function: ca.Function) -> Iterator[tuple[int, Any, Any, Any]]:
    """Walk a function: yield each operation's code, inputs, outputs, and its constant or callee's name."""
    code_of, inputs_of, outputs_of = (function.instruction_id, function.instruction_input, function.instruction_output)
    expressions = None
    for k in range(function.n_instructions()):
        code, detail = code_of(k), None
        if code == ca.OP_CONST:
            detail = function.instruction_constant(k)
        elif code == ca.OP_CALL:
            if expressions is None:
                expressions = function.instructions_sx().nonzeros()
            detail = expressions[k].which_function().name()
        yield code, inputs_of(k), outputs_of(k), detail
