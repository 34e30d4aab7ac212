"""Distributions for a ``measurement_noise`` that is not Gaussian. Each applies to its outputs independently."""

from probe_estimation.noise.density import Density
from probe_estimation.noise.gaussian_mixture import GaussianMixture
from probe_estimation.noise.student_t import StudentT

__all__ = ["Density", "GaussianMixture", "StudentT"]
