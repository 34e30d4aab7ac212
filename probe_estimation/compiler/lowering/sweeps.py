"""Printing puts: one nest of loops over their entries, with neighbouring entries sharing a register."""

import itertools
import math
from collections.abc import Iterator, Sequence

import attrs

from probe_estimation.compiler.graph.nodes import PUTS, Node, Op, View, varying
from probe_estimation.compiler.lowering.printer import Address, Index, Printer, fitting, span, tiles

SHORT = 8  # A formula of so few nodes is repeated for a short axis, in place of a loop.


@attrs.frozen(eq=False)
class Printed:
    """What the nodes that have been printed are called: numbers, blocks, and the counters of open loops."""

    printer: Printer
    values: dict[Node, str] = attrs.Factory(dict)
    addresses: dict[Node, Address] = attrs.Factory(dict)
    counters: dict[Node, Index] = attrs.Factory(dict)

    def value(self, node: Node) -> str:
        """Return a number that does not vary."""
        if node.op == Op.COUNTER:
            return self.printer.real(self.counters[node])
        return self.printer.number(node.detail) if node.op == Op.NUMBER else self.values[node]

    def address(self, block: Node) -> Address:
        """Return where a block starts."""
        return self.printer.table(block.detail) if block.op == Op.TABLE else self.addresses[block]


@attrs.define(eq=False)
class Position:
    """One place in a nest of loops. `along` is the axis whose neighbouring entries fill the values, if any does."""

    names: Printed
    printer: Printer
    coordinates: dict[int, Index] = attrs.Factory(dict)
    along: int | None = None
    outer: dict[Node, str] = attrs.Factory(dict)  # what does not change along that axis
    inner: dict[Node, str] = attrs.Factory(dict)

    def value(self, node: Node) -> str:
        """Return a node's value here, which has been computed or does not vary."""
        return self.inner[node] if node in self.inner else self.printer.spread(self._single(node))

    def _single(self, node: Node) -> str:
        return self.outer[node] if node.varies else self.names.value(node)

    def computed(self, node: Node) -> str:
        """Print one load or primitive."""
        if node.op != Op.LOAD:
            return self.printer.apply(node.op, *map(self.value, node.operands))
        address, shift = self.place(self.names.address(node.operands[0]), node)
        return self.printer.load(address, 0 if self.along is None else node.detail.strides[self.along], shift)

    def place(self, start: Address, node: Node) -> tuple[Address, str | None]:
        """Return the address of a load or a put, and what its indices add to that if they differ from lane to lane."""
        view, printer, shift = node.detail, self.printer, None
        offset = sum((index * view.strides[axis] for axis, index in self.coordinates.items()), Index(view.offset))
        for index, step in zip(node.operands[1:], view.steps, strict=True):
            if index.op == Op.COUNTER:
                offset += self.names.counters[index] * step
            elif printer.runs == 1 and (self.along is None or index not in self.inner):
                offset += printer.index(self.inner.get(index) or self._single(index)) * step
            else:
                term = printer.apply(Op.MULTIPLY, self.value(index), printer.number(step))
                shift = term if shift is None else printer.apply(Op.ADD, shift, term)
        return start.at(offset), shift

    def write(self, start: Address, put: Node, active: str | None) -> None:
        """Store a put's value, in the runs that are `active`."""
        (address, shift), value = self.place(start, put), self.value(put.operands[0])
        if put.op == Op.ACCUMULATE:
            value = self.printer.apply(Op.ADD, self.printer.load(address, 1, shift), value)
        if active is not None:
            value = self.printer.apply(Op.WHERE, active, value, self.printer.load(address, 0, shift))
        self.printer.store(address, value, shift)


def sweep(names: Printed, start: Address, puts: Sequence[Node], active: str | None = None) -> None:
    """Print puts into the block at `start`, in their order. Neighbours of one shape share their loops."""
    for (_, shape), group in itertools.groupby(puts, lambda put: (put.op, put.detail.shape)):
        if shape:
            _nest(names, start, list(group), active)
        else:
            for put in group:
                Position(names, names.printer).write(start, put, active)


def _nest(names: Printed, start: Address, puts: list[Node], active: str | None) -> None:
    printer, nodes = names.printer, _frugal(varying(puts))
    *outer, (axis, length) = _loops(puts[0].detail, [node.detail for node in nodes if node.op in (Op.LOAD, *PUTS)])
    scatters = any(index.varies for put in puts for index in put.operands[1:])
    widest = fitting(printer, length) if all(put.detail.strides[axis] == 1 for put in puts) and not scatters else 1
    changing = set(puts)
    for node in nodes:
        if (node.op == Op.LOAD and node.detail.strides[axis]) or not changing.isdisjoint(node.operands):
            changing.add(node)

    for coordinates in _places(printer, outer):
        before = Position(names, printer, coordinates)
        for node in nodes:
            if node not in changing:
                before.inner[node] = before.computed(node)
        for index, width in _pieces(printer, length, widest, puts[0].op, 4 if len(nodes) <= SHORT else 1):
            along = axis if width > 1 else None
            here = Position(names, printer.along(width), coordinates | {axis: index}, along, before.inner)
            for node in nodes:
                if node.op in PUTS:
                    here.write(start, node, active)
                elif node in changing:
                    here.inner[node] = here.computed(node)


def _pieces(printer: Printer, length: int, width: int, op: Op, unroll: int) -> Iterator[tuple[Index, int]]:
    """Yield where each value along an axis starts, and its width. Those that are added to a block must not overlap."""
    covered = length if op == Op.PUT else length - length % width
    yield from ((index, width) for index in tiles(printer, covered, width, unroll=unroll))
    while covered < length:
        yield Index(covered), (narrower := fitting(printer, length - covered))
        covered += narrower


def _frugal(nodes: list[Node]) -> list[Node]:
    """Reorder a formula so that it holds few values at a time: whatever is the last to read one comes at once."""
    readers: dict[Node, set[Node]] = {node: set() for node in nodes}
    for node in nodes:
        for operand in readers.keys() & node.operands:
            readers[operand].add(node)
    done: dict[Node, None] = {}
    for first in nodes:
        pending = [first]
        while pending:
            if (node := pending.pop()) in done:
                continue
            done[node] = None
            for value in (node, *node.operands):
                readers.get(value, set()).discard(node)
                if len(readers.get(value, ())) == 1 and (last := next(iter(readers[value]))).op not in PUTS:
                    pending += [last] if all(each in done or not each.varies for each in last.operands) else []
    return list(done)


def _loops(target: View, views: list[View]) -> list[tuple[int, int]]:
    """List each loop's axis and length, the outermost first. Axes that run on into each other share one loop."""
    axes = sorted(range(len(target.shape)), key=lambda axis: -abs(target.strides[axis] or math.inf))
    loops: list[tuple[int, int]] = []
    for axis in [axis for axis in axes if target.shape[axis] > 1] or [0]:
        length = target.shape[axis]
        if loops and all(view.strides[loops[-1][0]] == view.strides[axis] * length for view in views):
            length *= loops.pop()[1]
        loops.append((axis, length))
    return loops


def _places(printer: Printer, loops: list[tuple[int, int]]) -> Iterator[dict[int, Index]]:
    if not loops:
        yield {}
        return
    (axis, length), *inner = loops
    for index in span(printer, 0, length):
        for coordinates in _places(printer, inner):
            yield coordinates | {axis: index}
