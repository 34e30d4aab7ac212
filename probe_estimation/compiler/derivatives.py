"""The derivative rule of each operation, and the chain rule through a model's graph from its arguments forwards.

Going forwards, the side of a choice that is not taken can never reach the result, whatever it holds. `adjoint` goes
backwards by the same rules. There, a value's *cotangent* is the derivative of the result by that value.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import TRUTHS, Node, Op, Value, in_order
from probe_estimation.compiler.tracing.elementwise import where
from probe_estimation.compiler.tracing.symbol import active, element_of, value_of
from probe_estimation.core.control import Array
from probe_estimation.core.linalg import solve_lower

Gradient = dict[int, Value]  # by variable; an entry that is absent is zero


def _share_of_length(a: Any, length: Any) -> Any:
    return where(length == 0, 0.0, a / length)  # so that drag, |v| v, has a derivative at rest


# The derivative of each primitive by each operand, given the operands and then the result.
_PARTIALS: dict[Op, tuple[Callable[..., Any], ...]] = {
    Op.ADD: (lambda *_: 1.0, lambda *_: 1.0),
    Op.SUBTRACT: (lambda *_: 1.0, lambda *_: -1.0),
    Op.NEGATIVE: (lambda *_: -1.0,),
    Op.MULTIPLY: (lambda a, b, y: b, lambda a, b, y: a),
    Op.DIVIDE: (lambda a, b, y: 1 / b, lambda a, b, y: -y * (1 / b)),
    Op.ABSOLUTE: (lambda a, y: np.sign(a),),
    Op.COPYSIGN: (lambda a, b, y: np.sign(a) * np.copysign(1.0, b), lambda *_: 0.0),
    Op.SQRT: (lambda a, y: 0.5 / y,),
    Op.CBRT: (lambda a, y: 1 / (3 * y * y),),
    Op.POWER: (
        lambda a, b, y: where((a == 0) & (b == 0), 0.0, b * a ** (b - 1)),
        lambda a, b, y: where(y == 0, 0.0, y * np.log(a)),
    ),
    Op.HYPOT: (lambda a, b, y: _share_of_length(a, y), lambda a, b, y: _share_of_length(b, y)),
    Op.FMOD: (lambda *_: 1.0, lambda a, b, y: np.rint((y - a) / b)),
    Op.EXP: (lambda a, y: y,),
    Op.EXP2: (lambda a, y: y * math.log(2),),
    Op.EXPM1: (lambda a, y: np.exp(a),),
    Op.LOG: (lambda a, y: 1 / a,),
    Op.LOG2: (lambda a, y: 1 / (a * math.log(2)),),
    Op.LOG10: (lambda a, y: 1 / (a * math.log(10)),),
    Op.LOG1P: (lambda a, y: 1 / (1 + a),),
    Op.SIN: (lambda a, y: np.cos(a),),
    Op.COS: (lambda a, y: -np.sin(a),),
    Op.TAN: (lambda a, y: 1 + y * y,),
    Op.ARCSIN: (lambda a, y: 1 / np.sqrt((1 - a) * (1 + a)),),
    Op.ARCCOS: (lambda a, y: -1 / np.sqrt((1 - a) * (1 + a)),),
    Op.ARCTAN: (lambda a, y: 1 / (1 + a * a),),
    Op.ARCTAN2: (lambda a, b, y: b / (a * a + b * b), lambda a, b, y: -a / (a * a + b * b)),
    Op.SINH: (lambda a, y: np.cosh(a),),
    Op.COSH: (lambda a, y: np.sinh(a),),
    Op.TANH: (lambda a, y: 1 - y * y,),
    Op.ARCSINH: (lambda a, y: 1 / np.hypot(a, 1.0),),
    Op.ARCCOSH: (lambda a, y: 1 / np.sqrt((a - 1) * (a + 1)),),
    Op.ARCTANH: (lambda a, y: 1 / ((1 - a) * (1 + a)),),
    Op.ERF: (lambda a, y: 2 / math.sqrt(math.pi) * np.exp(-a * a),),
}

# The first set of functions have a finite value at a point where their slope is infinite. The second set have a pole.
_STEEP = frozenset({Op.SQRT, Op.CBRT, Op.POWER, Op.ARCSIN, Op.ARCCOS, Op.ARCCOSH})
_SINGULAR = frozenset({Op.ARCTAN2, Op.DIVIDE, Op.LOG, Op.LOG2, Op.LOG10, Op.LOG1P, Op.ARCTANH})

# These choose between their last two operands: the first of them where the condition holds.
_CHOICES: dict[Op, Callable[..., Any]] = {
    Op.WHERE: lambda condition, a, b: condition,
    Op.FMAX: lambda a, b: (a >= b) | (b != b),
    Op.FMIN: lambda a, b: (a <= b) | (b != b),
}

# These are level between their jumps. A load counts among them as a function of its indices.
_STEPS = TRUTHS | {Op.SIGN, Op.FLOOR, Op.CEIL, Op.RINT, Op.TRUNC, Op.LOAD}


def is_step(op: Op) -> bool:
    """Tell whether an operation's derivative is zero. One that has no rule raises, so that it cannot pass for zero."""
    if op not in _PARTIALS and op not in _CHOICES and op not in _STEPS:
        raise NotImplementedError(f"The operation {op!r} has no derivative rule.")
    return op in _STEPS


