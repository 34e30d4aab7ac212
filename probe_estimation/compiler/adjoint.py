"""The adjoint of a program: one step backwards, from the cotangent of the following state to that of the state.

The adjoint is an ordinary program, which is run from the last row to the first. It reads the state that each step
began with as a part of its row, computes the step again, and then goes through the statements in reverse. A branch
is entered again if it was taken. A loop writes down what each pass began with, and its passes are undone in turn.
"""

import collections
import contextlib
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.compiler import derivatives
from probe_estimation.compiler.graph.nodes import PRIMITIVES, Loop, LoopVariable, Node, Op, Value, View, varying
from probe_estimation.compiler.graph.program import Program, ScheduledLoop, Statement, ordered
from probe_estimation.compiler.graph.routines import Triangle
from probe_estimation.compiler.tracing.arrays.matrices import reduced
from probe_estimation.compiler.tracing.arrays.unrolled import values_of
from probe_estimation.compiler.tracing.arrays.whole import Whole, settled, viewing, whole
from probe_estimation.compiler.tracing.recorder import Recorder
from probe_estimation.compiler.tracing.symbol import active, element_of, value_of
from probe_estimation.core.control import Array

# The row entries that an adjoint reads beside the program's own.
WEIGHT, FIRST = "weight of the step", "first step"


def stored_name(name: str) -> str:
    """Name the row entry in which an adjoint reads an entry of the state."""
    return f"stored {name}"


def adjoint(program: Program, term: str, constants: Collection[str], recorder: Recorder) -> Program:
    """Differentiate the weighted sum over the steps of one number in the state.

    The adjoint's state starts as zeros. After the row in which `FIRST` holds, it has the derivatives by the initial
    state and by the row entries named as `constants`, each under its own name. One that is absent is zero.
    """
    graph, reversal = recorder.graph, _Reversal(program, term, constants)
    with recorder.recording():
        reversal.replay(program.setup)
        with graph.scope(repeats=True):
            weight, first = (graph.load(graph.unique(Op.ROW, detail=name, size=1), View(0)) for name in (WEIGHT, FIRST))
            reads = {name: _entries_read(reversal.moving, block) for name, block in program.state.items()}
            state = {}
            for name, block in program.state.items():
                reversal.copies[block] = graph.unique(Op.ROW, detail=stored_name(name), size=block.size)
                if reads[name].any():
                    state[name] = graph.unique(Op.STATE, detail=name, size=block.size)
            reversal.replay(program.step)
            for name, puts in program.following.items():
                later = Cotangent.in_block(state[name], reads[name]) if name in state else Cotangent()
                if name == term:
                    later.add(weight, View(0))
                reversal.copy_expressions(puts)
                reversal.through_puts(puts, later, program.state[name].size)
            reversal.backwards(program.step)
            following = {name: reversal.taken(program.state[name]).puts(block.size) for name, block in state.items()}

            # The setup is computed once, so its cotangents are added up over the steps, and then go through it once.
            reversal.backwards([each for each in program.setup if _reads_row(each)])
            rows = [each for each in program.setup if each in reversal.moving and each.op == Op.ROW]  # type: ignore[union-attr]
            for row in rows:
                state[row.detail] = graph.unique(Op.STATE, detail=row.detail, size=row.size)
            sums = {row: _changed(state[row.detail], reversal.taken(row).increments()) for row in rows}
            totals = {f"total {k}": total for k, total in enumerate(reversal.totals())}
            for name, total in totals.items():
                state[name], following[name] = graph.unique(Op.STATE, detail=name, size=total.size), total.increments
            so_far = {row: [_copying(block)] for row, block in sums.items()}
            with reversal.loop(first, 1) as once:
                for name, total in totals.items():
                    total.deliver(_changed(state[name], total.increments))
                reversal.backwards(program.setup)
                for row in rows:
                    once.variable(row.size, so_far[row], reversal.taken(row).increments(), None, sums, row)
            following |= {row.detail: [_copying(sums[row])] for row in rows}
    return ordered(state, (), following)


