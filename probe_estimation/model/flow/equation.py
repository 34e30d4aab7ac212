"""The transition of a continuous model, as an `Equation` like any other."""

import functools
import itertools
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, as_array
from probe_estimation.core.linalg import cholesky, identity, lower, negligible, reciprocal
from probe_estimation.core.moments import MomentRule, Moments, apply_rule
from probe_estimation.model.equation import Chart, Context, Equation
from probe_estimation.model.flow import exact
from probe_estimation.model.flow.path import Path, follow
from probe_estimation.model.flow.rate import Form, Integration, Rate, form_of
from probe_estimation.model.flow.sampling import draw, is_far_from_gaussian
from probe_estimation.spaces.angles import wrap
from probe_estimation.spaces.product import ProductSpace

MOST_CORNERS = 100_000


class Linearized(NamedTuple):
    """Where a state goes, as a point in the chart at `origin`; the Jacobian of that; and the noise's factor."""

    point: Array
    origin: Array
    matrix: Array
    noise: Array


@attrs.frozen(slots=False)
class Flow(Equation):
    """What a rate does to a state over a row's step.

    The evaluator is the rate's, `white_noise` is the size of its w, and `density_varies` says whether its noise may
    depend on the state. The step's noise is that of the rate's tangent along the path, and is added to the result.
    """

    integration: Integration = attrs.field(kw_only=True)
    white_noise: int = attrs.field(kw_only=True)
    density_varies: bool = attrs.field(kw_only=True)

    def chart(self, belief: Belief, context: Context) -> Chart:
        """Flatten the transition about a belief."""
        spread = np.sqrt(np.square(belief.factor).sum(axis=1))
        found, (anchor, point) = self._linearized(belief.mean, context, spread), self.states.split(belief.mean)
        context = context._replace(anchor=anchor, origin=found.origin)
        prior = Belief(point, belief.factor)
        return FlowChart(self, context, prior, found.noise, self, found)

    def value(self, x: Array, context: Context) -> Array:
        """Follow one state, without noise."""
        if self.form.links is not None:
            return self._linearized(x, context).point
        rate = self.rate(context)
        return _ended(rate, x, follow(rate, _started(rate, x), 0.0, context.dt))

    def sample(self, x: Array, draws: Array, context: Context) -> Array:
        """Draw from the solution of the stochastic equation."""
        if self.form.links is not None:
            found = self._linearized(x, context)
            return self.states.plus(found.point, found.noise @ draws)
        rate = self.rate(context)
        return wrap(_ended(rate, x, draw(rate, _started(rate, x), rate.of_moving(draws))), self.states.angles)

    def bends_its_noise(self, x: Array, context: Context) -> Any:
        """Tell whether the noise of the step from a state is far from Gaussian."""
        rate = self.rate(context)
        return self.form.links is None and is_far_from_gaussian(rate, _started(rate, x))

    def jacobian(self, x: Array, context: Context) -> Array:
        """Return the derivative by the state, from the tangent space at x to that at the function's value."""
        return self._linearized(x, context).matrix

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the lower-triangular factor of the noise that is gained along the state's path."""
        return self._linearized(x, context).noise

    def anchored(self, x: Array, context: Context) -> tuple[Array, Context]:
        """Return the arguments of the rate's evaluator."""
        return self._of_rate.anchored(x, context)

    charted = anchored

    @functools.cached_property
    def form(self) -> Form:
        """What the rate's formulas show, if the evaluator has a trace of them."""
        return form_of(self.evaluator)

    def rate(self, context: Context) -> Rate:
        """Return the rate during the step that this context ends."""
        return Rate(self._of_rate, self.integration, context, self.form.idle)

    @property
    def _of_rate(self) -> Equation:
        rates = ProductSpace(tuple(self.states.names))  # These are plain numbers, whatever the states' spaces.
        return Equation(self.evaluator, self.states, rates, self.white_noise, self.density_varies)

    def _linearized(self, x: Array, context: Context, spread: Array | None = None) -> Linearized:
        rate, n = self.rate(context), len(x)
        if self.form.links is not None:
            return _exactly(rate, self.form.links, self.form.ramps, x)
        _, point = self.states.split(x)
        spread = np.where(point == 0, 1.0, np.abs(point)) if spread is None else spread
        end = follow(rate, _started(rate, x), 0.0, context.dt, rate.of_moving(spread))
        assert end.motion is not None
        widened = lambda part, rest: rate.with_idle(rate.with_idle(part, rate.of_moving(rest).T).T, rest).T
        matrix = widened(end.motion.matrix, identity(n))
        noise = widened(cholesky(end.motion.noise)[0], np.zeros((n, n)))
        return Linearized(rate.with_idle(end.points[0], point), end.anchor, matrix, lower(noise))


