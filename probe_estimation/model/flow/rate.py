"""A model's rate during the step from one row to the next."""

from typing import Any

import attrs
import numpy as np

from probe_estimation.core.control import Array, as_array
from probe_estimation.model.continuous import Integration
from probe_estimation.model.equation import Context, Equation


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
