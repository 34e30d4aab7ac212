"""Evaluating a traced equation: on floats, or inside a larger trace."""

from typing import Any

import attrs
import casadi as ca

from probe_estimation.core.control import Array, recorder
from probe_estimation.core.equation import Context, Evaluator
from probe_estimation.engines.graph import Node, column
from probe_estimation.engines.tracing.equation import Trace
from probe_estimation.engines.tracing.recorder import assemble, flatten
from probe_estimation.engines.tracing.waves import offset_and_sign


@attrs.frozen(eq=False)
class GraphEvaluator:
    """Evaluates an equation on floats through its graphs, for all of a rule's points in one call."""

    trace: Trace
    plain: Evaluator

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate at each row of `points`."""
        return self.trace.evaluate(self.trace.derivative(0), points, context)

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Return the derivative of this order."""
        return self.plain.derivative(order, x, context)

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the factor of the noise covariance."""
        return self.plain.noise_factor(x, context)


@attrs.frozen(eq=False)
class TracedEvaluator:
    """Evaluates an equation inside a larger trace, by copying its graphs in."""

    trace: Trace
    constants: list[Node]

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate at each row of `points`."""
        origin = None if center is None or self.trace.centered is None else flatten(center)
        nodes = []
        for point in map(flatten, points):
            if origin and (offset := offset_and_sign(point, origin)):
                nodes += self._call(self.trace.centered, point, context, *origin, *offset)
            else:
                nodes += self._call(self.trace.derivative(0), point, context)
        return assemble(nodes, (len(points), self.trace.results))

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Return the derivative of this order."""
        shape = (self.trace.results, *(self.trace.states,) * order)
        return assemble(self._call(self.trace.derivative(order), flatten(x), context), shape)

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the factor of the noise covariance."""
        return assemble(self._call(self.trace.noise, flatten(x), context), (self.trace.results,) * 2)

    def _call(self, graph: ca.Function, x: list[Node], context: Context, *more: Node) -> list[Node]:
        tracer: Any = recorder.get()
        tracer.tables |= self.trace.tables
        # What the centered form adds is shared among the points.
        counted = self.trace.derivative(0) if graph is self.trace.centered else graph
        tracer.spend(max(counted.n_instructions() - counted.nnz_in() - counted.nnz_out(), 0))
        supplied = [node for part in context for node in flatten(part)]
        return graph.call([column([*x, *supplied, *self.constants, *more])])[0].nonzeros()
