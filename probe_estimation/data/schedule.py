"""Turning inputs and times into the rows that a recursion reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from probe_estimation.core.capacity import check_memory
from probe_estimation.core.control import Array
from probe_estimation.data.clock import as_times, duration, in_seconds, later, moment
from probe_estimation.data.labels import by_run_and_step
from probe_estimation.data.log import Log
from probe_estimation.model.signature import default_step
from probe_estimation.model.source import names_argument
from probe_estimation.model.switching import AnyModel, modes_of


def schedule(models: Sequence[AnyModel], steps: int, inputs: Any, times: Any, start_time: Any, dt: Any = None) -> Log:
    """Check the inputs and times against the number of rows and the model, or each run's. The log has no readings."""
    check_memory(24 * steps, f"The times of {steps:,} steps", "Use fewer steps.")
    u, batched = _inputs(models, steps, inputs)
    if times is None:
        lengths, ends, labels = _even_steps(steps, start_time, dt, usual_steps(models))
    elif dt is None:
        lengths, ends, labels = _timed_steps(steps, start_time, times)
    else:
        raise ValueError("times and dt are both given. Give times for a log with its own, or dt for even steps.")
    rows = {"u": u.transpose(1, 2, 0), "dt": np.atleast_2d(lengths).T, "t": np.atleast_2d(ends).T}
    return Log(rows, steps, labels, batched or ends.ndim == 2)


def step_without_times(model: AnyModel) -> float:
    """Return dt for a log that has neither times nor a dt of its own."""
    defaults = {default_step(mode.transition) for mode in modes_of(model).values()}
    if len(defaults - {1.0}) > 1:
        raise ValueError(f"The modes' transitions have different defaults for dt, {sorted(defaults)}. Give them one.")
    return max(defaults - {1.0}, default=1.0)


def usual_steps(models: Sequence[AnyModel]) -> Array:
    """Return `step_without_times` for each run, or one number if all agree."""
    steps = np.array([step_without_times(model) for model in models])
    return steps if np.ptp(steps) else steps[0]


def _inputs(models: Sequence[AnyModel], steps: int, inputs: Any) -> tuple[Array, bool]:
    model = models[0]
    if inputs is None:
        if any(names_argument(each, "u") for each in models):
            raise ValueError("inputs is not given, but the model names u. Give inputs with a row for each step.")
        return np.zeros((1, 1, 0)), False
    u, batched = by_run_and_step(inputs, "inputs", "input", model.inputs)
    if u.shape[1] != steps or (model.inputs and u.shape[2] != len(model.inputs)):
        columns = f" and a column for each of {list(model.inputs)}" if model.inputs else ""
        raise ValueError(
            f"inputs has {u.shape[1]} row(s) of {u.shape[2]}. Give {steps} row(s), one for each step{columns}. "
            'For tables that each have their own times, name that column, as in times="time".'
        )
    return u, batched


def _even_steps(steps: int, start_time: Any, dt: Any, default: Array) -> tuple[Array, Array, Array | None]:
    """Return dt, t and the labels for steps of one length, of which the first starts at the prior."""
    length: Any = default
    if dt is not None:
        length = [duration(each, "dt") for each in np.asarray(dt)] if np.ndim(dt) == 1 else duration(dt, "dt")
    if not (length := np.asarray(length)[..., None]).all():
        raise ValueError("dt is 0. Give the time from one row to the next.")
    elapsed = length * np.arange(steps + 1.0)
    if dt is not None and start_time is not None and (start := as_times(start_time, "start_time")).dtype.kind in "mM":
        labels = later(start[..., None], elapsed)
    else:
        labels = elapsed if start_time is None else _start(start_time, elapsed) + elapsed
    return length, model_times(labels)[..., 1:], None if dt is None else labels


def _timed_steps(steps: int, start_time: Any, times: Any) -> tuple[Array, Array, Array]:
    """Return dt, t and the labels. Times are subtracted before they become floats, so that no digit is lost."""
    given = as_times(times, "times")
    if given.ndim not in (1, 2) or given.shape[-1] != steps:
        raise ValueError(
            f"times has shape {given.shape}. Give shape ({steps},), one time for each row, or (run, {steps})."
        )
    start = given[..., :1] if start_time is None else _start(start_time, given)
    if start.ndim == given.ndim == 2 and len(start) != len(given):
        raise ValueError(f"start_time has {len(start)} runs, and times has {len(given)}. Give one for each run.")
    runs = start.shape[:-1] or given.shape[:-1]
    labels = np.concatenate([np.broadcast_to(each, (*runs, each.shape[-1])) for each in (start, given)], axis=-1)
    if (backwards := labels[..., 1:] < labels[..., :-1]).any():
        *run, k = np.argwhere(backwards)[0]
        before, after = labels[(*run, slice(k, k + 2))]
        if k == 0:
            raise ValueError(
                f"start_time is {before}, after the first of times, {after}. Start earlier, or give later times."
            )
        place = f"index {k}" + "".join(f" of run {each}" for each in run)
        raise ValueError(f"times runs backwards at {place}, from {before} to {after}. Sort the rows by time.")
    return in_seconds(np.diff(labels)), model_times(labels)[..., 1:], labels


def _start(start_time: Any, like: Array) -> Array:
    return moment(start_time, "start_time", like, by_run=True)[..., None]


def model_times(labels: Array) -> Array:
    """Return what a model sees as t. Dates count in seconds from the prior's."""
    return in_seconds(labels - labels[..., :1] if labels.dtype.kind == "M" else labels)
