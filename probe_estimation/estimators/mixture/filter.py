"""The estimator that holds a sum of Gaussians, for as long as one will not do.

Gaussian-sum filtering with adaptive splitting and merging is prior work. Here the probes' slope disagreement, in the
transition and in the measurement, decides which component to split and along which direction.
"""

from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, State, each, item_of, iterate, mapped, padded, stacked, when
from probe_estimation.core.linalg import lower, reciprocal
from probe_estimation.estimators.gaussian_sum import matched
from probe_estimation.estimators.kalman import Kalman
from probe_estimation.estimators.mixture.attempts import Attempt, Conditioning, Predicting
from probe_estimation.estimators.mixture.components import Component, count_of, packed, reduced
from probe_estimation.estimators.mixture.splitting import PIECES, Bend, split
from probe_estimation.estimators.protocol import MATRIX, VECTOR, Estimator, Findings, Reading, Report
from probe_estimation.model.equation import Context, Equation
from probe_estimation.spaces.product import ProductSpace

SPLITS = 3  # A full mixture has room for so many in half a step, for each 16 components that are kept.
PROBE_EVERY = 32  # The transition is due to be probed after each update, and then once in this many predictions.
HYSTERESIS = 0.25  # A pair is merged unasked if that loses less than this share of what calls for a split.
STALE_NEED = 0.5  # A stale reading calls for a split only above this need.
# A stale component is too thin, since it took one error for noise again and again. Its pieces would have to slide far
# along it to fit the reading. So each of their variances is raised by this share of the parent's.
STALE_SLACK = 0.1
PATIENCE, URGENT_NEED = 25.0, 2.0  # See `MixtureFilter._threshold`.

COMPONENTS = {
    "component_weight": Report("weight of each mixture component", ("component",), optional=True),
    "component_estimate": Report("mean of each mixture component", ("component", *VECTOR), optional=True),
    "component_covariance": Report("covariance of each mixture component", ("component", *MATRIX), optional=True),
}

HalfStep = Predicting | Conditioning


class GaussianSum(NamedTuple):
    """A mixture's state. It is the components if it is `mixed`, and otherwise the Gaussian of `mean` and `factor`.

    `unprobed` counts the predictions since the transition was last probed, and `updated` is 1 until the next one.
    `calm` counts the updates for `MixtureFilter._threshold`.
    """

    mean: Array
    factor: Array
    mixed: Any
    weights: Array
    means: Array
    factors: Array
    absorbed: Array
    unprobed: Any
    updated: Any
    calm: Any

    @property
    def single(self) -> Belief:
        """The one Gaussian, unless it is mixed."""
        return Belief(self.mean, lower(self.factor))

    @property
    def components(self) -> Component:
        """The stack of components, if it is mixed."""
        return Component(self.weights, self.means, self.factors, self.absorbed)

    def holding(self, components: Component) -> "GaussianSum":
        """Replace the components, which are packed. If none has a weight, the belief is NaN."""
        weights, means, factors, _ = components
        count = count_of(weights)
        lost = np.where(count == 0, np.nan, 0.0)
        return GaussianSum(
            means[0] + lost, factors[0] + lost, count > 1, *components, self.unprobed, self.updated, self.calm
        )


class Progress(NamedTuple):
    """How far the splitting within half a step has come. `untried` is positive in the slots of new pieces."""

    attempts: Attempt
    untried: Array
    weights: Array
    greatest_need: Any


