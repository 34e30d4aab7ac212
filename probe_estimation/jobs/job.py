"""A job, and how a TOML file describes one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from probe_estimation.config.recipe import check_size
from probe_estimation.core import checks
from probe_estimation.core.gaussian import Gaussian
from probe_estimation.core.model import Model
from probe_estimation.engines.binding import state_space
from probe_estimation.engines.scan import Engine, check_engine
from probe_estimation.jobs.columns import Columns
from probe_estimation.jobs.document import TOP_LEVEL, check_keys, in_order, inside, read_document
from probe_estimation.jobs.models import build_model, code_file, importing_from
from probe_estimation.jobs.parameters import load_parameter
from probe_estimation.running.pipeline import Pipeline

PRIOR_KEYS = dict.fromkeys(("mean", "std", "covariance", "time"), object)
PIPELINE_KEYS = dict.fromkeys(("preset", *attrs.fields_dict(Pipeline)), object)


@attrs.frozen(eq=False)
class Job:
    """What a TOML file describes.

    Attributes
    ----------
    model : Model
    prior : Gaussian
    pipeline : Pipeline
    start_time : float or None
        When the prior holds, in seconds. None stands for the first row's time.
    smooth : bool
    engine : str
    columns : Columns
        How to read a log.
    sources : tuple of Path
        The TOML file, then the files that it names.
    """

    model: Model
    prior: Gaussian
    pipeline: Pipeline
    start_time: float | None
    smooth: bool
    engine: Engine
    columns: Columns
    sources: tuple[Path, ...]


def load_job(path: str | os.PathLike[str]) -> Job:
    """Read a job from a TOML file. If the file names Python code, that code is run.

    Parameters
    ----------
    path : str or path
        Files that it names are looked for from its folder.

    Raises
    ------
    ValueError
        Naming the file, the table and the key at fault.
    """
    file = Path(path)
    folder = file.absolute().parent
    with inside(file), importing_from(folder):
        document = read_document(file)
        check_keys(document, TOP_LEVEL, ["model", "prior"])
        engine = document.get("engine", "auto")
        check_engine(engine)

        parameters, sources = {}, [file, code_file(document["model"], folder)]
        for name, value in document.get("parameters", {}).items():
            with inside(f"[parameters] {name}"):
                parameters[name] = load_parameter(value, folder)
            if isinstance(value, dict) and "file" in value:
                sources.append(folder / value["file"])
        model = build_model(document["model"], parameters, folder)

        with inside("[prior]"):
            prior = _prior(document["prior"], model)
            start_time = checks.number(document["prior"]["time"], "time") if "time" in document["prior"] else None
        with inside("[pipeline]"):
            recipe = document.get("pipeline", {})
            check_keys(recipe, PIPELINE_KEYS)
            pipeline = Pipeline.from_dict(recipe)
            check_size(pipeline, len(prior.mean))
        with inside("[log]"):
            columns = Columns.from_table(document.get("log", {}), model)
    smooth = document.get("smooth", False)
    return Job(model, prior, pipeline, start_time, smooth, engine, columns, tuple(filter(None, sources)))


def _prior(table: Mapping[str, Any], model: Model) -> Gaussian:
    check_keys(table, PRIOR_KEYS, ["mean"])
    if ("std" in table) == ("covariance" in table):
        raise ValueError("give either std (standard deviations) or covariance.")
    values = {key: checks.real_array(in_order(table[key], model.states, key, "state"), key) for key in table}
    mean, std = np.atleast_1d(values["mean"]), values.get("std")
    if mean.ndim > 1:
        raise ValueError(f"mean has shape {mean.shape}. Give one number for each state.")
    state_space(model, len(mean))
    if std is not None and (std.shape not in ((), mean.shape) or (std < 0).any()):
        raise ValueError(f"std is {table['std']!r}. Give one number, or one for each state, of zero or more.")
    return Gaussian(mean, values["covariance"] if std is None else std**2)
