"""The Rauch-Tung-Striebel smoother, in square-root form."""

from collections.abc import Mapping

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, State, iterate, when
from probe_estimation.core.linalg import RESOLUTION, lower, triangularize
from probe_estimation.core.moments import MomentRule, Moments
from probe_estimation.core.update import joint_rows, whitened_gain
from probe_estimation.estimators.recursion import row_context, spreads
from probe_estimation.estimators.rule_limits import traits_of
from probe_estimation.model.equation import Chart, Context, Equation
from probe_estimation.rules import Extended

EPSILON = np.finfo(float).eps
# The floor under a prediction never exceeds this share of the smoothed standard deviation, which it would blur.
FLOOR_SHARE = 1e-4
RELINEARIZATIONS = 3


@attrs.frozen
class SmootherStep:
    """Go back one step.

    The row holds the filtered ``mean`` and ``factor`` there, the context of the step after it, and
    ``informed``: whether any later reading was used. If none was, the filtered belief stands,
    whatever became of the predictions after it.

    `after_mixture`, a filtered angle may be too wide for the rule's points, and its mean may say next to nothing.
    The transition is then linearised about the smoothed state instead, starting from the next step's.
    """

    rule: MomentRule
    after_mixture: bool = False

    def __call__(self, equations: Mapping[str, Equation], state: State, row: State) -> State:
        """Return the smoothed belief, given the next step's."""
        context, informed = row_context(row), row["informed"] > 0
        later, filtered = (Belief(each["mean"], lower(each["factor"])) for each in (state, row))
        # Rows at one instant share one state.
        unchanged = Belief(*(np.where(informed, *pair) for pair in zip(later, filtered, strict=True)))
        smooth = lambda _: self._smoothed(equations["transition"], filtered, later, context)
        belief = when(np.logical_and(informed, context.dt > 0), smooth, unchanged)
        return belief._asdict() | spreads(belief.factor)

    def _smoothed(self, transition: Equation, filtered: Belief, later: Belief, context: Context) -> Belief:
        def about_filtered(_: Belief) -> Belief:
            chart = transition.chart(filtered, context)
            return _conditioned(chart, chart.prior, *chart.linearize(self.rule), later)

        space = transition.states
        if not (self.after_mixture and space.periodic.any()):
            return about_filtered(later)
        reach = traits_of(self.rule, len(space) + transition.inner_noise).reach
        widest = np.square(filtered.factor[space.periodic]).sum(axis=1).max()
        # The rule's points, or three standard deviations, reach past a quarter of a turn.
        wide = widest > (np.pi / 2 / max(reach, 3.0)) ** 2
        again = lambda about: (_about(about.mean, transition, filtered, later, context), False)
        return when(np.logical_not(wide), about_filtered, iterate(again, later, limit=RELINEARIZATIONS, start=wide))


def _about(point: Array, transition: Equation, filtered: Belief, later: Belief, context: Context) -> Belief:
    """Smooth with the transition's tangent at any point."""
    step, factor = transition.states.to_tangent(point, filtered)
    chart = transition.chart(Belief(point, factor), context)
    moments, noise = chart.linearize(Extended())
    moments = attrs.evolve(moments, mean=moments.mean + transition.jacobian(point, context) @ step)
    return _conditioned(chart, Belief(chart.prior.mean + step, factor), moments, noise, later)


def _conditioned(chart: Chart, filtered: Belief, moments: Moments, noise: Array, later: Belief) -> Belief:
    """Update the filtered belief, given in the chart, with the next state as the measurement.

    With the gain G = C P_pred^-1, the mean gains G (later mean - predicted mean), and the covariance
    becomes P - G P_pred G' + G P_later G'.
    """
    space, n, later = chart.equation.states, len(filtered.mean), chart.local_belief(later)
    floor = _floor(moments.mean, moments.slope, later.factor)
    joint = triangularize(joint_rows(moments.slope, triangularize(moments.residual, noise, floor)))
    gain, predicted = whitened_gain(joint, n), joint[:n, :n]
    surprise = space.nearest(later.mean - space.confine(moments.mean, predicted), predicted)
    # A difference in the last bit is no news, and a transition that contracts would enlarge it on the way back.
    surprise = np.where(np.abs(surprise) <= EPSILON * np.abs(moments.mean), 0.0, surprise)
    mean, factor = filtered
    remaining = triangularize(joint[n:, n:], gain @ later.factor, gain @ floor)
    return chart.state(Belief(mean + factor @ (gain @ surprise), factor @ remaining))


def _floor(mean: Array, slope: Array, later_factor: Array) -> Array:
    """Return a small process noise, without which a direction that has decayed to rounding would be blown up again."""
    rounding = RESOLUTION * (np.abs(slope).sum(axis=1) + np.abs(mean))
    return np.diag(np.fmin(rounding, FLOOR_SHARE * np.abs(later_factor).sum(axis=1)))
