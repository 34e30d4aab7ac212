"""Reading arrays, pandas and xarray objects in the order of a model's names."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core.checks import chosen_columns, real_array
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.spaces.space import Block, blocks_of, is_numbers


def by_run_and_step(data: Any, argument: str, component: str, names: tuple[str, ...] | None) -> tuple[Array, bool]:
    """Return data as (run, step, component), and whether it came with a run axis."""
    if isinstance(data, xr.Dataset):
        data = data[chosen_columns(list(data.data_vars), names, argument)].to_dataarray(component).drop_vars(component)
    if isinstance(data, xr.DataArray):
        data = _ordered(data, argument, component, names)
    elif isinstance(data, pd.DataFrame):
        data = frame_values(data[chosen_columns(list(data.columns), names, argument)])
    elif isinstance(data, pd.Series):
        data = frame_values(data)
    array = real_array(data, argument, missing=True)
    if not 1 <= array.ndim <= 3 or array.size == 0:
        raise ValueError(
            f"{argument} has shape {array.shape}. Give (step,), (step, {component}) or (run, step, {component}), "
            "with at least one row."
        )
    batched = array.ndim == 3
    return (array if batched else array.reshape(1, len(array), -1)), batched


def as_table(data: Any, names: tuple[str, ...] | None) -> Any:
    """Make a DataFrame of anything else that names its columns, so that they too are matched by name.

    That is a structured array, a dict of plain columns, or a list of labelled rows. Other data is returned as it is.
    """
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        return pd.DataFrame({name: data[name] for name in data.dtype.names})
    if isinstance(data, dict) and data and all(isinstance(each, list | np.ndarray) for each in data.values()):
        return pd.DataFrame(data)
    if isinstance(data, list | tuple) and data and _is_labelled_row(data[0], names):
        return pd.DataFrame([row.to_series() if isinstance(row, xr.DataArray) else row for row in data])
    return data


def _is_labelled_row(row: Any, names: tuple[str, ...] | None) -> bool:
    if isinstance(row, dict):
        return all(np.ndim(each) == 0 for each in row.values())
    if isinstance(row, xr.DataArray) and row.ndim == 1:
        row = row.to_series()
    labels = row.index if isinstance(row, pd.Series) else getattr(row, "_fields", ())
    return bool(names) and all(name in labels for name in names or ())


def warn_of_row_order(measurements: Any, **others: Any) -> None:
    """Rows are matched by position. Warn if a pandas index shows that another argument has them in another order."""
    if (index := row_labels(measurements)) is None:
        return
    for argument, data in others.items():
        own = row_labels(data)
        if own is not None and len(own) == len(index) and not own.equals(index) and set(own) == set(index):
            warn(
                f"{argument} has the index labels of measurements in another order, and rows are matched by position. "
                f"Pass {argument}.loc[measurements.index], or its .values if that order is meant."
            )


def frame_values(table: pd.DataFrame | pd.Series) -> Array:
    """Return a table's numbers, with NaN for each of pandas' marks of a missing value."""
    return table.to_numpy(na_value=np.nan) if table.isna().any(axis=None) else table.to_numpy()


def as_frame(table: Any, argument: str) -> pd.DataFrame:
    """Return the columns of one run's table, be it from pandas or from xarray."""
    if isinstance(table, xr.DataArray) and table.ndim == 2:
        return pd.DataFrame(table.transpose(..., _component_dimension(table, list(table.dims))).to_pandas())
    if isinstance(table, xr.DataArray | xr.Dataset):
        if len(table.sizes) != 1:
            raise ValueError(f"{argument} has dimensions {tuple(table.sizes)}. Give one log, or a list of logs.")
        columns = table.data_vars if isinstance(table, xr.Dataset) else {table.name or argument: table}
        return pd.DataFrame({name: values.values for name, values in columns.items() if values.ndim})
    return table.to_frame(table.name or argument) if isinstance(table, pd.Series) else table


def column_labels(data: Any) -> list[Any]:
    """Return the names of a DataFrame's columns or a Dataset's variables. Anything else has none."""
    return list(data) if isinstance(data, pd.DataFrame | xr.Dataset) else []


def row_labels(*tables: Any) -> pd.Index | None:
    """Return the index of the first table that is from pandas."""
    return next((table.index for table in tables if isinstance(table, pd.DataFrame | pd.Series)), None)


def without(data: Any, labels: list[Any], names: tuple[str, ...] | None) -> Any:
    """Drop the columns of a table that serve another purpose, unless they are among the wanted `names`."""
    if not (dropped := [label for label in column_labels(data) if label in labels and label not in (names or ())]):
        return data
    return data.drop(columns=dropped) if isinstance(data, pd.DataFrame) else data.drop_vars(dropped)


