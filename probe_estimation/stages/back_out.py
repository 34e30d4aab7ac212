"""Back-out stages: what to do with an update whose report says that it added uncertainty."""

from typing import Any

import attrs
import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.core.linalg import reciprocal, triangularize
from probe_estimation.core.update import Correction, Outcome, Update


@attrs.frozen
class NoBackOut:
    """``none``: every update stands."""

    def resolve(self, update: Update, correction: Correction) -> Outcome:
        """Return the outgoing belief."""
        return update.outcome(correction)


@attrs.frozen
class TraceBackOut:
    """``trace``: withdraw an update that raises the sum of the variances. This depends on the states' units."""

    def resolve(self, update: Update, correction: Correction) -> Outcome:
        """Return the outgoing belief."""
        benefit, cost = _trace_terms(update, correction, update.prior.factor)
        return update.outcome(correction, back_out=cost > 2 * benefit)


@attrs.frozen
class NormalizedTraceBackOut:
    """``normalized_trace``: withdraw an update if tr(P^-1 report) > n. Units do not matter."""

    def resolve(self, update: Update, correction: Correction) -> Outcome:
        """Return the outgoing belief."""
        benefit, cost = _trace_terms(update, correction)
        return update.outcome(correction, back_out=cost > 2 * benefit)


@attrs.frozen
class DampedBackOut:
    """``damped``: shrink an update that ``normalized_trace`` would withdraw.

    The gain is scaled by the a in [0, 1] that minimises the normalised trace of the report. The
    filter keeps learning where withdrawing would leave it with the same belief, to fail the same
    test at the next step. Only a = 0 counts as backed out. This stage is not in the paper.
    """

    def resolve(self, update: Update, correction: Correction) -> Outcome:
        """Return the outgoing belief."""
        benefit, cost = _trace_terms(update, correction)
        scale = np.where(cost > 2 * benefit, np.clip(benefit * reciprocal(cost), 0.0, 1.0), 1.0)
        belief = update.outcome(attrs.evolve(correction, gain=scale * correction.gain)).belief
        return Outcome(belief, backed_out=scale == 0)


def _trace_terms(update: Update, correction: Correction, factor: Array | None = None) -> tuple[Any, Any]:
    """Return tr(M K C') and tr(M K S K'), with M = P^-1, or M = I if given P's factor.

    The weighted trace of the report changes by the second less twice the first. Comparing the two
    avoids subtracting nearly equal traces when a measurement says little.
    """
    moments = correction.moments
    gain, cross = correction.gain, moments.slope.T
    if factor is not None:
        gain, cross = factor @ gain, factor @ cross
    unexplained = triangularize(moments.residual, update.noise)
    variance = moments.slope @ moments.slope.T + unexplained @ unexplained.T
    return (gain * cross).sum(), ((gain.T @ gain) * variance).sum()
