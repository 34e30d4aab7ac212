"""Turning inputs and times into the rows that a recursion reads."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from probe_estimation.core.checks import number, real_array
from probe_estimation.core.control import Array
from probe_estimation.core.equation import Context
from probe_estimation.core.model import Model
from probe_estimation.engines.binding import needs_inputs
from probe_estimation.engines.layout import Arrays
from probe_estimation.running.labels import by_run_and_step


@attrs.frozen(eq=False)
class Schedule:
    """The inputs and times of a log, laid out for an engine, and the times to label a result with."""

    rows: Arrays
    steps: int
    labels: Array | None
    batched: bool

    @property
    def instants(self) -> bool:
        """Whether any row has dt = 0, and so only updates."""
        return not self.rows["dt"].all()

    def contexts(self) -> list[Context]:
        """Return a few rows from across the log, to check a model with."""
        u, dt, t = (self.rows[name] for name in ("u", "dt", "t"))
        # No prediction is made with dt = 0, so a model need not be defined there.
        first = int(np.argmax(dt[:, 0] > 0))
        chosen = [first, (first + self.steps) // 2, self.steps - 1]
        return [Context(u[k % len(u), :, 0], dt[k % len(dt), 0] or dt.max() or 1.0, t[k, 0]) for k in chosen]


def schedule(model: Model, steps: int, inputs: Any, times: Any, start_time: Any) -> Schedule:
    """Check the inputs and times against the model and the number of rows."""
    u, batched = np.zeros((1, 1, 0)), False
    if inputs is not None:
        u, batched = by_run_and_step(inputs, "inputs", "input", model.inputs)
        if u.shape[1] != steps or (model.inputs and u.shape[2] != len(model.inputs)):
            columns = f" and a column for each of {list(model.inputs)}" if model.inputs else ""
            raise ValueError(
                f"inputs has {u.shape[1]} row(s) of {u.shape[2]}. Give {steps} row(s), one for each step{columns}."
            )
    elif needs_inputs(model):
        raise ValueError("inputs is not given, but the model names u. Give inputs with a row for each step.")
    if times is None:
        start = 0.0 if start_time is None else number(start_time, "start_time")
        dt, t, labels = np.ones(1), start + np.arange(1.0, steps + 1), None
    else:
        labels, seconds = _with_start(times, start_time, steps)
        dt, t = np.diff(seconds), seconds[1:]
        if (dt < 0).any():
            k = int(np.argmax(dt < 0))
            if k == 0:
                raise ValueError(
                    f"start_time is {labels[0]}, after the first of times, {labels[1]}. Give an earlier one."
                )
            raise ValueError(
                f"times runs backwards at index {k}, from {labels[k]} to {labels[k + 1]}. Sort the rows by time."
            )
    return Schedule({"u": u.transpose(1, 2, 0), "dt": dt[:, None], "t": t[:, None]}, steps, labels, batched)


def _with_start(times: Any, start_time: Any, steps: int) -> tuple[Array, Array]:
    """Put the prior's time first. Return the times as given, and as numbers: seconds, for dates and durations."""
    given = np.asarray(times)
    if given.shape != (steps,):
        raise ValueError(
            f"times has shape {given.shape}. Give shape ({steps},): one time for each row, shared by all runs."
        )
    if given.dtype == object and hasattr(given[0], "tzinfo"):
        given = pd.to_datetime(given, utc=True).tz_localize(None).to_numpy()
    if given.dtype.kind not in "mM":
        given = real_array(given, "times")
        labels = np.append(given[0] if start_time is None else number(start_time, "start_time"), given)
        return labels, labels
    if isinstance(start_time, int | float):
        raise ValueError(
            f"start_time is {start_time!r}, but times holds dates or durations. Give one of the same kind."
        )
    stamp = pd.Timestamp if given.dtype.kind == "M" else pd.Timedelta
    labels = np.append(given[0] if start_time is None else stamp(start_time).to_numpy(), given)
    elapsed = labels - labels[0] if given.dtype.kind == "M" else labels
    return labels, real_array(elapsed / np.timedelta64(1, "s"), "times")
