"""A batch that is a list of logs. The shorter ones are padded with rows that neither predict nor update."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.capacity import check_memory
from probe_estimation.core.control import Array
from probe_estimation.data.clock import kind_of
from probe_estimation.data.labels import column_labels
from probe_estimation.data.log import Log
from probe_estimation.estimators.protocol import Reports

_TABLES = (pd.DataFrame, xr.Dataset, dict)


def is_list_of_logs(
    measurements: Any, outputs: Sequence[str] | None, inputs: Any, times: Any, has_one_output: Callable[[], bool]
) -> bool:
    """Tell a list of logs from a list of rows, or from a regular batch written as lists."""
    if not _is_nested(measurements):
        return False
    first = measurements[0]
    if isinstance(first, pd.DataFrame) and outputs and not set(outputs) & set(column_labels(first)):
        # Tables without the outputs' names that all have one shape are not a list of logs, but an array that is read by
        # position.
        return any(np.shape(log) != first.shape for log in measurements)
    try:
        if isinstance(first, _TABLES) or len(set(map(len, measurements))) > 1:
            return True
    except TypeError:
        return False
    if isinstance(times, str) or _is_nested(times) or (_is_nested(inputs) and isinstance(inputs[0], _TABLES)):
        return True
    # Equally long sequences of numbers are logs only if they cannot be rows. Many short lists are more likely
    # rows with a column too many, which must be refused.
    unlike_rows = len(first) > (1 if hasattr(first, "ndim") else len(measurements))
    return unlike_rows and np.ndim(next(iter(first))) == 0 and has_one_output()


def _is_nested(given: Any) -> bool:
    """Tell whether this is a list whose items are not single numbers."""
    if not isinstance(given, list | tuple) or not given:
        return False
    return isinstance(given[0], (list, tuple, range, *_TABLES)) or getattr(given[0], "ndim", 0) > 0


def one_of(given: Any, name: str, k: int, count: int) -> Any:
    """Pick the k-th log's part of an argument, which holds either one for each log or one for all."""
    if name in ("dt", "start_time"):
        given = given.values if isinstance(given, xr.DataArray) else given
        each_has_its_own = np.ndim(given) == 1
    elif isinstance(given, list | tuple):
        each_has_its_own = name == "noise" or _is_nested(given)
    else:
        by_position = isinstance(given, np.ndarray) and given.ndim == {"times": 2, "inputs": 3}.get(name)
        each_has_its_own = by_position or (isinstance(given, xr.DataArray) and "run" in given.dims)
    if each_has_its_own and len(given) != count:
        raise ValueError(f"{name} has {len(given)} entries, but measurements is a list of {count} logs. Give one each.")
    return given[k] if each_has_its_own else given


def as_batch(logs: Sequence[Log]) -> Log:
    """Join single logs into a batch that is as long as the longest."""
    lengths = np.array([log.steps for log in logs])
    steps, rows = int(lengths.max()), [log.rows for log in logs]
    forms = [{name: each.shape[1:-1] for name, each in own.items()} for own in rows]
    clocks = [None if log.times is None else kind_of(log.times) for log in logs]
    for k, (form, clock) in enumerate(zip(forms, clocks, strict=True)):
        if (form, clock) != (forms[0], clocks[0]):
            raise ValueError(
                f"measurements is a list of logs, and log {k} differs from log 0 in its number of outputs or inputs, "
                "or in its kind of times. Give all the same columns, with NaN for a missing reading."
            )
    numbers = sum(np.prod(shape) for shape in forms[0].values())
    check_memory(8.0 * numbers * steps * len(logs), f"{len(logs):,} logs of up to {steps:,} rows", "Run fewer at once.")

    def stacked(name: str) -> Array:
        batch = np.empty((steps, *forms[0][name], len(logs)))
        for run, (own, length) in enumerate(zip(rows, lengths, strict=True)):
            batch[:length, ..., run] = own[name][..., 0]
            batch[length:, ..., run] = {"z": np.nan, "dt": 0.0}.get(name, own[name][-1, ..., 0])
        return batch

    times = [log.times for log in logs if log.times is not None]
    labels = np.array([each[np.arange(steps + 1).clip(max=len(each) - 1)] for each in times]) if times else None
    indexes = [log.indexes[0] if log.indexes else pd.RangeIndex(log.steps) for log in logs]
    batch = Log({name: stacked(name) for name in forms[0]}, steps, labels, batched=True, indexes=tuple(indexes))
    return attrs.evolve(batch, lengths=lengths) if lengths.min() < steps else batch


def blank_padding(variables: Arrays, lengths: Array, reports: Reports) -> None:
    """Clear, in place, each run's steps beyond its length. The arrays are (step, ..., run)."""
    for name, values in variables.items():
        beyond = np.arange(len(values))[:, None] > lengths
        # The usual reports read as a row without a reading does. Any other is NaN, if its type has that.
        usual = name in reports and (not reports[name].optional or values.dtype != float)
        np.copyto(
            values,
            values.dtype.type(reports[name].nothing if usual else np.nan),
            where=np.expand_dims(beyond, tuple(range(1, values.ndim - 1))),
        )
