"""Two more estimators for probe_estimation."""

import probe_estimation as pe
from probe_more_estimators.adaptive import AdaptiveFilter
from probe_more_estimators.ensemble import EnsembleFilter

__all__ = ["AdaptiveFilter", "EnsembleFilter"]


@pe.hookimpl
def probe_estimators() -> dict[str, type]:
    """Offer the two estimators."""
    return {"adaptive": AdaptiveFilter, "ensemble": EnsembleFilter}
