"""Compiling the filter around a model that cannot be traced: the kernel calls back into Python for it."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs

from probe_estimation.core.control import Array, recorder
from probe_estimation.core.equation import Context
from probe_estimation.engines.binding import BoundEquation
from probe_estimation.engines.source import Source
from probe_estimation.engines.tracing.recorder import assemble, flatten


class Request(NamedTuple):
    """A call of one of a bound equation's methods, on states of this shape."""

    equation: str
    method: str
    options: tuple[int, ...]
    shape: tuple[int, ...]


@attrs.frozen(eq=False)
class CallingEvaluator:
    """Records each evaluation as a call. Its arguments are the states, then u, dt and t."""

    source: Source
    constant_noise: Array | None

    @classmethod
    def on(cls, source: Source, constants: list[Any]) -> "CallingEvaluator":
        """Make one whose noise factor, if that is constant, is read from these symbols."""
        return cls(source, None if callable(source.noise) else assemble(constants, source.noise.shape))

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate at each row of `points`."""
        return self._call("values", (), points, context, (len(points), len(self.source.results)))

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Return the derivative of this order."""
        return self._call("derivative", (order,), x, context, (len(self.source.results), *(len(x),) * order))

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the factor of the noise covariance."""
        if self.constant_noise is None:
            return self._call("noise_factor", (), x, context, (len(self.source.results),) * 2)
        return self.constant_noise * (self.source.noise != 0)

    def _call(self, method: str, options: tuple[int, ...], x: Array, context: Context, shape: tuple[int, ...]) -> Array:
        tracer: Any = recorder.get()
        arguments = [node for part in (x, *context) for node in flatten(part)]
        request = Request(self.source.name, method, options, x.shape)
        return assemble(tracer.call(request, arguments, math.prod(shape)), shape)


def answerer(equations: Mapping[str, BoundEquation], request: Request, memory: Array) -> Callable[[], None]:
    """Return a function that reads a call's arguments from the memory, and leaves its results there."""
    bound, size = equations[request.equation], math.prod(request.shape)
    method, end = getattr(bound, request.method), size + bound.source.inputs
    x, u = memory[:size].reshape(request.shape), memory[size:end]

    def answer() -> None:
        results = method(*request.options, x, Context(u, memory[end], memory[end + 1]))
        memory[: results.size] = results.ravel()

    return answer
