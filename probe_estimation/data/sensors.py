"""Merging the tables of several sensors, each with its own times, into the rows of one log."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.data.clock import as_times, in_seconds, kind_of, labelled_columns, moment, time_column
from probe_estimation.data.labels import as_coordinates, as_frame, frame_values, given_names, row_labels
from probe_estimation.logs.options import Options
from probe_estimation.logs.times import StampColumn, since_first
from probe_estimation.model.source import counts_steps
from probe_estimation.model.switching import AnyModel
from probe_estimation.spaces.space import blocks_of


def on_one_clock(times: Sequence[xr.DataArray]) -> list[Array]:
    """Count the ``time`` of several logs from one origin: the earliest of theirs, or zero if they have none."""
    origins = [each.attrs.get("origin") for each in times]
    if len(set(origins)) == 1:
        return [each.values for each in times]
    if all(origin is None or re.fullmatch(r"-?[\d.]+", origin) for origin in origins):
        earliest = min(Decimal(origin) for origin in origins if origin)
        return [t.values + float(Decimal(origin or 0) - earliest) for t, origin in zip(times, origins, strict=True)]
    try:
        stamps = StampColumn("time", Options())
        stamps.add(pd.DataFrame(origins, dtype=object), ["time"])
        starts = since_first(stamps.finish()[0])
    except ValueError:
        raise ValueError(
            f"The logs start at {[origin or 'a plain number' for origin in origins]}, which cannot be compared. Give "
            "all of them numbers, or stamps of one kind, with date_order= or time_zone= where those are left open."
        ) from None
    return [each.values + start for each, start in zip(times, starts - starts.min(), strict=True)]


ROUNDING = 4  # Times that differ by this many last digits or fewer are one instant, as 3 * 0.1 and 0.3 are.
REACH = 10  # An input may stand in for this many of its own intervals beyond its table's ends without a warning.


class Merged(NamedTuple):
    """One log. `rows` gives, for each table, the position in it that each row draws on, or -1."""

    times: Array  # (step,)
    measurements: Array  # (step, output)
    inputs: Array | None  # (step, input)
    rows: dict[str, Array]
    outputs: dict[str, list[int]]  # The outputs that each table of measurements holds.


class _Table(NamedTuple):
    name: str
    times: Array
    frame: pd.DataFrame

    def column(self, label: Any) -> Array:
        return checks.real_array(frame_values(self.frame[label]), f"{self.name}[{label!r}]", missing=True)


def merge(
    measurements: Mapping[str, Any],
    inputs: Mapping[str, Any],
    time: str,
    output_names: tuple[str, ...] | None,
    input_names: Sequence[str] | None,
    start_time: Any = None,
    hold: str = "backward",
) -> Merged:
    """Make a row for every reading, and for every input sample at another time.

    Readings of different outputs at one instant share a row. A row between two samples of an input takes the
    later one, the earlier one, or the straight line through both, as the `hold` says. An input that is in no table of
    inputs, such as a landmark's id, comes from the row's reading, and is NaN in rows without one.
    """
    if not measurements:
        raise ValueError("measurements is an empty dict. Give a table for each sensor.")
    if shared := measurements.keys() & inputs.keys():
        raise ValueError(f"measurements and inputs both have a table called {shared.pop()!r}. Rename one.")
    tables = _on_one_clock({**measurements, **inputs}, time)
    sensors, sources = tables[: len(measurements)], tables[len(measurements) :]
    labels = _labels(sensors, time, output_names, input_names or ())
    names = given_names(output_names, labels)
    outputs = checks.chosen_columns(labels, names, "measurements")
    sampled = _labels(sources, time, input_names, ())
    # One column for one input needs no matching name, so only the named inputs are sought among the readings.
    offered = sampled + [name for name in input_names or () if any(name in table.frame for table in sensors)]
    wanted = checks.chosen_columns(list(dict.fromkeys(offered)), tuple(input_names or ()), "inputs")
    if len(wanted) < len(input_names or ()):
        raise ValueError(f"inputs is not given, and no table has the columns {list(input_names or ())}. Add them.")
    for group, needed in ((sensors, outputs), (sources, wanted)):
        for table in group:
            if not any(label in table.frame for label in needed):
                raise ValueError(f"{table.name} has none of the columns {needed}. Rename its columns, or leave it out.")

    attached = [label for label in wanted if label not in sampled]
    times, rows = _timeline(sensors, sources, outputs + attached, start_time)
    if hold != "backward" and start_time is not None and len(times):
        start = moment(start_time, "start_time", times)
        if start < times[0] and any((table.times <= start).any() for table in sources):  # The input there is needed.
            times, rows = np.append(start, times), {name: np.append(-1, each) for name, each in rows.items()}
    rows |= {table.name: _samples(table, times, hold) for table in sources}
    for label in wanted:
        if len(holders := [table.name for table in sources if label in table.frame]) > 1:
            raise ValueError(f"inputs: {label!r} is in both {holders[0]} and {holders[1]}. Keep it in one.")

    def gathered(label: Any, group: list[_Table]) -> Array:
        values = np.full(len(times), np.nan)
        for table in group:
            if label in table.frame:
                here = rows[table.name] >= 0
                values[here] = table.column(label)[rows[table.name][here]]
                if hold == "linear" and group is sources:
                    values = _interpolated(table.times, table.column(label), rows[table.name], times)
        return values

    z = np.column_stack([gathered(label, sensors) for label in outputs])
    z = as_coordinates(z, names, output_names, "measurements")
    u = [gathered(label, sources if label in sampled else sensors) for label in wanted]
    if names != output_names:  # A block's components all come from the table that has its second form.
        outputs = [
            n if n in outputs else b.alternative_names[0] for b in blocks_of(output_names or ()) for n in b.names
        ]
    held = {table.name: [k for k, label in enumerate(outputs) if label in table.frame] for table in sensors}
    return Merged(times, z, np.column_stack(u) if u else None, rows, held)


def _labels(tables: list[_Table], time: str, names: Sequence[str] | None, others: Sequence[Any]) -> list[Any]:
    """List the columns that could be the named ones: not the time or the `others`, unless those are named too."""
    labels = dict.fromkeys(label for table in tables for label in table.frame)
    return [label for label in labels if label in (names or ()) or label not in (time, *others)]


def _on_one_clock(given: Mapping[str, Any], time: str) -> list[_Table]:
    """Read each table's times, and give them all one type."""
    for name, table in given.items():
        if not isinstance(table, pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray):
            raise TypeError(f"{name} is {type(table).__name__}. Give a pandas or xarray table with its own {time!r}.")
    columns = [time_column(time, **{str(name): table}) for name, table in given.items()]
    if all(isinstance(each, xr.DataArray) for each in columns):  # read_log counts from each file's own first stamp.
        columns = on_one_clock(columns)
    elif any(isinstance(each, xr.DataArray) and "origin" in each.attrs for each in columns):
        raise ValueError("times: read_log counts from a file's first stamp. Read every table with it, or none.")
    clocks = {name: as_times(each, f"{name}[{time!r}]") for name, each in zip(given, columns, strict=True)}
    if len(set(map(kind_of, clocks.values()))) > 1:
        kinds = ", ".join(f"{kind_of(times)} in {name}" for name, times in clocks.items())
        raise ValueError(f"times holds {kinds}. Put all tables on one clock.")
    for name, times in clocks.items():
        if (backwards := times[1:] < times[:-1]).any():
            k = int(backwards.argmax()) + 1
            raise ValueError(f"{name} runs backwards at index {k}, from {times[k - 1]} to {times[k]}. Sort it by time.")
    joined = np.concatenate(list(clocks.values()))
    if joined.dtype == float and len(joined):
        all_times, place = np.unique(joined, return_inverse=True)
        distinct = np.diff(all_times, prepend=-np.inf) > ROUNDING * np.spacing(np.abs(all_times))
        joined = all_times[distinct][np.cumsum(distinct) - 1][place]
    parts = np.split(joined, np.cumsum([len(times) for times in clocks.values()])[:-1])
    return [_Table(name, times, as_frame(given[name], name)) for name, times in zip(given, parts, strict=True)]


