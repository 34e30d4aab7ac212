"""The Rauch-Tung-Striebel smoother, in square-root form."""

from collections.abc import Mapping

import attrs
import numpy as np

from probe_estimation.core.control import Array, State, when
from probe_estimation.core.equation import Context, Equation
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import RESOLUTION, lower, triangularize
from probe_estimation.core.moments import MomentRule
from probe_estimation.core.update import joint_rows, whitened_gain
from probe_estimation.filtering.recursion import row_context, spreads

EPSILON = np.finfo(float).eps
# The floor under a prediction never exceeds this share of the smoothed standard deviation, which it would blur.
FLOOR_SHARE = 1e-4


@attrs.frozen
class SmootherStep:
    """Go back one step.

    The row holds the filtered ``mean`` and ``factor`` there, the context of the step after it, and
    ``informed``: whether any later reading was used. If none was, the filtered belief stands,
    whatever became of the predictions after it.
    """

    rule: MomentRule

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
        """Update the filtered belief, with the next state as the measurement.

        With the gain G = C P_pred^-1, the mean gains G (later mean - predicted mean), and the covariance
        becomes P - G P_pred G' + G P_later G'.
        """
        chart, space, n = transition.chart(filtered, context), transition.states, len(filtered.mean)
        moments, noise = chart.linearize(self.rule)
        later = chart.local_belief(later)
        floor = _floor(moments.mean, moments.slope, later.factor)
        joint = triangularize(joint_rows(moments.slope, triangularize(moments.residual, noise, floor)))
        gain, predicted = whitened_gain(joint, n), joint[:n, :n]
        surprise = space.nearest(later.mean - space.confine(moments.mean, predicted), predicted)
        # A difference in the last bit is no news, and a transition that contracts would enlarge it on the way back.
        surprise = np.where(np.abs(surprise) <= EPSILON * np.abs(moments.mean), 0.0, surprise)
        mean, factor = chart.prior
        remaining = triangularize(joint[n:, n:], gain @ later.factor, gain @ floor)
        return chart.state(Belief(mean + factor @ (gain @ surprise), factor @ remaining))


def _floor(mean: Array, slope: Array, later_factor: Array) -> Array:
    """Return a small process noise, without which a direction that has decayed to rounding would be blown up again."""
    rounding = RESOLUTION * (np.abs(slope).sum(axis=1) + np.abs(mean))
    return np.diag(np.fmin(rounding, FLOOR_SHARE * np.abs(later_factor).sum(axis=1)))
