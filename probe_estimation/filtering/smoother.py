"""The Rauch-Tung-Striebel smoother, in square-root form."""

from collections.abc import Mapping

import attrs
import numpy as np

from probe_estimation.core.control import State, when
from probe_estimation.core.equation import Equation
from probe_estimation.core.linalg import RESOLUTION, lower, triangularize
from probe_estimation.core.moments import MomentRule
from probe_estimation.core.update import joint_rows, whitened_gain
from probe_estimation.filtering.recursion import row_context


@attrs.frozen
class SmootherStep:
    """Go back one step. The row holds the filtered belief there, and the context of the step after it.

    This is a measurement update in disguise: the next state is the measurement, and its smoothed
    covariance adds to the noise of the report.
    """

    rule: MomentRule

    def __call__(self, equations: Mapping[str, Equation], later: State, row: State) -> State:
        """Return the smoothed belief, given the next step's."""
        transition, context = equations["transition"], row_context(row)
        space = transition.states

        def smooth(later: State) -> State:
            mean, factor = row["mean"], lower(row["factor"])
            moments = transition.moments(self.rule, mean, factor, context)
            # A direction that has decayed to rounding error would be blown up again on the way back.
            floor = np.diag(RESOLUTION * (np.abs(moments.slope).sum(axis=1) + np.abs(moments.mean)))
            unexplained = triangularize(moments.residual, transition.noise_factor(mean, context), floor)
            joint, n = triangularize(joint_rows(moments.slope, unexplained)), len(mean)
            gain = whitened_gain(joint, n)
            surprise = space.difference(later["mean"], space.confine(moments.mean))
            smoothed = factor @ triangularize(joint[n:, n:], gain @ lower(later["factor"]), gain @ floor)
            return {
                "mean": space.confine(mean + factor @ (gain @ surprise)),
                "factor": smoothed,
                "covariance": smoothed @ smoothed.T,
            }

        # Rows at one instant share one state.
        return when(context.dt > 0, smooth, later)