def _timeline(
    sensors: list[_Table], sources: list[_Table], labels: list[Any], start_time: Any
) -> tuple[Array, dict[str, Array]]:
    """Return the time of each row, and each sensor's reading in it."""
    all_times = np.unique(np.concatenate([table.times for table in sensors + sources]))
    at = {table.name: np.searchsorted(all_times, table.times) for table in sensors}
    counts = {name: np.bincount(places, minlength=len(all_times)) for name, places in at.items()}
    # At any one time, a sensor's rows come after those of the earlier sensors with which it has a column in common.
    offsets: dict[str, Array] = {}
    total = np.ones(len(all_times), int)
    for k, table in enumerate(sensors):
        rivals = [each.name for each in sensors[:k] if any(n in each.frame and n in table.frame for n in labels)]
        offsets[table.name] = np.max([0 * total, *(offsets[name] + counts[name] for name in rivals)], axis=0)
        total = np.maximum(total, offsets[table.name] + counts[table.name])
    if start_time is not None:  # Inputs from before the prior have nothing to drive.
        total[(all_times < moment(start_time, "start_time", all_times)) & (sum(counts.values()) == 0)] = 0
    first, rows = np.cumsum(total) - total, {}
    for name, places in at.items():
        positions = np.arange(len(places))
        rows[name] = np.full(total.sum(), -1)
        rows[name][(first + offsets[name])[places] + positions - np.searchsorted(places, places)] = positions
    return np.repeat(all_times, total), rows


