"""Tracing one step of a recursion into a program."""

import contextlib
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.equation import Equation
from probe_estimation.engines.binding import BoundEquation
from probe_estimation.engines.graph.builder import GraphTooLargeError
from probe_estimation.engines.graph.program import Program, ordered
from probe_estimation.engines.layout import Arrays, Step
from probe_estimation.engines.tracing.arrays.unrolled import values_of
from probe_estimation.engines.tracing.evaluators import Calling, Inlining
from probe_estimation.engines.tracing.loops import array_in, puts_of
from probe_estimation.engines.tracing.recorder import Recorder
from probe_estimation.engines.tracing.trace import Trace

Shapes = Mapping[str, tuple[int, ...]]


class TracedStep(NamedTuple):
    """A step's program, and the highest derivative of each equation that it asks for."""

    program: Program
    orders: dict[str, int]


def model_constants(equations: Mapping[str, BoundEquation]) -> Arrays:
    """Return the parameters and the constant noises, which a program reads as row entries that never change."""
    constants = {}
    for name, bound in equations.items():
        if isinstance(bound.trace, Trace):
            constants[f"{name} parameters"] = bound.trace.constants
        if not callable(bound.source.noise):
            constants[f"{name} noise"] = bound.source.noise
    return constants


def trace_step(
    step: Step,
    equations: Mapping[str, BoundEquation],
    state: Shapes,
    row: Shapes,
    by_step: Collection[str],
    *recorders: Recorder,
) -> TracedStep:
    """Call a step on symbols, with the first of the recorders whose budget is enough.

    `row` includes the model's constants, and only its entries `by_step` change from step to step.
    """
    for tracer in recorders[:-1]:
        with contextlib.suppress(GraphTooLargeError):
            return _traced(step, equations, state, row, by_step, tracer)
    return _traced(step, equations, state, row, by_step, recorders[-1])


def _traced(
    step: Step,
    equations: Mapping[str, BoundEquation],
    state: Shapes,
    row: Shapes,
    by_step: Collection[str],
    tracer: Recorder,
) -> TracedStep:
    graph = tracer.graph

    def block(op: str, name: str, shape: tuple[int, ...]) -> Any:
        return graph.unique(op, detail=name, size=max(math.prod(shape), 1))

    with tracer.recording():
        rows = {name: block("row", name, shape) for name, shape in row.items() if name not in by_step}
        with graph.scope(repeats=True):
            rows |= {name: block("row", name, shape) for name, shape in row.items() if name in by_step}
            states = {name: block("state", name, shape) for name, shape in state.items()}
            zeros = {name: values == 0 for name, values in model_constants(equations).items() if values.ndim == 2}
            given = {name: array_in(rows[name], shape, zeros.get(name, False)) for name, shape in row.items()}
            evaluators = {name: _evaluator(name, bound, given) for name, bound in equations.items()}
            after = step(
                {name: _through(evaluators[name], bound.equation) for name, bound in equations.items()},
                {name: array_in(states[name], shape) for name, shape in state.items()},
                given,
            )
            following = {name: puts_of(_shaped(after[name], shape)) for name, shape in state.items()}
    return TracedStep(ordered(states, row, following), {name: each.order for name, each in evaluators.items()})


def _through(evaluator: Inlining | Calling, equation: Equation) -> Equation:
    affine = isinstance(evaluator, Inlining) and evaluator.trace.derivative(0).is_affine(evaluator.trace.size)
    return attrs.evolve(equation, evaluator=evaluator, affine=affine)


def _shaped(value: Any, shape: tuple[int, ...]) -> Any:
    return value if np.shape(value) == shape else np.reshape(value, shape)


def _evaluator(name: str, bound: BoundEquation, row: dict[str, Any]) -> Inlining | Calling:
    noise = row.pop(f"{name} noise", None)
    if isinstance(bound.trace, Trace):
        return Inlining(bound.source, bound.trace, values_of(row.pop(f"{name} parameters")), noise)
    return Calling(name, bound.source, noise)
