"""Reading the data arguments of `Pipeline.run` and `fit`, in whichever form they come, into a `Log`."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.data.clock import labelled_columns, time_column, unused_times
from probe_estimation.data.labels import as_table, column_labels, row_labels, runs_aligned, warn_of_row_order, without
from probe_estimation.data.log import Log
from probe_estimation.data.noise import merged_noise, noise_factors
from probe_estimation.data.readings import readings
from probe_estimation.data.schedule import Schedule, names_argument, schedule, step_without_times
from probe_estimation.data.sensors import has_several_clocks, merged_tables
from probe_estimation.data.several_logs import is_list_of_logs, one_of, padded
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.source import Source, source_of
from probe_estimation.model.switching import AnyModel, modes_of
from probe_estimation.results.plausibility import warn_of_units


class Data(NamedTuple):
    """The arguments as the user gave them."""

    measurements: Any
    inputs: Any = None
    times: Any = None
    dt: Any = None
    start_time: Any = None
    noise: Any = None


def as_list(given: Any) -> list[Any]:
    """Put a model or a prior that all runs share in the same form as one for each run."""
    return list(given) if isinstance(given, list | tuple) else [given]


def checked_log(models: Sequence[AnyModel], prior: Gaussian | Sequence[Gaussian], data: Data) -> Log:
    """Check the data against the models and the prior, of which there is one or one for each run."""
    model = models[0]
    data = _with_tables(model, data)
    warn_of_units(model, data.measurements, data.inputs)
    listed, start = len(models) > 1 or not isinstance(prior, Gaussian), first_state(model, prior)
    mean = start["mean"][:, 0]
    has_one_output = functools.partial(_has_one_output, model, mean, data)
    if is_list_of_logs(data.measurements, model.outputs, data.inputs, data.times, has_one_output):
        log = padded([_one_of_a_list(model, mean, data, k) for k in range(len(data.measurements))])
    else:
        log = _regular_log(model, mean, data)
    rows = log.rows
    counts = {"measurements": rows["z"].shape[-1], "inputs": rows["u"].shape[-1], "times": rows["t"].shape[-1]}
    counts |= {"prior": max(each.shape[-1] for each in start.values()), "model": len(models)}
    if len(set(counts.values()) - {1}) > 1:
        raise ValueError(f"The numbers of runs differ: {counts}. Give each the same number, or no run axis.")
    if len(models) > 1:  # A run for each model, even if they share all else.
        start["mean"] = np.broadcast_to(start["mean"], (len(start["mean"]), len(models)))
    by_run = listed or any(each.mean.ndim == 2 or each.factor.ndim == 3 for each in as_list(prior))
    return attrs.evolve(log, start=start, batched=log.batched or by_run)


def _with_tables(model: AnyModel, data: Data) -> Data:
    tables = {"measurements": model.outputs, "inputs": model.inputs}
    return data._replace(**{name: as_table(getattr(data, name), names) for name, names in tables.items()})


def first_state(model: AnyModel, prior: Gaussian | Sequence[Gaussian]) -> Arrays:
    """Lay out the priors' means and factors, with the run as the last axis."""
    priors = [each.arranged(model.states) for each in as_list(prior)]
    if len(priors) > 1 and {(each.mean.shape, each.factor.ndim) for each in priors} != {(priors[0].mean.shape[-1:], 2)}:
        raise ValueError("prior is a list of Gaussians of different shapes. Give each the mean of one run, (state,).")
    n = priors[0].mean.shape[-1]
    mean = np.array([each.mean for each in priors]).reshape(-1, n)
    factor = np.array([each.factor for each in priors]).reshape(-1, n, n)
    return {"mean": mean.T, "factor": factor.transpose(1, 2, 0)}


