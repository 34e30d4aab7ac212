"""Filtering and smoothing whole logs, and labelling what was found."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from probe_estimation.compiler.layout import Arrays, joined_runs, run_first
from probe_estimation.config.base import FilterConfig, origins
from probe_estimation.core import checks
from probe_estimation.core.belief import Belief
from probe_estimation.core.capacity import check_memory
from probe_estimation.core.control import leaves
from probe_estimation.core.errors import unknown_name, warn
from probe_estimation.data.clock import later
from probe_estimation.data.log import Log, held_inputs
from probe_estimation.data.several_logs import blank_padding
from probe_estimation.estimators.horizons import HORIZONS, HorizonStep
from probe_estimation.estimators.mixture.filter import COMPONENTS
from probe_estimation.model.source import names_argument
from probe_estimation.model.switching import AnyModel, SwitchingModel
from probe_estimation.problem.binding import Notices
from probe_estimation.problem.problem import Problem, entry_of
from probe_estimation.problem.scan import Recursion, scan
from probe_estimation.results import health, schema
from probe_estimation.results.frames import row_coordinates
from probe_estimation.results.health import long_steps, telling_steps
from probe_estimation.running.smoothing import smoothable, smoothed

MAX_HORIZON = 10_000


def run(
    config: FilterConfig,
    models: Sequence[AnyModel],
    log: Log,
    *,
    keep: Any,
    smooth: Any = False,
    components: bool = False,
    horizons: Any = None,
    **options: Any,
) -> xr.Dataset:
    """Filter a log with one model, or with one for each run, and label what was found."""
    if isinstance(smooth, str) and smooth != "iterated":
        raise ValueError(f"smooth is {smooth!r}. Give True for one pass backwards, or 'iterated'.")
    smoother, notices = smoothable(config, models[0]) if smooth else None, Notices()
    horizons = () if horizons is None else _horizons(horizons, log.steps)
    parts: list[Arrays] = []
    doubts: dict[str, str] = {}
    for model, given in log.with_models(models):
        problem = Problem.of(config, model, given, notices)
        part, wanted = given.settled(problem.plain), _wanted(problem, keep, components)
        recursion = problem.recursion(part, wanted + ["factor"] * bool(smooth))
        if horizons:
            recursion, wanted = _looking_ahead(problem, recursion, horizons), [*wanted, *HORIZONS]
        _check_room(log, recursion, smooth)
        options |= {"steps": part.steps, "runs": part.runs}
        final, history, engine = scan(*recursion, **options)
        found = {name: history[entry_of(name)] for name in wanted}
        given.blank_stand_ins(found)
        if smoother:
            names = [name for name in ("estimate", "covariance", "variance") if name in found]
            entries, iterated = tuple(map(entry_of, names)), smooth == "iterated"
            track = smoothed(smoother, problem.equations, part.rows, history, entries, iterated=iterated, **options)
            found |= {f"smoothed_{name}": track[entry_of(name)] for name in names}
        doubts |= problem.doubts(final, part.contexts()[-1], Belief(part.start["mean"], part.start["factor"]))
        doubts |= long_steps(problem, telling_steps(part, found))
        parts.append(found | {name: final[name] for name in ("worst_status", "longest_streak")})
    found = joined_runs(parts)
    health.warn_of_first_fault(found.pop("worst_status"), found["status"], models[0], log.times)
    gated = found["gated"]
    rejected = health.largest_share(gated.sum(axis=0), np.isfinite(found["nis"]).sum(axis=0)) if gated.any() else 0.0
    health.warn_of_streak(found.pop("longest_streak").max(), config.gate, rejected=rejected)
    if "rejected" in found and rejected <= 0.5:
        health.warn_of_rejected(found["rejected"], log.rows["z"], problem.outputs.names)
    health.warn_of_zeros(log.rows["z"], problem.outputs.blocks)
    for text in doubts.values():
        warn(text)
    if log.lengths is not None:
        blank_padding(found, log.lengths, problem.reports)
    if not health.warn_of_range(models[0], problem.states.names, found["estimate"][1:].transpose(2, 0, 1)):
        health.warn_of_nis(np.where(gated, np.nan, found["nis"]) if rejected else found["nis"], len(problem.outputs))
    return labelled(found, log, problem, engine, horizons)


def _wanted(problem: Problem, keep: Any, components: bool) -> list[str]:
    """Check ``keep`` and ``components``, and name the reports that the result is to hold."""
    if components and not COMPONENTS.keys() <= problem.reports.keys():
        raise ValueError(
            "components=True needs a pipeline with a mixture. Use the 'robust' preset, or mixture=pe.Mixture()."
        )
    for name in (kept := checks.names(keep, "keep") or ()):
        if name not in problem.reports:
            optional = [name for name, report in problem.reports.items() if report.optional]
            raise ValueError(f"keep: {unknown_name('optional variable', name, optional)}")
    return list(dict.fromkeys(["estimate", *kept, *problem.usual_reports, *(COMPONENTS if components else ())]))


def _horizons(given: Any, steps: int) -> tuple[int, ...]:
    horizons = tuple(checks.count(each, "Each of horizons") for each in np.ravel(np.array(given, dtype=object)))
    if not horizons or len(set(horizons)) < len(horizons) or max(horizons) > min(steps, MAX_HORIZON):
        raise ValueError(
            f"horizons is {given!r}. Give distinct numbers of rows, up to the log's {steps:,} or {MAX_HORIZON:,}."
        )
    return horizons


def _looking_ahead(problem: Problem, recursion: Recursion, horizons: tuple[int, ...]) -> Recursion:
    step, own = HorizonStep(recursion.step, horizons), list(leaves(problem.estimator.start(problem.prior)))
    room = step.room(recursion.state, own, len(problem.outputs))
    bulky = (*recursion.bulky, *(f"ahead.{name}" for name in recursion.bulky))
    record = {**recursion.record, **dict.fromkeys(HORIZONS, float)}
    return recursion._replace(step=step, state=recursion.state | room, record=record, bulky=bulky)


def _check_room(log: Log, recursion: Recursion, smooth: Any) -> None:
    """Refuse a result that would not fit. Smoothing holds about as much again."""
    sizes = {name: values[..., 0].size for name, values in recursion.state.items()}
    history = sum(map(sizes.__getitem__, recursion.record)) * (log.steps + 1) * (2 if smooth else 1)
    check_memory(
        8 * (history * log.runs + sum(sizes.values()) * (1 if recursion.bulky else log.runs)),
        f"The result for {log.runs:,} run(s) of {log.steps:,} steps and {len(log.start['mean'])} states",
        'Filter a part at a time, turn smooth off, or leave out the covariances with keep="variance".',
    )


def labelled(found: Arrays, log: Log, problem: Problem, engine: str, horizons: tuple[int, ...]) -> xr.Dataset:
    """Make the result from arrays of shape (step, ..., run)."""
    leading, steps, model = ("run",) * log.batched, log.steps, problem.model
    declared = schema.VARIABLES | schema.by_step(problem.estimator.reports)
    inputs = model.inputs or tuple(f"u{k}" for k in range(log.rows["u"].shape[1]))
    if model.hold != "backward" and log.rows["u"].size:  # A forecast's first step starts from the latest input.
        found = found | {"held": held_inputs(log.rows["u"], log.runs)}
    variables = {
        name: schema.variable(name, leading, run_first(values) if log.batched else values[..., 0], declared)
        for name, values in found.items()
    }
    along = dict.fromkeys(("state", "state_other"), problem.states.names) | {"output": problem.outputs.names}
    along |= {"output_other": along["output"]} if any("output_other" in declared[name].dims for name in found) else {}
    along |= {"mode": model.mode_names} if isinstance(model, SwitchingModel) else {}
    along |= {"input": tuple(inputs)} if "held" in found else {}
    indexes: dict[str, xr.Index] = {"step": PandasIndex(pd.RangeIndex(steps + 1), "step")}
    indexes |= {dim: _index_of_names(dim, each) for dim, each in along.items()}
    if horizons:
        indexes["horizon"] = PandasIndex(pd.Index(horizons), "horizon")
    if log.batched:
        own = log.run_labels is not None and len(log.run_labels) == log.runs
        indexes["run"] = PandasIndex(log.run_labels if own else pd.RangeIndex(log.runs), "run")
    labels: dict[str, Any] = {dim: index.create_variables()[dim] for dim, index in indexes.items()}
    labels |= row_coordinates(log.indexes, steps)
    if (times := log.times) is not None:
        labels["time"] = xr.Variable(("run", "step")[-times.ndim :], times, fastpath=times.dtype.kind not in "mM")
        if times.dtype.kind == "M" and names_argument(model, "t"):  # A forecast must go on counting t from this date.
            first = later(times[..., 0], -(log.rows["t"][0] - log.rows["dt"][0]).squeeze())
            labels["epoch"] = xr.Variable(("run",) * first.ndim, first)
    if log.lengths is not None:
        labels["length"] = xr.Variable("run", log.lengths, fastpath=True)
    attributes = _attributes(log, problem.config, model, engine)
    attributes |= {"inputs": schema.as_json(model.inputs)} if model.inputs else {}
    distributed = sorted({form.output for each in problem.plain.values() for form in each.distributed})
    if distributed and "noise" not in log.rows:
        attributes["noise_distributions"] = schema.as_json([along["output"][k] for k in distributed])
    # The public constructor copies and aligns every variable, which takes longer than filtering a short log.
    if direct := getattr(xr.Dataset, "_construct_direct", None):
        return direct(variables | labels, set(labels), attrs=attributes, indexes=indexes)
    return xr.Dataset(variables, xr.Coordinates(labels, indexes), attributes)


@functools.lru_cache(maxsize=64)
def _index_of_names(dim: str, names: tuple[str, ...]) -> PandasIndex:
    return PandasIndex(pd.Index(names, dtype=object), dim)


def _attributes(log: Log, pipeline: FilterConfig, model: AnyModel, engine: str) -> dict[str, Any]:
    attributes = schema.provenance(origins(pipeline), model.angles)
    attributes |= {"pipeline": schema.as_json(pipeline.to_dict()), "engine": engine}
    attributes |= schema.descriptions(model)
    rows = log.rows
    if log.times is None and (start := rows["t"][0] - rows["dt"][0]).any():
        attributes["start_time"] = start.squeeze()[()]  # Without times, nothing else tells a forecast of it.
    return attributes
