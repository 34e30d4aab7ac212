"""The named combinations of stages. All but ``robust`` are the paper's, exactly as published."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "F0": {"gain": "center", "recalibration": "none", "back_out": "none"},
    "F1": {"gain": "center", "recalibration": "center", "back_out": "trace"},
    "F2": {"gain": "center", "recalibration": "probe", "back_out": "normalized_trace"},
    "F3": {"gain": "probe", "recalibration": "center", "back_out": "normalized_trace"},
    "F4": {"gain": "probe", "recalibration": "probe", "back_out": "normalized_trace"},
    "IPLF": {"gain": "iterated", "recalibration": "none", "back_out": "none"},
    "control": {"gain": "center", "recalibration": "center", "back_out": "normalized_trace"},
    "robust": {"gain": "probe", "recalibration": "probe", "back_out": "normalized_trace", "mixture": {}},
}

# These predict with the lower-order rule that their measurement rule names.
PAIRED_PREDICTOR = frozenset({"control"})
