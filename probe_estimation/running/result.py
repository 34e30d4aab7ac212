"""Giving a run's histories their names, coordinates and attributes, without copying them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.config.base import FilterConfig, origins
from probe_estimation.core.switching import AnyModel
from probe_estimation.engines.layout import Arrays
from probe_estimation.results import schema
from probe_estimation.results.blocks import describe_blocks
from probe_estimation.results.index import row_coordinates
from probe_estimation.running.data.log import Log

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
    labels = schema.coordinates(steps, states, outputs, log.schedule.labels) | row_coordinates(log.indexes, steps)
    labels |= schema.mode_coordinates(model)
    if "innovation_covariance" in found:
        labels["output_other"] = labels["output"]
    if log.batched:
        own = log.run_labels is not None and len(log.run_labels) == log.runs
        labels["run"] = log.run_labels if own else pd.Index(np.arange(log.runs))
    if log.lengths is not None:
        labels["length"] = ("run", log.lengths)
    return xr.Dataset(variables, coords=labels, attrs=_attributes(log, pipeline, model, engine))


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
