"""Giving a run's histories their names, coordinates and attributes, without copying them."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from probe_estimation.compiler.layout import Arrays
from probe_estimation.config.base import FilterConfig, origins
from probe_estimation.data.log import Log
from probe_estimation.model.switching import AnyModel, SwitchingModel
from probe_estimation.results import schema
from probe_estimation.results.by_block import describe_blocks
from probe_estimation.results.index import row_coordinates

Names = tuple[str, ...]


def labelled(
    found: Arrays, log: Log, pipeline: FilterConfig, model: AnyModel, names: tuple[Names, Names], engine: str
) -> xr.Dataset:
    """Make the result from arrays of shape (step, ..., run). `names` are those of the states and the outputs."""
    leading, steps, (states, outputs) = ("run",) * log.batched, log.schedule.steps, names
    variables = {
        name: schema.variable(name, leading, np.moveaxis(values, -1, 0) if log.batched else values[..., 0])
        for name, values in found.items()
    }
    along = {"state": states, "state_other": states, "output": outputs}
    along |= {"output_other": outputs} if "innovation_covariance" in found else {}
    along |= {"mode": model.mode_names} if isinstance(model, SwitchingModel) else {}
    indexes: dict[str, xr.Index] = {"step": PandasIndex(pd.RangeIndex(steps + 1), "step")}
    indexes |= {dim: _index_of_names(dim, each) for dim, each in along.items()}
    if log.batched:
        own = log.run_labels is not None and len(log.run_labels) == log.runs
        indexes["run"] = PandasIndex(log.run_labels if own else pd.RangeIndex(log.runs), "run")
    labels: dict[str, Any] = {dim: index.create_variables()[dim] for dim, index in indexes.items()}
    labels |= row_coordinates(log.indexes, steps)
    if (times := log.schedule.labels) is not None:
        labels["time"] = xr.Variable(("run", "step")[-times.ndim :], times, fastpath=times.dtype.kind not in "mM")
    if log.lengths is not None:
        labels["length"] = xr.Variable("run", log.lengths, fastpath=True)
    attributes = _attributes(log, pipeline, model, engine)
    return xr.Dataset(variables, xr.Coordinates(labels, indexes), attributes)


@functools.lru_cache(maxsize=64)
def _index_of_names(dim: str, names: Names) -> PandasIndex:
    return PandasIndex(pd.Index(names, dtype=object), dim)


def _attributes(log: Log, pipeline: FilterConfig, model: AnyModel, engine: str) -> dict[str, Any]:
    attributes = schema.provenance(origins(pipeline), model.angles)
    attributes |= {"pipeline": schema.as_json(pipeline.to_dict()), "engine": engine}
    if model.units:
        attributes["units"] = schema.as_json(model.units)
    if any((blocks := describe_blocks(model)).values()):
        attributes["blocks"] = schema.as_json(blocks)
    rows = log.schedule.rows
    if log.schedule.labels is None and (start := rows["t"][0] - rows["dt"][0]).any():
        attributes["start_time"] = start.squeeze()[()]  # Without times, nothing else tells a forecast of it.
    return attributes