def _started(rate: Rate, x: Array) -> Path:
    anchor, point = rate.equation.states.split(x)
    return Path(rate.of_moving(point)[None], anchor)


def _ended(rate: Rate, x: Array, end: Path) -> Array:
    return end.anchor + rate.with_idle(end.points[0], x)


def _exactly(rate: Rate, links: Array, ramps: bool, x: Array) -> Linearized:
    """Solve for an affine rate. Nothing that is costly depends on the state, so at even steps it is done only once."""
    n, length = len(x), rate.row.even_dt[0] if len(rate.row.even_dt) else rate.row.dt
    zero = np.zeros(n)
    motion, step, ramp = exact.solve(*rate.tangent(zero, zero, 0.0), length)
    # A trace cannot see which zeros last through a loop, and knowing them keeps a sparse model cheap.
    reach = np.linalg.matrix_power(links | np.eye(n, dtype=bool), n)
    matrix = np.where(reach @ links, motion.matrix, identity(n))
    first, last = (rate.values(zero[None], zero, elapsed)[0] for elapsed in (0.0, rate.row.dt))
    point = matrix @ x + np.where(reach, step, 0.0) @ first
    if ramps:
        point = point + np.where(reach, ramp, 0.0) @ (last - first)
    return Linearized(point, zero, matrix, cholesky(motion.noise)[0])


@attrs.frozen(eq=False, slots=False)
class FlowChart(Chart):
    """The chart of a `Flow`, and the function that a rule is given in it. `center` is known about the prior's mean.

    An integrated angle is continuous already, and needs none of the care that `LocalFunction` takes.
    """

    flow: Flow
    center: Linearized

    def _moments_and_noise(self, rule: MomentRule, center: Array, factor: Array) -> tuple[Moments, Array]:
        if self.flow.form.links is None:
            return apply_rule(rule, self, center, factor), self.noise
        point, _, matrix, _ = self.center
        mean = point if center is self.prior.mean else point + matrix @ (center - self.prior.mean)
        return Moments(mean, matrix @ factor, np.zeros((len(mean), 0))), self.noise

    def __call__(self, x: Array) -> Array:
        """Evaluate at one state."""
        return self.center.point if x is self.prior.mean else self.at(as_array(x)[None])[0]

    def at(self, points: Array) -> Array:
        """Evaluate at each row of `points`."""
        context, points = self.context, as_array(points)
        rate = self.flow.rate(context)
        led = as_array(np.concatenate([self.prior.mean[None], points]))
        end = follow(rate, Path(rate.of_moving(led), context.anchor), 0.0, context.dt)
        # The mean has now been followed twice. Only the differences from it are taken, so that the two cannot disagree.
        return self.center.point + rate.with_idle(end.points[1:] - end.points[0], points - self.prior.mean)

    def jacobian(self, x: Array) -> Array:
        """Return the first derivative."""
        return self.center.matrix if x is self.prior.mean else self._differenced(1, x)

    def hessian(self, x: Array) -> Array:
        """Return the second derivative."""
        return self._differenced(2, x)

    def third_derivative(self, x: Array) -> Array:
        """Return the third derivative."""
        return self._differenced(3, x)

    def _differenced(self, order: int, x: Array) -> Array:
        """Take central differences over a small share of the spread. Shared steps keep them smooth."""
        steps = negligible() ** (1 / (order + 3)) * np.sqrt(np.square(self.prior.factor).sum(axis=1))
        moves, corners = _stencil(len(x), order)
        values = self.at(x + moves * steps)
        found = as_array(sum(sign * values[rows] for sign, rows in corners)).T.reshape(-1, *(len(x),) * order)
        for axis in range(order):
            found = found * reciprocal(2 * steps).reshape(-1, *(1,) * axis)
        return found


@functools.lru_cache(maxsize=16)
def _stencil(n: int, order: int) -> tuple[Array, list[tuple[Any, Array]]]:
    """Return the distinct moves of nested central differences, and for each corner its sign and its rows among them."""
    if (2 * n) ** order > MOST_CORNERS:
        raise ValueError(
            f"A derivative of order {order} of a continuous model with {n} states needs {(2 * n) ** order:,} points, "
            f"and the limit is {MOST_CORNERS:,}. Use the rule 'ckf' or 'ekf' for the prediction."
        )
    axes = identity(n)[list(itertools.product(range(n), repeat=order)), :]
    signs = list(itertools.product((1, -1), repeat=order))
    moves, places = np.unique(np.concatenate([np.array(each) @ axes for each in signs]), axis=0, return_inverse=True)
    return moves, list(zip(np.prod(signs, axis=1).tolist(), places.reshape(len(signs), -1), strict=True))
