"""A model as the mathematics sees it: two equations of known size, whichever engine evaluates them."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, cast

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, State, as_array, is_traced
from probe_estimation.core.linalg import negligible, reciprocal, triangularize
from probe_estimation.core.moments import MomentRule, Moments, apply_rule
from probe_estimation.model.distributed import Distributions, Layout
from probe_estimation.spaces.angles import followed, wrap
from probe_estimation.spaces.product import ProductSpace

_NOTHING = np.zeros(0)


class Context(NamedTuple):
    """What an evaluation is given besides the point: a step's input and time, and the chart that it is made in.

    `anchor`, `origin` and `charted` are empty unless a block is curved. The point then holds a step from `anchor` for
    each curved state. If `charted` is 1, a curved result comes as a step from `origin`; if it is 0, as its own
    coordinates.

    The last two are for a continuous model, and may be empty. `u_before` is the input at the step's start. `even_dt`
    holds the length that every step has unless it is 0, so that what depends on the length is worked out once.
    """

    u: Array
    dt: Any
    t: Any
    anchor: Array = _NOTHING
    origin: Array = _NOTHING
    charted: Array = _NOTHING
    u_before: Array = _NOTHING
    even_dt: Array = _NOTHING


class Evaluator(Protocol):
    """An engine's way to evaluate one function of a model, and its noise.

    A point holds the state in a chart, followed by the noise if the function takes that as an argument.
    """

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate at each row of `points`. Knowing a `center` that they lie about may save work."""

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Return the derivative of this order, shape (q, n, ..., n)."""

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the lower-triangular factor of the noise covariance."""


class DistributedEvaluator(Evaluator, Protocol):
    """The evaluator of a measurement in whose noise some outputs have a distribution."""

    def distributions(self, x: Array, context: Context) -> Distributions:
        """Return those distributions."""


@attrs.frozen
class Equation:
    """The transition or the measurement, with its noise.

    `inner_noise` is the size of the function's argument ``w`` or ``v``, and 0 if the noise is added to its result.
    `noise_varies` says whether the noise in the result may depend on the state, and `noise_may_vanish` whether
    it may be too small to tell from rounding. Knowing that it cannot saves work, and so does knowing that the
    function is `affine` in the point. `distributed` describes the outputs whose noise is not Gaussian. The noise's
    factor holds their variances.
    """

    evaluator: Evaluator
    states: ProductSpace
    results: ProductSpace
    inner_noise: int = 0
    noise_varies: bool = True
    noise_may_vanish: bool = True
    affine: bool = False
    distributed: Layout = ()

    @property
    def additive(self) -> bool:
        """Whether the noise is added to the function's result."""
        return not self.inner_noise

    @property
    def noise_size(self) -> int:
        """The number of the noise's components."""
        return self.inner_noise or len(self.results)

    def chart(self, belief: Belief, context: Context) -> "Chart":
        """Flatten the equation about a belief."""
        point, context = self.charted(belief.mean, context)
        noise = self.evaluator.noise_factor(point, context)
        return Chart.about(self, context, Belief(point[: len(self.states)], belief.factor), noise)

    def value(self, x: Array, context: Context) -> Array:
        """Evaluate at one state, without noise."""
        return self._at(*self.anchored(x, context))

    def sample(self, x: Array, draws: Array, context: Context) -> Array:
        """Evaluate at one state, with noise made from `noise_size` standard normal draws."""
        point, context = self.anchored(x, context)
        noise = self.evaluator.noise_factor(point, context) @ draws
        if self.distributed:
            return self._drawn(self._at(point, context), noise, draws, self.distributions(x, context))
        if self.additive:
            return self.results.plus(self._at(point, context), noise)
        value = self._at(np.concatenate([point[: len(x)], noise]), context)
        return attrs.evolve(self.results, limits=()).confine(value)

    def _drawn(self, value: Array, noise: Array, draws: Array, distributions: Distributions) -> Array:
        own = {k: each.sample(value[k], draws[k]) for k, each in distributions.items()}
        drawn = as_array([own.get(k, plain) for k, plain in enumerate(value + noise)])
        # A flat output is taken as it was drawn, so that rounding cannot move a count or a reading at a limit.
        return np.where(self.results.flat, self.results.confine(drawn), self.results.plus(value, drawn - value))

    def distributions(self, x: Array, context: Context) -> Distributions:
        """Return the distribution of each output whose noise is not Gaussian."""
        if not self.distributed:
            return {}
        found = cast(DistributedEvaluator, self.evaluator).distributions(*self.anchored(x, context))
        angles = self.results.angles
        return {k: each.of_angle() if angles is not None and angles[k] else each for k, each in found.items()}

    def jacobian(self, x: Array, context: Context) -> Array:
        """Return the derivative by the state, from the tangent space at x to that at the function's value."""
        return self.evaluator.derivative(1, *self.charted(x, context))[:, : len(x)]

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the lower-triangular factor of the noise in the result: to first order, if it is not additive."""
        factor = self.evaluator.noise_factor(*self.anchored(x, context))
        if self.additive:
            return factor
        return triangularize(self.evaluator.derivative(1, *self.charted(x, context))[:, len(x) :] @ factor)

    def anchored(self, x: Array, context: Context) -> tuple[Array, Context]:
        """Return the evaluator's arguments for a state without noise, asking for the result's own coordinates."""
        if len(context.u_before) or len(context.even_dt):  # A model's functions never see these.
            context = context._replace(u_before=_NOTHING, even_dt=_NOTHING)
        if self.states.curved:
            anchor, x = self.states.split(x)
            context = context._replace(anchor=anchor)
        if self.results.curved:
            context = context._replace(origin=np.zeros(len(self.results)), charted=np.zeros(1))
        return (x if self.additive else np.concatenate([x, np.zeros(self.inner_noise)])), context

    def charted(self, x: Array, context: Context) -> tuple[Array, Context]:
        """Return the same arguments, but asking for results as steps from the function's value at this state."""
        point, context = self.anchored(x, context)
        if self.results.curved:
            context = context._replace(origin=self.results.split(self._at(point, context))[0], charted=np.ones(1))
        return point, context

    def _at(self, point: Array, context: Context) -> Array:
        return self.evaluator.values(point[None], context)[0]


Step = Callable[[Mapping[str, Equation], State, State], State]


@attrs.frozen(eq=False, slots=False)
class Chart:
    """One equation at one step, about `prior`, which is in the chart's coordinates. `noise` is the model's factor.

    It is flat, so that rules and stages need know nothing of spaces or of noise. A flat block keeps its own
    coordinates. A curved block is a step from an anchor: the estimate for the states, and the function's value there
    for the results.
    """

    equation: Equation
    context: Context
    prior: Belief
    noise: Array

    @classmethod
    def about(cls, equation: Equation, context: Context, prior: Belief, noise: Array) -> "Chart":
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
