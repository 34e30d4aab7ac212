"""An equation flattened about one estimate, so that rules and stages need know nothing of spaces or of noise.

In a chart, a flat block keeps its own coordinates. A curved block is a step from an anchor: the estimate for
the states, and the function's value there for the results.
"""

import functools
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, as_array, is_traced
from probe_estimation.core.linalg import negligible, reciprocal
from probe_estimation.core.moments import MomentRule, Moments, apply_rule
from probe_estimation.spaces.angles import followed, wrap
from probe_estimation.spaces.product import ProductSpace

if TYPE_CHECKING:
    from probe_estimation.model.equation import Context, Equation


@attrs.frozen(eq=False, slots=False)
class Chart:
    """One equation at one step, about `prior`, which is in the chart's coordinates. `noise` is the model's factor."""

    equation: "Equation"
    context: "Context"
    prior: Belief
    noise: Array

    @classmethod
    def about(cls, equation: "Equation", context: "Context", prior: Belief, noise: Array) -> "Chart":
        """Make a chart."""
        chart = cls(equation, context, prior, noise)
        if equation.results.angles is not None and is_traced(prior.mean):
            # The slope is cached on first use. If that were inside a stage's loop, the traced value would not exist
            # after the loop, so it is computed here. A trace drops it if nothing uses it.
            _ = chart._rough_slope
        return chart

    def linearize(self, rule: MomentRule) -> tuple[Moments, Array]:
        """Return the moments about the prior without the noise, and a factor of the noise, shape (q, any)."""
        return self._moments_and_noise(rule, *self.prior)

    def moments(self, rule: MomentRule, center: Array, factor: Array) -> Moments:
        """Return the moments about any center. The noise that goes with them stays that about the prior."""
        return self._moments_and_noise(rule, center, factor)[0]

    def local(self, result: Array) -> Array:
        """Bring a reading, or a next state, into the chart."""
        results = self.equation.results
        return results.minus(result, self.context.origin) if results.curved else result

    def local_belief(self, belief: Belief) -> Belief:
        """Bring a belief about the results into the chart."""
        results = self.equation.results
        return results.to_tangent(self.context.origin, belief) if results.curved else belief

    def state(self, belief: Belief) -> Belief:
        """Take a belief about the states out of the chart, moving its covariance to the new estimate."""
        return _left(self.equation.states, self.context.anchor, *belief)

    def result(self, mean: Array, *factors: Array) -> Belief:
        """Take a belief about the results out of the chart. The covariances of its several factors add."""
        return _left(self.equation.results, self.context.origin, mean, *factors)

    def _moments_and_noise(self, rule: MomentRule, center: Array, factor: Array) -> tuple[Moments, Array]:
        """Apply a rule. Noise inside the function is sampled with the state, and its slope is then set apart.

        What state and noise do only together, as in x (1 + v), stays in the residual.
        """
        point, joint = self._with_noise(center, factor)
        moments = apply_rule(rule, LocalFunction(self, point, center is self.prior.mean), point, joint)
        if self.equation.additive:
            return moments, self.noise
        n = len(center)
        return attrs.evolve(moments, slope=moments.slope[:, :n]), moments.slope[:, n:]

    def _with_noise(self, center: Array, factor: Array) -> Belief:
        if self.equation.additive:
            return Belief(center, factor)
        apart = np.zeros((len(center), len(self.noise)))
        rows = [np.concatenate([factor, apart], axis=1), np.concatenate([apart.T, self.noise], axis=1)]
        return Belief(as_array(np.concatenate([center, np.zeros(len(self.noise))])), as_array(np.concatenate(rows)))

    def values(self, points: Array, center: Array | None = None) -> Array:
        """Evaluate at each row of `points`, leaving angles on whichever branch the model puts them."""
        return self.equation.evaluator.values(points, self.context, center)

    def continued(self, start: Array, value: Array, points: Array) -> Array:
        """Evaluate at each row of `points`, with angles that go on continuously from `value` at `start`."""
        values, ways = self.values(points, start), points - start
        change_at = lambda share: self.values(start + share * ways) - value
        return values - followed(change_at, values - value, ways @ self._rough_slope, self._angles)

    def continued_from_prior(self, point: Array) -> Array:
        """Evaluate at one point, with angles that go on continuously from those at the prior's mean."""
        start = self._with_noise(*self.prior).mean
        return self.continued(start, self.values(start[None])[0], point[None])[0]

    @property
    def _angles(self) -> Any:
        return self.equation.results.angles

    @functools.cached_property
    def _rough_slope(self) -> Array:
        """The transposed slope at the prior's mean. It only tells how far to look, so a secant will do."""
        start, factor = self._with_noise(*self.prior)
        # The secant's step must be so short that no angle turns by pi within it. In double precision, it is 6e-8 of a
        # standard deviation.
        steps = 2 * np.sqrt(negligible()) * np.abs(factor).sum(axis=1)
        changes = self.values(start + np.diag(steps)) - self.values(start[None])
        return wrap(changes, self._angles) * reciprocal(steps)[:, None]


def _left(space: ProductSpace, anchor: Array, mean: Array, *factors: Array) -> Belief:
    return space.from_tangent(anchor if space.curved else np.zeros(len(space)), mean, *factors)


@attrs.frozen
class LocalFunction:
    """The g that a rule is given: flat, and with angles that are continuous about the center."""

    _chart: Chart
    _center: Array
    _about_prior: bool

    def __call__(self, x: Array) -> Array:
        """Evaluate at one state."""
        if x is self._center and self._chart.equation.results.angles is not None:
            return self._value_at_center()
        return self.at(as_array(x)[None])[0]

    def at(self, points: Array) -> Array:
        """Evaluate at each row of `points`."""
        if self._chart.equation.results.angles is None:
            return self._chart.values(as_array(points), self._center)
        return self._chart.continued(self._center, self._value_at_center(), as_array(points))

    def jacobian(self, x: Array) -> Array:
        """Return the first derivative."""
        return self._derivative(1, x)

    def hessian(self, x: Array) -> Array:
        """Return the second derivative."""
        return self._derivative(2, x)

    def third_derivative(self, x: Array) -> Array:
        """Return the third derivative."""
        return self._derivative(3, x)

    def _derivative(self, order: int, x: Array) -> Array:
        return self._chart.equation.evaluator.derivative(order, as_array(x), self._chart.context)

    def _value_at_center(self) -> Array:
        """Put every center on the prior's branch, so that the means about several probes can be averaged."""
        if self._about_prior:
            return self._chart.values(self._center[None])[0]
        return self._chart.continued_from_prior(self._center)
