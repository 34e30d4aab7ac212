"""Gain stages that need no iteration.

A pair is what a moment rule gives about one state: the cross-covariance C of the state and the measurement, and the
innovation covariance S. The probe gain is that of Jiang, Tao and Moura, "Probe Sets for Nonlinear Kalman Filtering".
"""

import attrs

from probe_estimation.core.update import Correction, Update
from probe_estimation.stages.geometry import Geometry, Simplex, as_geometry, average_pair


@attrs.frozen
class CenterGain:
    """The conventional gain, ``center``: K = C S^-1 from the pair at the predicted state."""

    def correct(self, update: Update) -> Correction:
        """Return the candidate correction."""
        return update.correction(update.center)


@attrs.frozen
class ProbeGain:
    """The probe-mean gain, ``probe``: it minimises the average report over a probe set.

    The rule is repeated about each probe i, with the predicted covariance, and K = (mean of C_i) (mean of S_i)^-1.
    The more the probes' slopes disagree, the more that S exceeds what the mean slope explains, and the smaller K is.

    Parameters
    ----------
    geometry : Simplex or array_like, shape (m, n), optional
        The probe set, in standard deviations. Points need zero mean and unit covariance.
    """

    geometry: Geometry = attrs.field(default=Simplex(), converter=as_geometry)

    def correct(self, update: Update) -> Correction:
        """Return the candidate correction."""
        return update.correction(average_pair(update, update.prior.mean, self.geometry))
