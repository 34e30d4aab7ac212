"""A look at the files of a log, and a first job for them: around a ready system, or around a model file to edit."""

import itertools
import re
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomlkit
import xarray as xr

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.jobs.examples import PIPELINE, TEMPLATES, WORKED, example_names, inline, system_job, write_worked
from probe_estimation.jobs.execution import printable
from probe_estimation.jobs.recording import groups_of
from probe_estimation.logs import read_log
from probe_estimation.logs.options import DAY
from probe_estimation.logs.times import suspected_units
from probe_estimation.model.scenario import starts
from probe_estimation.model.switching import AnyModel
from probe_estimation.model.units import conversion, split_name
from probe_estimation.registry.parts import build

LIKE_A_TIME = re.compile(r"time|stamp|date|zeit|temps\b|clock|elapsed|^(t|sec(ond)?s?|millis|micros)(\b|_)", re.I)


class Survey(NamedTuple):
    """Every column of a log, and the options that it was read with. These include any time that was found."""

    path: Path
    log: xr.Dataset
    options: dict[str, Any]

    @property
    def signals(self) -> list[str]:
        """The columns of numbers, apart from clocks."""
        clock = np.ravel(self.options.get("time", ()))
        return [str(name) for name in self.log if name not in clock and not LIKE_A_TIME.search(str(name))]

    @property
    def steps(self) -> Array:
        """The seconds between rows. There are none without a time."""
        return np.diff(self.log.time.values if "time" in self.log.coords else [])

    def __str__(self) -> str:
        rows = [("Column", "Unit", "Lowest", "Highest", "Missing")]
        for name, column in self.log.items():
            known = column.values[~np.isnan(column.values)]
            extremes = (f"{known.min():.6g}", f"{known.max():.6g}") if len(known) else ("", "")
            rows.append(
                (printable(name), printable(column.attrs.get("units", "")), *extremes, f"{column.size - len(known):,}")
            )
        rows += [(printable(name), "(text)", "", "", "") for name in self.log.attrs["skipped_columns"]]
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        table = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in rows]
        return "\n".join([*table, "", f"Rows       {self.log.sizes['row']:,}", *self._clock()])

    def _clock(self) -> list[str]:
        if "time" not in self.log.coords:
            return ["Time       none found. Name its column with --set time=NAME, or set dt under [log]."]
        unit = f", taken to count in {self.options['time_unit']}" if "time_unit" in self.options else ""
        steps = self.steps
        lines = [f"Time       {self.options['time']!r}{unit}, over {steps.sum():,.6g} s"]
        if (steps > 0).any():
            spread = f" (from {steps.min():.6g} to {steps.max():.6g} s)" if np.ptp(steps) > 1e-3 * steps.max() else ""
            lines.append(f"Time step  {np.median(steps[steps > 0]):.6g} s{spread}")
        return lines


def survey(path: Path, options: dict[str, Any]) -> Survey:
    """Read a whole log. Unless `options` name its time, take the likely column that tells the most rows apart."""
    plain = {name: value for name, value in options.items() if name != "time"}
    log = read_log(path, **plain)
    names = [str(name) for name in (*log, *log.attrs["skipped_columns"]) if LIKE_A_TIME.search(str(name))]
    dates = [name for name in names if name not in log and "date" in name.lower()]
    pairs = [[date, clock] for date in dates for clock in names if clock not in log and clock not in dates]
    candidates: list[Any] = [options["time"]] if "time" in options else [*pairs, *names]

    found, complaints = [], []
    for time in candidates:
        chosen = {"time": time} | plain
        column = log.get(time) if isinstance(time, str) else None
        if column is not None and not np.isnan(column).any():
            unit, *others = suspected_units(time, column.attrs.get("units", ""), column.values)
            chosen = chosen if unit == "s" or others else {"time": time, "time_unit": unit} | plain
        try:
            with warnings.catch_warnings(action="ignore"):
                seconds = read_log(path, [], **chosen).time.values
            # Of two columns that tell as many rows apart, one that holds only whole days is the coarser.
            found.append((len(np.unique(seconds)), bool((seconds % DAY).any()), chosen))
        except ValueError as error:
            if "time" in options:
                raise
            complaints.append(str(error))
    usable = [each for each in found if each[0] > 1 or log.sizes["row"] == 1 or "time" in options]
    if not usable:
        for complaint in complaints[:1]:
            warn(f"No column serves as the time. {complaint}")
        return Survey(path, log, plain)
    chosen = max(usable, key=lambda each: each[:2])[2]
    log = log.rename(time="time#1") if "time" in log.data_vars else log
    return Survey(path, log.assign_coords(time=read_log(path, [], **chosen).time.variable), chosen)


MOST_SIGNALS = 6  # from each file
UNMATCHED = "PUT THE COLUMN OF {} HERE"
AXES = {"0": "x", "1": "y", "2": "z"}


