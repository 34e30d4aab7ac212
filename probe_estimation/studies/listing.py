"""Showing a study as a small table, in a terminal or a notebook."""

from typing import Any

from probe_estimation.config import parts
from probe_estimation.core.display import Listing
from probe_estimation.core.scenario import Scenario


def listing(study: Any) -> Listing:
    """List what a study compares, on what, and how often."""
    system, setups = study.system, study.setups
    if isinstance(system, Scenario):
        name = f"a scenario of {system.steps:,} steps"
        described = f"{name}, with the states {', '.join(system.model.states)}" if system.model.states else name
    else:
        name, described = parts.name_of("system", system), repr(system)
    if isinstance(setups, tuple):
        varied = ", ".join(dict.fromkeys(name for overrides in setups for name in overrides))
        setups = f"{len(setups):,}" + f", varying {varied}" * bool(varied)
    else:
        setups = "1" if setups is None else f"{setups:,}, drawn"
    rows = {"system": described, "setups": setups, "runs": f"{study.runs:,} for each setup", "seed": str(study.seed)}
    pipelines = [(f"pipeline {label}", " ".join(repr(each).split())) for label, each in study.pipelines.items()]
    return Listing(f"Study of {name}", [*rows.items(), *pipelines])
