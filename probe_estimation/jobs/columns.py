"""The ``[log]`` table of a job: which columns feed the model, and how to read them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.model import Model
from probe_estimation.engines.binding import needs_inputs
from probe_estimation.jobs.document import READ_OPTIONS, check_keys, in_order, inside
from probe_estimation.logs import read_log
from probe_estimation.logs.cells import cell_error
from probe_estimation.logs.options import as_names

KEYS = {"measurements": (str, list, dict), "inputs": (str, list, dict), "fill": dict, "scale": dict} | READ_OPTIONS


class Recording(NamedTuple):
    """A log as a pipeline takes it, with each row's place in the file."""

    measurements: Array
    inputs: Array | None
    times: Array | None
    lines: Array
    time_origin: str | None


@attrs.frozen
class Columns:
    """The names of a log's columns in the model's order, and what to do to them."""

    measurements: tuple[str, ...]
    inputs: tuple[str, ...]
    fill: Mapping[str, str | float]
    scale: Mapping[str, float]
    options: Mapping[str, Any]
    needs_inputs: bool

    @classmethod
    def from_table(cls, table: Mapping[str, Any], model: Model) -> "Columns":
        """Check a ``[log]`` table. Columns that it does not name have the model's own names."""
        check_keys(table, KEYS)
        measurements = _names(table, "measurements", model.outputs, "output")
        inputs = _names(table, "inputs", model.inputs, "input")
        if len(measurements) > checks.MAX_OUTPUTS:
            raise ValueError(f"measurements names {len(measurements)} columns. The limit is {checks.MAX_OUTPUTS}.")
        fill, scale = table.get("fill", {}), table.get("scale", {})
        for key, what, known in (("fill", "input column", inputs), ("scale", "column", measurements + inputs)):
            for name in table.get(key, ()):
                if name not in known:
                    raise ValueError(f"{key}: {unknown_name(what, name, known)}")
        for name, value in fill.items():
            if value not in ("previous", "next") and not (type(value) in (int, float) and np.isfinite(value)):
                raise ValueError(f'fill.{name} is {value!r}. Give a number, "previous" or "next".')
        return cls(
            measurements,
            inputs,
            fill,
            {name: checks.number(value, f"scale.{name}") for name, value in scale.items()},
            {name: table[name] for name in READ_OPTIONS if name in table},
            needs_inputs(model),
        )

    def read(self, path: Path) -> Recording:
        """Read the columns from a file."""
        if not self.measurements or (self.needs_inputs and not self.inputs):
            key = "inputs" if self.measurements else "measurements"
            raise ValueError(f'The model does not name its {key}. Add {key} = ["column", ...] under [log].')
        log = read_log(path, dict.fromkeys(self.measurements + self.inputs), **self.options)
        lines = log.line.values
        with inside(path):
            inputs = [self._scaled(name, self._complete(name, log[name].values, lines)) for name in self.inputs]
        return Recording(
            np.column_stack([self._scaled(name, log[name].values) for name in self.measurements]),
            np.column_stack(inputs) if inputs else None,
            log.time.values if "time" in log.coords else None,
            lines,
            log.attrs.get("time_origin"),
        )

    def _scaled(self, name: str, values: Array) -> Array:
        return values * self.scale[name] if name in self.scale else values

    def _complete(self, name: str, values: Array, lines: Array) -> Array:
        """Fill the gaps of an input column, in the file's unit, and refuse any that are left."""
        if name in self.fill:
            values = _filled(values, self.fill[name])
            cure = f"It has no {self.fill[name]} value: fill it in, or set first_row or last_row under [log]."
        else:
            cure = f'Fill it in, or add fill = {{ "{name}" = "previous" }} under [log]; a number also serves.'
        if (gaps := np.isnan(values)).any():
            raise cell_error(lines[gaps.argmax()], name, f"the input is missing. {cure}")
        return values


def _names(table: Mapping[str, Any], key: str, components: tuple[str, ...] | None, what: str) -> tuple[str, ...]:
    names = as_names(in_order(table.get(key, components or ()), components, key, what), key)
    if components and len(names) != len(components):
        raise ValueError(f"{key} names {len(names)} column(s). Give one for each of {list(components)}.")
    return names


def _filled(values: Array, rule: str | float) -> Array:
    if rule == "next":
        return _filled(values[::-1], "previous")[::-1]
    if rule == "previous":
        return values[np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))]
    return np.where(np.isnan(values), rule, values)
