"""Carrying a belief ahead without readings."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from probe_estimation.compiler.layout import Arrays
from probe_estimation.config.base import FilterConfig
from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.linalg import cholesky
from probe_estimation.data.clock import time_column
from probe_estimation.data.labels import by_run_and_step, row_labels, without
from probe_estimation.data.log import Log
from probe_estimation.data.schedule import model_times, names_argument, schedule, step_without_times
from probe_estimation.estimators.recursion import outputs_space, state_space
from probe_estimation.model.switching import AnyModel, SwitchingModel
from probe_estimation.problem.binding import Notices
from probe_estimation.results import schema
from probe_estimation.results.scores import check_confidence
from probe_estimation.running import batch
from probe_estimation.spaces.product import ProductSpace

KEPT = ("covariance", "predicted_measurement", "innovation_covariance")
STEP = 1e-5  # The step of the central differences on a curved block.
BANDS = {"estimate": ("estimate", "covariance"), "measurement": ("predicted_measurement", "innovation_covariance")}


class Present(NamedTuple):
    """Where a forecast starts."""

    state: Arrays  # as `Log.start`
    time: Any  # as the user counts it: a number, a date or a duration, or one for each run
    t: Any  # as the model counts it
    runs: Array | None = None  # the labels of a batch


def end_of(result: xr.Dataset, model: AnyModel) -> Present:
    """Return the belief and the time at each run's last step."""
    if not isinstance(result, xr.Dataset) or "estimate" not in result or set(result.dims) & {"pipeline", "setup"}:
        raise TypeError("result is not what Pipeline.run returns. Give that, or one pipeline and setup of a study.")
    if "covariance" not in result:
        raise ValueError('result has no covariance to start from. Run with keep="covariance", which is the default.')
    if "step" not in result.dims:
        raise ValueError("result has no step dimension. To start from step k, give result.sel(step=slice(k)).")
    if model.states and (names := result["state"].values.tolist()) != list(model.states):
        raise ValueError(f"result has the states {names}, and the model {list(model.states)}. Give the whole result.")
    ends = np.searchsorted(result["step"].values, result["length"], "right") - 1 if "length" in result.coords else -1
    at_end = {"step": xr.DataArray(ends, dims=("run",) * np.ndim(ends))}
    last, n = result.isel(at_end).transpose("run", ..., missing_dims="ignore"), result.sizes["state"]
    with np.errstate(invalid="ignore"):  # A run that has failed stays failed.
        factors = [cholesky(each)[0] for each in last["covariance"].values.reshape(-1, n, n)]
    state = {"mean": last["estimate"].values.reshape(-1, n).T, "factor": np.stack(factors, axis=-1)}
    if isinstance(model, SwitchingModel) and "mode_probability" in result:
        probabilities = last["mode_probability"].sel(mode=list(model.mode_names)).values
        state["mode_probability"] = probabilities.reshape(-1, len(model.mode_names)).T
    runs = result["run"].values if "run" in result.dims else None
    if "time" not in result.coords:
        time = last["step"].values * step_without_times(model) + result.attrs.get("start_time", 0.0)
        return Present(state, time, time, runs)
    times = result["time"].transpose(..., "step")
    if times.dtype.kind == "M" and result["step"].values[0] != 0 and names_argument(model, "t"):
        raise ValueError(
            "result lacks step 0, from whose date the model counts t. "
            "Keep that step, as in result.isel(step=[0, -1]) or result.sel(step=slice(k))."
        )
    return Present(state, last["time"].values, times.copy(data=model_times(times.values)).isel(at_end).values, runs)


def forecast(
    pipeline: FilterConfig,
    models: Sequence[AnyModel],
    present: Present,
    steps: int | None,
    *,
    dt: Any,
    times: Any,
    inputs: Any,
    confidence: float,
    engine: str,
) -> xr.Dataset:
    """Filter rows without readings, and add the bands."""
    check_confidence(confidence)
    index = row_labels(inputs)
    if isinstance(times, str):
        times, inputs = time_column(times, inputs=inputs), without(inputs, [times], models[0].inputs)
    if steps is None and times is None and inputs is None:
        raise ValueError("steps is not given. Give the number of steps, or their times, or their inputs.")
    steps = _length(times, inputs) if steps is None else checks.count(steps, "steps")
    dt = step_without_times(models[0]) if times is None and dt is None else dt
    timing = schedule(models[0], steps, inputs, times, present.time, dt)
    if np.asarray(present.time).dtype.kind == "M":  # The model counts dates from the first prior, not from this one.
        timing = attrs.evolve(timing, rows=timing.rows | {"t": timing.rows["t"] + present.t})
    counts = {"result": present.state["mean"].shape[-1], "inputs": timing.rows["u"].shape[-1], "model": len(models)}
    if len(set(counts.values()) - {1}) > 1:
        raise ValueError(f"The numbers of runs differ: {counts}. Give each the same number, or no run axis.")
    batched = timing.batched or present.runs is not None or len(models) > 1
    start = present.state | {"mean": present.state["mean"] * np.ones(len(models))}
    log = Log(np.empty(0), timing, start, None, batched, () if index is None else (index,), present.runs)
    equations = {name: bound.equation for name, bound in log.equations(models[0], Notices()).items()}
    spaces = {"estimate": state_space(equations), "measurement": outputs_space(equations)}
    log = attrs.evolve(log, measurements=np.broadcast_to(np.nan, (steps, len(spaces["measurement"]), 1)))
    return _with_bands(batch.run(pipeline, models, log, keep=KEPT, engine=engine), spaces, confidence)


def _length(times: Any, inputs: Any) -> int:
    if times is not None:
        return np.atleast_1d(times).shape[-1]
    return by_run_and_step(inputs, "inputs", "input", None)[0].shape[1] if row_labels(inputs) is None else len(inputs)


def _with_bands(result: xr.Dataset, spaces: dict[str, ProductSpace], confidence: float) -> xr.Dataset:
    reach, bands = NormalDist().inv_cdf(0.5 + confidence / 2), {}
    for band, (mean, covariance) in BANDS.items():
        center = result[mean].values
        half = reach * _deviations(spaces[band], center, result[covariance].values)
        for side, values in (("low", center - half), ("high", center + half)):
            bands[f"{band}_{side}"] = schema.variable(f"{band}_{side}", ("run",) * ("run" in result.dims), values)
    unmeasured = ["innovation", "nis", "log_likelihood", "backed_out", "gated"]
    return result.drop_vars(unmeasured).assign(bands).assign_attrs(confidence=confidence)


def _deviations(space: ProductSpace, mean: Array, covariance: Array) -> Array:
    """Return the standard deviations of the mean's own numbers.

    The covariance of a curved block is that of a step e from the mean. To first order e = J d for a change d of its
    numbers, such as a rotation vector, so their covariance is J^-1 P J^-T.
    """
    variance, known = covariance.diagonal(0, -2, -1).copy(), np.isfinite(mean).all(axis=-1)
    for block in space.curved if known.any() else ():
        x, d = mean[known][:, None, block.span], STEP * np.eye(block.size)
        inverse = np.linalg.inv((block.minus(x + d, x) - block.minus(x - d, x)).mT / (2 * STEP))
        spread = inverse @ covariance[known][:, block.span, block.span] @ inverse.mT
        variance[known, block.span] = spread.diagonal(0, -2, -1)
    return np.sqrt(np.maximum(variance, 0))
