"""A model's rate during the step from one row to the next: how it is to be integrated, and what its formulas show."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, as_array
from probe_estimation.model.equation import Context, Equation

HOLDS = ("backward", "forward", "linear")
TOLERANCE, STEP_LIMIT = 1e-6, 10_000
LEAST_TOLERANCE, LARGEST_STEP_LIMIT = 1e-13, 1_000_000


@attrs.frozen
class Integration:
    """How a model's rate is integrated from one row to the next. `Model.continuous` describes the fields."""

    hold: str = checks.field(checks.choice, "backward", known=HOLDS)
    tolerance: float = checks.field(checks.number, TOLERANCE, minimum=LEAST_TOLERANCE, below=1)
    max_step: float | None = checks.field(
        lambda value, name: None if value is None else checks.positive(value, name), None
    )
    step_limit: int = checks.field(checks.count, STEP_LIMIT, maximum=LARGEST_STEP_LIMIT)


class Form(NamedTuple):
    """What is known of a rate. The defaults hold for any.

    `links` marks the entries of the Jacobian that may differ from zero. It is None unless the rate is affine in
    the state, w, the time and an input that changes, and its density depends on none of those. Such a rate `ramps` if
    it changes during a step. `idle` lists the states that neither move nor move others, such as a sensor's bias.
    """

    links: Array | None = None
    ramps: bool = True
    idle: tuple[int, ...] = ()


def form_of(evaluator: Any) -> Form:
    """Read the formulas that an engine's evaluator has traced from its source, if it has any."""
    trace, source = getattr(evaluator, "trace", None), evaluator.source
    if not hasattr(trace, "derivative") or source.states.curved:
        return Form()
    assert trace is not None
    rate, density, n, size = trace.derivative(0), trace.noise, len(source.states), source.size
    # A formula's arguments are the point, the input, the step's length, the time, and then the rest.
    inputs, time = range(size, size + source.inputs), size + source.inputs + 1
    forcing = {time, *(inputs if source.integration.hold == "linear" else ())}
    read_by_density = density.arguments if density else set()
    if rate.is_affine(size, forcing) and not read_by_density & {*range(size), *forcing}:
        return Form(trace.derivative(1).pattern[:, :n], ramps=bool(rate.arguments & forcing))
    noisy = np.zeros(n, bool) if source.inner_noise else density.pattern if density else source.noise != 0
    busy = rate.pattern | (noisy.any(axis=1) if noisy.ndim == 2 else noisy)
    idle = tuple(k for k in range(n) if not busy[k] and k not in rate.arguments | read_by_density)
    return Form(idle=idle if len(idle) < n else ())


@attrs.frozen(eq=False)
class Rate:
    """The rate of the states that are not `idle`, by the time that has elapsed since the step began.

    As in a chart, a point holds a step from `anchor` for each curved state. `row` is the context at the step's end.
    """

    equation: Equation
    integration: Integration
    row: Context
    idle: tuple[int, ...] = ()

    @property
    def moving(self) -> Array:
        """The indices of the states that are not idle."""
        return np.setdiff1d(np.arange(len(self.equation.states)), self.idle)

    def values(self, points: Array, anchor: Array, elapsed: Any) -> Array:
        """Evaluate at each row of `points`, without noise."""
        return self.of_moving(self.equation.evaluator.values(self._whole(points), self._context(anchor, elapsed)))

    def tangent(self, x: Array, anchor: Array, elapsed: Any) -> tuple[Array, Array]:
        """Return the Jacobian at a point, and the density of the noise that the point's components gain there."""
        equation, point, context = self.equation, self._whole(x), self._context(anchor, elapsed)
        slope, noise = equation.evaluator.derivative(1, point, context), equation.evaluator.noise_factor(point, context)
        n = len(equation.states)
        if equation.additive:
            noise = equation.states.transported(anchor, x, noise, np.linalg.solve)
        else:
            noise = slope[:, n:] @ noise
        noise = self.of_moving(noise.T)
        return self.of_moving(self.of_moving(slope[:, :n].T).T), noise.T @ noise

    def of_moving(self, values: Array) -> Array:
        """Leave out the idle states, along the last axis."""
        return values[..., self.moving] if self.idle else values

    def with_idle(self, values: Array, others: Array) -> Array:
        """Put the idle states back along the last axis, taking them from `others`."""
        if not self.idle:
            return values
        joined = np.concatenate([values, others[..., list(self.idle)]], axis=-1)
        return as_array(joined[..., np.argsort([*self.moving, *self.idle])])

    def _whole(self, points: Array) -> Array:
        leading, equation = points.shape[:-1], self.equation
        points = self.with_idle(points, np.zeros((*leading, len(equation.states))))
        if equation.additive:
            return points
        return as_array(np.concatenate([points, np.zeros((*leading, equation.inner_noise))], axis=-1))

    def _context(self, anchor: Array, elapsed: Any) -> Context:
        row, hold = self.row, self.integration.hold
        # The checks of a model give one row alone, and its input then holds throughout.
        u = row.u_before if hold != "backward" and len(row.u_before) else row.u
        if hold == "linear":
            u = u + (row.u - u) * (elapsed / np.where(row.dt > 0, row.dt, 1.0))
        context = Context(u, row.dt, row.t - (row.dt - elapsed))
        return context._replace(anchor=anchor) if self.equation.states.curved else context
