"""Carrying a belief ahead without readings."""

import functools
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from probe_estimation.compiler.layout import Arrays
from probe_estimation.config.base import FilterConfig
from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.core.linalg import cholesky, triangularize
from probe_estimation.data.arguments import with_start
from probe_estimation.data.clock import in_seconds, time_column
from probe_estimation.data.labels import aligned, as_table, by_run_and_step, row_labels, without
from probe_estimation.data.log import Log, inputs_before
from probe_estimation.data.schedule import schedule, usual_steps
from probe_estimation.model.source import names_argument
from probe_estimation.model.switching import AnyModel
from probe_estimation.problem.binding import Notices
from probe_estimation.problem.problem import Problem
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
    t: Any  # as the model counts it, which matters only for dates
    runs: xr.DataArray | None = None  # the labels of a batch
    held: Array | None = None  # the latest input, (input, run), if the model's hold needs it


def end_of(result: xr.Dataset, config: FilterConfig, models: Sequence[AnyModel]) -> Present:
    """Return the belief and the time at each run's last step."""
    if not isinstance(result, xr.Dataset) or "estimate" not in result or set(result.dims) & {"pipeline", "setup"}:
        raise TypeError("result is not what Pipeline.run returns. Give that, or one pipeline and setup of a study.")
    if "covariance" not in result:
        raise ValueError('result has no covariance to start from. Run with keep="covariance", which is the default.')
    if "step" not in result.dims:
        raise ValueError("result has no step dimension. To start from step k, give result.sel(step=slice(k)).")
    model, n = models[0], result.sizes.get("state", 1)
    names, found = list(model.states or (f"x{k}" for k in range(n))), np.ravel(result["state"]).tolist()
    if model.states and sorted(found) != sorted(names):
        raise ValueError(f"result has the states {found}, and the model {names}. Give the whole result.")
    names = names if sorted(found) == sorted(names) else found
    steps = result["step"]
    at_end = {"step": steps.where(steps <= result.coords.get("length", np.inf)).argmax("step")}
    last = result.isel(at_end).sel(state=names, state_other=names).transpose("run", "state", ..., missing_dims="ignore")
    with np.errstate(invalid="ignore"):  # A run that has failed stays failed.
        factors = [cholesky(each)[0] for each in last["covariance"].values.reshape(-1, n, n)]
    state = {"mean": last["estimate"].values.reshape(-1, n).T, "factor": np.stack(factors, axis=-1)}
    # An estimator's own memory, such as the modes' probabilities, goes on too.
    for name, report in config.estimator(model).reports.items():
        if name in result and not (report.optional or report.of_reading):
            labels = {"mode": getattr(model, "mode_names", None), "output": model.outputs}
            values = last[name].sel({dim: list(labels[dim]) for dim in report.dims if labels.get(dim)})
            values = values.transpose(*report.dims, ...).values
            state[name] = values if "run" in result.dims else values[..., None]
    runs = result["run"] if "run" in result.dims else None
    held = None
    if model.hold != "backward" and names_argument(model, "u", ["transition"]):
        if "held" not in result:
            raise ValueError(
                f"result lacks the variable 'held', which hold={model.hold!r} needs. Give all that run returned."
            )
        held = np.atleast_2d(last["held"].values).T
    if "time" not in result.coords:
        time = last["step"].values * usual_steps(models) + result.attrs.get("start_time", 0.0)
        return Present(state, time, time, runs, held)
    if (time := last["time"].values).dtype.kind != "M" or not names_argument(model, "t"):
        return Present(state, time, 0.0, runs, held)
    if "epoch" not in result.coords and 0 not in steps:
        raise ValueError("result lacks step 0, from whose date the model counts t. Keep it, as in isel(step=[0, -1]).")
    epoch = result["epoch"] if "epoch" in result.coords else result["time"].sel(step=0)
    return Present(state, time, in_seconds(time - epoch.values), runs, held)