class Cotangent:
    """The cotangent of a node, as the sum of what each of its readers has given so far.

    Attributes
    ----------
    entries : dict of int to node
        Single numbers at known offsets, which need no memory. A node that is no block has only the offset 0.
    shares : dict
        The others, each by the view and the indices through which it is added.
    """

    __slots__ = ("entries", "reach", "shares")

    def __init__(self) -> None:
        self.entries: dict[int, Value] = {}
        self.shares: dict[tuple[View, tuple[Node, ...]], Value] = {}
        self.reach: set[int] | None = set()  # the offsets that the shares may touch, where None stands for all

    def __bool__(self) -> bool:
        return bool(self.entries or self.shares)

    @classmethod
    def in_block(cls, block: Node, support: Array | None = None) -> "Cotangent":
        """Return the cotangent that a block holds, which is zero outside the `support`."""
        cotangent, view = cls(), View.dense((block.size,))
        cotangent.add(active().graph.load(block, view), view, support=support)
        return cotangent

    def add(self, value: Value, view: View, *indices: Node, support: Array | None = None) -> None:
        """Add a value to the entries that a view picks. `support` marks those of them in which it may not be zero."""
        if value == 0:
            return
        single = not indices and math.prod(view.shape) == 1 and not getattr(value, "varies", False)
        sums, key = (self.entries, view.offset) if single else (self.shares, (view, indices))
        sums[key] = active().graph.apply(Op.ADD, sums.get(key, 0.0), value)  # type: ignore[arg-type, index, call-overload]
        if not single and self.reach is not None:
            offsets = view.offsets() if support is None else view.offsets()[support]
            self.reach = None if indices else self.reach.union(offsets.ravel().tolist())

    def support(self, size: int) -> Array:
        """Mark the entries that may not be zero."""
        marks = np.full(size, self.reach is None)
        marks[[*self.entries, *(self.reach or ())]] = True
        return marks

    def _parts(self) -> Iterator[tuple[Value, View, tuple[Node, ...]]]:
        by_size = sorted(self.shares, key=lambda key: (-math.prod(key[0].shape), key[0].shape))
        yield from ((self.shares[key], *key) for key in by_size)
        yield from ((value, View(offset), ()) for offset, value in self.entries.items())

    def increments(self) -> list[Node]:
        """Describe adding the cotangent to a block."""
        return [_increment(*part) for part in self._parts()]

    def puts(self, size: int) -> list[Node]:
        """Describe writing the cotangent to a block. Whatever comes first to its entries need not be added."""
        graph, written, first, later = active().graph, np.zeros(size, bool), [], []
        for value, view, indices in self._parts():
            offsets = view.offsets()
            if indices or written[offsets].any() or len(np.unique(offsets)) < offsets.size:
                later.append(_increment(value, view, indices))
            else:
                written[offsets] = True
                first.append(graph.put(value, view))
        return [*([] if written.all() else [_cleared(size)]), *first, *later]

    def block(self, size: int) -> Node:
        """Return a block that holds the cotangent."""
        value = self.shares.get((view := View.dense((size,)), ())) if len(self.shares) == 1 and not self.entries else 0
        if isinstance(value, Node) and value.op == Op.LOAD and value.detail == view and value.operands[0].size == size:
            return value.operands[0]
        return active().graph.node(Op.FILL, *self.puts(size), size=size)

    def matrix(self, size: int, view: View) -> Any:
        """Return a part of the cotangent as an array."""
        return settled(viewing(self.block(size), view, zeros=~self.support(size)[view.offsets()]))


class _Total(NamedTuple):
    """Cotangents that are added up over passes, in a block of this size. `deliver` hands that block to their nodes."""

    size: int
    increments: list[Node]
    deliver: Callable[[Node], None]


