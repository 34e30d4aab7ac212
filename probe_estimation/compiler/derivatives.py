"""Exact derivatives of a graph, by the chain rule from the arguments forwards.

Going forwards, the side of a choice that is not taken can never reach the result, whatever it holds.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import Node, Value, in_order
from probe_estimation.compiler.tracing.elementwise import where
from probe_estimation.compiler.tracing.symbol import active, element_of, value_of

Gradient = dict[int, Value]  # by variable; an entry that is absent is zero


def _share_of_length(a: Any, length: Any) -> Any:
    return where(length == 0, 0.0, a / length)  # so that drag, |v| v, has a derivative at rest


# The derivative of each primitive by each operand, given the operands and then the result.
_PARTIALS: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda *_: 1.0, lambda *_: 1.0),
    "subtract": (lambda *_: 1.0, lambda *_: -1.0),
    "negative": (lambda *_: -1.0,),
    "multiply": (lambda a, b, y: b, lambda a, b, y: a),
    "divide": (lambda a, b, y: 1 / b, lambda a, b, y: -y * (1 / b)),
    "absolute": (lambda a, y: np.sign(a),),
    "copysign": (lambda a, b, y: np.sign(a) * np.copysign(1.0, b), lambda *_: 0.0),
    "sqrt": (lambda a, y: 0.5 / y,),
    "cbrt": (lambda a, y: 1 / (3 * y * y),),
    "power": (
        lambda a, b, y: where((a == 0) & (b == 0), 0.0, b * a ** (b - 1)),
        lambda a, b, y: where(y == 0, 0.0, y * np.log(a)),
    ),
    "hypot": (lambda a, b, y: _share_of_length(a, y), lambda a, b, y: _share_of_length(b, y)),
    "fmod": (lambda *_: 1.0, lambda a, b, y: np.rint((y - a) / b)),
    "exp": (lambda a, y: y,),
    "exp2": (lambda a, y: y * math.log(2),),
    "expm1": (lambda a, y: np.exp(a),),
    "log": (lambda a, y: 1 / a,),
    "log2": (lambda a, y: 1 / (a * math.log(2)),),
    "log10": (lambda a, y: 1 / (a * math.log(10)),),
    "log1p": (lambda a, y: 1 / (1 + a),),
    "sin": (lambda a, y: np.cos(a),),
    "cos": (lambda a, y: -np.sin(a),),
    "tan": (lambda a, y: 1 + y * y,),
    "arcsin": (lambda a, y: 1 / np.sqrt((1 - a) * (1 + a)),),
    "arccos": (lambda a, y: -1 / np.sqrt((1 - a) * (1 + a)),),
    "arctan": (lambda a, y: 1 / (1 + a * a),),
    "arctan2": (lambda a, b, y: b / (a * a + b * b), lambda a, b, y: -a / (a * a + b * b)),
    "sinh": (lambda a, y: np.cosh(a),),
    "cosh": (lambda a, y: np.sinh(a),),
    "tanh": (lambda a, y: 1 - y * y,),
    "arcsinh": (lambda a, y: 1 / np.hypot(a, 1.0),),
    "arccosh": (lambda a, y: 1 / np.sqrt((a - 1) * (a + 1)),),
    "arctanh": (lambda a, y: 1 / ((1 - a) * (1 + a)),),
    "erf": (lambda a, y: 2 / math.sqrt(math.pi) * np.exp(-a * a),),
}

# The first set of functions have a finite value at a point where their slope is infinite. The second set have a pole.
_STEEP = frozenset({"sqrt", "cbrt", "power", "arcsin", "arccos", "arccosh"})
_SINGULAR = frozenset({"arctan2", "divide", "log", "log2", "log10", "log1p", "arctanh"})

# These choose between their last two operands: the first of them where the condition holds.
_CHOICES: dict[str, Callable[..., Any]] = {
    "where": lambda condition, a, b: condition,
    "fmax": lambda a, b: (a >= b) | (b != b),
    "fmin": lambda a, b: (a <= b) | (b != b),
}


def gradients(outputs: Iterable[Value], variables: Mapping[Node, int]) -> list[Gradient]:
    """Differentiate each output by the numbered variables. Any other operation, such as a table's read, is a step."""
    outputs = list(outputs)
    known: dict[Any, Gradient] = {node: {number: 1.0} for node, number in variables.items()}
    for node in in_order((each for each in outputs if isinstance(each, Node)), set(variables)):
        inner = [known.get(operand, {}) for operand in node.operands]
        if any(inner) and (node.op in _PARTIALS or node.op in _CHOICES):
            known[node] = {k: value for k, value in _chained(node, inner).items() if value != 0}
    return [known.get(output, {}) for output in outputs]


def _chained(node: Node, inner: list[Gradient]) -> Gradient:
    apply, operands, result = active().graph.apply, [element_of(each) for each in node.operands], element_of(node)
    if node.op in _CHOICES:
        condition, (first, second) = value_of(_CHOICES[node.op](*operands)), inner[-2:]
        return {k: apply("where", condition, first.get(k, 0.0), second.get(k, 0.0)) for k in first | second}
    if node.op == "subtract" and node.operands[0] is node.operands[1]:
        return {}
    total: Gradient = {}
    for partial, gradient in zip(_PARTIALS[node.op], inner, strict=True):
        factor = value_of(partial(*operands, result)) if gradient else 0.0
        if not total and factor == 1:
            total = dict(gradient)
            continue
        for k, value in gradient.items():
            term = apply("multiply", factor, value)
            if node.op in _STEEP or (node.op in _SINGULAR and _can_be_switched_off(value)):
                # What does not move has no effect, even where the function is infinitely steep. The length of a
                # vector at rest and arcsin(clip(x, -1, 1)) would otherwise meet zero times infinity.
                undefined = apply("logical_and", apply("equal", value, 0.0), apply("not_equal", term, term))
                term = apply("where", undefined, 0.0, term)
            total[k] = apply("add", total.get(k, 0.0), term)

    # The flat end of a sigmoid, 1 / (1 + exp(-x)), would meet zero times infinity too.
    if node.op == "divide" and inner[1] and _can_overflow(node.operands[1]):
        flat = value_of(abs(operands[1]) > 1e150)
        return {k: apply("where", apply("logical_and", flat, apply("not_equal", value, value)), 0.0, value)
                for k, value in total.items()}  # fmt: skip
    return total


def _can_be_switched_off(slope: Value) -> bool:
    """Tell whether a slope is a choice of which one side is zero, as that of a clipped value is."""
    linear = lambda each: each.op in ("where", "multiply", "negative")
    nodes = in_order([slope], set(), linear) if isinstance(slope, Node) else ()
    return any(each.op == "where" and 0 in (each.operands[1].detail, each.operands[2].detail) for each in nodes)


def _can_overflow(node: Node) -> bool:
    """Tell whether a node is arithmetic on an exponential."""
    growing = ("exp", "exp2", "expm1", "cosh", "sinh", "power")
    arithmetic = lambda each: each.op in ("add", "subtract", "multiply", "negative", *growing)
    return any(each.op in growing for each in in_order([node], set(), arithmetic))
