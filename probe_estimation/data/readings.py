"""Measurements of blocks that have a second form, as a rotation has its quaternion."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core.checks import real_array
from probe_estimation.core.control import Array
from probe_estimation.data.labels import by_run_and_step, column_labels, in_model_order, read_vector
from probe_estimation.spaces.blocks import blocks_of
from probe_estimation.spaces.space import Block, is_numbers

Outputs = tuple[str, ...] | None


def given_names(outputs: Outputs, labels: list[Any], width: int | None = None) -> Outputs:
    """Name the columns that hold the outputs. A block is in its second form if the labels, or the width, say so."""
    blocks = getattr(outputs, "blocks", ())
    if not any(block.alternative_names for block in blocks):
        return outputs
    if any(isinstance(label, str) for label in labels):
        forms = [each.alternative_names if set(each.alternative_names) & set(labels) else each.names for each in blocks]
    else:
        forms = [each.alternative_names or each.names for each in blocks]
        forms = forms if sum(map(len, forms)) == width else [each.names for each in blocks]
    return tuple(name for form in forms for name in form)


def as_coordinates(values: Array, names: Outputs, outputs: Outputs, argument: str) -> Array:
    """Turn the columns that `given_names` named, along the last axis, into the model's outputs."""
    if not names or not outputs or names == outputs or values.shape[-1] != len(names):
        return values
    forms = [
        (block, block.names if block.names[0] in names else block.alternative_names) for block in blocks_of(outputs)
    ]
    parts = [block.read(values[..., [names.index(name) for name in form]], argument) for block, form in forms]
    return np.concatenate(parts, axis=-1)


def readings(measurements: Any, outputs: Outputs) -> tuple[Array, bool]:
    """Return a log's measurements as (run, step, output), and whether they came with a run axis."""
    if any(block.alternative_names for block in getattr(outputs, "blocks", ())):
        if hasattr(measurements, "as_quat"):
            measurements = measurements.as_quat()
        labels = column_labels(measurements)
        if isinstance(measurements, xr.DataArray):
            labels = [label for index in measurements.indexes.values() for label in index[: 2 * len(outputs or ())]]
        elif not isinstance(measurements, pd.DataFrame | xr.Dataset):
            measurements = real_array(measurements, "measurements", missing=True)
        width = measurements.sizes.get("output") if isinstance(measurements, xr.DataArray) else None
        shape: tuple[int, ...] = getattr(measurements, "shape", ()) or (0,)
        names = given_names(outputs, labels, width or shape[-1])
    else:
        names = outputs
    values, batched = by_run_and_step(measurements, "measurements", "output", names)
    return as_coordinates(values, names, outputs, "measurements"), batched


def reading(z: Any, size: int, outputs: Outputs) -> Array:
    """Check one measurement. A dict may give it by block, and leave out the blocks that are missing."""
    blocks: tuple[Block, ...] = getattr(outputs, "blocks", ())
    if len(blocks) == 1 and not isinstance(z, Mapping) and not is_numbers(z) and z is not None:
        z = {blocks[0].name: z}
    if blocks and isinstance(z, Mapping) and z and set(z) <= {block.name for block in blocks}:
        z = np.concatenate([each.read(z.get(each.name, [np.nan] * each.size), "z").ravel() for each in blocks])
    labels = list(z.keys()) if isinstance(z, Mapping | pd.Series) else []
    names = given_names(outputs, labels, np.size(z) if blocks else None)
    values = read_vector(in_model_order(z, names, "z"), "z", len(names) if names else size, None)
    return as_coordinates(values, names, outputs, "z")
