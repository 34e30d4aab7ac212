"""The iterated posterior linearisation filter, which is the paper's baseline IPLF."""

from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, State, iterate
from probe_estimation.core.linalg import all_finite, identity, lower, resolution, solve_lower, triangularize
from probe_estimation.core.moments import Moments
from probe_estimation.core.update import Correction, Update

MAX_FORCED_PASSES = 10**7


@attrs.frozen
class IteratedGain:
    """``iterated``: linearise about the latest posterior, then update the prediction again.

    Parameters
    ----------
    tolerance : float, optional
        Stop when the Kullback-Leibler divergence of an iterate from the previous one is below this.
    max_passes : int, optional
        Stop after this many passes in any case. A pass that is not finite is discarded.
    """

    tolerance: float = checks.field(checks.number, 1e-4, minimum=0)
    max_passes: int = checks.field(checks.count, 20)

    def __attrs_post_init__(self) -> None:
        if self.tolerance == 0:  # Otherwise max_passes is only a safeguard, which may be as large as one likes.
            checks.count(self.max_passes, "max_passes, with a tolerance of zero,", maximum=MAX_FORCED_PASSES)

    def correct(self, update: Update) -> Correction:
        """Return the last pass's correction."""
        n = len(update.prior.mean)

        def next_pass(previous: State) -> tuple[State, Any]:
            shift, spread = previous["shift"], lower(previous["spread"])
            latest = _iterate(update, _relinearize(update, shift, spread))
            failed = np.logical_not(all_finite(latest["shift"], latest["spread"]))
            kept = {name: np.where(failed, previous[name], latest[name]) for name in latest}
            return kept, failed | (_divergence(latest, shift, spread) < self.tolerance)

        first = _iterate(update, update.correction(update.center))
        unsettled = _divergence(first, np.zeros(n), identity(n)) >= self.tolerance
        last = iterate(next_pass, first, limit=self.max_passes - 1, start=unsettled)
        moments = Moments(update.center.mean, last["slope"], lower(last["residual"]), last["repaired"])
        return Correction(last["gain"], last["innovation"], moments)


def _iterate(update: Update, correction: Correction) -> State:
    """Hold a correction with its posterior, N(shift, spread spread') in the prior's whitened coordinates."""
    spread = update.whitened_report(correction)
    # An exact sensor leaves the iterate no spread to find a slope over. It keeps a small share of the prior's.
    pivots, narrowest = np.diagonal(spread), np.sqrt(resolution()) / 10
    return {
        "shift": correction.gain @ correction.innovation,
        "spread": spread + np.diag(np.where(pivots < narrowest, narrowest - pivots, 0.0)),
        "gain": correction.gain,
        "innovation": correction.innovation,
        "slope": correction.moments.slope,
        "residual": triangularize(correction.moments.residual),
        "repaired": correction.moments.repaired,
    }


def _relinearize(update: Update, shift: Array, spread: Array) -> Correction:
    """Fit an affine model about an iterate, and correct the prediction with that model."""
    mean, factor = update.prior
    local = update.moments_at(mean + factor @ shift, factor @ spread)
    slope = solve_lower(spread, local.slope.T, transposed=True).T
    return update.correction(attrs.evolve(local, slope=slope), update.innovation_from(local.mean) + slope @ shift)


def _divergence(new: State, shift: Array, spread: Array) -> Any:
    """Return KL(new || N(shift, spread spread'))."""
    ratio = solve_lower(spread, new["spread"])
    distance = solve_lower(spread, new["shift"] - shift)
    return ((ratio * ratio).sum() + distance @ distance - len(shift)) / 2 - np.log(np.diagonal(ratio).prod())
