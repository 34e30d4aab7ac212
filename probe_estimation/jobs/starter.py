"""A first job for the files of a log: around a ready system, or around a model file for the user to edit."""

import itertools
import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from probe_estimation.core.errors import unknown_name
from probe_estimation.jobs.columns import groups_of
from probe_estimation.jobs.examples import PIPELINE, TEMPLATES, WORKED, example_names, inline, prepare, system_job
from probe_estimation.jobs.survey import Survey
from probe_estimation.model.scenario import starts
from probe_estimation.model.switching import AnyModel
from probe_estimation.model.units import conversion, split_name
from probe_estimation.registry.parts import build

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
    if name not in ready:
        raise ValueError(f"--model: {unknown_name('ready system', name, ready)}")
    if name in WORKED:
        job = tomlkit.parse((TEMPLATES / f"{name}.toml").read_text("utf-8"))
        del job["log"]
        with tempfile.TemporaryDirectory() as folder:
            return job, prepare(name, Path(folder))[0].model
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
