"""A job's ``[log]`` tables, and its files as one log that remembers where each of its rows came from."""

import contextlib
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.data.sensors import REACH, merge, on_one_clock
from probe_estimation.data.units import unit_mismatch
from probe_estimation.jobs.document import READ_OPTIONS, check_keys, inside
from probe_estimation.logs import read_log
from probe_estimation.logs.cells import cell_error
from probe_estimation.logs.options import as_names
from probe_estimation.model.source import names_argument
from probe_estimation.model.switching import AnyModel
from probe_estimation.spaces.space import Block, blocks_of

ROLES = {"measurements": "output", "inputs": "input", "std": "output"}
KEYS = dict.fromkeys(ROLES, (str, list, dict)) | dict.fromkeys(("fill", "scale", "sign"), dict) | {"dt": object}
# A quaternion's scalar part is known only by a name that ends in w. Numbered parts, such as q[0], may have it first or
# last.
SCALAR_PART = re.compile(r"(?i)w$")
LIKE_A_MODE = re.compile(r"(?i)(step[ _]?)?(state|status|mode|md|type)(#\d)?")
LARGEST_RADIANS = 7  # An angle in radians is taken to stay below this: a whole turn, with room for noise.


class Feed(NamedTuple):
    """Components of the model, and the columns that supply them. A rotation may come from a quaternion's four."""

    role: str
    names: tuple[str, ...]
    columns: tuple[str, ...]
    block: Block | None = None


class Contents(NamedTuple):
    """What one file gives the model. The values are labelled by (role, component), and indexed by line."""

    values: pd.DataFrame
    time: xr.DataArray | None
    time_origin: str | None


@attrs.frozen
class Columns:
    """The columns to take from one file, and what to do to them."""

    feeds: tuple[Feed, ...]
    fill: Mapping[str, str | float]
    scale: Mapping[str, float]
    sign: Mapping[str, str]
    dt: float | None
    options: Mapping[str, Any]

    @classmethod
    def from_table(cls, table: Mapping[str, Any], model: AnyModel, *, alone: bool) -> "Columns":
        """Check a table. If it is `alone`, the columns that it does not name have the model's own names."""
        check_keys(table, KEYS | READ_OPTIONS)
        feeds = []
        for role in ROLES:
            names = model.inputs if role == "inputs" else model.outputs
            feeds += _feeds(role, table.get(role, list(names or ()) if alone and role != "std" else []), names)
        used, inputs = _columns(feeds), _columns(feeds, "inputs")
        for key, what, known in (("fill", "input column", inputs), ("scale", "column", used), ("sign", "column", used)):
            for name in table.get(key, ()):
                checks.choice(name, what, known, key)
        fill, scale, sign = (table.get(key, {}) for key in ("fill", "scale", "sign"))
        for name, value in fill.items():
            if value not in ("previous", "next") and not (type(value) in (int, float) and np.isfinite(value)):
                raise ValueError(f'fill.{name} is {value!r}. Give a number, "previous" or "next".')
        check_keys(sign, dict.fromkeys(sign, str))
        if "dt" in table and "time" in table:
            raise ValueError("give either time (a column) or dt (the seconds between rows).")
        scale = {name: checks.number(value, f"scale.{name}") for name, value in scale.items()}
        dt = checks.positive(table["dt"], "dt") if "dt" in table else None
        return cls(tuple(feeds), fill, scale, sign, dt, {name: table[name] for name in READ_OPTIONS if name in table})

    @property
    def measurements(self) -> tuple[str, ...]:
        """The columns of measurements, in the model's order."""
        return tuple(_columns(self.feeds, "measurements"))

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns of inputs, in the model's order."""
        return tuple(_columns(self.feeds, "inputs"))

    def supplied(self, role: str) -> list[str]:
        """List the components that the file supplies in one of the `ROLES`."""
        return [name for feed in self.feeds if feed.role == role for name in feed.names]

    def read(self, path: Path, model: AnyModel) -> Contents:
        """Read the columns from a file, and turn them into the model's components."""
        with warnings.catch_warnings(record=True) as caught:
            log = read_log(path, dict.fromkeys([*_columns(self.feeds), *self.sign.values()]), **self.options)
        for each in caught:  # With several files, a warning must say which it means.
            warnings.warn(f"{path}: {each.message}", each.category, stacklevel=2)
        values: dict[tuple[str, str], Array] = {}
        with inside(path):
            for feed in self.feeds:
                numbers = np.column_stack([self._column(log, name, feed.role) for name in feed.columns])
                if feed.block and len(feed.columns) != len(feed.names):
                    numbers = _coordinates(feed.block, numbers, log.line.values, feed.columns[0])
                else:
                    for name, column in zip(feed.names, feed.columns, strict=True):
                        self._warn_of_unit(path, log[column], name, model)
                        if model.units.get(name) == "A":
                            self._warn_of_sign(path, log[column])
                values |= {(feed.role, name): column for name, column in zip(feed.names, numbers.T, strict=True)}
        time = log.time if "time" in log.coords else None
        return Contents(pd.DataFrame(values, log.line.values, copy=False), time, log.attrs.get("time_origin"))

    def _column(self, log: xr.Dataset, name: str, role: str) -> Array:
        values, lines = log[name].values, log.line.values
        if name in self.sign:
            mode = log[self.sign[name]].values
            if (mode[~np.isnan(mode)] > 1).any() and not (mode < 0).any():
                cure = f'Say which are negative, as in codes = {{ "{self.sign[name]}" = {{ 1 = 1, 2 = -1 }} }}.'
                raise ValueError(f"column {self.sign[name]!r} numbers the modes, and has no signs. {cure}")
            values = np.where((mode == 0) | (values == 0), values, np.abs(values) * np.sign(mode))
        if role == "inputs":
            values = self._complete(name, values, lines)
        if role == "std" and (values < 0).any():
            raise cell_error(lines[(values < 0).argmax()], name, "a standard deviation cannot be negative. Mend it.")
        return values * self.scale[name] if name in self.scale else values

    def _complete(self, name: str, values: Array, lines: Array) -> Array:
        """Fill the gaps of an input column, in the file's unit, and refuse any that are left."""
        if (rule := self.fill.get(name)) is None:
            cure = f'Fill it in, or add fill = {{ "{name}" = "previous" }} under [log]; a number also serves.'
        else:
            column = pd.Series(values)
            values = (
                column.ffill() if rule == "previous" else column.bfill() if rule == "next" else column.fillna(rule)
            ).values
            cure = f"It has no {rule} value: fill it in, or set first_row or last_row under [log]."
        if (gaps := np.isnan(values)).any():
            raise cell_error(lines[gaps.argmax()], name, f"the input is missing. {cure}")
        return values

    def _warn_of_unit(self, path: Path, column: xr.DataArray, name: str, model: AnyModel) -> None:
        if self.scale.get(str(column.name), -1) != -1:  # Any factor but a change of sign settles the unit.
            return
        if mismatch := unit_mismatch(column.attrs.get("units", ""), name, model):
            factor = f"{mismatch.factor * self.scale.get(str(column.name), 1):.12g}" if mismatch.factor else "FACTOR"
            warn(
                f"{path}: column {column.name!r} {mismatch.text} Under [log], set "
                f'scale = {{ "{column.name}" = {factor} }}, or 1 if the numbers are right as they are.'
            )
        elif name in (model.angles or ()) and (large := abs(column.values) > LARGEST_RADIANS).any():
            row = column[large.argmax()]
            warn(
                f"{path}: row {row.line.item()}, column {column.name!r}: {row.item():g} is more than a turn in "
                f'radians. Under [log], add scale = {{ "{column.name}" = {np.pi / 180:.12f} }} for degrees, or 1.'
            )

    def _warn_of_sign(self, path: Path, current: xr.DataArray) -> None:
        """Many testers save a current without its sign, and say in another column whether it is a discharge."""
        name = str(current.name)
        if name in self.sign or self.scale.get(name, 1) < 0 or (current < 0).any() or not (current > 0).any():
            return
        words = []
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            words = read_log(path, **{**self.options, "last_row": int(current.line[0])}).attrs["skipped_columns"]
        if mode := next(filter(LIKE_A_MODE.fullmatch, words), None):
            warn(
                f"{path}: column {name!r} is never negative, so its sign may be in the column {mode!r}. Under [log], "
                f'set sign = {{ "{name}" = "{mode}" }} and codes = {{ "{mode}" = {{ C = 1, D = -1, R = 0 }} }}, '
                "with the file's own words."
            )


