"""Printing a program's statements in any language that has a `Printer`, and giving each block its place in memory."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs

from probe_estimation.compiler.graph.nodes import PUTS, Node, Op, View
from probe_estimation.compiler.graph.program import Program, ScheduledLoop, Statement, blocks_read
from probe_estimation.compiler.graph.routines import rounded_up
from probe_estimation.compiler.lowering import matrix_loops
from probe_estimation.compiler.lowering.printer import Address, Index, Printer
from probe_estimation.compiler.lowering.sweeps import Position, Printed, sweep
from probe_estimation.compiler.lowering.triangle import triangle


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


class Emitter:
    """Prints one program. `fetch` prints the copying of a row's entry, by its name and size, to an address.

    `homes` says where entries of the state or of the row lie already. Those are used there, and never copied.

    Runs that share a register may leave a loop at different passes. It goes on until the last has left, and
    those that are done keep their values.

    Attributes
    ----------
    state : dict of str to Address
        Where each entry of the state lies while a run advances.
    requests : list
        What each call asks for, and the part of the workspace through which it is answered.
    """

    def __init__(
        self,
        printer: Printer,
        program: Program,
        fetch: Callable[[str, int, Address], None] = lambda *_: None,
        homes: Mapping[str, Address] | None = None,
    ) -> None:
        self._printer, self._program, self._fetch, self._homes = printer, program, fetch, homes or {}
        self._names, self._times = Printed(printer), Lifetimes(program)
        self._extents: dict[Node, Extent] = {}
        self._active: str | None = None  # the runs that the present loop concerns, if there are several
        self.workspace = Workspace(alignment=printer.width)
        self.state = {name: self._place(block, self._lasting(name, block)) for name, block in program.state.items()}
        self.requests: list[tuple[Any, slice]] = []

    def setup(self) -> None:
        """Print what is computed once for a run."""
        self._statements(self._program.setup)

    def step(self) -> None:
        """Print one step, which leaves the following state in place of the present one."""
        program = self._program
        self._statements(program.step)
        self._assign(
            [(block, program.following[name]) for name, block in program.state.items()], self._times.finish - 2
        )

    def copy(self, source: Address, target: Address, size: int) -> None:
        """Print a copy of so many numbers."""
        block, view = Node(Op.FILL, (), None, size, False, 0, 0), View(0, (size,), (1,))
        self._names.addresses[block] = source
        sweep(self._names, target, [_put(Node(Op.LOAD, (block,), view, 0, True, 0, 0), view)])

    def _lasting(self, name: str, block: Node) -> Extent:
        if name in self._homes:
            return Extent(0, block.size, math.inf, self._homes[name])
        return self.workspace.allocate(block.size, 0)

    def _statements(self, statements: Iterable[Statement]) -> None:
        for statement in statements:
            if isinstance(statement, ScheduledLoop):
                self._loop(statement)
            elif statement.op == Op.ROW and statement.detail in self._homes:
                self._names.addresses[statement] = self._homes[statement.detail]
            elif statement.size:
                self._block(statement)
            else:
                self._names.values[statement] = Position(self._names, self._printer).computed(statement)

    def _block(self, node: Node) -> None:
        now, puts = self._times.start[node], [operand for operand in node.operands if operand.op in PUTS]
        source = self._spare_source(puts[0], node.size, now) if node.op == Op.FILL and len(puts) > 1 else None
        if source is not None and source not in blocks_read(puts[1:]):
            sweep(self._names, self._take_over(node, source, now), puts[1:], self._active)
            return
        start = self._place(node, self.workspace.allocate(node.size, now, self._times.last_read.get(node, now)))
        sweep(self._names, start, puts)
        if node.op == Op.ROW:
            self._fetch(node.detail, node.size, start)
        elif node.op == Op.CALL:
            self._printer.call(len(self.requests))
            self.requests.append(
                (node.detail, slice(self._extents[node].offset, self._extents[node].offset + node.size))
            )
        elif node.op == Op.TRIANGLE:
            with self._printer.routine(node.op, (node.detail.height, node.detail.width), start) as (start,):
                triangle(self._printer, start, node.detail)
        elif node.op in matrix_loops.OF_TWO_MATRICES:
            a, b = map(self._matrix, node.operands)
            with self._printer.routine(node.op, a.shape + b.shape, start, a.start, b.start) as (start, *operands):
                a, b = a._replace(start=operands[0]), b._replace(start=operands[1])
                matrix_loops.OF_TWO_MATRICES[node.op](self._printer, start, a, b, node.detail)  # type: ignore[operator]

    def _matrix(self, load: Node) -> matrix_loops.Matrix:
        start, _ = Position(self._names, self._printer).place(self._names.address(load.operands[0]), load)
        return matrix_loops.Matrix(start, load.detail.shape, load.detail.strides)

    def _loop(self, passes: ScheduledLoop) -> None:
        printer, names, loop, outer = self._printer, self._names, passes.loop, self._active
        self._start_variables(passes)
        going = [self._among(outer, loop.start)]
        with contextlib.ExitStack() as blocks:
            names.counters[loop.counter] = Index(0)
            ends_early = loop.limit > 1 and loop.done.detail != 0
            if going[0] is not None and not ends_early:
                blocks.enter_context(printer.provided(going[0]))
            if loop.limit > 1:
                carried = [going[0] or printer.number(1.0)] if ends_early else []
                names.counters[loop.counter] = blocks.enter_context(
                    printer.counting(Index(0), Index(loop.limit), 1, carried)
                )
                if ends_early:
                    going = carried  # type: ignore[assignment]
                    printer.leave_unless(carried[0])
            self._statements(passes.head)
            active = self._among(going[0], loop.guard)
            if loop.guard.op != Op.NUMBER:
                blocks.enter_context(printer.provided(active))  # type: ignore[arg-type]
            self._active = active if printer.runs > 1 else None
            self._statements(passes.body)
            self._assign([(each.result, each.following) for each in passes.variables], self._times.end[passes] - 2)
            if ends_early:
                goes_on = printer.apply(Op.LOGICAL_NOT, names.value(loop.done))
                going[0] = printer.apply(Op.LOGICAL_AND, going[0], goes_on)  # type: ignore[arg-type]
        self._active = outer

    def _among(self, runs: str | None, condition: Node) -> str | None:
        """Narrow some runs to those in which a condition holds. None stands for all of them."""
        if condition.op == Op.NUMBER:
            return runs
        truth = self._names.value(condition)
        return truth if runs is None else self._printer.apply(Op.LOGICAL_AND, runs, truth)

    def _start_variables(self, passes: ScheduledLoop) -> None:
        """Give each variable of a loop its first value. It stays where it is, if nothing else needs it there."""
        now, end, taken = self._times.start[passes], self._times.end[passes], set[Extent]()
        for variable in passes.variables:
            result, initial = variable.result, variable.initial
            # A single pass writes only after it has read, so its body may go on reading the old block.
            until = end if passes.loop.limit == 1 else now
            source = self._spare_source(initial[0], result.size, until) if len(initial) == 1 else None
            if source is not None and self._extents[source] not in taken:
                self._take_over(result, source, end)
            else:
                extent = self.workspace.allocate(result.size, now, max(end, self._times.last_read.get(result, end)))
                sweep(self._names, self._place(result, extent), initial)
            taken.add(self._extents[result])
            if variable.carried is not None:
                self._place(variable.carried, self._extents[result])

    def _assign(self, targets: Sequence[tuple[Node, Sequence[Node]]], now: int) -> None:
        """Put new values into blocks that those values may be computed from."""
        changing = [(block, [put for put in puts if not self._changes_nothing(block, put)]) for block, puts in targets]
        written = {self._extents[block] for block, puts in changing if puts}
        for _, puts in changing:
            for k, put in enumerate(puts):
                if put.operands[0].varies and any(self._extents.get(each) in written for each in blocks_read([put])):
                    puts[k] = self._set_aside(put, now)
        for block, puts in changing:
            sweep(self._names, self._names.addresses[block], puts, self._active)

    def _changes_nothing(self, block: Node, put: Node) -> bool:
        """Tell whether a put copies an array to the very place where it lies."""
        value = put.operands[0]
        if put.op != Op.PUT or not value.varies or value.op != Op.LOAD or value.operands[1:] != put.operands[1:]:
            return False
        return value.detail == put.detail and self._extents.get(value.operands[0]) is self._extents[block]

    def _set_aside(self, put: Node, now: int) -> Node:
        """Compute a put's value into a block of its own, and return a put that copies it from there."""
        view = View.dense(put.detail.shape)
        block = Node(Op.FILL, (), None, math.prod(view.shape), False, 0, 0)
        sweep(
            self._names,
            self._place(block, self.workspace.allocate(block.size, now, now)),
            [_put(put.operands[0], view)],
        )
        return _put(Node(Op.LOAD, (block,), view, 0, True, 0, 0), put.detail, *put.operands[1:], op=put.op)

    def _spare_source(self, put: Node, size: int, until: int) -> Node | None:
        """Return the block that a put copies whole, if nothing reads it after a certain time."""
        value = put.operands[0]
        if value.op != Op.LOAD or len(value.operands) > 1 or value.detail != put.detail:
            return None
        source = value.operands[0]
        whole = source.size == size == math.prod(put.detail.shape)
        return (
            source
            if whole and value.varies and source in self._extents and self._times.last_read[source] <= until
            else None
        )

    def _take_over(self, block: Node, source: Node, now: int) -> Address:
        extent = self._extents[source]
        extent.until = max(extent.until, now, self._times.last_read.get(block, now))
        return self._place(block, extent)

    def _place(self, block: Node, extent: Extent) -> Address:
        self._extents[block] = extent
        self._names.addresses[block] = extent.home or self._printer.workspace.at(extent.offset)
        return self._names.addresses[block]


def _put(value: Node, view: View, *indices: Node, op: Op = Op.PUT) -> Node:
    return Node(op, (value, *indices), view, 0, True, 0, 0)