class _Reversal:
    """Copies a program's statements into the active graph, and collects their cotangents.

    Attributes
    ----------
    moving : set of nodes
        The only ones that need a cotangent.
    sound : set of nodes
        Those that are finite if the following state is.
    """

    def __init__(self, program: Program, term: str, constants: Collection[str]) -> None:
        self.moving = _moving(program, term, constants)
        self.sound = _sound(program, self.moving)
        self.copies: dict[Node, Node] = {}
        self.cotangents: dict[Node, Cotangent] = collections.defaultdict(Cotangent)
        self._tapes: dict[LoopVariable, Node] = {}
        self._passes: dict[Loop, Node] = {}

    def copy(self, node: Node) -> Node:
        """Return the copy of a node."""
        if node.op == Op.NUMBER:
            return active().graph.operand(node.detail)
        return self._copied(node) if node.op == Op.TABLE else self.copies[node]

    def _copied(self, node: Node) -> Node:
        operands = map(self.copy, node.operands)
        return active().graph.node(node.op, *operands, detail=node.detail, size=node.size, varies=node.varies)

    def copy_expressions(self, roots: Sequence[Node]) -> tuple[Node, ...]:
        """Copy what is computed entry by entry, such as puts."""
        for node in varying(roots):
            self.copies[node] = self._copied(node)
        return tuple(map(self.copy, roots))

    def replay(self, statements: Iterable[Statement]) -> None:
        """Compute some statements again."""
        for statement in statements:
            if isinstance(statement, ScheduledLoop):
                self._replay_loop(statement)
            elif statement.op == Op.ROW:
                self.copies[statement] = active().graph.unique(Op.ROW, detail=statement.detail, size=statement.size)
            else:
                if statement.size:
                    self.copy_expressions(statement.operands)
                self.copies[statement] = self._copied(statement)

    def _replay_loop(self, passes: ScheduledLoop) -> None:
        """Run a loop again, writing what each pass begins with to a tape. Whatever is never read costs nothing."""
        graph, loop = active().graph, passes.loop
        initial = [self.copy_expressions(each.initial) for each in passes.variables]
        with self.loop(self.copy(loop.start), loop.limit, passes) as new:
            for each in passes.variables:
                if each.carried is not None:
                    self.copies[each.carried] = graph.unique(Op.CARRIED, size=each.carried.size)
            self.replay(passes.body)
            new.done = self.copy(loop.done)
            for each, puts in zip(passes.variables, initial, strict=True):
                carried, size = each.carried and self.copies[each.carried], each.result.size
                new.variable(size, puts, self.copy_expressions(each.following), carried, self.copies, each.result)
                if _needs_tape(loop, each):
                    put = graph.put(graph.load(carried, View.dense((size,))), _item(size), new.counter)
                    new.variable(loop.limit * size, (), (put,), None, self._tapes, each)
            count = graph.put(graph.apply(Op.ADD, new.counter, 1.0), View(0))
            new.variable(1, (_cleared(1),), (count,), None, self._passes, loop)

    @contextlib.contextmanager
    def loop(self, start: Value, limit: int, guarded: ScheduledLoop | None = None) -> Iterator["_NewLoop"]:
        """Record a loop, with the guard of another. Cotangents of nodes outside it are added up over its passes."""
        graph, outer = active().graph, self.cotangents
        self.cotangents = collections.defaultdict(Cotangent)
        with graph.scope(repeats=limit > 1):
            new, guard = _NewLoop(graph.unique(Op.COUNTER)), graph.operand(1.0)
            if guarded is not None:
                self.copies[guarded.loop.counter] = new.counter
                self.replay(guarded.head)
                guard = self.copy(guarded.loop.guard)
            with graph.scope(repeats=False):
                yield new
                totals, sums = self.totals(), dict[int, Node]()
                for k, total in enumerate(totals):
                    new.variable(total.size, (_cleared(total.size),), total.increments, None, sums, k)
        self.cotangents = outer
        new.close(start, limit, guard)
        for k, total in enumerate(totals):
            total.deliver(sums[k])

    def totals(self) -> list[_Total]:
        """Take all the cotangents that are left. The single numbers share one block."""
        graph, left = active().graph, dict(self.cotangents)
        self.cotangents.clear()
        places = [(node, offset) for node, each in left.items() for offset in each.entries]

        def deliver_numbers(block: Node) -> None:
            for k, (node, offset) in enumerate(places):
                self.cotangents[node].add(graph.load(block, View(k)), View(offset))

        def of_shares(node: Node, cotangent: Cotangent) -> _Total:
            support = np.trim_zeros(cotangent.support(node.size), "b")  # A routine's block ends with room for its work.
            view = View.dense(support.shape)
            deliver = lambda block: self.cotangents[node].add(graph.load(block, view), view, support=support)
            return _Total(len(support), [_increment(value, *key) for key, value in cotangent.shares.items()], deliver)

        numbers = [_increment(left[node].entries[offset], View(k), ()) for k, (node, offset) in enumerate(places)]
        totals = [of_shares(node, each) for node, each in left.items() if each.shares]
        return [_Total(len(places), numbers, deliver_numbers), *totals] if places else totals

    def taken(self, node: Node | None) -> Cotangent:
        """Remove a node's cotangent, once all its readers have given to it."""
        return self.cotangents.pop(node, None) or Cotangent()  # type: ignore[arg-type]

    def backwards(self, statements: Sequence[Statement]) -> None:
        """Pass the cotangent of each statement on to what it reads, from the last to the first."""
        for statement in reversed(statements):
            if isinstance(statement, ScheduledLoop):
                self._through_loop(statement)
            elif statement.op != Op.ROW and (cotangent := self.taken(statement)):
                if statement.op == Op.FILL:
                    self.through_puts(statement.operands, cotangent, statement.size)
                elif statement.op == Op.TRIANGLE:
                    self._through_triangle(statement, cotangent)
                elif statement.size:
                    self._through_routine(statement, cotangent)
                else:
                    for operand, share in self._shares(statement, cotangent.entries[0]):
                        self.cotangents[operand].add(share, View(0))

    def _shares(self, node: Node, cotangent: Value) -> Iterator[tuple[Node, Value]]:
        """Yield what a primitive gives to each of its operands. A load gives straight to its block."""
        if node.op == Op.LOAD:
            self._to_block(node, cotangent)
            return
        operands, result = [element_of(self.copy(each)) for each in node.operands], element_of(self.copy(node))
        for k, operand in enumerate(node.operands):
            if operand in self.moving:
                sound = node.operands[k - 1] in self.sound
                share = derivatives.pulled_back(node.op, k, operands, result, element_of(cotangent), sound=sound)
                yield operand, value_of(share)

    def _to_block(self, load: Node, cotangent: Value, support: Array | None = None) -> None:
        block, *indices = load.operands
        self.cotangents[block].add(cotangent, load.detail, *map(self.copy, indices), support=support)

    def through_puts(self, puts: Sequence[Node], cotangent: Cotangent, size: int, unless: Value = 0.0) -> None:
        """Pass a block's cotangent on to the values that were put there, `unless` a condition holds."""
        graph, support, seeds = active().graph, cotangent.support(size), collections.defaultdict(list)
        block, later, overwritten, shifts = None, list[Node](), np.zeros(size, bool), set[Any]()
        for put in reversed(puts if cotangent else ()):
            (value, *indices), view = put.operands, put.detail
            offsets = view.offsets()
            if value in self.moving and (indices or support[offsets].any()):
                # What a later put replaced has no effect. Unless their indices are the same, it may have been anything.
                if overwritten[offsets].any() or shifts - {(put.operands[1:], view.steps)}:
                    block = _changed(block or cotangent.block(size), [*map(self._clearing, later)])
                    later, overwritten[:], shifts = [], False, set()
                if block is None and not (cotangent.shares or view.shape or indices):
                    seed = cotangent.entries[view.offset]
                else:
                    seed = graph.load(block := block or cotangent.block(size), view, *map(self.copy, indices))
                seeds[view.shape].append((put, graph.apply(Op.WHERE, unless, 0.0, seed)))
            later.append(put)
            overwritten[offsets] = True
            shifts.add((put.operands[1:], view.steps))
        for put, seed in seeds.pop((), ()):
            self.cotangents[put.operands[0]].add(seed, View(0))
        for group in seeds.values():
            self._through_expressions(group)

    def _clearing(self, put: Node) -> Node:
        return active().graph.put(0.0, put.detail, *map(self.copy, put.operands[1:]))

    def _through_expressions(self, seeds: Sequence[tuple[Node, Value]]) -> None:
        """Go back through the values of puts of one shape. A number that all entries share gets the sum over them."""
        graph, sums, view = active().graph, dict[Node, Value](), seeds[0][0].detail

        def add(node: Node, share: Value) -> None:
            sums[node] = graph.apply(Op.ADD, sums.get(node, 0.0), share)

        for put, seed in seeds:
            add(put.operands[0], seed)
        for node in reversed(varying(list(sums))):
            if (cotangent := sums.pop(node, 0.0)) != 0:
                for operand, share in self._shares(node, cotangent):
                    add(operand, share)
        if sums:
            size, order = math.prod(view.shape), np.argsort(-np.abs(view.strides), kind="stable").tolist()
            rows = [View.dense(view.shape, order)._replace(offset=k * size) for k in range(len(sums))]
            block = graph.node(Op.FILL, *map(graph.put, sums.values(), rows), size=len(sums) * size)
            found = reduced(np.add, viewing(block, View.dense((len(sums), size))), (1,))
            for node, total in zip(sums, values_of(found.unrolled()), strict=True):
                self.cotangents[node].add(total, View(0))

    def _through_routine(self, node: Node, cotangent: Cotangent) -> None:
        if node.op not in (Op.PRODUCT, Op.DOTS, Op.SOLUTION):
            raise NotImplementedError(f"The operation {node.op!r} has no derivative rule.")
        left, right = map(self.copy, node.operands)
        turned = np.transpose if node.op == Op.DOTS else lambda matrix: matrix
        view = View.dense((left.detail.shape[0], right.detail.shape[node.op != Op.DOTS]))
        given = cotangent.matrix(node.size, view)
        if node.op == Op.SOLUTION:
            solution = _matrix(active().graph.load(self.copy(node), view), view.shape)
            factor = _matrix(left, left.detail.shape, node.detail.below, 0)
            found = derivatives.solution_pulled_back(factor, solution, given)
        else:
            bands = node.detail[:1:-1] if node.op == Op.DOTS else node.detail[2:]
            a, b = _matrix(left, left.detail.shape, *node.detail[:2]), _matrix(right, right.detail.shape, *bands)
            found = derivatives.product_pulled_back(a, turned(b), given)
        for load, share in zip(node.operands, (whole(found[0]), whole(turned(found[1]))), strict=True):
            if load in self.moving:
                self._to_block(load, share.value, ~share.zeros)

    def _through_triangle(self, node: Node, cotangent: Cotangent) -> None:
        """Put together again what the routine began with, since it works in place, and go back to that."""
        graph, layout = active().graph, node.detail
        assert isinstance(layout, Triangle)
        puts = [put for put in node.operands if put.operands[0] in self.moving]
        before, by_entries = graph.node(Op.FILL, *map(self.copy, node.operands), size=node.size), Cotangent()
        leading = View(0, (layout.height, min(layout.count, layout.height)), (1, layout.stride))
        factor = _matrix(graph.load(self.copy(node), leading), leading.shape, above=0)
        given = cotangent.matrix(layout.lengths, leading)
        columns = layout.part_of_matrix(0, 0, (layout.height, layout.width + layout.spare))
        for in_triangle, view in ((True, leading), (False, columns)):
            if any((put.detail.offset < layout.lengths) == in_triangle for put in puts):
                entries = _matrix(graph.load(before, view), view.shape, above=0 if in_triangle else math.inf)
                by_entries.add(whole(derivatives.triangle_pulled_back(entries, factor, given)).value, view)
        self.through_puts(puts, by_entries, layout.pivot_rows)

    def _through_loop(self, passes: ScheduledLoop) -> None:
        graph, loop = active().graph, passes.loop
        ends = {each: self.taken(each.result) for each in passes.variables if {each.result, each.carried} & self.moving}
        if not any(ends.values()):
            return
        initial = {each: [_copying(end.block(each.result.size))] for each, end in ends.items() if each.carried}
        for each in ends.keys() - initial.keys():
            if (end := ends[each]).shares or (end and loop.limit > 1):  # It is put together once, outside the loop.
                ends[each] = Cotangent.in_block(end.block(each.result.size), end.support(each.result.size))
        # Without a tape, the passes are independent of each other, and may be undone in their own order.
        taped = any(_needs_tape(loop, each) for each in passes.variables)
        count, beginnings = graph.load(self._passes[loop], View(0)), dict[LoopVariable, Node]()
        unchanged = {
            each.carried: graph.node(Op.FILL, *map(self.copy, each.initial), size=each.result.size)
            for each in passes.variables
            if each.carried is not None and not _needs_tape(loop, each)
        }
        with self.loop(self.copy(loop.start), loop.limit, passes) as new:
            self.copies |= unchanged
            if taped:
                remaining = graph.apply(Op.SUBTRACT, count, graph.apply(Op.ADD, new.counter, 1.0))
                new.done, index = graph.apply(Op.LESS, remaining, 1.0), graph.apply(Op.FMAX, remaining, 0.0)
            for each in passes.variables:
                if _needs_tape(loop, each):
                    size = each.result.size
                    put = graph.put(graph.load(self._tapes[each], _item(size), index), View.dense((size,)))
                    self.copies[each.carried] = graph.node(Op.FILL, put, size=size)  # type: ignore[index]
            self.replay(passes.body)
            carried = {each: graph.unique(Op.CARRIED, size=each.result.size) for each in initial}
            for each, end in ends.items():
                self.copy_expressions(each.following)
                later = Cotangent.in_block(carried[each]) if each in carried else end
                self.through_puts(each.following, later, each.result.size)
            self.backwards([*passes.head, *passes.body])
            for each, block in carried.items():
                following = [*map(self._clearing, each.following), *self.taken(each.carried).increments()]
                new.variable(block.size, initial[each], following, block, beginnings, each)
        for each, end in ends.items():
            if each in beginnings:
                self.through_puts(each.initial, Cotangent.in_block(beginnings[each]), each.result.size)
            else:
                self.through_puts(each.initial, end, each.result.size, unless=self.copy(loop.start))


