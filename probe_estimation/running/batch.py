"""Filtering and smoothing whole logs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from probe_estimation.compiler.layout import Arrays
from probe_estimation.config.base import FilterConfig, check_size, estimator_of, notices_of
from probe_estimation.config.pipeline_config import PipelineConfig
from probe_estimation.core import checks
from probe_estimation.core.belief import Belief
from probe_estimation.core.capacity import check_memory
from probe_estimation.core.errors import unknown_name, warn
from probe_estimation.data.arguments import as_list
from probe_estimation.data.log import Log, component_names
from probe_estimation.data.several_logs import blank_padding
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.model import Model
from probe_estimation.model.switching import AnyModel, SwitchingModel
from probe_estimation.problem.binding import Notices
from probe_estimation.problem.scan import check_engine
from probe_estimation.results import schema
from probe_estimation.results.health import warn_of_first_fault, warn_of_streak
from probe_estimation.results.plausibility import warn_of_range
from probe_estimation.running.passes import Equations
from probe_estimation.running.recursions import own_reports
from probe_estimation.running.result import labelled
from probe_estimation.running.smoothing import smoothable, smoothed

SHARED_BY_RUNS = ("states", "outputs", "inputs", "angles", "mode_names")
COMPONENT_ENTRIES = ("mixed", "weights", "means", "factors", "covariance")


def check_problem(pipeline: FilterConfig, model: Any, prior: Any, engine: str, *, by_run: bool = False) -> None:
    """Refuse what is wrong with a problem before any data is looked at. `by_run` allows lists of models and priors."""
    check_models(model if by_run else [model])
    priors = as_list(prior) if by_run else [prior]
    for each in priors or [prior]:
        if not isinstance(each, Gaussian):
            raise TypeError(f"prior is {type(prior).__name__}. Give pe.Gaussian(mean, covariance).")
    check_engine(engine)
    check_size(pipeline, priors[0].mean.shape[-1])


def check_models(model: Any) -> None:
    """Refuse anything but a model, or a list of models that differ only in their functions and numbers."""
    models = as_list(model)
    for each in models or [model]:
        if not isinstance(each, Model | SwitchingModel):
            raise TypeError(f"model is {type(each).__name__}. Give a pe.Model; a system makes one with .model().")
    if len({tuple(getattr(each, name, None) for name in SHARED_BY_RUNS) for each in models}) > 1:
        raise ValueError(
            f"model is a list whose members differ in one of {', '.join(SHARED_BY_RUNS)}. "
            "Make each from the same model, with model.with_parameters(...)."
        )


def kept_variables(keep: Any) -> dict[str, str]:
    """Check ``keep``, and return each variable of the result with its entry in the recursion's state."""
    always = {name: entry for entry, name in schema.FILTER_RECORD.items() if name not in schema.OPTIONAL}
    names = [name for name in checks.names(keep, "keep") or () if name not in always]
    for name in names:
        if name not in schema.OPTIONAL:
            raise ValueError(f"keep: {unknown_name('optional variable', name, schema.OPTIONAL)}")
    return {"estimate": "mean"} | {name: schema.OPTIONAL[name] for name in names} | always


