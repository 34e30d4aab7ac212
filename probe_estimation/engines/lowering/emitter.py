"""Emitting a program's expressions and loops."""

from collections.abc import Callable, Mapping, Sequence

import casadi as ca

from probe_estimation.core.rows import Rows
from probe_estimation.engines.graph import OP_READ, Across, Call, Each, Loop, Node, Region, operands_of
from probe_estimation.engines.lowering.callback import ANSWERED
from probe_estimation.engines.lowering.operations import Operations
from probe_estimation.engines.lowering.packing import Packing


class Emitter:
    """Knows which LLVM value each symbol stands for.

    Lanes may leave a loop at different passes. It runs until the last has left, and those that are
    done keep their values.
    """

    def __init__(self, operations: Operations, tables: Mapping[str, Rows], callback: str, exchange: str) -> None:
        self._callback, self._exchange = callback, exchange
        self._operations, self._builder, self._tables = operations, operations.builder, tables
        self._packing = Packing(operations)
        self._known: dict[int, str] = {}
        self._loads: dict[int, Callable[[], str]] = {}
        self._active = self._builder.literal("i1", "true")

    def define(self, symbol: Node, value: str) -> None:
        """Say what a symbol stands for."""
        self._known[symbol.element_hash()] = value

    def define_lazily(self, symbol: Node, load: Callable[[], str]) -> None:
        """Say how to get a symbol's value, which is then not loaded before its first use."""
        self._loads[symbol.element_hash()] = load

    def values(self, nodes: Sequence[Node]) -> list[str]:
        """Emit expressions, and return their values."""
        return [self._value(node) if isinstance(node, ca.SX) else self._builder.number(node) for node in nodes]

    def _value(self, root: ca.SX) -> str:
        """Emit what is new in an expression, depth first. Graphs are too deep for recursion."""
        known, wanted = self._known, root.element_hash()
        pending: list[tuple[Node, int, list[int] | None]] = [(root, wanted, None)]
        while pending:
            node, key, operand_keys = pending.pop()
            if key in known:
                continue
            if operand_keys is None:
                operands = operands_of(node)
                operand_keys = [each.element_hash() for each in operands]
                pending.append((node, key, operand_keys))
                pending += [(each, its_key, None) for each, its_key in zip(operands, operand_keys, strict=True)][::-1]
            else:
                known[key] = self._emit(node, key, [known[each] for each in operand_keys])
        return known[wanted]

    def _emit(self, node: ca.SX, key: int, operands: list[str]) -> str:
        if not operands:
            return self._builder.number(float(node)) if node.is_constant() else self._loads[key]()
        if (code := node.op()) == OP_READ:
            table = self._tables[node.dep(0).which_function().name()]
            return self._operations.gather(table, operands[0], node.which_output())
        return self._packing.apply(code, *operands)

    def run(self, regions: Sequence[Region]) -> None:
        """Emit loops, which defines their results."""
        for region in regions:
            if isinstance(region, Loop):
                self._loop(region)
            elif isinstance(region, Each):
                self._each(region)
            elif isinstance(region, Across):
                self._across(region)
            else:
                self._call(region)

    def _across(self, across: Across) -> None:
        entries, size = self.values([node for row in across.rows for node in row]), len(across.row)
        for k, symbol in enumerate(across.row):
            self.define(symbol, self._packing.pack(entries[k::size]))
        for k, value in enumerate(self.values(across.formulas)):
            for results, scalar in zip(across.results, self._packing.unpack(value, len(across.rows)), strict=True):
                self.define(results[k], scalar)

    def _call(self, call: Call) -> None:
        builder = self._builder
        slot: Callable[[int], str] = lambda k: builder.pure(f"getelementptr double, ptr {self._exchange}, i64 {k}")
        for k, value in enumerate(self.values(call.arguments)):
            builder.write(f"store double {value}, ptr {slot(k)}")
        reply = builder.here(f"call i32 {self._callback}(i32 {call.number})")
        answered, onward, stop = builder.here(f"icmp eq i32 {reply}, {ANSWERED}"), builder.label(), builder.label()
        builder.write(f"br i1 {answered}, label %{onward}, label %{stop}", f"{stop}:", "ret i32 0", f"{onward}:")
        for k, symbol in enumerate(call.results):
            self.define(symbol, builder.here(f"load double, ptr {slot(k)}"))

    def _body(self, active: str, regions: Sequence[Region], nodes: Sequence[Node]) -> list[str]:
        outer, self._active = self._active, active
        self.run(regions)
        self._active = outer
        return self.values(nodes)

    def _within_active(self, condition: str) -> str:
        return self._operations.combine("and", self._active, self._operations.mask_of(condition))

    def _loop(self, loop: Loop) -> None:
        builder, operations, real = self._builder, self._operations, self._builder.real
        start, *initial = self.values([loop.start, *loop.initial])
        entering = self._within_active(start)
        before, head, body, latch, end = (builder.label() for _ in range(5))
        with builder.scope() as lines:
            active, count, next_count = builder.name(), builder.name(), builder.name()
            state = [builder.name() for _ in initial]
            for symbol, value in zip(loop.state, state, strict=True):
                self.define(symbol, value)
            going = builder.any(active)
            in_time = builder.here(f"icmp slt i64 {count}, {loop.limit}")
            builder.write(
                f"br i1 {builder.here(f'and i1 {going}, {in_time}')}, label %{body}, label %{end}", f"{body}:"
            )
            done, *following = self._body(active, loop.body, [loop.done, *loop.following])
            following = [builder.select(active, new, old) for new, old in zip(following, state, strict=True)]
            staying = operations.combine("and", active, operations.negation(operations.mask_of(done)))
        merged = [(builder.mask, active, entering, staying), ("i64", count, "0", next_count)]
        merged += [(real, *each) for each in zip(state, initial, following, strict=True)]
        builder.write(
            f"br label %{before}", f"{before}:", f"br label %{head}", f"{head}:",
            *(f"{name} = phi {kind} [{first}, %{before}], [{later}, %{latch}]" for kind, name, first, later in merged),
            *lines,
            f"br label %{latch}", f"{latch}:", f"{next_count} = add i64 {count}, 1", f"br label %{head}",
            f"{end}:",
        )  # fmt: skip
        for k, symbol in loop.results.items():
            # A new name, because what was computed from the old one inside the body is out of reach here.
            self.define(symbol, builder.here(f"bitcast {real} {state[k]} to {real}"))

    def _each(self, each: Each) -> None:
        builder, real, size = self._builder, self._builder.real, len(each.item) + 1
        memory = builder.allocate(len(each.items) * size)

        def slot(item: object, k: int) -> str:
            return builder.here(f"getelementptr [{size} x {real}], ptr {memory}, i64 {item}, i64 {k}")

        flat = self.values(
            [node for chosen, item in zip(each.chosen, each.items, strict=True) for node in (*item, chosen)]
        )
        for k, value in enumerate(flat):
            builder.write(f"store {real} {value}, ptr {slot(0, k)}")
        with builder.counting(0, len(each.items)) as index:
            active = self._within_active(builder.here(f"load {real}, ptr {slot(index, size - 1)}"))
            work, skip = builder.label(), builder.label()
            builder.write(f"br i1 {builder.any(active)}, label %{work}, label %{skip}", f"{work}:")
            item = [builder.here(f"load {real}, ptr {slot(index, k)}") for k in range(size - 1)]
            for symbol, value in zip(each.item, item, strict=True):
                self.define(symbol, value)
            for k, new in enumerate(self._body(active, each.body, each.changed)):
                builder.write(f"store {real} {builder.select(active, new, item[k])}, ptr {slot(index, k)}")
            builder.write(f"br label %{skip}", f"{skip}:")
        for index_of_item, symbols in enumerate(each.results):
            for k, symbol in enumerate(symbols):
                self.define(symbol, builder.here(f"load {real}, ptr {slot(index_of_item, k)}"))