class _NewLoop:
    """A loop while its body is recorded."""

    def __init__(self, counter: Node) -> None:
        self.counter = counter
        self.done: Value = 0.0
        self._variables: list[tuple[Any, ...]] = []

    def variable(
        self, size: int, initial: Sequence[Node], following: Sequence[Node], carried: Any, results: Any, key: Any
    ) -> None:
        """Add a variable. After the loop, ``results[key]`` is the block that holds it."""
        self._variables.append((size, tuple(initial), tuple(following), carried, results, key))

    def close(self, start: Value, limit: int, guard: Node) -> None:
        """Put the loop into the present scope."""
        graph = active().graph
        loop = Loop(graph.operand(start), limit, self.counter, guard, graph.operand(self.done), [])
        node = graph.unique(Op.LOOP, detail=loop)
        for size, initial, following, carried, results, key in self._variables:
            results[key] = graph.unique(Op.RESULT, node, size=size)
            loop.variables.append(LoopVariable(initial, following, carried, results[key]))


def _moving(program: Program, term: str, constants: Collection[str]) -> set[Node]:
    """Find the nodes that lie on a smooth way from the initial state, or from the constants, to the term."""
    written: dict[Node | None, Sequence[Node]] = {program.state[name]: puts for name, puts in program.following.items()}
    for each in (each for node in program.nodes if node.op == Op.LOOP for each in node.detail.variables):
        written |= dict.fromkeys((each.carried, each.result), each.initial + each.following)
    readers: dict[Node, list[Node]] = collections.defaultdict(list)

    def sources(node: Node) -> Sequence[Node]:
        if node.op in PRIMITIVES and derivatives.is_step(node.op):
            return ()
        found = node.operands[:1] if node.op in (Op.LOAD, Op.PUT) else written.get(node, node.operands)
        for source in found:
            readers[source].append(node)
        return found

    useful = _reached([program.state[term]], sources)
    origins = [node for node in useful if node.op == Op.STATE or (node.op == Op.ROW and node.detail in constants)]
    return _reached(origins, readers.__getitem__)


