"""Giving each block its place in memory, which later blocks take over once nothing reads it any more."""

import itertools
import math
from collections.abc import Iterable

import attrs

from probe_estimation.compiler.graph.nodes import Node
from probe_estimation.compiler.graph.program import Program, ScheduledLoop, Statement, blocks_read
from probe_estimation.compiler.graph.routines import rounded_up
from probe_estimation.compiler.lowering.printer import Address


class Lifetimes:
    """When each statement starts and ends, and when each block is last read, counted in statements."""

    def __init__(self, program: Program) -> None:
        self.start: dict[Statement, int] = {}
        self.end: dict[Statement, int] = {}
        self.last_read: dict[Node, int] = {}
        self._clock = itertools.count()
        self._loops: list[tuple[int, set[Node]]] = []  # the depth of each open loop, and the outer blocks that it reads
        self._statements(program.setup)
        self._repeated(1, program.step, [put for puts in program.following.values() for put in puts])
        self.finish = next(self._clock)

    def _statements(self, statements: Iterable[Statement]) -> None:
        for statement in statements:
            self.start[statement] = now = next(self._clock)
            if isinstance(statement, ScheduledLoop):
                self._read([put for each in statement.variables for put in each.initial], now)
                body = [*statement.head, *statement.body]
                following = [put for each in statement.variables for put in each.following]
                self._repeated(statement.loop.counter.depth if statement.loop.limit > 1 else 0, body, following)
            else:
                self._read(statement.operands, now)
            self.end[statement] = next(self._clock)

    def _repeated(self, depth: int, body: list[Statement], following: list[Node]) -> None:
        """Walk through a body. A block from outside a loop has to last until the loop ends."""
        self._loops.append((depth, outer := set[Node]()))
        self._statements(body)
        self._read(following, next(self._clock))
        self._loops.pop()
        self.last_read |= dict.fromkeys(outer, next(self._clock))

    def _read(self, nodes: Iterable[Node], now: int) -> None:
        for block in blocks_read(nodes):
            self.last_read[block] = now
            for depth, outer in self._loops:
                if block.depth < depth:
                    outer.add(block)


@attrs.define(eq=False)
class Extent:
    """A stretch of the workspace, or of an array at `home` outside it, and until when it is in use."""

    offset: int
    size: int
    until: float
    home: Address | None = None


class Workspace:
    """Hands out extents. Larger ones start at a multiple of `alignment`."""

    def __init__(self, alignment: int) -> None:
        self.size, self._alignment = 1, alignment
        self._used: list[Extent] = []

    def allocate(self, size: int, now: int, until: float = math.inf) -> Extent:
        """Return the first gap that is large enough."""
        self._used = sorted((each for each in self._used if each.until >= now), key=lambda each: each.offset)
        offset, unit = 0, self._alignment if size >= self._alignment else 1
        for taken in self._used:
            if offset + size <= taken.offset:
                break
            offset = rounded_up(taken.offset + taken.size, unit)
        self._used.append(extent := Extent(offset, size, max(until, now)))
        self.size = max(self.size, offset + size)
        return extent