def in_model_order(row: Any, names: tuple[str, ...] | None, argument: str) -> Any:
    """Pick the model's components out of one labelled row. Anything else is returned as it is."""
    if isinstance(row, xr.DataArray) and row.ndim == 1:
        row = row.to_series()
    elif isinstance(row, tuple) and _is_labelled_row(row, names):
        row = dict(zip(row._fields, row, strict=True))  # type: ignore[attr-defined]
    if isinstance(row, pd.Series | dict):
        return [row[label] for label in chosen_columns(list(row.keys()), names, argument)]
    return row


def read_vector(given: Any, name: str, size: int | None, labels: tuple[str, ...] | None) -> Array:
    """Check a vector in any form, and return a copy of it. NaN marks a missing component."""
    vector = real_array(in_model_order(given, labels, name), name, missing=True)
    size = vector.size if size is None else size
    if vector.size != size or max(vector.shape, default=1) != size:
        raise ValueError(f"{name} has shape {vector.shape}. Give {size} value(s), in the model's order.")
    return vector.flatten()


def aligned(**arguments: Any) -> tuple[dict[str, Any], Array | None]:
    """Put every labelled axis of some xarray objects in the order of the first that has it, and the run first.

    Also return the labels of the runs, if there are any.
    """
    leaders: dict[str, tuple[str, pd.Index]] = {}
    for argument, data in arguments.items():
        if isinstance(data, pd.Series) and data.index.name == "run":
            data = data.to_xarray()
        if not isinstance(data, xr.DataArray | xr.Dataset):
            continue
        for dim in data.sizes.keys() & data.indexes.keys():
            axis, own = str(dim).removesuffix("_other"), data.indexes[dim]
            leader, labels = leaders.setdefault(axis, (argument, own))
            if own.equals(labels):
                continue
            if own.is_unique and labels.isin(own).all() and (axis == "run" or len(own) == len(labels)):
                data = data.isel({dim: own.get_indexer(labels)})
            elif axis == "run" and not _by_position(own, labels):
                raise ValueError(
                    f"{argument} lacks some of the run labels of {leader}. Label both alike, or pass plain arrays."
                )
            elif axis == "step" and len(own) == len(labels):
                warn(f"{argument} and {leader} have different step labels, and are matched by position. Relabel one.")
        arguments[argument] = data.transpose("run", ..., missing_dims="ignore")
    return arguments, leaders["run"][1].values if "run" in leaders else None


def in_order_of(leader: Any, table: Any) -> Any:
    """Give a table the order of another with the same columns. A model without names reads both by position."""
    own, labels = column_labels(table), column_labels(leader)
    return table[labels] if own != labels and set(own) == set(labels) else table


def of_same_labels(data: Any, result: xr.Dataset) -> Any:
    """Select from an xarray object the runs and setups to which a result has been cut down."""
    dims = {"run", "setup"} & result.coords.keys() & getattr(data, "indexes", {}).keys()
    return data.sel({dim: result[dim].values for dim in dims if result[dim].isin(data[dim]).all()}) if dims else data


def _by_position(own: pd.Index, labels: pd.Index) -> bool:
    """Tell whether the runs of one side are merely counted, as a result's are by default, and the other's are named."""
    return not own.isin(labels).any() and any(each.equals(pd.RangeIndex(len(each))) for each in (own, labels))


def _component_dimension(data: xr.DataArray, dims: list[Hashable]) -> Hashable:
    """Pick among dimensions without the usual name: not the steps, and labelled with text, or else the last."""
    candidates = [dim for dim in dims if dim not in ("step", "time")] or dims
    named = [dim for dim in candidates if any(isinstance(label, str) for label in data[dim].values[:1])]
    return (named or candidates)[-1]


def _ordered(data: xr.DataArray, argument: str, component: str, names: tuple[str, ...] | None) -> Array:
    others = [dim for dim in data.dims if dim != "run"]
    if len(others) == 2 and component not in others:
        data = data.rename({_component_dimension(data, others): component})
    if component not in data.dims:
        data = data.expand_dims(component)
    if data.ndim - ("run" in data.dims) != 2:
        raise ValueError(
            f"{argument} has dimensions {data.dims}. Name them 'run' (for a batch), 'step' and {component!r}."
        )
    if component in data.indexes:
        data = data.sel({component: chosen_columns(data[component].values.tolist(), names, argument)})
    return data.transpose("run", ..., component, missing_dims="ignore").values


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
