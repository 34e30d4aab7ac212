"""Nonlinear Kalman filtering with probe sets."""

from probe_estimation.core.errors import EstimationWarning

__all__ = ["EstimationWarning"]
