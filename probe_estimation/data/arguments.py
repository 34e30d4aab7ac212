"""Reading the data arguments of `Pipeline.run` and `fit`, in whichever form they come, into a `Log`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.data.clock import labelled_columns, time_column, unused_times
from probe_estimation.data.labels import (
    aligned,
    as_table,
    column_labels,
    in_order_of,
    readings,
    row_labels,
    warn_of_row_order,
    without,
)
from probe_estimation.data.log import Log
from probe_estimation.data.noise import merged_noise, noise_factors
from probe_estimation.data.schedule import schedule, step_without_times
from probe_estimation.data.sensors import has_several_clocks, merged_tables
from probe_estimation.data.several_logs import as_batch, is_list_of_logs, one_of
from probe_estimation.data.units import warn_of_units
from probe_estimation.model.augmented import augmented, extended, numbers
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.model import Model
from probe_estimation.model.source import Source, names_argument, source_of
from probe_estimation.model.switching import AnyModel, SwitchingModel, is_continuous, modes_of, uncertain_parameters

SHARED_BY_RUNS = ("states", "outputs", "inputs", "angles", "mode_names", "hold")
NO_PRIOR = object()

Prior = Gaussian | Callable[[Any], Gaussian]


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


def posed(
    model: Any, prior: Any = NO_PRIOR, *, by_run: bool = True, states: Any = None
) -> tuple[list[AnyModel], list[Gaussian]]:
    """Check a user's model and prior. With `by_run` either may be a list, with one for each run.

    Every call that takes a model comes through here. A prior that is a function of ``p`` is called, and uncertain
    parameters become states. Without a prior, `states` names those of a result.
    """
    models = as_list(model) if by_run else [model]
    for each in models or [model]:
        if not isinstance(each, Model | SwitchingModel):
            raise TypeError(f"model is {type(each).__name__}. Give a pe.Model; a system makes one with .model().")
    form = lambda each: (*(getattr(each, name, None) for name in SHARED_BY_RUNS), *uncertain_parameters(each))
    if len(set(map(form, models))) > 1:
        raise ValueError(
            f"model is a list whose members differ in one of {', '.join(SHARED_BY_RUNS)}, or in what is uncertain. "
            "Make each from the same model, with model.with_parameters(...)."
        )
    if prior is NO_PRIOR:
        return [augmented(each, states) for each in models], []
    given = [prior] * len(models) if callable(prior) else as_list(prior) if by_run else [prior]
    priors = [each(numbers(models[k % len(models)])) if callable(each) else each for k, each in enumerate(given)]
    for each in priors or [prior]:
        if not isinstance(each, Gaussian):
            raise TypeError(
                f"prior is {type(each if callable(prior) else prior).__name__}. Give pe.Gaussian(mean, covariance)."
            )
    return _with_uncertain_states(models, priors) if uncertain_parameters(models[0]) else (models, priors)


def _with_uncertain_states(models: list[AnyModel], priors: list[Gaussian]) -> tuple[list[AnyModel], list[Gaussian]]:
    """Augment the models, and extend the priors. Where the models doubt differently, each run gets its own prior."""
    if len(priors) == 1:
        whole = [extended(priors[0], each) for each in models]
        whole = whole[:1] if all(each == whole[0] for each in whole[1:]) else whole
        if whole[1:] and (whole[0].mean.ndim, whole[0].factor.ndim) != (1, 2):
            raise ValueError("prior has a run axis, and the models differ in what they doubt. Give a list of priors.")
    else:
        whole = [extended(each, models[k % len(models)]) for k, each in enumerate(priors)]
    return [augmented(each, whole[0].names) for each in models], whole


def one_run_posed(model: Any, prior: Any, user: str) -> tuple[AnyModel, Belief]:
    """Check the model and the prior of a filter that is one run, as `user` is."""
    (model,), (prior,) = posed(model, prior, by_run=False)
    if prior.mean.ndim != 1 or prior.factor.ndim != 2:
        raise ValueError(
            f"prior has a run axis, with a mean of shape {prior.mean.shape} and a covariance of shape "
            f"{prior.factor.shape}. {user} is one run: give (state,) and (state, state)."
        )
    start = first_state(model, [prior])
    return model, Belief(start["mean"][:, 0], start["factor"][..., 0])


def checked_log(model: Any, prior: Any, data: Data) -> tuple[list[AnyModel], Log]:
    """Check the data against the model and the prior, of which there is one or one for each run."""
    models, priors = posed(model, prior)
    start, data = first_state(models[0], priors), _with_tables(models[0], _from_first_row(data))
    warn_of_units(models[0], data.measurements, data.inputs)
    # A prior's runs take part through their positions.
    places = None if (labels := priors[0]._runs) is None else xr.DataArray(np.arange(len(labels)), {"run": labels})
    given, run_labels = aligned(**data._asdict(), prior=places)
    if (places := given.pop("prior")) is not None:
        start = {name: each[..., places.values % each.shape[-1]] for name, each in start.items()}
    data, mean = Data(**given), start["mean"][:, 0]
    has_one_output = functools.partial(_has_one_output, models, mean, data)
    if is_list_of_logs(data.measurements, models[0].outputs, data.inputs, data.times, has_one_output):
        log = as_batch([_one_of_a_list(models, mean, data, k) for k in range(len(data.measurements))])
    else:
        log = _regular_log(models, mean, data)
    if log.rows["z"].shape[-1] > 1 and "run" not in getattr(data.measurements, "indexes", ()):
        run_labels = None  # Runs that the measurements know by position stay so.
    by_run = isinstance(prior, list | tuple) or priors[0].mean.ndim == 2 or priors[0].factor.ndim == 3
    return models, with_start(log, models, start, run_labels, batched=by_run)


def with_start(
    log: Log, models: Sequence[AnyModel], start: Arrays, run_labels: Array | None, *, batched: bool, name: str = "prior"
) -> Log:
    """Give a log its step 0, which comes from the argument `name`, and check that all agree on the number of runs."""
    arguments = {"z": "measurements", "u": "inputs", "t": "times"}
    counts = {arguments[entry]: each.shape[-1] for entry, each in log.rows.items() if entry in arguments}
    counts |= {name: max(each.shape[-1] for each in start.values()), "model": len(models)}
    if len(set(counts.values()) - {1}) > 1:
        raise ValueError(f"The numbers of runs differ: {counts}. Give each the same number, or no run axis.")
    if len(models) > 1:  # A run for each model, even if they share all else.
        start = start | {"mean": np.broadcast_to(start["mean"], (len(start["mean"]), len(models)))}
    return attrs.evolve(log, start=start, run_labels=run_labels, batched=log.batched or batched or len(models) > 1)


def _from_first_row(data: Data) -> Data:
    """Leave out step 0 of what `simulate` gave. That is the prior's step, and no row."""
    z = data.measurements
    if not (isinstance(z, xr.DataArray) and z.attrs.get("first_row") == 1 and 0 in z.indexes.get("step", ())):
        return data
    start = z[data.times].sel(step=0).values if isinstance(data.times, str) and data.times in z.coords else None
    return data._replace(
        measurements=z.drop_sel(step=0), start_time=start if data.start_time is None else data.start_time
    )


