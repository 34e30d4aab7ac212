"""A first job for a log: around a ready system, or around a model file for the user to edit."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from probe_estimation.core.errors import unknown_name
from probe_estimation.core.model import Model
from probe_estimation.core.units import conversion, split_name
from probe_estimation.jobs.examples import TEMPLATES, WORKED, prepare
from probe_estimation.jobs.survey import Survey

MOST_SIGNALS = 6
READY = [name for name in WORKED if name != "tracker"]


def level_job(found: Survey, code_name: str) -> tuple[str, str]:
    """Return a job that runs as it is, and its model file, in which a few columns are wandering levels."""
    known = {name: found.log[name].dropna("row").values for name in found.signals}
    # A column that never falls is a counter, and one with few values is a mode.
    varying = [name for name, x in known.items() if len(np.unique(x)) > 3 and (np.diff(x) < 0).any()]
    if not (columns := (varying or [name for name, x in known.items() if len(x)])[:MOST_SIGNALS]):
        raise ValueError("The log has no column of numbers apart from its time, so there is nothing to filter.")
    names = [re.sub(r"\W+", "_", split_name(column)[0]).strip("_").lower() for column in columns]
    names = [name if name and names.count(name) == 1 else f"{name or 'level'}_{k}" for k, name in enumerate(names)]

    # Neighbouring rows differ by the noise of two readings and by one step's wander. The guess shares that out.
    changes = np.array([np.sqrt(np.mean(np.diff(x, prepend=x[0]) ** 2)) or 1.0 for x in map(known.get, columns)])
    steps = np.diff(found.log.time) if "time" in found.log.coords else np.ones(1)
    rounded = lambda values: [float(f"{each:.3g}") for each in values]
    job = {
        "model": f"{code_name}:model",
        "parameters": {
            "wander": rounded(changes / np.sqrt(3 * (steps.mean() if steps.any() else 1))),
            "measurement_std": rounded(changes / np.sqrt(3)),
        },
        "prior": {"mean": [known[column][0].item() for column in columns], "std": rounded(10 * changes)},
        "pipeline": {"preset": "F4", "rule": "ckf", "back_out": "damped"},
        "fit": {"parameters": ["wander", "measurement_std"]},
        "log": _log_table(found, {"measurements": dict(zip(names, columns, strict=True))}),
    }
    remark = f"# A starter job. Put your own model in {code_name}. The noise levels here are guesses from the log.\n"
    return remark + tomlkit.dumps(job), (TEMPLATES / "starter.py.txt").read_text("utf-8").replace("NAMES", repr(names))


def ready_job(found: Survey, system: str) -> str:
    """Return the example's job for a ready system, with the log's own columns matched to it by name and unit."""
    if system not in READY:
        raise ValueError(f"--model: {unknown_name('ready system', system, READY)} For another, start from its example.")
    with tempfile.TemporaryDirectory() as folder:
        model = prepare(system, Path(folder))[0].model
    entries: dict[str, dict[str, Any]] = {"measurements": {}, "inputs": {}, "scale": {}}
    for role, names in (("measurements", model.outputs), ("inputs", model.inputs)):
        for name in names:
            column = entries[role][name] = _likeliest(found, name, model) or f"PUT THE COLUMN OF {name.upper()} HERE"
            unit = found.log[column].attrs.get("units") if column in found.log else None
            if unit and (factor := conversion(unit, model.units.get(name, unit))) not in (None, 1):
                entries["scale"][column] = factor
    document = tomlkit.parse((TEMPLATES / f"{system}.toml").read_text("utf-8"))
    del document["log"]
    remark = "# A starter job. Under [parameters] and [prior], put your own values in place of the example's.\n"
    return f"{remark}{tomlkit.dumps(document).rstrip()}\n\n{tomlkit.dumps({'log': _log_table(found, entries)})}"


def _likeliest(found: Survey, name: str, model: Model) -> str | None:
    """Pick the first column that fits best: by its name, by its unit, or by a name that is a unit, such as Amps."""

    def merit(column: str) -> int:
        stem, wanted = split_name(column)[0].lower(), model.units.get(name)
        unit = found.log[column].attrs.get("units", column)
        return 2 * bool(wanted and conversion(unit, wanted)) + (stem == name) + (name in stem.replace(" ", "_"))

    best = max(found.signals, key=merit, default=None)
    return best if best and merit(best) else None


def _log_table(found: Survey, entries: dict[str, Any]) -> Any:
    table = tomlkit.table()
    for key, value in (found.options | entries | ({} if "time" in found.options else {"dt": 1.0})).items():
        if isinstance(value, dict):
            value, content = tomlkit.inline_table(), value
            value.update(content)
        if value != {}:
            table[key] = value
    return table