def _samples(table: _Table, times: Array, hold: str) -> Array:
    """Pick a sample for each row. Several with one time go to that time's rows in turn."""
    if not len(table.times):
        raise ValueError(f"{table.name} has no rows. Give inputs for the whole time of the measurements.")
    if len(intervals := in_seconds(np.diff(np.unique(table.times)))) and len(times):
        beyond = in_seconds(np.array([table.times[0] - times[0], times[-1] - table.times[-1]]))
        if beyond.max() > REACH * np.median(intervals):
            warn(
                f"{table.name} runs from {table.times[0]} to {table.times[-1]}, and the log from {times[0]} to "
                f"{times[-1]}, so its first or last sample stands in for the rest. Check that the tables share a "
                "clock, or cut them to the time that all cover."
            )
    first, after = (np.searchsorted(table.times, times, side) for side in ("left", "right"))
    turn = np.arange(len(times)) - np.searchsorted(times, times)
    between = first if hold == "backward" else first - 1
    return np.where(first < after, np.minimum(first + turn, after - 1), between).clip(0, len(table.times) - 1)


def _interpolated(sampled: Array, values: Array, earlier: Array, times: Array) -> Array:
    """Go straight from each row's `earlier` sample towards the next, as far as the row's time."""
    later = np.minimum(earlier + 1, len(sampled) - 1)
    gone, whole = in_seconds(times - sampled[earlier]), in_seconds(sampled[later] - sampled[earlier])
    inside = (gone > 0) & (whole > 0)
    share = gone / np.where(inside, whole, 1)
    return np.where(inside, values[earlier] + share * (values[later] - values[earlier]), values[earlier])


def has_several_clocks(measurements: Any, inputs: Any, time: str) -> bool:
    """Tell whether there is more than one table of a single run with times of its own."""
    tables = (measurements, inputs)
    if any(isinstance(table, dict) for table in tables):
        return True
    if measurements is inputs or any("run" in getattr(table, "dims", ()) for table in tables):
        return False
    return all(time in labelled_columns(table) for table in tables)


def merged_tables(
    model: AnyModel, measurements: Any, inputs: Any, time: str, start_time: Any
) -> tuple[Merged, pd.Index]:
    """Merge the tables. The rows keep a table's index if they are that table's, and otherwise get their times."""
    sensors, sources = _by_name(measurements, "measurements"), _by_name(inputs, "inputs")
    merged = merge(sensors, sources, time, model.outputs, model.inputs, start_time, model.hold)
    if sources and counts_steps(model):
        samples = max(len(np.unique(merged.rows[name])) for name in sources)
        if len(np.unique(merged.times)) > samples:
            warn(
                "Some readings fall between two input samples, which adds steps. The model takes each of those for a "
                "whole step. Let both the transition and the process noise use dt."
            )
    (name, table), *others = sensors.items()
    if not others and (merged.rows[name] >= 0).all() and (index := row_labels(table)) is not None:
        return merged, index
    index, zone = pd.Index(merged.times, name=time), getattr(time_column(time, table=table).dtype, "tz", None)
    return merged, index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def _by_name(given: Any, argument: str) -> dict[str, Any]:
    """Name each table as an error message should."""
    if isinstance(given, dict):
        return {f"{argument}[{key!r}]": table for key, table in given.items()}
    return {} if given is None else {argument: given}
