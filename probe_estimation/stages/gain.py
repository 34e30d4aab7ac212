"""Gain stages that need no iteration."""

import attrs

from probe_estimation.core.update import Correction, Update
from probe_estimation.stages.geometry import Geometry, Simplex, as_geometry, average_pair


@attrs.frozen
class CenterGain:
    """The conventional gain, ``center``: C S^-1 from the pair at the predicted state."""

    def correct(self, update: Update) -> Correction:
        """Return the candidate correction."""
        return update.correction(update.center)


@attrs.frozen
class ProbeGain:
    """The probe-mean gain, ``probe``: it minimises the average report over a probe set.

    Parameters
    ----------
    geometry : Simplex or array_like, shape (m, n), optional
        The probe set, in standard deviations. Points need zero mean and unit covariance.
    """

    geometry: Geometry = attrs.field(default=Simplex(), converter=as_geometry)

    def correct(self, update: Update) -> Correction:
        """Return the candidate correction."""
        return update.correction(average_pair(update, update.prior.mean, self.geometry))
