"""Turning inputs and times into the rows that a recursion reads."""

import functools
from typing import Any

import attrs
import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.capacity import check_memory
from probe_estimation.core.control import Array
from probe_estimation.data.clock import as_times, duration, in_seconds, later, moment
from probe_estimation.data.labels import by_run_and_step
from probe_estimation.model.equation import Context
from probe_estimation.model.signature import NOISE_OF, default_step, named_arguments
from probe_estimation.model.switching import AnyModel, modes_of


@attrs.frozen(eq=False, slots=False)
class Schedule:
    """The inputs and times of a log, laid out for an engine, and the times to label a result with."""

    rows: Arrays  # u, dt and t, each (step, ..., run), where a length of 1 stands for "the same throughout"
    steps: int
    labels: Array | None  # (step + 1,), or (run, step + 1); the first is the prior's
    batched: bool

    @functools.cached_property
    def repeats_times(self) -> bool:
        """Whether any row has dt = 0, and so only updates."""
        return not self.rows["dt"].all()

    def contexts(self) -> list[Context]:
        """Return a few rows from across the log, to check a model with."""
        u, dt, t = (self.rows[name] for name in ("u", "dt", "t"))
        # No prediction is made with dt = 0, so a model need not be defined there.
        first = int(np.argmax(dt[:, 0] > 0))
        chosen = [first, (first + self.steps) // 2, self.steps - 1]
        return [
            Context(self._known(u[k % len(u), :, 0]), dt[k % len(dt), 0] or dt.max() or 1.0, t[k, 0]) for k in chosen
        ]

    def _known(self, u: Array) -> Array:
        """Put an input's largest value in the place of NaN."""
        absent = np.isnan(u)
        return np.where(absent, np.nan_to_num(np.fmax.reduce(self.rows["u"], (0, 2)), nan=1), u) if absent.any() else u


def schedule(model: AnyModel, steps: int, inputs: Any, times: Any, start_time: Any, dt: Any = None) -> Schedule:
    """Check the inputs and times against the model and the number of rows."""
    check_memory(24 * steps, f"The times of {steps:,} steps", "Use fewer steps.")
    u, batched = _inputs(model, steps, inputs)
    if times is None:
        lengths, ends, labels = _even_steps(steps, start_time, dt, step_without_times(model))
    elif dt is None:
        lengths, ends, labels = _timed_steps(steps, start_time, times)
    else:
        raise ValueError("times and dt are both given. Give times for a log with its own, or dt for even steps.")
    rows = {"u": u.transpose(1, 2, 0), "dt": np.atleast_2d(lengths).T, "t": np.atleast_2d(ends).T}
    return Schedule(rows, steps, labels, batched or ends.ndim == 2)


def names_argument(model: AnyModel, argument: str) -> bool:
    """Tell whether any function of a model, its noises included, names an argument."""
    parts = (*NOISE_OF, *NOISE_OF.values())
    functions = [(name, getattr(mode, name)) for mode in modes_of(model).values() for name in parts]
    return any(
        argument in named_arguments(function, name, state_first=name in NOISE_OF)
        for name, function in functions
        if callable(function)
    )


def step_without_times(model: AnyModel) -> float:
    """Return dt for a log that has neither times nor a dt of its own."""
    defaults = {default_step(mode.transition) for mode in modes_of(model).values()}
    if len(defaults - {1.0}) > 1:
        raise ValueError(f"The modes' transitions have different defaults for dt, {sorted(defaults)}. Give them one.")
    return max(defaults - {1.0}, default=1.0)


def _inputs(model: AnyModel, steps: int, inputs: Any) -> tuple[Array, bool]:
    if inputs is None:
        if names_argument(model, "u"):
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


def _even_steps(steps: int, start_time: Any, dt: Any, default: float) -> tuple[Array, Array, Array | None]:
    """Return dt, t and the labels for steps of one length, of which the first starts at the prior."""
    length = default if dt is None else duration(dt, "dt")
    if not length:
        raise ValueError("dt is 0. Give the time from one row to the next.")
    elapsed = length * np.arange(steps + 1.0)
    if dt is not None and start_time is not None and (start := as_times(start_time, "start_time")).dtype.kind in "mM":
        labels = later(start[..., None], elapsed)
    else:
        labels = elapsed if start_time is None else _start(start_time, elapsed) + elapsed
    return np.full(1, length), model_times(labels)[..., 1:], None if dt is None else labels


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
