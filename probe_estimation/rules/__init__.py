"""Moment rules: ways to approximate the mean and covariance of a function of a Gaussian."""

from probe_estimation.core.moments import Function, MomentRule
from probe_estimation.registry.plugins import hookimpl
from probe_estimation.rules.cubature import Cubature, FifthDegreeCubature
from probe_estimation.rules.gauss_hermite import GaussHermite
from probe_estimation.rules.taylor import Extended, SecondOrder, ThirdOrder
from probe_estimation.rules.unscented import Unscented

__all__ = [
    "Cubature",
    "Extended",
    "FifthDegreeCubature",
    "Function",
    "GaussHermite",
    "MomentRule",
    "SecondOrder",
    "ThirdOrder",
    "Unscented",
]


@hookimpl
def probe_moment_rules() -> dict[str, type]:
    """Offer the paper's seven rules."""
    return {
        "ekf": Extended,
        "ekf2": SecondOrder,
        "ekf3": ThirdOrder,
        "ukf": Unscented,
        "ckf": Cubature,
        "gh": GaussHermite,
        "ckf5": FifthDegreeCubature,
    }
