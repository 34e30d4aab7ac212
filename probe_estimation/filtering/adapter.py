"""The estimator of a pipeline's parts."""

from typing import Any

from probe_estimation.filtering.estimator import Estimator
from probe_estimation.filtering.kalman import Kalman


def from_parts(parts: Any) -> Estimator[Any]:
    """Assemble the estimator."""
    kalman = Kalman(parts.rule, parts.prediction_rule, parts.gain, parts.recalibration, parts.back_out, parts.gate)
    return kalman if parts.mixture is None else parts.mixture._estimator(kalman)
