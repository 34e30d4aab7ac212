"""Scoring runs against their truth, the paper's statistics of a study, and paired comparisons of its pipelines."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name, warn
from probe_estimation.data.labels import aligned, column_labels, of_same_labels
from probe_estimation.estimators.recursion import Status
from probe_estimation.results import schema
from probe_estimation.results.by_block import errors

MAX_RESAMPLES = 10**8
MAX_DRAWS = 10**11  # resamples times runs


def _percentile(values: Array, percent: float, axis: int) -> Array:
    """Interpolate linearly. Where that touches an infinite run NumPy gives NaN, but the answer is infinite."""
    if not np.isinf(values).any():
        return np.percentile(values, percent, axis=axis)
    found = np.percentile(np.minimum(values, np.finfo(float).max), percent, axis=axis)
    return np.where(np.isinf(np.percentile(values, percent, axis=axis, method="higher")), np.inf, found)


# Each statistic: the per-run score that it reduces, and how.
STATISTICS: dict[str, tuple[str, Callable[[Array, int], Array]]] = {
    "rmse_rms": ("rmse", lambda values, axis: np.sqrt(np.mean(values**2, axis))),
    "rmse_median": ("rmse", lambda values, axis: _percentile(values, 50, axis)),
    "rmse_p95": ("rmse", lambda values, axis: _percentile(values, 95, axis)),
    "anees": ("mean_nees", np.mean),
}


def check_confidence(confidence: object) -> None:
    """Refuse a confidence that is not a probability."""
    if not isinstance(confidence, int | float | np.floating) or not 0 < confidence < 1:
        raise ValueError(f"confidence is {confidence!r}. Give a probability, such as 0.95.")


def _check_study(results: object) -> None:
    needed = {"rmse", "mean_nees", "worst_status"}
    if not isinstance(results, xr.Dataset) or not needed <= results.keys() or "run" not in results.dims:
        raise ValueError("results has no per-run scores. Pass what Study.run returned: scores need a known truth.")
    steps, keys = results.attrs.get("steps"), schema.listed(results, "key_states")
    fewer_steps = steps is not None and "step" in results.coords and results["step"].size <= steps
    if fewer_steps or ("state" in results.coords and not np.isin(keys, results["state"]).all()):
        warn(
            "results is a selection of steps or states, but its scores are those of the whole runs. "
            "To score the selection, use pe.score(results, results.truth)."
        )


def summarize(results: xr.Dataset) -> xr.Dataset:
    """Reduce a study's runs to the paper's four statistics.

    No run is left out. One that turned non-finite scores infinity, and is counted in ``failed_runs``.

    Parameters
    ----------
    results : xarray.Dataset
        From `Study.run`, or a selection of it.

    Returns
    -------
    xarray.Dataset
        By (pipeline, setup): ``rmse_rms``, ``rmse_median`` and ``rmse_p95`` in the key states' units,
        ``anees``, whose nominal value is 1, and ``failed_runs``. A study's ``bound_rmse`` is passed on.
    """
    _check_study(results)
    with np.errstate(over="ignore", invalid="ignore"):
        summary = {
            name: results[score].compute().reduce(reduction, "run", keep_attrs=False)
            for name, (score, reduction) in STATISTICS.items()
        }
    summary["failed_runs"] = (results["worst_status"].compute() == Status.NON_FINITE).sum("run", keep_attrs=False)
    if "bound_rmse" in results:
        summary["bound_rmse"] = results["bound_rmse"]
    return xr.Dataset(summary, attrs=results.attrs)


def paired_ratio(
    results: xr.Dataset,
    pipeline: str,
    baseline: str,
    score: str = "rmse_rms",
    *,
    confidence: float = 0.95,
    resamples: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """Compare two pipelines of a study: the ratio of a score, with a bootstrap interval.

    Runs are resampled in pairs, since both pipelines saw the same noise. No run is left out, so a
    non-finite one can make a figure infinite or zero, or NaN where both sides are infinite.

    Parameters
    ----------
    results : xarray.Dataset
        From `Study.run`, or a selection of it.
    pipeline, baseline : str
        The numerator and the denominator.
    score : {"rmse_rms", "rmse_median", "rmse_p95", "anees"}, optional
    confidence : float, optional
        The coverage of the percentile interval.
    resamples, seed : int, optional
        Of the bootstrap.

    Returns
    -------
    xarray.Dataset
        ``ratio``, ``low`` and ``high``, by setup.
    """
    from scipy.stats import DegenerateDataWarning, bootstrap

    _check_study(results)
    checks.choice(score, "score", STATISTICS)
    if "pipeline" not in results.dims or results.sizes["run"] < 2:
        raise ValueError("results needs a pipeline dimension and two or more runs. Select less of the study.")
    most = min(MAX_RESAMPLES, MAX_DRAWS // results.sizes["run"])
    resamples, seed = checks.count(resamples, "resamples", 2, most), checks.count(seed, "seed", minimum=0)
    for name in (pipeline, baseline):
        checks.choice(name, "pipeline", results["pipeline"].values.tolist())
    check_confidence(confidence)
    per_run, reduction = STATISTICS[score]

    def ratio(top: Array, bottom: Array, axis: int = -1) -> Array:
        return reduction(top, axis) / reduction(bottom, axis)

    def with_interval(top: Array, bottom: Array) -> tuple[Any, ...]:
        ratios = bootstrap(
            (top, bottom),
            ratio,
            paired=True,
            method="percentile",
            confidence_level=confidence,
            n_resamples=resamples,
            batch=max(2_000_000 // len(top), 1),
            rng=np.random.default_rng(seed),
        ).bootstrap_distribution
        # SciPy's own interval is NaN as soon as it touches an infinite ratio.
        return ratio(top, bottom), *(_percentile(ratios, 50 + side * 50 * confidence, 0) for side in (-1, 1))

    pair = [results[per_run].sel(pipeline=name, drop=True).compute() for name in (pipeline, baseline)]
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=DegenerateDataWarning):
        columns = xr.apply_ufunc(
            with_interval,
            *pair,
            input_core_dims=[["run"], ["run"]],
            output_core_dims=[[]] * 3,
            vectorize=True,
            keep_attrs=False,
        )
    description = {"score": score, "pipeline": pipeline, "baseline": baseline, "confidence": confidence}
    return xr.Dataset(dict(zip(("ratio", "low", "high"), columns, strict=True)), attrs=results.attrs | description)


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
    # A bare estimate does not know which of its states are angles or rotations.
    held.attrs = {k: each for k, each in getattr(truth, "attrs", {}).items() if k in ("angles", "blocks")} | held.attrs
    estimate, truth = held["estimate"], truth["truth"] if isinstance(truth, xr.Dataset) else truth
    if column_labels(truth) and all(isinstance(label, str) for label in truth):
        truth = xr.DataArray(truth.values, {"state": list(truth)}, ("step", "state"))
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
    blocks = schema.described(held, "blocks").get("state", {})
    keys = (
        tuple(name for key in keys or () for name in (blocks[key]["components"] if key in blocks else [key]))
        or tuple(name for name in schema.listed(held, "key_states") if name in shared)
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
    truth = of_same_labels(truth.sel(state=list(keys), step=held["step"].values), held)
    for dim in truth.sizes.keys() - held.sizes.keys():
        if truth.sizes[dim] > 1:
            raise ValueError(f"truth has {truth.sizes[dim]} entries along {dim}, and result has one. Select its truth.")
        truth = truth.squeeze(dim, drop=True)
    truth = aligned(result=held, truth=truth)[0]["truth"]
    if "time" in held.coords and "time" in truth.coords and held["time"].dtype.kind == truth["time"].dtype.kind:
        apart, slack = abs(held["time"].variable - truth["time"].variable), np.timedelta64(1, "us")
        if (apart > (1e-9 * (1 + abs(truth["time"].variable)) if apart.dtype == float else slack)).any():
            warn("result and truth differ in the times of their steps. Filter with the truth's times and start_time.")
    return held.assign(truth=truth.variable).compute()


def normalized_errors(error: Array, covariance: Array) -> Array:
    """Return e' P^-1 e. As in the filter, a direction without variance is ignored."""
    deviations = np.sqrt(covariance.diagonal(0, -2, -1))
    scales = np.where(deviations > 0, 1 / deviations, 0.0)
    correlation = np.nan_to_num(covariance * scales[..., None] * scales[..., None, :], posinf=0.0, neginf=0.0)
    whitened = error * scales + 0 * deviations  # A covariance that is not finite must show.
    return np.einsum("...i,...ij,...j", whitened, np.linalg.pinv(correlation, hermitian=True), whitened)
