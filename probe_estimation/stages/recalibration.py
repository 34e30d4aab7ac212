"""Recalibration stages: which moment pair reports the covariance of the gain that was applied.

With the predicted covariance P, a gain K and a pair (C, S), the report is P - K C' - C K' + K S K'.
"""

import attrs

from probe_estimation.core.moments import Moments
from probe_estimation.core.update import Correction, Update
from probe_estimation.stages.geometry import Geometry, Simplex, as_geometry, average_pair


@attrs.frozen
class NoRecalibration:
    """``none``: the pair that chose the gain also reports on it."""

    def recalibrate(self, update: Update, correction: Correction) -> Moments:
        """Return the pair to report with."""
        return correction.moments


@attrs.frozen
class CenterRecalibration:
    """``center``: one new pair at the updated state, with the predicted spread."""

    def recalibrate(self, update: Update, correction: Correction) -> Moments:
        """Return the pair to report with."""
        return update.moments_at(update.corrected_mean(correction))


@attrs.frozen
class ProbeRecalibration:
    """``probe``: the average pair over a probe set about the updated state, with the predicted spread.

    The report is P - K C' - C K' + K S K', in which the gain K stays, and C and S are the means over the probes.

    Parameters
    ----------
    geometry : Simplex or array_like, shape (m, n), optional
        The probe set, in standard deviations. Points need zero mean and unit covariance.
    """

    geometry: Geometry = attrs.field(default=Simplex(), converter=as_geometry)

    def recalibrate(self, update: Update, correction: Correction) -> Moments:
        """Return the pair to report with."""
        return average_pair(update, update.corrected_mean(correction), self.geometry)
