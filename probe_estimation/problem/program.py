"""Tracing one step of a recursion into a program. An equation's formulas are copied in, or else Python is called."""

import contextlib
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.compiler.graph.builder import GraphTooLargeError
from probe_estimation.compiler.graph.nodes import Op, Value
from probe_estimation.compiler.graph.program import Program, ordered
from probe_estimation.compiler.layout import Arrays
from probe_estimation.compiler.purity import constant_key
from probe_estimation.compiler.tracing.arrays.unrolled import array_of, values_of
from probe_estimation.compiler.tracing.arrays.whole import settled
from probe_estimation.compiler.tracing.formula import columns_of, inlined, inlined_array, rows_of
from probe_estimation.compiler.tracing.loops import array_in, puts_of
from probe_estimation.compiler.tracing.recorder import Recorder
from probe_estimation.compiler.tracing.symbol import active
from probe_estimation.compiler.tracing.twins import SideEffectError, Twins
from probe_estimation.compiler.tracing.waves import about_a_center, has_sines_to_share
from probe_estimation.core.checks import covariance_factor
from probe_estimation.core.control import Array, as_array
from probe_estimation.model.distributed import Distributions, assembled, term_size
from probe_estimation.model.equation import Context, Equation, Step
from probe_estimation.model.source import Source
from probe_estimation.problem.binding import BoundEquation
from probe_estimation.problem.traces.trace import Trace

FEW_POINTS = 2  # Up to this many points are evaluated one by one, without a loop.


@attrs.define(eq=False)
class Inlining:
    """Copies the formulas in. `noise` is the factor of a constant noise, and otherwise None."""

    source: Source
    trace: Trace
    constants: list[Value]
    noise: Any
    order: int = 0  # of the highest derivative that was asked for

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate at each row of `points`."""
        formula, others, count = self.trace.derivative(0), self._others(context), len(points)
        constants = dict(enumerate(formula.constants.tolist()))
        if count > FEW_POINTS and active().keeps_whole(points):
            found = constants | inlined(formula, [*columns_of(points), *others], count)
            return settled(rows_of(list(found.values()), count)).T
        origin = values_of(center) if center is not None and has_sines_to_share(formula, self.trace.size) else None
        values: list[Value] = []
        for point in map(values_of, points):
            shared = about_a_center(formula, point, origin, others) if origin and point != origin else None
            values += (constants | (shared or inlined(formula, [*point, *others]))).values()
        return array_of(values, (count, self.trace.results))

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Return the derivative of this order."""
        self.order, arguments = max(self.order, order), [*values_of(x), *self._others(context)]
        return self.trace.differentiate(order, lambda formula: inlined_array(formula, arguments))

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the factor of the noise covariance."""
        if self.trace.noise is None:
            return self.noise.copy()
        covariance = inlined_array(self.trace.noise, [*values_of(x), *self._others(context)])
        return covariance_factor(covariance, self.source.noise_size, self.source.noise_name)

    def distributions(self, x: Array, context: Context) -> Distributions:
        """Return the distributions in the noise."""
        arguments = [*values_of(x), *self._others(context)]
        evaluate = lambda term, pair: inlined_array(self.trace.terms[term], [*arguments, *values_of(pair)])
        return assembled(self.source.layout, evaluate)

    def _others(self, context: Context) -> list[Value]:
        return [*(value for part in context for value in values_of(part)), *self.constants]


class Request(NamedTuple):
    """A call of one of a bound equation's methods. `shapes` are those of x and of the context's arrays."""

    equation: str
    method: str
    options: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]


@attrs.define(eq=False)
class Calling:
    """Records each evaluation as a call. `noise` is the factor of a constant noise, and otherwise None."""

    name: str
    source: Source
    noise: Any
    order: int = 0  # of the highest derivative that was asked for

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate at each row of `points`."""
        return self._call("values", (), points, context, (len(points), len(self.source.results)))

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Return the derivative of this order."""
        self.order = max(self.order, order)
        return self._call("derivative", (order,), x, context, (len(self.source.results), *(len(x),) * order))

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the factor of the noise covariance."""
        if self.noise is not None:
            return self.noise.copy()
        return self._call("noise_factor", (), x, context, (self.source.noise_size,) * 2)

    def distributions(self, x: Array, context: Context) -> Distributions:
        """Return the distributions in the noise."""

        def evaluate(term: int, pair: Array) -> Array:
            size = term_size(self.source.layout, term)
            return self._call("noise_term", (term,), np.concatenate([x, pair]), context, (size,))

        return assembled(self.source.layout, evaluate)

    def _call(self, method: str, options: tuple[int, ...], x: Array, context: Context, shape: tuple[int, ...]) -> Array:
        arguments = np.concatenate([np.ravel(as_array(part)) for part in (x, *context)])
        request = Request(self.name, method, options, tuple(np.shape(part) for part in (x, *context)))
        size = max(len(arguments), math.prod(shape))
        return array_in(active().graph.unique(Op.CALL, *puts_of(arguments), detail=request, size=size), shape)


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
            return _checked(step, tracer, equations, state, row, by_step)
    return _checked(step, recorders[-1], equations, state, row, by_step)


def _checked(step: Step, tracer: Recorder, *arguments: Any) -> TracedStep:
    """Trace a step's twin. Unless that proves it pure, trace again: a part may fill a cache once, but no more."""
    twins = Twins()
    traced = _traced(twin := twins.of(step), tracer, *arguments)
    if (changed := twins.changed()) or constant_key(step) is None:
        fresh = Recorder(tracer.graph.budget, tracer.largest_unrolled, tracer.lanes, tracer.precision)
        again = None
        with contextlib.suppress(Exception):  # It may trip over a symbol that it kept.
            again = _traced(twin, fresh, *arguments).program.key
        if again != traced.program.key or twins.changed():
            raise SideEffectError(changed or "something that it reads")
    return traced


def _traced(
    step: Step,
    tracer: Recorder,
    equations: Mapping[str, BoundEquation],
    state: Shapes,
    row: Shapes,
    by_step: Collection[str],
) -> TracedStep:
    graph = tracer.graph

    def block(op: Op, name: str, shape: tuple[int, ...]) -> Any:
        return graph.unique(op, detail=name, size=max(math.prod(shape), 1))

    with tracer.recording():
        rows = {name: block(Op.ROW, name, shape) for name, shape in row.items() if name not in by_step}
        with graph.scope(repeats=True):
            rows |= {name: block(Op.ROW, name, shape) for name, shape in row.items() if name in by_step}
            states = {name: block(Op.STATE, name, shape) for name, shape in state.items()}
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