def pulled_back(op: Op, k: int, operands: Sequence[Any], result: Any, cotangent: Any, *, sound: bool) -> Any:
    """Return what the cotangent of a primitive's result adds to that of its operand k.

    `sound` says that the other operand is known to be finite. That spares a product its test.
    """
    if op not in _CHOICES:
        slope = _PARTIALS[op][k](*operands, result)
        return cotangent * (slope if sound and op == Op.MULTIPLY else finite(slope))
    sides = [cotangent if k == len(operands) - side else 0.0 for side in (2, 1)]
    return where(_CHOICES[op](*operands), *sides)


def finite(slope: Any) -> Any:
    """Take a slope that is not finite for zero.

    The side of a choice that is not taken has a cotangent of zero, which such a slope would turn into NaN. So would
    the infinite slope of a square root, where a variance or a length is zero and stays so.
    """
    return where(abs(slope) < np.inf, slope, 0.0)


def product_pulled_back(a: Array, b: Array, cotangent: Array) -> tuple[Array, Array]:
    """Return the cotangents of A and B, from that of A B."""
    return cotangent @ b.T, a.T @ cotangent


def solution_pulled_back(factor: Array, solution: Array, cotangent: Array) -> tuple[Array, Array]:
    """Return the cotangents of L and B, from that of the X that solves L X = B."""
    by_right = solve_lower(factor, cotangent, transposed=True)
    return np.tril(-by_right @ solution.T), by_right


def triangle_pulled_back(columns: Array, factor: Array, cotangent: Array) -> Array:
    """Return the cotangent of some columns of W, from that of the leading columns L of its triangular factor.

    L is W Q', where the rows of Q are the leading rows of W made orthonormal. A change of W changes L directly, and
    by turning Q just so that L stays triangular. Below the leading rows, it also tilts Q towards what Q leaves out.
    A zero pivot has a zero row in Q, so this holds for any rank that the change keeps.
    """
    height, count = factor.shape
    square, leading = factor[:count], np.eye(height, count)
    basis, overlap = solve_lower(square, columns[:count]), factor.T @ cotangent
    turn = solve_lower(square, np.triu(overlap.T - overlap, 1), transposed=True)
    if height == count:
        return (cotangent + turn) @ basis
    tilt = solve_lower(square, cotangent.T @ (columns - factor @ basis), transposed=True)
    return cotangent @ basis + leading @ (turn @ basis + tilt)


def gradients(outputs: Iterable[Value], variables: Mapping[Node, int]) -> list[Gradient]:
    """Differentiate each output by the numbered variables."""
    outputs = list(outputs)
    known: dict[Any, Gradient] = {node: {number: 1.0} for node, number in variables.items()}
    for node in in_order((each for each in outputs if isinstance(each, Node)), set(variables)):
        inner = [known.get(operand, {}) for operand in node.operands]
        if any(inner) and not is_step(node.op):
            known[node] = {k: value for k, value in _chained(node, inner).items() if value != 0}
    return [known.get(output, {}) for output in outputs]


def _chained(node: Node, inner: list[Gradient]) -> Gradient:
    apply, operands, result = active().graph.apply, [element_of(each) for each in node.operands], element_of(node)
    if node.op in _CHOICES:
        condition, (first, second) = value_of(_CHOICES[node.op](*operands)), inner[-2:]
        return {k: apply(Op.WHERE, condition, first.get(k, 0.0), second.get(k, 0.0)) for k in first | second}
    if node.op == Op.SUBTRACT and node.operands[0] is node.operands[1]:
        return {}
    total: Gradient = {}
    for partial, gradient in zip(_PARTIALS[node.op], inner, strict=True):
        factor = value_of(partial(*operands, result)) if gradient else 0.0
        if not total and factor == 1:
            total = dict(gradient)
            continue
        for k, value in gradient.items():
            term = apply(Op.MULTIPLY, factor, value)
            if node.op in _STEEP or (node.op in _SINGULAR and _can_be_switched_off(value)):
                # What does not move has no effect, even where the function is infinitely steep. The length of a
                # vector at rest and arcsin(clip(x, -1, 1)) would otherwise meet zero times infinity.
                undefined = apply(Op.LOGICAL_AND, apply(Op.EQUAL, value, 0.0), apply(Op.NOT_EQUAL, term, term))
                term = apply(Op.WHERE, undefined, 0.0, term)
            total[k] = apply(Op.ADD, total.get(k, 0.0), term)

    # The flat end of a sigmoid, 1 / (1 + exp(-x)), would meet zero times infinity too.
    if node.op == Op.DIVIDE and inner[1] and _can_overflow(node.operands[1]):
        flat = value_of(abs(operands[1]) > 1e150)
        return {k: apply(Op.WHERE, apply(Op.LOGICAL_AND, flat, apply(Op.NOT_EQUAL, value, value)), 0.0, value)
                for k, value in total.items()}  # fmt: skip
    return total


def _can_be_switched_off(slope: Value) -> bool:
    """Tell whether a slope is a choice of which one side is zero, as that of a clipped value is."""
    linear = lambda each: each.op in (Op.WHERE, Op.MULTIPLY, Op.NEGATIVE)
    nodes = in_order([slope], set(), linear) if isinstance(slope, Node) else ()
    return any(each.op == Op.WHERE and 0 in (each.operands[1].detail, each.operands[2].detail) for each in nodes)


def _can_overflow(node: Node) -> bool:
    """Tell whether a node is arithmetic on an exponential."""
    growing = (Op.EXP, Op.EXP2, Op.EXPM1, Op.COSH, Op.SINH, Op.POWER)
    arithmetic = lambda each: each.op in (Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.NEGATIVE, *growing)
    return any(each.op in growing for each in in_order([node], set(), arithmetic))
