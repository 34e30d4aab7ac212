"""Scoring an estimate against a known truth, run by run, as a study does."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name, warn
from probe_estimation.data.labels import aligned
from probe_estimation.estimators.recursion import Status
from probe_estimation.results import schema
from probe_estimation.results.by_block import errors

UNSCORED = 0.75  # The paper's RMSE leaves out this share of the steps, in which a filter settles.


def score(
    result: xr.Dataset | xr.DataArray | Mapping[str, Any],
    truth: Any,
    *,
    key_states: Iterable[str] | None = None,
    smoothed: bool = False,
) -> xr.Dataset:
    """Score each run of an estimate against its truth, for `summarize` and `paired_ratio`.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray, or a dict of them
        From ``run`` or a study, a selection of one, or an estimate made elsewhere: ``estimate`` (step, state), with
        ``covariance`` or ``variance`` if it has one. A dict's keys become the dimension ``pipeline``.
    truth : xarray.DataArray, or array_like shaped like the estimate
        Such as the ``truth`` of `simulate`. It is matched by label, and may have more runs, steps and states.
    key_states : list of str, optional
        The states to score. By default those that a study scored, or else all that the truth has too.
    smoothed : bool, optional
        Score ``smoothed_estimate`` instead.

    Returns
    -------
    xarray.Dataset
        By run: ``rmse``, the mean over the key states of the RMSE in the last quarter of the steps; ``mean_nees``,
        over all steps and for each key state, which is NaN without a covariance; and ``worst_status``.
    """
    if isinstance(result, Mapping) and not isinstance(result, xr.Dataset):
        parts = [score(each, truth, key_states=key_states, smoothed=smoothed) for each in result.values()]
        together = xr.concat(
            parts, "pipeline", coords="minimal", compat="override", join="exact", combine_attrs="drop_conflicts"
        )
        return together.assign_coords(pipeline=list(result))
    paired = _paired(result, truth, "smoothed_" * bool(smoothed), checks.names(key_states, "key_states"))
    error, step = errors(paired), paired["step"]
    last = np.minimum(paired.coords.get("length", np.inf), step.max().item())
    real, scored = step <= last, (step <= last) & (step > step.min() + UNSCORED * (last - step.min()))
    mean = lambda values, steps: values.where(steps, 0.0).sum("step", skipna=False) / steps.sum("step")
    with np.errstate(all="ignore"):
        rmse = (mean(error**2, scored | (step == last)) ** 0.5).mean("state", skipna=False)
        if "covariance" in paired:
            core = [["state"], ["state", "state_other"]]
            nees = xr.apply_ufunc(normalized_errors, error, paired["covariance"], input_core_dims=core)
        else:
            nees = (error**2 / paired.get("variance", np.nan)).where(error != 0, 0.0).sum("state", skipna=False)
    mean_nees = mean(nees, real) / paired.sizes["state"]
    status = paired["status"].max("step") if "status" in paired else 0
    failed = ~np.isfinite(rmse + (mean_nees if paired.keys() & {"covariance", "variance"} else 0)) | (
        status == Status.NON_FINITE
    )
    scores = {"rmse": rmse.where(~failed, np.inf), "mean_nees": mean_nees.where(~failed, np.inf)}
    scores["worst_status"] = xr.where(failed, int(Status.NON_FINITE), status).astype(np.int8)
    labelled = {name: each.assign_attrs(schema.variable(name, (), 0).attrs) for name, each in scores.items()}
    found = xr.Dataset(labelled, attrs=paired.attrs | {"key_states": schema.as_json(error["state"].values.tolist())})
    return found if "run" in found.dims else found.expand_dims("run")


def _paired(result: Any, truth: Any, prefix: str, keys: tuple[str, ...] | None) -> xr.Dataset:
    """Return the key states' ``estimate``, its spread and its ``truth``, on the same labels."""
    result = result.to_dataset(name=f"{prefix}estimate") if isinstance(result, xr.DataArray) else result
    if (
        not isinstance(result, xr.Dataset)
        or f"{prefix}estimate" not in result
        or not {"step", "state"} <= set(result.dims)
    ):
        raise ValueError(f"result has no {prefix}estimate with the dimensions step and state. Give what run returned.")
    names = {prefix + name: name for name in ("estimate", "covariance", "variance")} | {"status": "status"}
    held = xr.Dataset({name: result[given] for given, name in names.items() if given in result}, attrs=result.attrs)
    estimate, truth = held["estimate"], truth["truth"] if isinstance(truth, xr.Dataset) else truth
    if not isinstance(truth, xr.DataArray):
        if (truth := checks.real_array(truth, "truth", missing=True)).shape != estimate.shape[-truth.ndim :]:
            raise ValueError(f"truth has shape {truth.shape}. Give the estimate's, {estimate.shape}, with step 0.")
        truth = estimate.copy(data=np.broadcast_to(truth, estimate.shape))
    for dim in {"step", "state"} - held.indexes.keys():  # An estimate without labels is in the truth's order.
        held = held.assign_coords({dim: truth[dim].values[-held.sizes[dim] :]})
    if "state_other" in held.dims and "state_other" not in held.indexes:
        held = held.assign_coords(state_other=held["state"].values)
    truth = truth.assign_coords({dim: held[dim].values for dim in {"step", "state"} - truth.indexes.keys()})
    shared = [name for name in held["state"].values.tolist() if name in truth["state"]]
    keys = (
        keys
        or tuple(name for name in json.loads(held.attrs.get("key_states", "[]")) if name in shared)
        or tuple(shared)
    )
    for name in keys or held["state"].values:
        if name not in shared:
            raise ValueError(f"truth and result must share the key states. {unknown_name('state', name, shared)}")
    if not held["step"].isin(truth["step"]).all():
        raise ValueError(
            f"result has steps up to {held['step'].max().item()}, and truth up to {truth['step'].max().item()}. "
            "Step 0 of a simulation has no reading, so filter measurement.sel(step=slice(1, None))."
        )
    held = held.sel({dim: list(keys) for dim in ("state", "state_other") if dim in held.dims})
    truth = aligned(result=held, truth=truth.sel(state=list(keys), step=held["step"].values))[0]["truth"]
    times = [each["time"].variable for each in (held, truth) if "time" in each.coords and each["time"].dtype == float]
    if len(times) == 2 and (abs(times[0] - times[1]) > 1e-9 * (1 + abs(times[1]))).any():
        warn("result and truth differ in the times of their steps. Filter with the simulation's times and start_time.")
    return held.assign(truth=truth.variable).compute()


def normalized_errors(error: Array, covariance: Array) -> Array:
    """Return e' P^-1 e. As in the filter, a direction without variance is ignored."""
    deviations = np.sqrt(covariance.diagonal(0, -2, -1))
    scales = np.where(deviations > 0, 1 / deviations, 0.0)
    correlation = np.nan_to_num(covariance * scales[..., None] * scales[..., None, :], posinf=0.0, neginf=0.0)
    whitened = error * scales + 0 * deviations  # A covariance that is not finite must show.
    return np.einsum("...i,...ij,...j", whitened, np.linalg.pinv(correlation, hermitian=True), whitened)
