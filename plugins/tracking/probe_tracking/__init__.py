"""Three simulated tracking problems and an outlier-robust gain stage for probe_estimation."""

import probe_estimation as pe
from probe_tracking.bearings_only import BearingsOnly
from probe_tracking.huber import HuberGain
from probe_tracking.manoeuvring import Manoeuvring, coordinated_turn
from probe_tracking.reentry import Reentry

__all__ = ["BearingsOnly", "HuberGain", "Manoeuvring", "Reentry", "coordinated_turn"]


@pe.hookimpl
def probe_system_models() -> dict[str, type]:
    """Offer the three systems."""
    return {"bearings_only": BearingsOnly, "manoeuvring": Manoeuvring, "reentry": Reentry}


@pe.hookimpl
def probe_gain_stages() -> dict[str, type]:
    """Offer the Huber gain."""
    return {"huber": HuberGain}