def _coordinates(block: Block, numbers: Array, lines: Array, column: str) -> Array:
    """Turn readings in a block's second form, such as quaternions, into its coordinates."""
    try:
        return block.read(numbers, "measurements")
    except ValueError:
        for line, row in zip(lines, numbers, strict=True):
            with inside(f"row {line}, column {column!r}"):
                block.read(row, "measurements")
        raise


def _columns(feeds: Any, role: str | None = None) -> list[str]:
    return [column for feed in feeds if role in (None, feed.role) for column in feed.columns]


def groups_of(names: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """Return the components of each block, and of each prefix that is no name itself, as gyro is for gyro_x."""
    groups = {block.name: tuple(block.names) for block in blocks_of(names)}
    loose = [name for name, members in groups.items() if len(members) == 1]
    for prefix in dict.fromkeys(filter(None, (name.rpartition("_")[0] for name in loose))):
        if prefix not in names:
            groups.setdefault(prefix, tuple(name for name in loose if name.rpartition("_")[0] == prefix))
    return groups


def _feeds(role: str, given: Any, names: tuple[str, ...] | None) -> list[Feed]:
    """Read a list of columns in the model's order, or a table from a component, a block or a prefix to columns."""
    what = ROLES[role]
    if not isinstance(given, dict):
        columns = as_names(given, role)
        if role == "measurements" and len(columns) > checks.MAX_OUTPUTS:
            raise ValueError(f"measurements names {len(columns)} columns. The limit is {checks.MAX_OUTPUTS}.")
        if names and columns and len(columns) != len(names):
            raise ValueError(f"{role} names {len(columns)} column(s). Give one for each of {list(names)}.")
        return [Feed(role, names or tuple(f"{what} {k}" for k in range(len(columns))), columns)] if columns else []
    if not names:
        raise ValueError(f"{role} is a table, but the model does not name its {what}s. Give a list.")
    groups = {name: (name,) for name in names} | groups_of(names)
    blocks, feeds = {block.name: block for block in blocks_of(names)}, []
    for key, value in given.items():
        checks.choice(key, what, groups, role)
        block, components, columns = blocks.get(key), groups[key], as_names(value, f"{role}.{key}")
        other_form = block.alternative_names if block and role == "measurements" else ()
        if len(columns) not in (len(components), len(other_form or components)):
            choices = " or of ".join(str(list(each)) for each in (components, other_form) if each)
            raise ValueError(f"{role}.{key} names {len(columns)} column(s). Give one for each of {choices}.")
        if len(columns) == 4 != len(components) and SCALAR_PART.search(columns[0]):
            warn(f"{role}.{key} starts with {columns[0]!r}, but a quaternion is read as x, y, z, w. List w last.")
        feeds.append(Feed(role, components, columns, block))
    return sorted(feeds, key=lambda feed: names.index(feed.names[0]))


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
