"""A model as the mathematics sees it: two equations of known size, whichever engine evaluates them."""

from typing import Any, NamedTuple, Protocol

import attrs
import numpy as np

from probe_estimation.core.angles import whole_turns, wrap
from probe_estimation.core.control import Array, as_array
from probe_estimation.core.moments import MomentRule, Moments, apply_rule


class Context(NamedTuple):
    """What a step supplies besides the state."""

    u: Array
    dt: Any
    t: Any


class Evaluator(Protocol):
    """An engine's way to evaluate one function of a model, and its noise."""

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate at each row of `points`. Knowing a `center` that they lie about may save work."""

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Return the derivative of this order, shape (q, n, ..., n)."""

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the lower-triangular factor of the noise covariance."""


@attrs.frozen
class Space:
    """The shape of a vector of states or outputs: its names, its angles and its limits."""

    names: tuple[str, ...]
    circular: tuple[str, ...] = ()
    limits: tuple[tuple[str, tuple[float, float]], ...] = ()
    angles: Array | None = attrs.field(init=False, eq=False)

    @angles.default
    def _mark_angles(self) -> Array | None:
        marks = np.array([name in self.circular for name in self.names])
        return marks if marks.any() else None

    def __len__(self) -> int:
        return len(self.names)

    def difference(self, left: Array, right: Array) -> Array:
        """Subtract, taking angles the short way round."""
        return wrap(left - right, self.angles)

    def confine(self, x: Array) -> Array:
        """Wrap the angles and clip to the limits."""
        x = wrap(x, self.angles)
        if not self.limits:
            return x
        lower, upper = np.transpose([dict(self.limits).get(name, (-np.inf, np.inf)) for name in self.names])
        return np.clip(x, lower, upper)


@attrs.frozen
class Equation:
    """The transition or the measurement, with its noise."""

    evaluator: Evaluator
    states: Space
    results: Space
    maps_to_states: bool

    def moments(self, rule: MomentRule, mean: Array, factor: Array, context: Context) -> Moments:
        """Apply a moment rule about one center. The noise is not included."""
        return apply_rule(rule, LocalFunction(self, context, mean), mean, factor)

    def value(self, x: Array, context: Context) -> Array:
        """Evaluate at one state, without noise."""
        return self.evaluator.values(x[None], context)[0]

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the lower-triangular factor of the noise covariance at one state."""
        return self.evaluator.noise_factor(x, context)


@attrs.frozen
class LocalFunction:
    """The g that a rule is given. Its angles are continuous about the center, so no rule needs to know of them."""

    _equation: Equation
    _context: Context
    _center: Array

    def __call__(self, x: Array) -> Array:
        """Evaluate at one state."""
        return self.at(as_array(x)[None])[0]

    def at(self, points: Array) -> Array:
        """Evaluate at each row of `points`."""
        equation, points = self._equation, as_array(points)
        values = equation.evaluator.values(points, self._context, self._center)
        if (angles := equation.results.angles) is None:
            return values
        change = values - equation.value(self._center, self._context)
        if not equation.maps_to_states:
            return values - whole_turns(change, angles)
        # A heading that starts more than half a turn from the center stays that far from it, unless the
        # transition draws it in.
        slip = change - (points - self._center)
        drawn_in = np.abs(change) <= np.abs(wrap(slip, angles)) + 1e-9
        return values - np.where(drawn_in, 0.0, whole_turns(slip, angles))

    def jacobian(self, x: Array) -> Array:
        """Return the first derivative."""
        return self._equation.evaluator.derivative(1, as_array(x), self._context)

    def hessian(self, x: Array) -> Array:
        """Return the second derivative."""
        return self._equation.evaluator.derivative(2, as_array(x), self._context)

    def third_derivative(self, x: Array) -> Array:
        """Return the third derivative."""
        return self._equation.evaluator.derivative(3, as_array(x), self._context)
