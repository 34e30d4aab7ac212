"""The options of a pipeline's mixture."""

from typing import Any

import attrs

from probe_estimation.core import checks
from probe_estimation.filtering.kalman import Kalman
from probe_estimation.filtering.mixture_filter import MixtureFilter

MAX_COMPONENTS = 100


def _count(value: Any, name: str) -> int:
    if checks.count(value, name, minimum=2) > MAX_COMPONENTS:
        raise ValueError(f"{name} is {value}, and the limit is {MAX_COMPONENTS}. Use fewer.")
    return int(value)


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

    components: int = checks.field(_count, 16)
    split_above: float = checks.field(checks.number, 0.02, minimum=0, below=1)
    prune_below: float = checks.field(checks.number, 1e-9, minimum=0, below=1 / MAX_COMPONENTS)

    def _estimator(self, kalman: Kalman) -> MixtureFilter:
        return MixtureFilter(kalman, self.components, self.split_above, self.prune_below)
