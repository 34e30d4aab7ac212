"""Fitting a job's parameters to a log, and writing the job again with what was found."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomlkit

from probe_estimation.core.control import Array
from probe_estimation.core.namespace import is_numeric
from probe_estimation.fitting import Fit, fit
from probe_estimation.fitting.quantities import VARIANCES, noise_name
from probe_estimation.jobs.document import inside, read_text
from probe_estimation.jobs.job import Job, load_job
from probe_estimation.jobs.models import code_file
from probe_estimation.jobs.recording import Recording
from probe_estimation.logs import read_log
from probe_estimation.model.augmented import numbers
from probe_estimation.model.switching import uncertain_parameters
from probe_estimation.model.uncertain import Uncertain, owner_of
from probe_estimation.running.pipeline import Pipeline

NOTED = 12  # A comment gives the standard errors of at most so many entries.


def fit_job(job: Job, log: Recording, names: Sequence[str], max_iterations: int | None = None) -> Fit:
    """Fit as ``[fit]`` says, unless other names or another limit are given."""
    if not isinstance(job.pipeline, Pipeline):
        raise ValueError("A particle filter's likelihood is too rough to fit. Under [pipeline], delete particles.")
    fittable = {name: value for name, value in numbers(job.model).items() if is_numeric(value)}
    fittable |= {name: noise for name in VARIANCES if is_numeric(noise := getattr(job.model, name, None))}
    if not (names := names or job.fitting["parameters"]):
        raise ValueError(f"Name what to fit with --parameters, or under [fit]. The model has {', '.join(fittable)}.")
    bounds = {name: limits for name, limits in job.fitting["bounds"].items() if name in names}
    # An uncertain parameter is set on the finished model, so any value of it can be written to the job.
    for name in (name for name in names if name in fittable and owner_of(name) not in uncertain_parameters(job.model)):
        trial = np.multiply(fittable[name], 1.01) if np.any(fittable[name]) else np.add(fittable[name], 0.01)
        if not _can_set(job, name, trial):
            raise ValueError(
                f"Setting {name} under [parameters] does not give the model that value, so a fitted one could not be "
                "written to the job. Pass it on to the model unchanged, or call pe.fit from Python."
            )
        if name not in VARIANCES and not _can_set(job, name, -trial):  # The system refuses a negative value.
            bounds.setdefault(name, (0, None))
    options: dict[str, Any] = job.fitting | {"parameters": names, "bounds": bounds}
    options["priors"] = {name: prior for name, prior in options.get("priors", {}).items() if name in names}
    options["reference"] = _reference(job, log, options["reference"]) if options.get("reference") else None
    options |= {} if max_iterations is None else {"max_iterations": max_iterations}
    return fit(job.pipeline, **job.problem(log), **options)


def _reference(job: Job, log: Recording, columns: Mapping[str, str]) -> pd.DataFrame:
    """Read true states from the first of a log's files. Each of its rows counts at the last step that draws on it."""
    with inside("[fit] reference"):
        table = read_log(log.paths[0], dict.fromkeys(columns.values()), **job.columns.options)
    rows = pd.DataFrame({state: table[name].values for state, name in columns.items()}, table.line.values)
    lines = pd.Series(log.lines[0])
    return rows.reindex(lines.mask(lines.duplicated(keep="last"), 0)).reset_index(drop=True)


def _can_set(job: Job, name: str, value: Any) -> bool:
    try:
        return np.allclose(_value(load_job(job.sources[0], {name: value.tolist()}).model, name), value, atol=0)
    except ValueError:
        return False


def _value(model: Any, name: str) -> Any:
    return numbers(model)[name] if name in numbers(model) else getattr(model, name)


def fitted_text(job: Job, found: Fit, folder: Path) -> str:
    """Return the job's file with the fitted values in place and its comments kept, to be saved in `folder`."""
    document: Any = tomlkit.parse(read_text(job.sources[0]))
    parameters = document.setdefault("parameters", tomlkit.table())
    uncertain = uncertain_parameters(found.model)
    for key, errors in found.standard_errors.items():
        field = key if key in numbers(found.model) else noise_name(key)
        name, value = owner_of(field), _rounded(np.asarray(_value(found.model, field), float), errors)
        note = getattr(getattr(parameters.get(name), "trivia", None), "comment", "").lstrip("# ")
        if name in uncertain:
            value = _uncertain_table(uncertain[name], parameters.get(name), {key.partition(".")[2] or "value": value})
        parameters[name] = tomlkit.item(value)
        error = ", ".join(f"{each:.2g}" for each in np.ravel(errors)[:NOTED]) + ", ..." * (np.size(errors) > NOTED)
        verdict = f"fitted, {f'{key} ' * (key != name)}+/- {error}" if found.converged else "fitted, but not converged"
        if not isinstance(parameters, tomlkit.items.InlineTable):
            parameters[name].comment("; ".join(filter(None, [note.partition("fitted, ")[0].rstrip("; "), verdict])))

    # Paths count from the job's own folder, so they must follow it to a new one.
    home = job.sources[0].absolute().parent
    if home.resolve() != folder.resolve():
        for value in parameters.values():
            if isinstance(value, dict) and "file" in value:
                value["file"] = _from(folder, home / value["file"])
        if code := code_file(document["model"], home):
            document["model"] = f"{_from(folder, code)}:{document['model'].rpartition(':')[2]}"
    return tomlkit.dumps(document)


def _uncertain_table(parameter: Uncertain, written: Any, fitted: dict[str, Any]) -> Any:
    """Return an uncertain parameter's table as the job has it, or else as the model does, with a fitted number."""
    own = {key: np.asarray(each).tolist() for key, each in {"value": parameter.value, **parameter.sizes}.items()}
    table = tomlkit.inline_table()
    table.update((written.unwrap() if hasattr(written, "keys") else own) | fitted)
    return table


def _rounded(values: Array, errors: Any) -> Any:
    """Drop the digits that lie far below the standard error. A matrix keeps all, so as to stay a covariance."""
    if values.ndim > 1 or not 0 < (smallest := np.min(errors)) < np.inf:
        return values.tolist()
    digits = 3 - int(np.floor(np.log10(min(smallest, np.abs(values).min() or smallest))))
    return np.reshape([round(each, digits) for each in values.ravel().tolist()], values.shape).tolist()


def _from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # On Windows, there is no relative path to another drive.
        return path.as_posix()
