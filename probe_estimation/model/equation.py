"""A model as the mathematics sees it: two equations of known size, whichever engine evaluates them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, cast

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, State, as_array
from probe_estimation.core.linalg import triangularize
from probe_estimation.model.chart import Chart
from probe_estimation.model.distributed import Distributions, Layout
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

    def chart(self, belief: Belief, context: Context, noise: Array | None = None) -> Chart:
        """Flatten the equation about a belief. `noise` is a factor that replaces that of the model's noise."""
        point, context = self.charted(belief.mean, context)
        noise = self.evaluator.noise_factor(point, context) if noise is None else noise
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
        return cast(DistributedEvaluator, self.evaluator).distributions(*self.anchored(x, context))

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