@attrs.frozen
class MixtureFilter(Estimator[GaussianSum]):
    """A Kalman filter for each of up to `kept` components. `Mixture` documents the options."""

    kalman: Kalman
    kept: int
    split_above: float
    prune_below: float
    reports: ClassVar = COMPONENTS

    @property
    def effort(self) -> int:
        """How many filters run at once, at most."""
        return self.kept

    def start(self, prior: Belief) -> GaussianSum:
        """Begin with one Gaussian."""
        free: Component = mapped(lambda leaf: np.zeros((self.kept, *np.shape(leaf))), Component.blank(len(prior.mean)))
        return GaussianSum(*prior, 0.0, *free, unprobed=0.0, updated=1.0, calm=0.0)

    def predict(self, transition: Equation, state: GaussianSum, context: Context) -> tuple[GaussianSum, Any]:
        """Predict each component, after splitting those across which the transition bends."""
        steps = state.unprobed + 1
        due = np.logical_or(state.updated, steps >= PROBE_EVERY)
        half = Predicting(self.kalman, transition, context, self.split_above, span=np.where(due, steps, 0.0))
        state, repaired = self._advance(transition.states, half, state, 0.0)
        return state._replace(unprobed=np.where(due, 0.0, steps), updated=0.0), repaired

    def update(self, measurement: Equation, state: GaussianSum, reading: Reading) -> tuple[GaussianSum, Findings]:
        """Update each component, after splitting those across which the measurement bends."""
        half = Conditioning(self.kalman, measurement, reading, self.split_above)
        state, found = self._advance(measurement.states, half, state, half.nothing_found().findings)
        return state._replace(updated=1.0, calm=state.calm + 1), found

    def summarize(self, space: ProductSpace, state: GaussianSum) -> Belief:
        """Return the mean and the covariance's factor of the whole sum."""
        return when(state.mixed, lambda _: matched(space, *state.components[:3]), state.single)

    def expect(self, measurement: Equation, state: GaussianSum, context: Context) -> Belief:
        """Match the moments of the readings that the components expect."""
        components, q = self._components(state), len(measurement.results)
        expect = lambda slot: (slot[0], self.kalman.expect(measurement, slot[0], context))
        blank = Belief(np.zeros((self.kept, q)), np.zeros((self.kept, q, q)))
        _, expected = each(expect, (components.belief, blank), components.weight > 0)
        return matched(measurement.results, components.weight, *expected)

    def report(self, state: GaussianSum) -> State:
        """While there is one Gaussian it is component 0. Components without weight are NaN."""
        weights, means, factors, _ = self._components(state)
        covariances, absent = stacked(lambda factor: factor @ factor.T, factors), np.where(weights > 0, 0.0, np.nan)
        return dict(
            zip(COMPONENTS, (weights, means + absent[:, None], covariances + absent[:, None, None]), strict=True)
        )

    def _components(self, state: GaussianSum) -> Component:
        """Return the stack of components, which may be the one Gaussian alone."""
        only = Component(np.ones(1), state.mean[None], state.factor[None], np.zeros(1))
        return when(np.logical_not(state.mixed), lambda _: padded(only, self.kept), padded(state.components, self.kept))

    def _threshold(self, calm: Any) -> Any:
        """Return the need that calls for a split, after so many updates without an urgent one or a bent transition.

        It doubles in `PATIENCE` updates, and goes on growing as their square. A slight bend that hundreds of
        readings have not resolved, such as a table's kinks, is not worth a mixture for the rest of a log.
        """
        return np.minimum(self.split_above * (1 + np.square(calm / PATIENCE)), URGENT_NEED)

    def _advance(self, space: ProductSpace, half: HalfStep, state: GaussianSum, blank: Any) -> tuple[GaussianSum, Any]:
        """Take half a step. One Gaussian that needs no split is spared all the work of a mixture."""
        updating = isinstance(half, Conditioning)
        threshold = self._threshold(state.calm)

        def alone(_: tuple[Belief, Any, Any]) -> tuple[Belief, Any, Any]:
            attempt = half.attempt(Component(1.0, *state.single, 0.0))
            return attempt.after.belief, half.report_one(attempt), _need(attempt, 1.0) > threshold

        def together(_: Any) -> tuple[GaussianSum, Any]:
            components = self._components(state)
            attempts, _, weights, greatest_need = self._refined(space, half, components, threshold)
            merging = updating or count_of(attempts.before.weight) > count_of(components.weight)
            after = self._thinned(space, attempts.after._replace(weight=weights), merging, HYSTERESIS * threshold)
            calm = np.where(greatest_need > (URGENT_NEED if updating else threshold), 0.0, state.calm)
            return state.holding(after)._replace(calm=calm), half.report(attempts, weights)

        (mean, factor), report, several = when(np.logical_not(state.mixed), alone, (state.single, blank, True))
        return when(several, together, (state._replace(mean=mean, factor=factor), report))

    def _refined(self, space: ProductSpace, half: HalfStep, components: Component, threshold: Any) -> Progress:
        """Try every component, then split the one in greatest need and try its pieces, while there is room."""
        slots = np.arange(self.kept + max(SPLITS, SPLITS * self.kept // 16) * (PIECES - 1))

        def try_and_split(progress: Progress) -> tuple[Progress, Any]:
            attempts = each(lambda slot: half.attempt(slot.before), progress.attempts, progress.untried > 0)
            weights, count = half.weights(attempts), count_of(attempts.before.weight)
            need = _need(attempts, weights)

            def split_neediest(state: tuple[Component, Array]) -> tuple[Component, Array]:
                neediest = np.argmax(need)
                parent, direction, stale = item_of((state[0], attempts.bend.direction, attempts.staleness), neediest)
                shares, means, factor = split(space, parent.belief, direction, STALE_SLACK * stale)

                def piece(slot: tuple[Component, Any]) -> tuple[Component, Any]:
                    share, mean = item_of((shares, means), slot[1])
                    return Component(parent.weight * share, mean, factor, parent.absorbed), slot[1]

                # The first piece takes its parent's slot, and the others follow the last component.
                numbers = np.where(slots == neediest, 0.0, slots - count + 1)
                chosen = (slots == neediest) | ((numbers > 0) & (numbers < PIECES))
                return each(piece, (state[0], numbers), chosen)[0], np.where(chosen, 1.0, 0.0)

            goes_on = np.logical_and(need.max() > threshold, count + PIECES - 1 <= len(slots))
            before, untried = when(goes_on, split_neediest, (attempts.before, np.zeros(len(slots))))
            greatest_need = np.maximum(progress.greatest_need, need.max())
            return Progress(attempts._replace(before=before), untried, weights, greatest_need), np.logical_not(goes_on)

        blank = (Component.blank(len(space)), Bend.none(len(space)), 0.0, half.nothing_found())
        nothing = mapped(lambda leaf: np.zeros((0, *np.shape(leaf))), blank)
        start = padded((Attempt(components, *nothing), components.weight, np.zeros(0)), len(slots))
        return iterate(try_and_split, Progress(*start, greatest_need=0.0), limit=len(slots))

    def _thinned(self, space: ProductSpace, components: Component, merging: Any, negligible: Any) -> Component:
        """Drop the light components, and merge others. Only a reading or a split gives a reason to merge."""
        weights = np.where(components.weight > self.prune_below, components.weight, 0.0)
        merge = lambda each: reduced(space, each, self.kept, negligible)
        after = packed(when(merging, merge, components._replace(weight=weights * reciprocal(weights.sum()))))
        return mapped(lambda values: values[: self.kept], after)


def _need(attempts: Attempt, weights: Any) -> Any:
    """Return how much each component's misfit matters: its new weight times that misfit, in nats.

    A stale reading seldom calls for a split. The component is thin only because it took the same error for noise
    again and again, and its pieces would be judged by that error.
    """
    need = weights * attempts.bend.misfit
    return np.where(need > np.where(attempts.staleness < 1, 0.0, STALE_NEED), need, 0.0)


MAX_COMPONENTS = 100


@attrs.frozen
class Mixture:
    """The part of a pipeline that runs its rule and stages on several Gaussians at once.

    A Gaussian is split where its probes disagree, in the transition or in the measurement, and where
    an angle is uncertain by more than 45 degrees. Each component is filtered on its own, may be split
    again, and is merged with another once they are alike. Results hold the mean and the covariance
    of the whole mixture.

    Parameters
    ----------
    components : int, optional
        The most that are kept from one step to the next, whatever the size of the state. An unknown
        heading needs nine.
    split_above : float, optional
        Split a component when its weight times log(1 + d) / 2 exceeds this. d is the probes' slope
        disagreement, as a share of the sensor's variance or of the predicted covariance. The
        threshold rises while a bend in the measurement stays slight.
    prune_below : float, optional
        Drop a component whose weight falls below this.
    """

    components: int = checks.field(checks.count, 16, minimum=2, maximum=MAX_COMPONENTS)
    split_above: float = checks.field(checks.number, 0.02, minimum=0, below=1)
    prune_below: float = checks.field(checks.number, 1e-9, minimum=0, below=1 / MAX_COMPONENTS)

    def _estimator(self, kalman: Kalman) -> MixtureFilter:
        return MixtureFilter(kalman, self.components, self.split_above, self.prune_below)
