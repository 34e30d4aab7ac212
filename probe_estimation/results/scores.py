"""The paper's statistics of a study, and paired comparisons between its pipelines."""

import json
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name, warn
from probe_estimation.estimators.recursion import Status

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
    steps, keys = results.attrs.get("steps"), json.loads(results.attrs.get("key_states", "[]"))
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
    if score not in STATISTICS:
        raise ValueError(unknown_name("score", score, STATISTICS))
    if "pipeline" not in results.dims or results.sizes["run"] < 2:
        raise ValueError("results needs a pipeline dimension and two or more runs. Select less of the study.")
    most = min(MAX_RESAMPLES, MAX_DRAWS // results.sizes["run"])
    resamples, seed = checks.count(resamples, "resamples", 2, most), checks.count(seed, "seed", minimum=0)
    for name in (pipeline, baseline):
        if name not in (known := results["pipeline"].values.tolist()):
            raise ValueError(unknown_name("pipeline", name, known))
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
