"""The conformance kit: checks that a rule, a stage, a space, a system or an estimator keeps its protocol.

A check returns nothing, or raises AssertionError saying which property broke and by how much.
"""

from probe_estimation.testing.estimators import check_estimator
from probe_estimation.testing.rules import check_rule
from probe_estimation.testing.spaces import check_space
from probe_estimation.testing.stages import check_back_out_stage, check_gain_stage, check_recalibration_stage
from probe_estimation.testing.suite import parametrize
from probe_estimation.testing.systems import check_system

__all__ = [
    "check_back_out_stage",
    "check_estimator",
    "check_gain_stage",
    "check_recalibration_stage",
    "check_rule",
    "check_space",
    "check_system",
    "parametrize",
]
