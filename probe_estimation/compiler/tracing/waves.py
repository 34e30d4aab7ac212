"""Sharing sines among the points about a center, by sin(a + d) = sin a cos d + cos a sin d.

A rule evaluates a model at center + offset and center - offset, and a probe set repeats that with the
same offsets about each of its members. Each center and each offset then needs its sine and cosine
only once.

The identity keeps a sine's absolute precision, but near a zero not its relative precision, nor its
limit of 1. So it is used only for a model that does nothing with its state but add, multiply and take
sines. One with sin(x) / x or sqrt(1 - sin(x)^2) is evaluated as it is written.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from probe_estimation.compiler.graph.nodes import Node, Op, Value
from probe_estimation.compiler.tracing.formula import Formula, record
from probe_estimation.compiler.tracing.symbol import active

_HARMLESS = frozenset({Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.NEGATIVE, Op.SIN, Op.COS})

Terms = tuple[tuple[Value, Value], ...]  # products of what depends on the center and what depends on the offset


class _Mirrored(NamedTuple):
    """A value that is even + odd at center + offset, and even - odd at the mirror image of that point.

    It is `linear` if it is linear in the state. The even part then belongs to the center, and the odd to the offset.
    """

    even: Terms
    odd: Terms
    linear: bool


def has_sines_to_share(formula: Formula, size: int) -> bool:
    """Tell whether a formula takes sines of what its first `size` arguments affect, and only adds and multiplies."""
    affected: list[bool] = []
    for op, detail, operands in formula.steps:
        affected.append(detail < size if op == Op.ARGUMENT else any(affected[k] for k in operands))
        if affected[-1] and op not in (*_HARMLESS, Op.ARGUMENT) and (op != Op.DIVIDE or affected[operands[1]]):
            return False
    return any(varies and op in (Op.SIN, Op.COS) for varies, (op, _, _) in zip(affected, formula.steps, strict=True))


def about_a_center(
    formula: Formula, point: Sequence[Value], center: Sequence[Value], others: Sequence[Value]
) -> dict[int, Value] | None:
    """Inline a formula at a point, if that is the center plus an offset."""
    offsets = [_offset(moved, origin) for moved, origin in zip(point, center, strict=True)]
    if None in offsets:
        return None
    # Mirror images get the same offset, with opposite signs.
    signed = [_signed(offset) for offset in offsets]  # type: ignore[arg-type]
    sign = next((each for each, offset in signed if offset != 0), 1)
    apply = active().graph.apply
    parts = [
        _Mirrored(((origin, 1.0),), ((1.0, apply(Op.MULTIPLY, float(sign * each), offset)),), linear=True)
        for origin, (each, offset) in zip(center, signed, strict=True)
    ]

    def collapsed(value: Any) -> Value:
        if not isinstance(value, _Mirrored):
            return value
        return apply(Op.ADD if sign > 0 else Op.SUBTRACT, _total(value.even), _total(value.odd))

    def compute(op: Op, detail: Any, operands: list[Any]) -> Any:
        kept = _kept_apart(op, operands) if any(isinstance(each, _Mirrored) for each in operands) else None
        return record(0, op, detail, [collapsed(each) for each in operands]) if kept is None else kept

    return {position: collapsed(value) for position, value in formula.worked([*parts, *others], compute).items()}


def _kept_apart(op: Op, operands: list[Any]) -> _Mirrored | None:
    """Apply an operation to the even and the odd part separately, if it can be."""
    apply, first, last = active().graph.apply, operands[0], operands[-1]
    if op in (Op.SIN, Op.COS):
        if not first.linear:
            return None
        angle, (sign, turn) = _total(first.even), _signed(_total(first.odd))
        value, slope = (apply(Op.SIN, angle), apply(Op.COS, angle))[:: 1 if op == Op.SIN else -1]
        slope = apply(Op.MULTIPLY, float(sign if op == Op.SIN else -sign), slope)
        return _Mirrored(((value, apply(Op.COS, turn)),), ((slope, apply(Op.SIN, turn)),), linear=False)
    if op in (Op.ADD, Op.SUBTRACT):
        a, b = (each if isinstance(each, _Mirrored) else _Mirrored(((each, 1.0),), (), True) for each in operands)
        b = b if op == Op.ADD else _scaled(b, -1.0)
        return _Mirrored(a.even + b.even, a.odd + b.odd, a.linear and b.linear)
    if op == Op.NEGATIVE:
        return _scaled(first, -1.0)
    if isinstance(first, _Mirrored) and isinstance(last, _Mirrored):
        return None
    if op == Op.DIVIDE:
        return _scaled(first, apply(Op.DIVIDE, 1.0, last))
    return _scaled(first, last) if isinstance(first, _Mirrored) else _scaled(last, first)


def _scaled(value: _Mirrored, factor: Value) -> _Mirrored:
    """Scale. An amplitude joins the center's factor, so a point and its mirror image differ in one last addition."""
    apply = active().graph.apply

    def scale(terms: Terms) -> Terms:
        terms = terms if len(terms) < 2 else ((_total(terms), 1.0),)
        return tuple((apply(Op.MULTIPLY, factor, a), b) for a, b in terms)

    return _Mirrored(scale(value.even), scale(value.odd), value.linear)


def _total(terms: Terms) -> Value:
    apply, total = active().graph.apply, 0.0
    # Terms that depend only on the center are added first, so that all points share their sum.
    for a, b in sorted(terms, key=lambda term: term[1] != 1):
        total = apply(Op.ADD, total, apply(Op.MULTIPLY, a, b))
    return total


def _offset(moved: Value, origin: Value) -> Value | None:
    if moved == origin or origin == 0:
        return 0.0 if moved == origin else moved
    if not isinstance(moved, Node) or moved.op not in (Op.ADD, Op.SUBTRACT):
        return None
    (a, b), origin = moved.operands, active().graph.operand(origin)
    if a is origin:
        return b if moved.op == Op.ADD else active().graph.apply(Op.NEGATIVE, b)
    return a if b is origin and moved.op == Op.ADD else None


def _signed(value: Value, depth: int = 12) -> tuple[int, Value]:
    """Split a sum of multiples into a sign and an expression that its negative would give too."""
    value = value.detail if isinstance(value, Node) and value.op == Op.NUMBER else value
    if not isinstance(value, Node):
        return (-1, -value) if value < 0 else (1, value)
    if value.op not in (Op.NEGATIVE, Op.MULTIPLY, Op.ADD, Op.SUBTRACT) or not depth:
        return 1, value
    apply = active().graph.apply
    if value.op == Op.MULTIPLY:  # Only a constant factor is looked at, so that the offsets stay the nodes they are.
        (s, a), (t, b) = (_signed(each, 0) for each in value.operands)
        return s * t, apply(Op.MULTIPLY, a, b)
    (s, a), *rest = (_signed(operand, depth - 1) for operand in value.operands)
    if value.op == Op.NEGATIVE:
        return -s, a
    t, b = rest[0][0] * (1 if value.op == Op.ADD else -1), rest[0][1]
    if getattr(a, "serial", 0) > getattr(b, "serial", 0):
        (s, a), (t, b) = (t, b), (s, a)
    return s, apply(Op.ADD if s == t else Op.SUBTRACT, a, b)
