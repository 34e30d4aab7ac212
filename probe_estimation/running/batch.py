"""Filtering and smoothing whole logs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from probe_estimation.compiler.layout import Arrays, joined_runs
from probe_estimation.config.base import FilterConfig
from probe_estimation.core import checks
from probe_estimation.core.belief import Belief
from probe_estimation.core.capacity import check_memory
from probe_estimation.core.errors import unknown_name, warn
from probe_estimation.data.log import Log
from probe_estimation.data.several_logs import blank_padding
from probe_estimation.estimators.mixture.filter import COMPONENTS
from probe_estimation.model.switching import AnyModel
from probe_estimation.problem.binding import Notices
from probe_estimation.problem.problem import Problem, entry_of
from probe_estimation.problem.scan import scan
from probe_estimation.results import health
from probe_estimation.running.result import labelled
from probe_estimation.running.smoothing import smoothable, smoothed


def run(
    config: FilterConfig,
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
    smoother, notices = smoothable(config, models[0]) if smooth else None, Notices()
    parts: list[Arrays] = []
    doubts: dict[str, str] = {}
    for model, given in log.with_models(models):
        problem = Problem.of(config, model, given, notices)
        part, wanted = given.settled(problem.plain), _wanted(problem, keep, components)
        recursion = problem.recursion(part, wanted + ["factor"] * bool(smooth))
        _check_room(log, [recursion.state[entry] for entry in recursion.record], smooth)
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
        parts.append(found | {name: final[name] for name in ("worst_status", "longest_streak")})
    found = joined_runs(parts)
    health.warn_of_first_fault(found.pop("worst_status"), found["status"])
    gated = found["gated"]
    rejected = health.largest_share(gated.sum(axis=0), np.isfinite(found["nis"]).sum(axis=0)) if gated.any() else 0.0
    health.warn_of_streak(found.pop("longest_streak").max(), config.gate, rejected=rejected)
    for text in doubts.values():
        warn(text)
    if log.lengths is not None:
        blank_padding(found, log.lengths, problem.reports)
    if not health.warn_of_range(models[0], problem.states.names, found["estimate"][1:].transpose(2, 0, 1)):
        health.warn_of_nis(np.where(gated, np.nan, found["nis"]) if rejected else found["nis"], len(problem.outputs))
    return labelled(found, log, problem, engine)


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


def _check_room(log: Log, recorded: Sequence[Any], smooth: Any) -> None:
    """Refuse a result that would not fit. Smoothing holds about as much again."""
    numbers = sum(each[..., 0].size for each in recorded) * (2 if smooth else 1)
    check_memory(
        8 * numbers * (log.steps + 1) * log.runs,
        f"The result for {log.runs:,} run(s) of {log.steps:,} steps and {len(log.start['mean'])} states",
        'Filter a part at a time, turn smooth off, or leave out the covariances with keep="variance".',
    )
