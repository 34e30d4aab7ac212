"""The three stages of an update (gain, recalibration, back-out), and what a new stage is written with."""

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import iterate
from probe_estimation.core.linalg import solve_lower, triangularize
from probe_estimation.core.update import BackOutStage, Correction, GainStage, Outcome, RecalibrationStage, Update
from probe_estimation.registry.plugins import hookimpl
from probe_estimation.stages.back_out import DampedBackOut, NoBackOut, NormalizedTraceBackOut, TraceBackOut
from probe_estimation.stages.gain import CenterGain, ProbeGain
from probe_estimation.stages.geometry import Simplex
from probe_estimation.stages.iterated import IteratedGain
from probe_estimation.stages.recalibration import CenterRecalibration, NoRecalibration, ProbeRecalibration

__all__ = [
    "BackOutStage",
    "Belief",
    "CenterGain",
    "CenterRecalibration",
    "Correction",
    "DampedBackOut",
    "GainStage",
    "IteratedGain",
    "NoBackOut",
    "NoRecalibration",
    "NormalizedTraceBackOut",
    "Outcome",
    "ProbeGain",
    "ProbeRecalibration",
    "RecalibrationStage",
    "Simplex",
    "TraceBackOut",
    "Update",
    "iterate",
    "solve_lower",
    "triangularize",
]


@hookimpl
def probe_gain_stages() -> dict[str, type]:
    """Offer the built-in gain stages."""
    return {"center": CenterGain, "probe": ProbeGain, "iterated": IteratedGain}


@hookimpl
def probe_recalibration_stages() -> dict[str, type]:
    """Offer the built-in recalibration stages."""
    return {"none": NoRecalibration, "center": CenterRecalibration, "probe": ProbeRecalibration}


@hookimpl
def probe_back_out_stages() -> dict[str, type]:
    """Offer the built-in back-out stages."""
    return {
        "none": NoBackOut,
        "trace": TraceBackOut,
        "normalized_trace": NormalizedTraceBackOut,
        "damped": DampedBackOut,
    }