def level_job(surveys: Sequence[Survey], code_name: str) -> tuple[str, str]:
    """Return a job that runs as it is, and its model file, in which a few columns are wandering levels."""
    columns = [(k, column) for k, found in enumerate(surveys) for column in _varying(found)]
    names = [re.sub(r"\W+", "_", split_name(column)[0]).strip("_").lower() for _, column in columns]
    if "" in names or len(set(names)) < len(names):
        names = [f"{name or 'level'}_{k}" for k, name in enumerate(names)]
    readings = [surveys[k].log[column].dropna("row").values for k, column in columns]

    # Neighbouring rows differ by the noise of two readings and by one step's wander. The guess shares that out.
    changes = np.array([np.sqrt(np.mean(np.diff(x, prepend=x[0]) ** 2)) or 1.0 for x in readings])
    steps = np.array([surveys[k].steps.mean() if surveys[k].steps.any() else 1.0 for k, _ in columns])
    rounded = lambda values: [float(f"{each:.3g}") for each in values]
    measured = [{name: c for name, (k, c) in zip(names, columns, strict=True) if k == n} for n in range(len(surveys))]
    job = {
        "model": f"{code_name}:model",
        "parameters": {"wander": rounded(changes / np.sqrt(3 * steps)), "measurement_std": rounded(changes / 3**0.5)},
        "prior": {"mean": [x[0].item() for x in readings], "std": rounded(10 * changes)},
        "pipeline": PIPELINE,
        "fit": {"parameters": ["wander", "measurement_std"]},
    }
    remark = f"# A starter job. Put your own model in {code_name}. The noise levels here are guesses from the log."
    code = (TEMPLATES / "starter.py.txt").read_text("utf-8").replace("NAMES", repr(names))
    return _job_text(remark, job, surveys, [{"measurements": each} for each in measured]), code


def _varying(found: Survey) -> list[str]:
    """Pick the columns worth filtering. One that never falls is a counter, and one with few values is a mode."""
    known = {name: x for name in found.signals if len(x := found.log[name].dropna("row").values)}
    if not known:
        raise ValueError(f"{found.path} has no column of numbers apart from its time, so there is nothing to filter.")
    varying = [name for name, x in known.items() if len(np.unique(x)) > 3 and (np.diff(x) < 0).any()]
    return (varying or list(known))[:MOST_SIGNALS]


def ready_job(surveys: Sequence[Survey], system: str) -> str:
    """Return a job for a ready system, with the log's own columns matched to it by name and unit."""
    job, model = _without_log(system)
    matches = _matches(surveys, model)
    entries: list[dict[str, Any]] = [{"measurements": {}, "inputs": {}, "scale": {}} for _ in surveys]
    for role, names in (("measurements", model.outputs), ("inputs", model.inputs)):
        for name in names or ():
            k, column = matches.get(name, (0, UNMATCHED.format(name)))
            entries[k][role][name] = column
            unit = surveys[k].log[column].attrs.get("units") if name in matches else None
            if unit and (factor := conversion(unit, model.units.get(name, unit))) not in (None, 1):
                entries[k]["scale"][column] = float(f"{factor:.12g}")
        for (group, members), table in itertools.product(groups_of(names or ()).items(), entries):
            if len(members) > 1 and table[role].keys() >= set(members):
                table[role][group] = [table[role].pop(name) for name in members]
    remark = "# A starter job. Check the columns, and put your own values and files in place of the example's."
    return _job_text(remark, job, surveys, entries)


def _without_log(name: str) -> tuple[Mapping[str, Any], AnyModel]:
    """Return the job of a system's example, up to its ``[log]``, and its model."""
    ready = [each for each in example_names() if each != "tracker"]
    checks.choice(name, "ready system", ready, "--model")
    if name in WORKED:
        job = tomlkit.parse((TEMPLATES / f"{name}.toml").read_text("utf-8"))
        del job["log"]
        with tempfile.TemporaryDirectory() as folder:
            return job, write_worked(name, Path(folder))[0].model
    system = build("system", name)
    return system_job(name, None if hasattr(system, "prior") else starts(system.scenario())[1]), system.model()


def _matches(surveys: Sequence[Survey], model: AnyModel) -> dict[str, tuple[int, str]]:
    """Give each output and input the file and the column that fit it best, and no column to two of them."""
    merits = {
        (name, k, column): _merit(name, model.units.get(name), column, found.log[column].attrs.get("units"))
        for name in (*(model.outputs or ()), *(model.inputs or ()))
        for k, found in enumerate(surveys)
        for column in found.signals
    }
    matches: dict[str, tuple[int, str]] = {}
    for name, k, column in sorted(filter(merits.get, merits), key=lambda key: -merits[key]):
        if (k, column) not in matches.values():
            matches.setdefault(name, (k, column))
    return matches


def _merit(name: str, wanted: str | None, column: str, unit: str | None) -> int:
    """Score a column by its unit, which may be its whole name as in Amps, and by words such as acc for accel."""
    ours, theirs = _words(name), _words(split_name(column)[0])
    is_alike = all(any(word.startswith(other) or other.startswith(word) for other in theirs) for word in ours)
    return 3 * bool(wanted and conversion(unit or column, wanted)) + 2 * is_alike + (ours == theirs)


def _words(name: str) -> list[str]:
    """Split a name such as ``AccX`` or ``gyro_rad[0]`` into words, with an index taken for an axis."""
    return [AXES.get(word, word.lower()) for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)]


def _job_text(remark: str, job: Mapping[str, Any], surveys: Sequence[Survey], entries: list[dict[str, Any]]) -> str:
    """Write a job, and below it a table for each file with the options that it was read with."""
    parts = [f"{remark}\n{tomlkit.dumps(job).rstrip()}\n"]
    for found, columns in zip(surveys, entries, strict=True):
        table = found.options | columns | ({} if "time" in found.options else {"dt": 1.0})
        lines = tomlkit.document()
        lines.update({key: inline(x) if isinstance(x, dict) else x for key, x in table.items() if x != {}})
        parts.append(("[log]\n" if len(surveys) == 1 else "[[log]]\n") + tomlkit.dumps(lines))
    return "\n".join(parts)