def _with_tables(model: AnyModel, data: Data) -> Data:
    tables = {"measurements": model.outputs, "inputs": model.inputs}
    return data._replace(**{name: as_table(getattr(data, name), names) for name, names in tables.items()})


def first_state(model: AnyModel, given: Sequence[Gaussian]) -> Arrays:
    """Lay out the priors' means and factors, with the run as the last axis."""
    priors = [each.arranged(model.states) for each in given]
    if len(priors) > 1 and {(each.mean.shape, each.factor.ndim) for each in priors} != {(priors[0].mean.shape[-1:], 2)}:
        raise ValueError("prior is a list of Gaussians of different shapes. Give each the mean of one run, (state,).")
    n = priors[0].mean.shape[-1]
    mean = np.array([each.mean for each in priors]).reshape(-1, n)
    factor = np.array([each.factor for each in priors]).reshape(-1, n, n)
    return {"mean": mean.T, "factor": factor.transpose(1, 2, 0)}


def _has_one_output(models: Sequence[AnyModel], mean: Array, data: Data) -> bool:
    """Count a model's outputs. If they have no names, that takes a call, at the first of what may be several logs."""
    if models[0].outputs:
        return len(models[0].outputs) == 1
    try:
        return len(_measurement(models[0], mean, _one_of_a_list(models, mean, data, 0)).results) == 1
    except ValueError:
        return False


