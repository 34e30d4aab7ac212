"""The estimators and the smoothers, each written once for one state, and what a new estimator is written with."""

from probe_estimation.core.belief import nis_and_likelihood
from probe_estimation.core.control import across, when
from probe_estimation.core.random_numbers import mirrored_normals, seeded
from probe_estimation.estimators.protocol import Estimator, Findings, Report
from probe_estimation.estimators.recursion import with_noise

__all__ = [
    "Estimator",
    "Findings",
    "Report",
    "across",
    "mirrored_normals",
    "nis_and_likelihood",
    "seeded",
    "when",
    "with_noise",
]
