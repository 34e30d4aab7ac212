"""Sharing sines among the points about a center, by sin(a + d) = sin a cos d + cos a sin d.

A rule evaluates a model at center + offset and center - offset, and a probe set repeats that with the
same offsets about each of its members. Each center and each offset then needs its sine and cosine
only once.

The identity keeps a sine's absolute precision, but near a zero not its relative precision, nor its
limit of 1. So it is used only for a model that does nothing with its state but add, multiply and take
sines. One with sin(x) / x or sqrt(1 - sin(x)^2) is evaluated as it is written.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from probe_estimation.engines.graph import Node, instructions

_HARMLESS = {ca.OP_OUTPUT, ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_SQ, ca.OP_TWICE, ca.OP_SIN, ca.OP_COS}


class _Wave(NamedTuple):
    """The sine or the cosine of an angle that is linear in the state, and the symbol that stands for it."""

    symbol: ca.SX
    value: ca.SX
    slope: ca.SX
    angle: ca.SX


def about_a_center(graph: ca.Function, states: int) -> ca.Function | None:
    """Rewrite a model's graph, if it has sines to share.

    The result takes the graph's own argument, then a center, an offset and a sign, such that the state is
    center + sign * offset.
    """
    if not _is_harmless(graph, states):
        return None
    argument, sign = graph.sx_in(0), ca.SX.sym("sign")
    x, center, offset = argument[:states], ca.SX.sym("center", states), ca.SX.sym("offset", states)
    results, waves = _set_waves_aside(graph, argument, x)
    if not waves:
        return None
    symbols, values, slopes, angles = (ca.vcat(list(field)) for field in zip(*waves, strict=True))
    values, slopes = ca.substitute([values, slopes], [x], [center])
    turns = ca.jtimes(angles, x, offset)
    if ca.is_linear(results, symbols):
        # The amplitudes join the center's factors, so a point and its mirror image differ in one last addition.
        amplitudes, rest = ca.linear_coeff(results, symbols)
        even, odd = amplitudes @ ca.diag(values) @ ca.cos(turns), amplitudes @ ca.diag(slopes) @ ca.sin(turns)
        results = rest + even + sign * odd
    else:
        results = ca.substitute(results, symbols, values * ca.cos(turns) + sign * (slopes * ca.sin(turns)))
    return ca.Function("model", [ca.vcat([argument, center, offset, sign])], [ca.densify(results)])


def _is_harmless(graph: ca.Function, states: int) -> bool:
    """Tell whether a graph reads no table, and only adds, multiplies and takes sines of what the state affects."""
    varies: dict[int, bool] = {}
    for code, inputs, outputs, _ in instructions(graph):
        varying = inputs[1] < states if code == ca.OP_INPUT else any(varies[k] for k in inputs)
        allowed = code in _HARMLESS or code == ca.OP_INPUT or (code == ca.OP_DIV and not varies[inputs[1]])
        if code == ca.OP_CALL or (varying and not allowed):
            return False
        if code != ca.OP_OUTPUT:
            varies[outputs[0]] = varying
    return True


def _set_waves_aside(graph: ca.Function, argument: ca.SX, x: ca.SX) -> tuple[ca.SX, list[_Wave]]:
    """Evaluate a graph on symbols, with a new symbol in place of each wave."""
    registers: dict[int, ca.SX] = {}
    results, waves = ca.SX.zeros(graph.nnz_out()), list[_Wave]()

    def is_plain_angle(angle: ca.SX) -> bool:
        nested = waves and ca.depends_on(angle, ca.vcat([wave.symbol for wave in waves]))
        return not nested and ca.depends_on(angle, x) and ca.is_linear(angle, x)

    for code, inputs, outputs, constant in instructions(graph):
        if code == ca.OP_OUTPUT:
            results[outputs[1]] = registers[inputs[0]]
        elif code == ca.OP_INPUT:
            registers[outputs[0]] = argument[inputs[1]]
        elif code == ca.OP_CONST:
            registers[outputs[0]] = ca.SX(constant)
        elif code in (ca.OP_SIN, ca.OP_COS) and is_plain_angle(angle := registers[inputs[0]]):
            pair = (ca.sin(angle), ca.cos(angle)) if code == ca.OP_SIN else (ca.cos(angle), -ca.sin(angle))
            waves.append(_Wave(ca.SX.sym("wave"), *pair, angle))
            registers[outputs[0]] = waves[-1].symbol
        else:
            operation = ca.SX.unary if len(inputs) == 1 else ca.SX.binary
            registers[outputs[0]] = operation(code, *(registers[k] for k in inputs))
    return results, waves


def offset_and_sign(point: Sequence[Node], center: Sequence[Node]) -> list[Node] | None:
    """Find the offset that was added to a center. Mirror images get the same one, with opposite signs."""
    offset = []
    for moved, origin in zip(map(ca.SX, point), map(ca.SX, center), strict=True):
        if ca.is_equal(moved, origin):
            offset.append(ca.SX(0))
        elif moved.op() in (ca.OP_ADD, ca.OP_SUB) and ca.is_equal(moved.dep(0), origin):
            offset.append(moved.dep(1) if moved.op() == ca.OP_ADD else -moved.dep(1))
        else:
            return None
    if _leads_with_minus(next((each for each in offset if not each.is_zero()), offset[0])):
        return [*map(_negated, offset), -1.0]
    return [*offset, 1.0]


def _leads_with_minus(node: ca.SX) -> bool:
    while node.op() in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL):
        node = node.dep(0)
    return node.op() == ca.OP_NEG or (node.is_constant() and float(node) < 0)


def _negated(node: ca.SX) -> ca.SX:
    """Negate a sum of multiples term by term, which makes it its mirror image's very expression."""
    if node.op() in (ca.OP_ADD, ca.OP_SUB):
        return ca.SX.binary(node.op(), _negated(node.dep(0)), _negated(node.dep(1)))
    if node.op() == ca.OP_MUL and node.dep(0).is_constant():
        return -float(node.dep(0)) * node.dep(1)
    return -node