def _has_one_output(model: AnyModel, mean: Array, data: Data) -> bool:
    """Count a model's outputs. If they have no names, that takes a call, at the first of what may be several logs."""
    if model.outputs:
        return len(model.outputs) == 1
    try:
        return len(_measurement(model, mean, _one_of_a_list(model, mean, data, 0).schedule).results) == 1
    except ValueError:
        return False


def _measurement(model: AnyModel, mean: Array, timing: Schedule) -> Source:
    return source_of(next(iter(modes_of(model).values())), "measurement", mean, timing.contexts()[0])


def _one_of_a_list(model: AnyModel, mean: Array, data: Data, k: int) -> Log:
    count = len(data.measurements)
    own = Data(*(one_of(given, name, k, count) for name, given in data._asdict().items()))
    try:
        log = _regular_log(model, mean, _with_tables(model, own._replace(measurements=data.measurements[k])))
    except ValueError as error:
        raise ValueError(f"Log {k} of the list: {error}") from None
    if log.batched:
        raise ValueError(f"Log {k} of the list has a run axis of its own. Give each the shape (step, output).")
    return log


def _regular_log(model: AnyModel, mean: Array, data: Data) -> Log:
    """Read one log, or a batch whose runs are equally long."""
    merged, (measurements, inputs, times) = None, data[:3]
    if isinstance(times, str) and has_several_clocks(measurements, inputs, times):
        merged, index = merged_tables(model, measurements, inputs, times, data.start_time)
        times, measurements, inputs = merged[:3]
    else:
        measurements, inputs, times = _one_table(model, data)
        index = row_labels(measurements, inputs)
        warn_of_row_order(measurements, inputs=inputs, times=times, noise=data.noise)
    z, batched = readings(measurements, model.outputs)
    z = z.transpose(1, 2, 0)
    timing = schedule(model, len(z), runs_aligned(inputs, measurements), times, data.start_time, data.dt)
    if (noise := runs_aligned(data.noise, measurements)) is not None:
        inner = _measurement(model, mean, timing).inner_noise
        size, names = (inner, None) if inner else (z.shape[1], model.outputs)
        noise = noise if merged is None else merged_noise(noise, data.measurements, merged, size, names)
        noise = noise_factors(noise, np.isnan(z), size, names)
    labelled = isinstance(measurements, xr.DataArray | xr.Dataset) and "run" in measurements.sizes
    runs = measurements["run"].values if labelled else None
    return Log(z, timing, {}, noise, batched or timing.batched, () if index is None else (index,), runs)


def _one_table(model: AnyModel, data: Data) -> tuple[Any, Any, Any]:
    """Return the measurements, inputs and times of rows that belong together, though one table may hold them all."""
    measurements, inputs, times = data[:3]
    if isinstance(measurements, dict) or isinstance(inputs, dict):
        raise ValueError('A dict holds several tables, each with its own times. Name that column, as in times="time".')
    if isinstance(name := times, str):
        times = time_column(name, measurements=measurements, inputs=inputs)
        if name in labelled_columns(inputs) and not np.array_equal(
            time_column(name, inputs=runs_aligned(inputs, measurements)), times
        ):
            raise ValueError(f"measurements and inputs differ in {name!r}. Give such a batch as a list of logs.")
        measurements, inputs = without(measurements, [name], model.outputs), without(inputs, [name], model.inputs)
    elif times is None and data.dt is None:
        _warn_of_unused_times(model, data)
    if (
        inputs is None
        and model.inputs
        and set(model.inputs) <= set(column_labels(measurements))
        and names_argument(model, "u")
    ):
        measurements, inputs = without(measurements, list(model.inputs), model.outputs), measurements
    return measurements, inputs, times


def _warn_of_unused_times(model: AnyModel, data: Data) -> None:
    column = unused_times(data.measurements) or unused_times(data.inputs)
    if column and names_argument(model, "dt"):
        warn(
            f"The model uses dt, and each row is taken to last {step_without_times(model):g}, although the data has "
            f"times in {column!r}. Pass times={column!r} to use them, or dt= if even steps are meant."
        )
