"""An equation inside the trace of a step: its formulas are copied in or, if it has none, Python is called."""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.checks import covariance_factor
from probe_estimation.core.control import Array, as_array
from probe_estimation.core.equation import Context
from probe_estimation.engines.graph.nodes import Value
from probe_estimation.engines.source import Source
from probe_estimation.engines.tracing.arrays.unrolled import array_of, values_of
from probe_estimation.engines.tracing.arrays.whole import settled
from probe_estimation.engines.tracing.inlining import columns_of, inlined, inlined_array, rows_of
from probe_estimation.engines.tracing.loops import array_in, puts_of
from probe_estimation.engines.tracing.symbol import active
from probe_estimation.engines.tracing.trace import Trace
from probe_estimation.engines.tracing.waves import about_a_center, has_sines_to_share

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

    def _call(self, method: str, options: tuple[int, ...], x: Array, context: Context, shape: tuple[int, ...]) -> Array:
        arguments = np.concatenate([np.ravel(as_array(part)) for part in (x, *context)])
        request = Request(self.name, method, options, tuple(np.shape(part) for part in (x, *context)))
        size = max(len(arguments), math.prod(shape))
        return array_in(active().graph.unique("call", *puts_of(arguments), detail=request, size=size), shape)
