"""The variables and attributes of a result. docs/results.md describes the same schema for readers."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.estimators.gating import REJECTED
from probe_estimation.estimators.horizons import HORIZONS
from probe_estimation.estimators.imm import MODE_PROBABILITY
from probe_estimation.estimators.mixture.filter import COMPONENTS
from probe_estimation.estimators.particles.filter import SAMPLE_SIZE
from probe_estimation.estimators.protocol import COMMON, MATRIX, OUTPUTS, VECTOR, Report, Reports
from probe_estimation.estimators.recursion import Status
from probe_estimation.model.switching import AnyModel
from probe_estimation.registry import parts
from probe_estimation.registry.plugins import library_version

FORMAT_VERSION = 1


def by_step(reports: Reports) -> dict[str, Report]:
    """Turn the declarations for one step into those of a result's variables."""
    return {name: report._replace(dims=("step", *report.dims)) for name, report in reports.items()}


# Each variable's own dimensions come after pipeline, setup and run. A registered estimator may add to these.
VARIABLES = by_step({**COMMON, **REJECTED, **MODE_PROBABILITY, **SAMPLE_SIZE, **COMPONENTS, **HORIZONS}) | by_step(
    {
        "estimate_low": Report("lower end of the state's band", VECTOR),
        "estimate_high": Report("upper end of the state's band", VECTOR),
        "measurement_low": Report("lower end of the measurement's band", OUTPUTS),
        "measurement_high": Report("upper end of the measurement's band", OUTPUTS),
        "smoothed_estimate": Report("smoothed mean", VECTOR),
        "smoothed_covariance": Report("smoothed covariance", MATRIX),
        "smoothed_variance": Report("smoothed variance", VECTOR),
        "held": Report("input from which the next step starts", ("input",)),
        "true_mode": Report("number of the simulated true mode", dtype=np.int8),
        "truth": Report("simulated true state", VECTOR),
        "measurement": Report("simulated measurement", OUTPUTS),
        "nees": Report("normalised estimation error squared of the key states"),
        "bound": Report("posterior Cramer-Rao bound", MATRIX),
    }
)
VARIABLES |= {
    "rmse": Report("mean over the key states of the RMSE in the last quarter of the steps"),
    "mean_nees": Report("NEES for each key state, averaged over the steps"),
    "back_outs": Report("number of withdrawn updates", dtype=np.int32),
    "worst_status": Report("worst status of the run", dtype=np.int8),
    "bound_rmse": Report("the rmse score of errors that meet the bound"),
}
_FLAGS = {"flag_values": np.array(list(Status), np.int8), "flag_meanings": " ".join(s.name.lower() for s in Status)}


def variable(name: str, leading: tuple[str, ...], values: Any, declared: Reports = VARIABLES) -> xr.Variable:
    """Label an array whose own dimensions follow the leading ones."""
    attributes = {"long_name": declared[name].meaning} | (_FLAGS if name.endswith("status") else {})
    # xarray's slow path imports Dask, if that is installed, which takes longer than compiling a filter.
    return xr.Variable((*leading, *declared[name].dims), values, attributes, fastpath=type(values) is np.ndarray)


def coordinates(steps: int, states: tuple[str, ...], outputs: tuple[str, ...], times: Array | None) -> dict[str, Any]:
    """Label the dimensions of a trajectory. Step 0 is the prior."""
    names = {"state": states, "state_other": states, "output": outputs}
    labels: dict[str, Any] = {"step": pd.Index(np.arange(steps + 1))}
    labels |= {dim: pd.Index(each, dtype=object) for dim, each in names.items()}
    return labels if times is None else labels | {"time": (("run", "step")[-times.ndim :], times)}


def provenance(plugins: Mapping[str, str], angles: tuple[str, ...] | None) -> dict[str, Any]:
    """Return the attributes that every result has. Structured ones are JSON text."""
    return {
        "format_version": FORMAT_VERSION,
        "library_version": library_version(),
        "plugins": as_json(plugins),
        "angles": as_json(list(angles or ())),
    }


def descriptions(model: AnyModel) -> dict[str, str]:
    """Return the attributes that describe a model's units and blocks, if it has any."""
    blocks = {
        dim: {
            block.name: {"space": parts.describe("space", block.space), "flat": block.flat, "components": block.names}
            for block in getattr(names, "blocks", ())
        }
        for dim, names in (("state", model.states), ("output", model.outputs))
    }
    found = {"units": model.units, "blocks": any(blocks.values()) and blocks}
    return {name: as_json(value) for name, value in found.items() if value}


def as_json(data: Any) -> str:
    """Write plain data as JSON. Anything else is named, without the address that would differ between processes."""
    return json.dumps(data, default=lambda value: f"<{getattr(value, '__qualname__', type(value).__qualname__)}>")


def described(result: xr.Dataset, attribute: str) -> dict[str, Any]:
    """Read an attribute that holds a mapping as JSON."""
    return json.loads(result.attrs.get(attribute, "{}"))


def listed(result: xr.Dataset, attribute: str) -> list[str]:
    """Read an attribute that holds a list of names as JSON."""
    return json.loads(result.attrs.get(attribute, "[]"))


def by_run(values: xr.DataArray, *own: str) -> Array:
    """Return a variable as (run, step, ...), whether or not it has runs."""
    return (values if "run" in values.dims else values.expand_dims("run")).transpose("run", "step", *own).values


def check_result(result: object) -> None:
    """Refuse anything but a dataset."""
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"result is {type(result).__name__}. Give the xarray.Dataset that run returned.")
