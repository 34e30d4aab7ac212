"""Writing a function's statements as a person would: a value that is used once stands where it is used."""

import collections
import enum
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import attrs

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.lowering.arithmetic import libm_name
from probe_estimation.compiler.lowering.printer import Address, Index


class Precedence(enum.IntEnum):
    """How tightly an expression holds together, from the loosest on."""

    CHOICE = 0
    JUNCTION = 1
    COMPARISON = 2
    SUM = 3
    PRODUCT = 4
    UNARY = 5
    ATOM = 6


_ARITHMETIC = {
    Op.ADD: ("+", Precedence.SUM),
    Op.SUBTRACT: ("-", Precedence.SUM),
    Op.MULTIPLY: ("*", Precedence.PRODUCT),
    Op.DIVIDE: ("/", Precedence.PRODUCT),
}
_COMPARISONS = {Op.LESS: "<", Op.LESS_EQUAL: "<=", Op.EQUAL: "==", Op.NOT_EQUAL: "!="}
_JUNCTIONS = {Op.LOGICAL_AND: "&&", Op.LOGICAL_OR: "||"}


class Expression(NamedTuple):
    """Some text, whose `kind` is ``real``, ``truth``, ``int`` or ``long``.

    `reads` lists what it reads that may change. Arithmetic keeps its `parts`: the left side, the sign and the right.
    """

    text: str
    binding: Precedence = Precedence.ATOM
    kind: str = "real"
    reads: tuple[Address, ...] = ()
    parts: tuple[str, ...] = ()

    def within(self, binding: int) -> str:
        """Return the text for a place that needs it to hold together so tightly."""
        return self.text if self.binding >= binding else f"({self.text})"

    def as_kind(self, kind: str) -> "Expression":
        """Convert explicitly, so that no compiler warns."""
        if kind == self.kind:
            return self
        if kind == "truth":
            return Expression(f"{self.within(Precedence.SUM)} != 0", Precedence.COMPARISON, kind, self.reads)
        return Expression(f"({kind}){self.within(Precedence.UNARY)}", Precedence.UNARY, kind, self.reads)


def applied(op: Op, operands: list[Expression], suffix: str) -> Expression:
    """Apply one of the graph's primitives. `suffix` is what the names of libm's functions end in."""
    reads = tuple(address for operand in operands for address in operand.reads)
    numbers, truths = ([each.as_kind(kind) for each in operands] for kind in ("real", "truth"))
    if op in _ARITHMETIC:
        (sign, binding), (left, right) = _ARITHMETIC[op], numbers
        text = f"{left.within(binding)} {sign} {right.within(binding + 1)}"
        return Expression(text, binding, "real", reads, (left.text, sign, right.text))
    if op in _COMPARISONS:
        text = f" {_COMPARISONS[op]} ".join(each.within(Precedence.SUM) for each in numbers)
        return Expression(text, Precedence.COMPARISON, "truth", reads)
    if op in _JUNCTIONS:
        text = f" {_JUNCTIONS[op]} ".join(each.within(Precedence.COMPARISON) for each in truths)
        return Expression(text, Precedence.JUNCTION, "truth", reads)
    if op == Op.LOGICAL_NOT:
        return Expression(f"!{truths[0].within(Precedence.ATOM)}", Precedence.UNARY, "truth", reads)
    if op == Op.NEGATIVE:
        return Expression(f"-{numbers[0].within(Precedence.ATOM)}", Precedence.UNARY, "real", reads)
    if op == Op.WHERE:
        text = f"{truths[0].within(Precedence.JUNCTION)} ? {numbers[1].within(Precedence.JUNCTION)} : {numbers[2].text}"
        return Expression(text, Precedence.CHOICE, "real", reads)
    return Expression(f"{libm_name(op)}{suffix}({', '.join(each.text for each in numbers)})", reads=reads)


def whole_number(index: Index) -> Expression:
    """Write an index."""
    terms = [{1: name, -1: f"-{name}"}.get(multiple, f"{multiple} * {name}") for name, multiple in index.terms]
    text = " + ".join([str(index.constant)] * bool(index.constant or not terms) + terms).replace("+ -", "- ")
    return Expression(text, Precedence.SUM if " " in text or "-" in text else Precedence.ATOM, "long")


LONGEST_EXPRESSION, LONGEST_LINE = 84, 110
_EFFECTS = frozenset({"store", "assign", "call", "leave", "if", "for"})
_TYPES_AND_LETTERS = {"real": ("real", "v"), "int": ("int", "s"), "truth": ("int", "c"), "long": ("long", "at")}
_ANYWHERE = Index.of("anywhere")


