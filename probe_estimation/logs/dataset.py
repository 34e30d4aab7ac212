"""From blocks of cells, in whatever format they were stored, to the dataset that `read_log` returns."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.logs import limits
from probe_estimation.logs.cells import find_column, labels
from probe_estimation.logs.numbers import NumberColumn
from probe_estimation.logs.options import Options
from probe_estimation.logs.times import StampColumn, holds_stamps, since_first, time_coordinate
from probe_estimation.model.units import split_name


class ChosenColumns:
    """The positions of the columns that the caller asked for, among a file's `names`."""

    def __init__(self, names: Sequence[str], options: Options, hint: str = "", paths: Sequence[str] = ()) -> None:
        find = partial(find_column, names=names, hint=hint, paths=paths)
        self.labels, self.options = labels(names, paths), options
        self.time = [find(name) for name in options.time]
        self.codes = {find(name): each for name, each in (options.codes or {}).items()}
        if options.columns is None:
            self.wanted = {label: index for index, label in enumerate(self.labels)}
        else:
            self.wanted = {name: find(name) for name in options.columns}
        self.needed = {*self.wanted.values(), *self.time} or {0}
        self.text = {*self.codes, *(self.time if options.time_format or len(self.time) > 1 else ())} & self.needed

    def to_dataset(self, blocks: Iterable[pd.DataFrame], units: Sequence[str], decimal: str = ".") -> xr.Dataset:
        """Read blocks of the `needed` columns, indexed by line, and label what they hold."""
        options, blocks = self.options, iter(blocks)
        first = next(blocks)
        time_label = " ".join(self.labels[index] for index in self.time)
        stamps = StampColumn(time_label, options) if self.time and holds_stamps(first[self.time], options) else None
        readers = {
            index: NumberColumn(
                self.labels[index],
                decimal,
                self.codes.get(index, {}),
                options,
                optional=not (options.columns or index in self.time),
            )
            for index in sorted(self.needed - set(self.time if stamps else ()))
        }

        lines, parts = [], {index: list[pd.Series]() for index in readers}
        for block in chain([first], blocks):
            lines.append(block.index.to_numpy(np.int64))
            limits.check_values(sum(map(len, lines)) * len(parts))
            if stamps:
                stamps.add(block[self.time], self.labels)
            for index in list(parts):
                cells = block[index]
                if cells.dtype.kind == "m" or (cells.dtype.kind == "M" and not readers[index].optional):
                    cells = since_first(cells)
                if cells.dtype.kind == "M" or (values := readers[index].read(cells)) is None:
                    del parts[index]
                else:
                    parts[index].append(values)
        columns = {index: pd.concat(parts.pop(index)) for index in list(parts)}
        if not columns and options.columns is None:
            raise ValueError("no column holds numbers. Name one in columns= to see what is wrong with it.")
        unit = {index: readers[index].unit or units[index] or split_name(self.labels[index])[1] for index in columns}

        log = xr.Dataset(coords={"line": ("row", np.concatenate(lines))})
        log.attrs["skipped_columns"] = [self.labels[index] for index in readers if index not in columns]
        if self.time:
            times, origin = stamps.finish() if stamps else (columns[self.time[0]], None)
            log.coords["time"] = time_coordinate(times, time_label, unit.get(self.time[0], ""), origin, options)
            if origin := origin or log.time.attrs.get("origin"):
                log.attrs["time_origin"] = origin
            if stamps and options.columns is not None:
                columns |= dict.fromkeys(self.time, log.time)
                unit |= dict.fromkeys(self.time, "s")

        variables = {}
        for name, index in self.wanted.items():
            if index not in columns or (name == "time" and index in self.time):
                continue  # The coordinate stands for a column that is called time.
            if name in ("row", *log.coords):
                if options.columns is not None:
                    raise ValueError(f"{name!r} is a name of the result's own. Ask for the column as '{name}#1'.")
                name = f"{name}#1"
            variables[name] = ("row", np.array(columns[index], float), {"units": unit[index]} if unit[index] else {})
        return log.assign(variables)
