"""A job's files as one log, which remembers the file and the row that each of its own rows came from."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from probe_estimation.core.control import Array
from probe_estimation.data.sensors import REACH, merge, on_one_clock
from probe_estimation.jobs.columns import Columns, Contents
from probe_estimation.model.source import names_argument
from probe_estimation.model.switching import AnyModel


@attrs.frozen(eq=False)
class Recording:
    """Measurements, inputs and times, as a pipeline takes them."""

    measurements: Array  # (step, output)
    inputs: Array | None  # (step, input)
    variances: Array | None  # (step, output): each reading's own noise
    times: Array | None
    dt: float | None
    time_origin: str | None
    paths: tuple[Path, ...]
    lines: Array  # (file, step), with 0 where a row draws nothing from a file
    expected: Array  # (step, output): the outputs that a row's files have columns for

    @property
    def seconds(self) -> Array:
        """The time of each row, also where the log has no column of times."""
        return (self.dt or 1.0) * np.arange(1, len(self.measurements) + 1) if self.times is None else self.times

    def arguments(self) -> dict[str, Any]:
        """Return the arguments that describe this log to `Pipeline.run` or to `fit`."""
        data = {"measurements": self.measurements, "inputs": self.inputs, "times": self.times}
        return data | {name: x for name, x in (("dt", self.dt), ("noise", self.variances)) if x is not None}

    def place(self, row: int) -> str:
        """Say where in the files a row stands."""
        if len(self.paths) == 1:
            return f"row {self.lines[0, row]}"
        pairs = zip(self.lines[:, row], self.paths, strict=True)
        return " and ".join(f"row {line} of {path.name}" for line, path in pairs if line)


def read_recording(tables: Sequence[Columns], paths: Sequence[Path], model: AnyModel, start: float | None) -> Recording:
    """Read each file as its table says, and merge them by time. `start` is when the prior holds."""
    if len(paths) != len(tables):
        raise ValueError(
            f"The job describes {len(tables)} log(s), and {len(paths)} were given. "
            "Give a file for each [log] or [[log]] table, in the job's order."
        )
    outputs, inputs = (
        list(names or tables[0].supplied(role))
        for names, role in ((model.outputs, "measurements"), (model.inputs, "inputs"))
    )
    if not outputs or (names_argument(model, "u") and not inputs):
        key = "inputs" if outputs else "measurements"
        raise ValueError(f'The model does not name its {key}. Add {key} = ["column", ...] under [log].')
    contents = [table.read(path, model) for table, path in zip(tables, paths, strict=True)]
    if len(contents) == 1:
        values, time, origin = contents[0]
        times, rows = None if time is None else time.values, np.arange(len(values))[None]
    else:
        values, times, origin, rows = _merged(contents, paths, start, model.hold)

    def part(role: str, names: list[str]) -> Any:
        return values[role][names].to_numpy() if role in values.columns.get_level_values(0) else None

    std = part("std", outputs)
    lines = np.where(rows < 0, 0, [each.values.index.values[row] for each, row in zip(contents, rows, strict=True)])
    expected = (rows.T >= 0) @ np.array([np.isin(outputs, table.supplied("measurements")) for table in tables])
    data = (part("measurements", outputs), part("inputs", inputs), None if std is None else std**2)
    return Recording(*data, times, tables[0].dt, origin, tuple(paths), lines, expected)


def _merged(
    contents: list[Contents], paths: Sequence[Path], start: float | None, hold: str
) -> tuple[Any, Array, Any, Array]:
    """Return the values by (role, component), their times, the origin of those, and each file's row in each row."""
    clocks = on_one_clock([each.time for each in contents if each.time is not None])
    origin = contents[int(np.argmin([clock[0] for clock in clocks]))].time_origin
    names = [str(path) if paths.count(path) == 1 else f"{path} (log {k})" for k, path in enumerate(paths, start=1)]
    keys = {f"{role}: {name}": (role, name) for each in contents for role, name in each.values}
    sensors: dict[str, pd.DataFrame] = {}
    sources: dict[str, pd.DataFrame] = {}
    for name, (values, _, _), clock in zip(names, contents, clocks, strict=True):
        frame = values.set_axis([": ".join(key) for key in values], axis=1).assign(time=clock)
        (sensors if "measurements" in values.columns.get_level_values(0) else sources)[name] = frame
    outputs = [label for label, (role, _) in keys.items() if role == "measurements"]
    others = [label for label in keys if label not in outputs]
    log = merge(sensors, sources, "time", tuple(outputs), others, start, hold)
    merged = pd.DataFrame(log.measurements, columns=outputs).join(pd.DataFrame(log.inputs, columns=others))

    # An input that shares a file with readings, as a gyro does with its accelerometer, drives the other rows too.
    for frame in sensors.values():
        reach = REACH * np.nan_to_num(frame.time.drop_duplicates().diff().median())
        covered = (log.times >= frame.time.iloc[0] - reach) & (log.times <= frame.time.iloc[-1] + reach)
        for label in (label for label in others if label in frame and keys[label][0] == "inputs"):
            merged[label] = merged[label].mask(covered, _filled(merged[label], log.times, hold))
    merged.columns = pd.MultiIndex.from_tuples([keys[label] for label in merged])
    return merged, log.times, origin, np.array([log.rows[name] for name in names])


def _filled(column: pd.Series, times: Array, hold: str) -> Array:
    """Give an input its value in the rows between its samples."""
    if hold == "linear":
        column = column.set_axis(times).interpolate("index")
    return (column.bfill().ffill() if hold == "backward" else column.ffill().bfill()).to_numpy()
