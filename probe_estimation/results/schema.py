"""The variables and attributes of a result. docs/results.md describes the same schema for readers."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.estimators.recursion import Status
from probe_estimation.model.switching import SwitchingModel
from probe_estimation.registry.plugins import library_version

FORMAT_VERSION = 1


class Variable(NamedTuple):
    """A variable's own dimensions (after pipeline, setup and run), its type and its meaning."""

    dims: tuple[str, ...]
    dtype: type
    meaning: str


_VECTOR, _MATRIX, _OUTPUTS = ("step", "state"), ("step", "state", "state_other"), ("step", "output")
VARIABLES = {
    "estimate": Variable(_VECTOR, float, "filtered mean"),
    "covariance": Variable(_MATRIX, float, "filtered covariance"),
    "innovation": Variable(_OUTPUTS, float, "measurement less its prediction"),
    "nis": Variable(("step",), float, "normalised innovation squared"),
    "log_likelihood": Variable(("step",), float, "log-likelihood of the row"),
    "backed_out": Variable(("step",), bool, "update withdrawn"),
    "gated": Variable(("step",), bool, "row rejected as an outlier"),
    "status": Variable(("step",), np.int8, "status"),
    "variance": Variable(_VECTOR, float, "filtered variance"),
    "predicted_estimate": Variable(_VECTOR, float, "mean before the row's update"),
    "predicted_covariance": Variable(_MATRIX, float, "covariance before the row's update"),
    "predicted_measurement": Variable(_OUTPUTS, float, "expected measurement"),
    "innovation_covariance": Variable((*_OUTPUTS, "output_other"), float, "covariance of the expected measurement"),
    "gain": Variable((*_VECTOR, "output"), float, "Kalman gain"),
    "estimate_low": Variable(_VECTOR, float, "lower end of the state's band"),
    "estimate_high": Variable(_VECTOR, float, "upper end of the state's band"),
    "measurement_low": Variable(_OUTPUTS, float, "lower end of the measurement's band"),
    "measurement_high": Variable(_OUTPUTS, float, "upper end of the measurement's band"),
    "smoothed_estimate": Variable(_VECTOR, float, "smoothed mean"),
    "smoothed_covariance": Variable(_MATRIX, float, "smoothed covariance"),
    "smoothed_variance": Variable(_VECTOR, float, "smoothed variance"),
    "component_weight": Variable(("step", "component"), float, "weight of each mixture component"),
    "component_estimate": Variable(("step", "component", "state"), float, "mean of each mixture component"),
    "component_covariance": Variable(
        ("step", "component", "state", "state_other"), float, "covariance of each mixture component"
    ),
    "mode_probability": Variable(("step", "mode"), float, "probability of each mode"),
    "effective_sample_size": Variable(("step",), float, "effective number of particles"),
    "true_mode": Variable(("step",), np.int8, "number of the simulated true mode"),
    "truth": Variable(_VECTOR, float, "simulated true state"),
    "measurement": Variable(_OUTPUTS, float, "simulated measurement"),
    "nees": Variable(("step",), float, "normalised estimation error squared of the key states"),
    "rmse": Variable((), float, "mean over the key states of the RMSE in the last quarter of the steps"),
    "mean_nees": Variable((), float, "NEES for each key state, averaged over the steps"),
    "back_outs": Variable((), np.int32, "number of withdrawn updates"),
    "worst_status": Variable((), np.int8, "worst status of the run"),
    "bound": Variable(_MATRIX, float, "posterior Cramer-Rao bound"),
    "bound_rmse": Variable((), float, "the rmse score of errors that meet the bound"),
}

# What every filter records, by the name of its entry in the recursion's state.
FILTER_RECORD = {
    "mean": "estimate",
    **{name: name for name in ("covariance", "innovation", "nis", "log_likelihood", "backed_out", "gated", "status")},
}
# What ``keep`` can name, each with its entry in the recursion's state.
OPTIONAL = {
    "covariance": "covariance",
    "variance": "variance",
    "predicted_estimate": "predicted_mean",
    "predicted_covariance": "predicted_covariance",
    "predicted_measurement": "predicted_measurement",
    "innovation_covariance": "predicted_measurement_covariance",
    "gain": "gain",
}


def variable(name: str, leading: tuple[str, ...], values: Any) -> xr.Variable:
    """Label an array whose own dimensions follow the leading ones."""
    attributes: dict[str, Any] = {"long_name": VARIABLES[name].meaning}
    if name.endswith("status"):
        attributes["flag_values"] = np.array(list(Status), np.int8)
        attributes["flag_meanings"] = " ".join(status.name.lower() for status in Status)
    # xarray's slow path imports Dask, if that is installed, which takes longer than compiling a filter.
    return xr.Variable((*leading, *VARIABLES[name].dims), values, attributes, fastpath=type(values) is np.ndarray)


def coordinates(steps: int, states: tuple[str, ...], outputs: tuple[str, ...], times: Array | None) -> dict[str, Any]:
    """Label the dimensions of a trajectory. Step 0 is the prior."""
    names = {"state": states, "state_other": states, "output": outputs}
    labels: dict[str, Any] = {"step": pd.Index(np.arange(steps + 1))}
    labels |= {dim: pd.Index(each, dtype=object) for dim, each in names.items()}
    return labels if times is None else labels | {"time": (("run", "step")[-times.ndim :], times)}


def mode_coordinates(model: object) -> dict[str, Any]:
    """Label the modes of a switching model."""
    return {"mode": pd.Index(model.mode_names, dtype=object)} if isinstance(model, SwitchingModel) else {}


def provenance(plugins: Mapping[str, str], angles: tuple[str, ...] | None) -> dict[str, Any]:
    """Return the attributes that every result has. Structured ones are JSON text."""
    return {
        "format_version": FORMAT_VERSION,
        "library_version": library_version(),
        "plugins": as_json(plugins),
        "angles": as_json(list(angles or ())),
    }


def as_json(data: Any) -> str:
    """Write plain data as JSON. Anything else is named, without the address that would differ between processes."""
    return json.dumps(data, default=lambda value: f"<{getattr(value, '__qualname__', type(value).__qualname__)}>")
