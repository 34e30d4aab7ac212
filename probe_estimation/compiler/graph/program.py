"""One step of a recursion, in the order in which it is computed. What nothing needs is left out."""

import functools
import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs

from probe_estimation.compiler.graph.nodes import PUTS, Loop, LoopVariable, Node, Op, in_order, varying

_NOT_COMPUTED = frozenset({Op.NUMBER, Op.TABLE, Op.STATE, Op.CARRIED, Op.RESULT, Op.COUNTER})


@attrs.frozen(eq=False)
class ScheduledLoop:
    """A loop with the variables that are needed. `head` computes its guard, and `body` the rest of a pass."""

    loop: Loop
    variables: list[LoopVariable]
    head: list["Statement"]
    body: list["Statement"]


Statement = Node | ScheduledLoop


@attrs.frozen(eq=False, slots=False)
class Program:
    """`setup` is computed once for a run, and `step` for each row. Then `following` is put in the `state`."""

    state: dict[str, Node]
    rows: tuple[str, ...]
    setup: list[Statement]
    step: list[Statement]
    following: dict[str, tuple[Node, ...]]
    nodes: list[Node]

    @functools.cached_property
    def key(self) -> str:
        """A name that only programs that compute the same thing share."""
        numbers = {node: k for k, node in enumerate(self.nodes)}
        numbered = lambda nodes: [numbers.get(node) for node in nodes]

        def detail(node: Node) -> Any:
            if not isinstance(loop := node.detail, Loop):
                return node.detail
            parts = [(*each.initial, each.carried, *each.following, each.result) for each in loop.variables]
            return loop.limit, numbered([loop.start, loop.counter, loop.guard, loop.done]), [*map(numbered, parts)]

        listing = [(node.op, detail(node), node.size, node.depth, numbered(node.operands)) for node in self.nodes]
        ends = [(name, self.state[name].size, numbered(puts)) for name, puts in self.following.items()]
        return hashlib.sha256(repr((listing, ends, self.rows)).encode()).hexdigest()

    @functools.cached_property
    def cost(self) -> int:
        """About the most operations that one step can take."""
        return _cost(self.step) + _cost([put for puts in self.following.values() for put in puts]) + 1


def ordered(state: dict[str, Node], rows: Iterable[str], following: Mapping[str, Sequence[Node]]) -> Program:
    """Sort the nodes that the following state needs into their scopes."""
    roots = [put for puts in following.values() for put in puts]
    needed, seen, nodes = _needed(roots), set[Node](), []
    scopes: list[list[Statement]] = [[], []]

    def visit(roots: Iterable[Node]) -> None:
        for node in in_order(roots, seen):
            if node.op == Op.LOOP:
                passes = enter(node.detail)
                scopes[node.depth].append(passes)
            elif not node.varies and node.op not in _NOT_COMPUTED:
                scopes[node.depth].append(node)
            nodes.append(node)

    def enter(loop: Loop) -> ScheduledLoop:
        passes = ScheduledLoop(loop, [each for each in loop.variables if each in needed], [], [])
        visit([loop.start, *(put for each in passes.variables for put in each.initial)])
        outer = scopes[:]
        # A loop that was moved out of other scopes keeps the depths that it had within them.
        scopes[loop.counter.depth :] = [*[[]] * (loop.counter.depth - len(scopes)), passes.head, passes.body]
        visit([loop.guard, loop.done, *(put for each in passes.variables for put in each.following)])
        scopes[:] = outer
        return passes

    visit(roots)
    setup, step = scopes
    return Program(state, tuple(rows), setup, step, {name: tuple(puts) for name, puts in following.items()}, nodes)


def _needed(roots: list[Node]) -> set[LoopVariable]:
    """Find the variables that are read, after their loop or by a later pass."""
    variable_of: dict[Node | None, LoopVariable] = {}
    needed: set[LoopVariable] = set()
    seen: set[Node] = set()
    while roots:
        found, roots = list(in_order(roots, seen)), []
        for node in found:
            if isinstance(loop := node.detail, Loop):
                roots += [loop.start, loop.guard, loop.done]
                variable_of |= {block: each for each in loop.variables for block in (each.carried, each.result)}
            elif node in variable_of:
                needed.add(variable := variable_of[node])
                roots += [*variable.initial, *variable.following]
    return needed


def blocks_read(nodes: Iterable[Node]) -> Iterator[Node]:
    """Yield the blocks that are read while these puts, or these operands of a statement, are computed."""
    nodes = list(nodes)
    yield from (node for node in nodes if node.size)
    yield from (node.operands[0] for node in varying(nodes) if node.op == Op.LOAD)


def _cost(statements: Iterable[Statement]) -> int:
    total = 0
    for statement in statements:
        if isinstance(statement, ScheduledLoop):
            following = [put for each in statement.variables for put in each.following if not _copies_fill(put)]
            total += statement.loop.limit * (_cost([*statement.head, *statement.body, *following]) + 1)
        elif statement.op in PUTS:
            total += math.prod(statement.detail.shape)
        elif statement.op == Op.FILL:
            total += 1 + _cost_of_filling(statement)
        else:
            # A matrix routine takes about n operations for each of its n^2 entries, several to an instruction.
            total += 1 + statement.size * (1 + math.isqrt(statement.size) // 8)
    return total


def _copies_fill(put: Node) -> bool:
    """Tell a put that costs no more than the fill that it copies, and nothing if that was done in place."""
    return (value := put.operands[0]).op == Op.LOAD and value.operands[0].op == Op.FILL


def _cost_of_filling(block: Node) -> int:
    """Count each formula for each entry, several to an instruction. Changing a part of a block is done in place."""
    first, *rest = block.operands
    source = first.operands[0]
    puts = rest if rest and source.op == Op.LOAD and source.operands[0].size == block.size else block.operands
    return max(math.prod(put.detail.shape) for put in puts) * (1 + len(varying(puts)) // 4)
