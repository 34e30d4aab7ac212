"""Giving a run's histories their names, coordinates and attributes, without copying them."""

import functools
from typing import Any

import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from probe_estimation.compiler.layout import Arrays, run_first
from probe_estimation.config.base import FilterConfig, origins
from probe_estimation.data.clock import later
from probe_estimation.data.holds import held_inputs
from probe_estimation.data.log import Log
from probe_estimation.model.source import names_argument
from probe_estimation.model.switching import AnyModel, SwitchingModel
from probe_estimation.problem.problem import Problem
from probe_estimation.results import schema
from probe_estimation.results.index import row_coordinates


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