def forecast(
    config: FilterConfig,
    models: Sequence[AnyModel],
    present: Present,
    steps: int | None,
    *,
    confidence: float,
    engine: str,
    from_result: bool = False,
    **given: Any,
) -> xr.Dataset:
    """Filter rows without readings, and add the bands. The user has `given` their ``inputs``, ``times`` and ``dt``."""
    check_confidence(confidence)
    given, runs = aligned(result=present.runs, **given)
    inputs, times, dt = as_table(given["inputs"], models[0].inputs), given["times"], given["dt"]
    index = row_labels(inputs)
    if isinstance(times, str):
        times, inputs = time_column(times, inputs=inputs), without(inputs, [times], models[0].inputs)
    if steps is None and times is None and inputs is None:
        raise ValueError("steps is not given. Give the number of steps, or their times, or their inputs.")
    steps = _length(times, inputs) if steps is None else checks.count(steps, "steps")
    log = schedule(models, steps, inputs, times, present.time, usual_steps(models) if times is dt is None else dt)
    if np.asarray(present.time).dtype.kind == "M":  # The model counts dates from the first prior, not from this one.
        log = log.with_rows(t=log.rows["t"] + present.t)
    log = attrs.evolve(log, indexes=() if index is None else (index,))
    log = with_start(log, models, present.state, runs, batched=present.runs is not None, name="result")
    if present.held is not None and len(present.held) == log.rows["u"].shape[1] > 0:
        log = log.with_rows(u_before=inputs_before(log.rows["u"], present.held))
    problem = Problem.bind(config, models[0], log.prior, log.contexts(), Notices())
    log = log.with_rows(z=np.broadcast_to(np.nan, (steps, len(problem.outputs), 1)))
    ahead = functools.partial(batch.run, config, models, keep=KEPT, engine=engine)
    result = ahead(log)
    if from_result:
        _warn_of_lost_digits(result, problem, log, ahead)
    return _with_bands(result, problem, confidence)


def _length(times: Any, inputs: Any) -> int:
    if times is not None:
        return np.atleast_1d(times).shape[-1]
    return by_run_and_step(inputs, "inputs", "input", None)[0].shape[1] if row_labels(inputs) is None else len(inputs)


def _warn_of_lost_digits(result: xr.Dataset, problem: Problem, log: Log, ahead: Callable[[Log], xr.Dataset]) -> None:
    """Warn if a forecast depends on digits of the factor that a stored covariance has rounded away."""
    factors = np.moveaxis(log.start["factor"], -1, 0)
    rounding = 2 * np.sqrt(np.finfo(float).eps) * np.linalg.norm(factors, axis=2)
    if not (factors.diagonal(0, 1, 2) < 100 * rounding).any():
        return
    sensors = [each for name, each in problem.plain.items() if name.startswith("measurement")]
    if not all(each.noise_factor(log.prior.mean, log.contexts()[0]).diagonal().all() for each in sensors):
        return  # An exact sensor makes a covariance singular in earnest.
    wider = np.stack([triangularize(factor, np.diag(more)) for factor, more in zip(factors, rounding, strict=True)], -1)
    other = ahead(attrs.evolve(log, start=log.start | {"factor": wider}))
    ours, theirs = (np.diagonal(each["innovation_covariance"], 0, -2, -1) for each in (result, other))
    if (theirs > 1.01 * ours).any():
        warn(
            "result's covariance is so nearly singular that rounding has changed the forecast's bands. "
            "Use a less vague prior, or forecast from a live filter, which keeps the covariance's factor."
        )


def _with_bands(result: xr.Dataset, problem: Problem, confidence: float) -> xr.Dataset:
    reach, bands = NormalDist().inv_cdf(0.5 + confidence / 2), {}
    spaces = {"estimate": problem.states, "measurement": problem.outputs}
    for band, (mean, covariance) in BANDS.items():
        center = result[mean].values
        half = reach * _deviations(spaces[band], center, result[covariance].values)
        for side, values in (("low", center - half), ("high", center + half)):
            bands[f"{band}_{side}"] = schema.variable(f"{band}_{side}", ("run",) * ("run" in result.dims), values)
    unmeasured = [name for name, report in problem.reports.items() if report.of_reading and name in result]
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