def _measurement(model: AnyModel, mean: Array, log: Log) -> Source:
    return source_of(next(iter(modes_of(model).values())), "measurement", mean, log.contexts()[0])


def _one_of_a_list(models: Sequence[AnyModel], mean: Array, data: Data, k: int) -> Log:
    model, count = models[k % len(models)], len(data.measurements)
    part = lambda at: [data.measurements[at], *(one_of(getattr(data, n), n, at, count) for n in Data._fields[1:])]
    own = Data(*map(in_order_of, part(0), part(k)))
    try:
        log = _regular_log([model], mean, Data(**aligned(**_with_tables(model, own)._asdict())[0]))
    except ValueError as error:
        raise ValueError(f"Log {k} of the list: {error}") from None
    if log.batched:
        raise ValueError(f"Log {k} of the list has a run axis of its own. Give each the shape (step, output).")
    return log


def _regular_log(models: Sequence[AnyModel], mean: Array, data: Data) -> Log:
    """Read one log, or a batch whose runs are equally long."""
    model, merged, (measurements, inputs, times) = models[0], None, data[:3]
    if isinstance(times, str) and has_several_clocks(measurements, inputs, times):
        merged, index = merged_tables(model, measurements, inputs, times, data.start_time)
        times, measurements, inputs = merged[:3]
    else:
        measurements, inputs, times = _one_table(model, data)
        index = row_labels(measurements, inputs)
        warn_of_row_order(measurements, inputs=inputs, times=times, noise=data.noise)
    z, batched = readings(measurements, model.outputs)
    log = schedule(models, z.shape[1], inputs, times, data.start_time, data.dt)
    rows = log.rows | {"z": (z := z.transpose(1, 2, 0))}
    if (noise := in_order_of(measurements, data.noise)) is not None:
        inner = _measurement(model, mean, log).inner_noise
        size, names = (inner, None) if inner else (z.shape[1], model.outputs)
        noise = noise if merged is None else merged_noise(noise, data.measurements, merged, size, names)
        rows["noise"] = noise_factors(noise, np.isnan(z), size, names)
    return attrs.evolve(log, rows=rows, batched=batched or log.batched, indexes=() if index is None else (index,))


def _one_table(model: AnyModel, data: Data) -> tuple[Any, Any, Any]:
    """Return the measurements, inputs and times of rows that belong together, though one table may hold them all."""
    measurements, inputs, times = data[:3]
    if isinstance(measurements, dict) or isinstance(inputs, dict):
        raise ValueError('A dict holds several tables, each with its own times. Name that column, as in times="time".')
    if isinstance(name := times, str):
        times = time_column(name, measurements=measurements, inputs=inputs)
        if name in labelled_columns(inputs) and not np.array_equal(time_column(name, inputs=inputs), times):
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
    if column and (names_argument(model, "dt") or is_continuous(model)):
        warn(
            f"The model uses dt, and each row is taken to last {step_without_times(model):g}, although the data has "
            f"times in {column!r}. Pass times={column!r} to use them, or dt= if even steps are meant."
        )