@attrs.frozen(eq=False)
class CStatement:
    """One of the effects, or else the definition of the value `name`. Operands are such names, or numbers.

    A name is ``$`` and a number, until it is known which values need a variable.
    """

    op: str
    name: str
    operands: tuple[str, ...] = ()
    addresses: tuple[Address, ...] = ()
    indices: tuple[Index, ...] = ()
    body: list["CStatement"] = attrs.Factory(list)

    def uses(self) -> Iterator[str]:
        """Yield the names that it reads, once for each time."""
        yield from self.operands
        for index in (*self.indices, *(address.place for address in self.addresses)):
            yield from (name for name, _ in index.terms)


@attrs.define(eq=False)
class _Value:
    """A definition in the block `home`, made after so many `writes`. It is declared, unless its use takes it in."""

    statement: CStatement
    expression: Expression
    home: list[CStatement]
    writes: int
    declared: bool = True


def function_body(statements: list[CStatement], scalars: Mapping[str, str], suffix: str) -> list[str]:
    """Return the lines. `scalars` has the kinds of the variables that are no arrays, and `suffix` is libm's."""
    uses = collections.Counter[str]()
    _drop_unused(statements, uses)
    writer = _Writer(uses, scalars, suffix)
    lines, names = writer.block(statements), writer.names()
    return [re.sub(r"\$\d+", lambda found: names[found[0]], line) for line in lines]


def _drop_unused(statements: list[CStatement], uses: collections.Counter[str]) -> None:
    """Count each name's uses from the end backwards, and remove the definitions that have none."""
    kept = []
    for statement in reversed(statements):
        if statement.op in _EFFECTS or uses[statement.name]:
            _drop_unused(statement.body, uses)
            uses.update(statement.uses())
            kept.append(statement)
    statements[:] = reversed(kept)


