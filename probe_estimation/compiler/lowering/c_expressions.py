"""C's expressions, with only the parentheses that keep the order of the arithmetic or help a reader."""

import enum
from typing import NamedTuple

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