def run(
    pipeline: FilterConfig,
    models: Sequence[AnyModel],
    log: Log,
    *,
    keep: Any,
    smooth: Any = False,
    components: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Filter a log with one model, or with one for each run, and label what was found."""
    if isinstance(smooth, str) and smooth != "iterated":
        raise ValueError(f"smooth is {smooth!r}. Give True for one pass backwards, or 'iterated'.")
    if components and pipeline.mixture is None:
        raise ValueError(
            "components=True needs a pipeline with a mixture. Use the 'robust' preset, or mixture=pe.Mixture()."
        )
    smoother = smoothable(pipeline, models[0]) if smooth else None
    estimators = [estimator_of(pipeline, model) for model in models]
    variables, notices = kept_variables(keep) | {name: name for name in own_reports(estimators[0])}, Notices()
    record = {entry: schema.VARIABLES[name].dtype for name, entry in variables.items()}
    record |= dict.fromkeys(("factor",) * bool(smooth) + COMPONENT_ENTRIES * components, float)
    _check_room(pipeline, models[0], log, [*variables, *_working_variables(variables, smooth, components)])
    parts: list[Arrays] = []
    doubts: dict[str, str] = {}
    for estimator, (model, given) in zip(estimators, log.with_models(models), strict=True):
        equations = given.bind(model, notices)
        part = given.settled(equations)
        final, history, engine = part.filter(estimator, equations, record, **options)
        found = {name: history[entry] for name, entry in variables.items()}
        given.blank_stand_ins(found)
        if smoother:
            found |= _smoothed(smoother, equations, part, history, smooth, **options)
        if components:
            found |= _components(history)
        start = Belief(part.start["mean"], part.start["factor"])
        plain = {name: bound.equation for name, bound in equations.items()}
        doubts |= notices_of(pipeline, plain, start, final, part.schedule.contexts()[-1])
        parts.append(found | {name: final[name] for name in ("worst_status", "longest_streak")})
    found = parts[0] if len(parts) == 1 else {name: np.concatenate([p[name] for p in parts], -1) for name in parts[0]}
    warn_of_first_fault(found.pop("worst_status"), found["status"])
    warn_of_streak(found.pop("longest_streak").max(), pipeline.gate)
    for text in doubts.values():
        warn(text)
    if log.lengths is not None:
        blank_padding(found, log.lengths)
    warn_of_range(models[0], component_names(equations)[0], np.moveaxis(found["estimate"][1:], -1, 0))
    return labelled(found, log, pipeline, models[0], component_names(equations), engine)


def _working_variables(kept: Mapping[str, str], smooth: Any, components: bool) -> list[str]:
    """List the further arrays that a run holds, each as a variable of the same size."""
    smoothing = ["covariance", *(name for name in ("estimate", "covariance", "variance") if name in kept)]
    return smoothing * bool(smooth) + ["component_estimate", "component_covariance"] * 3 * components


def _check_room(pipeline: FilterConfig, model: AnyModel, log: Log, variables: Sequence[str]) -> None:
    (steps, q, _), n = log.measurements.shape, len(log.start["mean"])
    sizes = {"step": steps + 1, "state": n, "state_other": n, "output": q, "output_other": q}
    sizes["mode"] = len(getattr(model, "mode_names", ()))
    sizes["component"] = pipeline.mixture.components if pipeline.mixture else 1
    numbers = sum(math.prod(sizes[dim] for dim in schema.VARIABLES[name].dims) for name in variables)
    check_memory(
        8 * numbers * log.runs,
        f"The result for {log.runs:,} run(s) of {steps:,} steps and {n} states",
        'Filter a part at a time, turn smooth off, or leave out the covariances with keep="variance".',
    )


def _smoothed(
    pipeline: PipelineConfig, equations: Equations, log: Log, filtered: Arrays, how: Any, **options: Any
) -> Arrays:
    names = {"mean": "estimate"} | {name: name for name in ("covariance", "variance") if name in filtered}
    options |= {"iterated": how == "iterated", "steps": log.schedule.steps, "runs": log.runs}
    history = smoothed(pipeline, equations, log.rows, filtered, wanted=tuple(names), **options)
    return {f"smoothed_{name}": history[entry] for entry, name in names.items()}


def _components(history: Arrays) -> Arrays:
    """While there is one Gaussian it is component 0. Components without weight are NaN."""
    mixed = history["mixed"][:, None] > 0
    weights = np.where(mixed, history["weights"], np.arange(history["weights"].shape[1])[:, None] == 0)
    means = np.where(mixed[:, None], history["means"], history["mean"][:, None])
    covariances = np.einsum("scijr,sckjr->scikr", history["factors"], history["factors"])
    covariances = np.where(mixed[:, None, None], covariances, history["covariance"][:, None])
    return {
        "component_weight": weights,
        "component_estimate": np.where(weights[:, :, None] > 0, means, np.nan),
        "component_covariance": np.where(weights[:, :, None, None] > 0, covariances, np.nan),
    }