class _Writer:
    def __init__(self, uses: Mapping[str, int], scalars: Mapping[str, str], suffix: str) -> None:
        self._uses, self._scalars, self._suffix = uses, scalars, suffix
        self._values: dict[str, _Value] = {}
        self._written: list[Address] = []

    def block(self, statements: list[CStatement], counter: str | None = None) -> list[str]:
        """Write a block, which lies in the loop over `counter`."""
        items: list[_Value | str] = []
        for statement in statements:
            operands = self._operands(statement, statements)
            if statement.op in _EFFECTS:
                items += self._effect(statement, operands, counter)
            else:
                value = _Value(statement, self._computed(statement, operands), statements, len(self._written))
                items.append(self._values.setdefault(statement.name, value))
        return list(_declaring(items))

    def names(self) -> dict[str, str]:
        """Name each variable: after the field that it is first read from, or by a letter and a number."""
        names, fields, counts = {}, set(), collections.Counter[str]()
        for key, value in self._values.items():
            field = re.fullmatch(r"f->(\w+)(?:\[(\d+)\])?", value.expression.text)
            if value.declared and field and field[0] not in fields and value.statement.op == "load":
                fields.add(field[0])
                names[key] = f"{field[1]}_{field[2]}" if field[2] else field[1]
            elif value.declared:
                letter = _TYPES_AND_LETTERS[value.expression.kind][1]
                counts[letter] += 1
                names[key] = f"{letter}{counts[letter]}"
        return names

    def _operands(self, statement: CStatement, home: list[CStatement]) -> list[Expression]:
        """Give each operand by its name, or by its expression if that can move here and there is room."""
        found = [self._named(name) for name in statement.operands]
        room = LONGEST_EXPRESSION - sum(len(self._entry(address).text) for address in statement.addresses)
        movable = [(k, self._values[name]) for k, name in enumerate(statement.operands) if self._can_move(name, home)]
        for k, value in sorted(movable, key=lambda pair: len(pair[1].expression.text)):
            room -= len(value.expression.text)
            if room >= 0:
                found[k], value.declared = value.expression, False
        return found

    def _named(self, name: str) -> Expression:
        if (value := self._values.get(name)) is None:
            return Expression(name, Precedence.UNARY if name.startswith("-") else Precedence.ATOM)
        reads = (Address(name),) if value.statement.op == "variable" else ()
        return Expression(name, Precedence.ATOM, value.expression.kind, reads)

    def _can_move(self, name: str, home: list[CStatement]) -> bool:
        value = self._values.get(name)
        if value is None or self._uses[name] > 1 or value.home is not home or value.statement.op == "variable":
            return False
        reads = value.expression.reads
        return not any(_may_meet(read, written) for read in reads for written in self._written[value.writes :])

    def _computed(self, statement: CStatement, operands: list[Expression]) -> Expression:
        op, indices = statement.op, [whole_number(index) for index in statement.indices]
        if op == "load":
            return self._entry(statement.addresses[0])
        if op in ("variable", "real", "index"):
            return (operands or indices)[0].as_kind("long" if op == "index" else "real")
        if op in ("least", "greatest"):
            a, b = (each.text for each in indices)
            return Expression(f"{a} {'<' if op == 'least' else '>'} {b} ? {a} : {b}", Precedence.CHOICE, "long")
        return applied(Op(op), operands, self._suffix)

    def _effect(self, statement: CStatement, operands: list[Expression], counter: str | None) -> list[str]:
        op, addresses = statement.op, statement.addresses
        if op == "for":
            return self._loop(statement)
        if op == "if":
            return _headed(f"if ({operands[0].as_kind('truth').text})", self.block(statement.body))
        if op == "leave":
            return [f"if ({applied(Op.LOGICAL_NOT, operands, '').text}) break;"]
        if op == "call":
            self._written.append(addresses[0].at(_ANYWHERE))
            return [f"{statement.name}({', '.join(map(self._pointer, addresses))});"]
        target = self._named(statement.name) if op == "assign" else self._entry(addresses[0])
        self._written += target.reads
        value = operands[0].as_kind(target.kind)
        if value.parts[:1] == (target.text,):
            return [f"{target.text} {value.parts[1]}= {value.parts[2]};"]
        # An optimiser would turn a loop that only copies into a call to the C library, unless it writes to volatile.
        if counter is not None and self._only_copies(statement, counter):
            return [f"VOLATILE({addresses[0].base})[{whole_number(addresses[0].place).text}] = {value.text};"]
        return [f"{target.text} = {value.text};"]

    def _loop(self, loop: CStatement) -> list[str]:
        counter, (start, stop, step) = loop.name, loop.indices
        body = self.block(loop.body, counter)
        if len(body) == 1 and (start, step) == (Index(0), Index(1)) and self._only_copies(loop.body[-1], counter):
            *loads, store = loop.body
            pointers = [self._pointer(each.addresses[0].at(Index.of(counter) * -1)) for each in (store, *loads)]
            if not loads:
                return [f"fill({pointers[0]}, {store.operands[0]}, {whole_number(stop).text});"]
            return [f"copy({', '.join(pointers)}, {whole_number(stop).text});"]
        first, last = whole_number(start).text, whole_number(stop).text
        advance = f"++{counter}" if step.constant == 1 else f"{counter} += {step.constant}"
        return _headed(f"for (long {counter} = {first}; {counter} < {last}; {advance})", body)

    def _only_copies(self, store: CStatement, counter: str) -> bool:
        """Tell whether a statement writes neighbouring entries, with a constant or with neighbouring entries."""
        if store.op != "store" or (counter, 1) not in store.addresses[0].place.terms:
            return False
        if (value := self._values.get(store.operands[0])) is None:
            return True
        return value.statement.op == "load" and (counter, 1) in value.statement.addresses[0].place.terms

    def _entry(self, address: Address) -> Expression:
        if address.base in self._scalars:
            return Expression(address.base, Precedence.ATOM, self._scalars[address.base], (address,))
        return Expression(f"{address.base}[{whole_number(address.place).text}]", reads=(address,))

    def _pointer(self, address: Address) -> str:
        if address.base in self._scalars:
            return f"&{address.base}"
        # The offset is summed first, since C does not allow a pointer to leave its array even on the way.
        offset = whole_number(address.place).within(Precedence.ATOM)
        return address.base if offset == "0" else f"{address.base} + {offset}"


def _may_meet(a: Address, b: Address) -> bool:
    return a.base == b.base and (a.place.terms != b.place.terms or a.place.constant == b.place.constant)


def _declaring(items: list[_Value | str]) -> Iterator[str]:
    """Declare the values that are still in their place. Values that are only read in share a line."""
    line, shared = "", None
    for item in items:
        if isinstance(item, str):
            text, kind = item, None
        elif item.declared:
            definition = f"{item.statement.name} = {item.expression.text};"
            kind = item.expression.kind if item.statement.op == "load" else None
            if kind is not None and kind == shared and len(line) + len(definition) < LONGEST_EXPRESSION:
                line = f"{line[:-1]}, {definition}"
                continue
            text = f"{_TYPES_AND_LETTERS[item.expression.kind][0]} {definition}"
        else:
            continue
        yield from filter(None, [line])
        line, shared = text, kind
    yield from filter(None, [line])


def _headed(head: str, body: list[str]) -> list[str]:
    if len(body) == 1 and len(head) + len(body[0]) < LONGEST_LINE and not body[0].startswith(("for", "if")):
        return [f"{head} {body[0]}"]
    return [f"{head} {{", *(f"  {line}" for line in body), "}"]