def _sound(program: Program, moving: set[Node]) -> set[Node]:
    """Find nodes that would spoil the following state if they were not finite, since no choice lies between."""
    spoiling = (Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.NEGATIVE, Op.PUT)
    puts = [put for name, puts in program.following.items() if program.state[name] in moving for put in puts]
    return _reached(puts, lambda node: node.operands if node.op in spoiling else ())


def _reached(pending: list[Node], neighbours: Callable[[Node], Iterable[Node]]) -> set[Node]:
    seen = set(pending)
    while pending:
        pending += (new := set(neighbours(pending.pop())) - seen)
        seen |= new
    return seen


def _needs_tape(loop: Loop, variable: LoopVariable) -> bool:
    """Tell whether a pass reads what an earlier one wrote. It does not if each has an item of its own."""
    return variable.carried is not None and any(loop.counter not in put.operands for put in variable.following)


def _entries_read(nodes: Iterable[Node], block: Node) -> Array:
    marks = np.zeros(block.size, bool)
    for node in nodes:
        if node.op == Op.LOAD and node.operands[0] is block:
            marks[slice(None) if len(node.operands) > 1 else node.detail.offsets()] = True
    return marks


def _reads_row(statement: Statement) -> bool:
    return isinstance(statement, Node) and statement.op == Op.LOAD and statement.operands[0].op == Op.ROW


def _matrix(load: Node, shape: tuple[int, ...], below: float = math.inf, above: float = math.inf) -> Any:
    """Return the finite entries of a matrix, which reach so far below and above its diagonal."""
    rows, columns = np.indices(shape)
    zeros = (rows - columns > below) | (columns - rows > above)
    return settled(Whole(derivatives.finite(element_of(load)), shape, zeros))


def _item(size: int) -> View:
    return View.dense((size,))._replace(steps=(size,))


def _copying(block: Node) -> Node:
    graph, view = active().graph, View.dense((block.size,))
    return graph.put(graph.load(block, view), view)


def _changed(block: Node, puts: Sequence[Node]) -> Node:
    """Return a block with some puts done. If nothing reads it later, that happens in place."""
    return active().graph.node(Op.FILL, _copying(block), *puts, size=block.size) if puts else block


def _cleared(size: int) -> Node:
    return active().graph.put(0.0, View.dense((size,)))


def _increment(value: Value, view: View, indices: tuple[Node, ...]) -> Node:
    graph = active().graph
    return graph.node(Op.ACCUMULATE, graph.operand(value), *indices, detail=view, varies=True)
