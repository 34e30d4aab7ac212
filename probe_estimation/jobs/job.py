"""A job, and how a TOML file describes one."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import attrs
import numpy as np

from probe_estimation.config.base import check_size
from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.jobs.document import TOP_LEVEL, check_keys, inside, listed_by_name, read_document
from probe_estimation.jobs.models import build_model, code_file, importing_from, load_noise, load_parameter
from probe_estimation.jobs.recording import ROLES, Columns, Recording, read_recording
from probe_estimation.model import labelled
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.signature import default_step, named_arguments
from probe_estimation.model.source import state_space
from probe_estimation.model.switching import AnyModel, is_continuous, modes_of, uncertain_parameters
from probe_estimation.model.uncertain import uncertain_blocks
from probe_estimation.problem.scan import Engine, check_engine
from probe_estimation.running.particle_filter import ParticleFilter
from probe_estimation.running.pipeline import Filter, Pipeline
from probe_estimation.spaces.bounds import as_bounds
from probe_estimation.spaces.rotation import Rotation

PIPELINE_KEYS = dict.fromkeys(("preset", *attrs.fields_dict(Pipeline)), object)
PARTICLE_KEYS = dict.fromkeys(attrs.fields_dict(ParticleFilter), object)


@attrs.frozen(eq=False, kw_only=True)
class Job:
    """What a TOML file describes.

    Attributes
    ----------
    model : Model or SwitchingModel
    system : object or None
        What made the model, if a system did.
    prior : Gaussian or None
        None if the system finds it from the log.
    start_time : float or None
        When the prior holds, in seconds. None stands for the first row's time.
    pipeline : Filter
    engine, smooth, keep
        As for `Pipeline.run`.
    logs : tuple of Columns
        How to read each file of the log.
    fitting : dict
        The arguments of `fit` that the file sets. ``reference`` names a column for each state.
    exporting : dict
        The arguments ``name`` and ``precision`` of `export_c`, if the file sets them.
    sources : tuple of Path
        The TOML file, then the files that it names.
    """

    model: AnyModel
    system: Any
    prior: Gaussian | None
    start_time: float | None
    pipeline: Filter
    engine: Engine = "auto"
    smooth: bool | Literal["iterated"] = False
    keep: str | list[str] = "covariance"
    logs: tuple[Columns, ...]
    fitting: dict[str, Any]
    exporting: dict[str, Any]
    sources: tuple[Path, ...]

    @property
    def columns(self) -> Columns:
        """How to read the first file of the log, which is often the only one."""
        return self.logs[0]

    def read(self, paths: Sequence[Path]) -> Recording:
        """Read the files of a log, one for each of `logs`."""
        log = read_recording(self.logs, paths, self.model, self.start_time)
        transitions = [mode.transition for mode in modes_of(self.model).values()]
        needs_dt = any("dt" in named_arguments(each, "transition") and default_step(each) == 1 for each in transitions)
        if (needs_dt or is_continuous(self.model)) and log.times is None and log.dt is None:
            warn('The model uses dt, and each row is taken to last 1. Under [log], set time = "COLUMN", or dt.')
        if log.times is not None and self.start_time is not None:
            if log.time_origin and log.time_origin.replace(".", "").isdecimal() and self.start_time > log.times[-1]:
                # The file counts from an epoch, and its times were shifted so as to keep their digits.
                raise ValueError(
                    f"The times of {paths[0]} are too large to hold exactly, so they count from its first row. "
                    "Give the time under [prior] in seconds from there, or leave it out."
                )
            if self.start_time > log.times[0]:
                raise ValueError(
                    f"{paths[0]}: {log.place(0)} is at {log.times[0]:g} s, before the prior's time of "
                    f"{self.start_time:g} s. Set an earlier time under [prior], or first_row under [log]."
                )
        return log

    def problem(self, log: Recording) -> dict[str, Any]:
        """Return the arguments that `Pipeline.run` and `fit` share."""
        prior = self.prior or self.system.prior(log.measurements, log.inputs, log.seconds)
        shared = {"model": self.model, "prior": prior, "start_time": self.start_time, "engine": self.engine}
        return log.arguments() | shared


def load_job(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Job:
    """Read a job from a TOML file. If the file names Python code, that code is run.

    Parameters
    ----------
    path : str or path
        Files that it names are looked for from its folder.
    changes : dict, optional
        Values to take in place of those under ``[parameters]``.

    Raises
    ------
    ValueError
        Naming the file, the table and the key at fault.
    """
    file = Path(path)
    folder = file.absolute().parent
    with inside(file), importing_from(folder):
        document = read_document(file)
        check_keys(document, TOP_LEVEL, ["model"])
        check_engine(document.get("engine", "auto"))
        if document.get("smooth", False) not in (True, False, "iterated"):
            raise ValueError(f'smooth is {document["smooth"]!r}. Give true or false, or "iterated".')

        parameters, sources = {}, [file, code_file(document["model"], folder)]
        for name, value in document.get("parameters", {}).items():
            with inside(f"[parameters] {name}"):
                parameters[name] = (load_noise if name == "measurement_noise" else load_parameter)(value, folder)
            if isinstance(value, dict) and "file" in value:
                sources.append(folder / value["file"])
        model, system = build_model(document["model"], parameters | dict(changes or {}), folder)

        check_keys(document, TOP_LEVEL, [] if hasattr(system, "prior") else ["prior"])
        with inside("[prior]"):
            table = document.get("prior", {})
            prior = None if hasattr(system, "prior") and table.keys() <= {"time"} else read_prior(table, model)
            start_time = checks.number(table["time"], "time") if "time" in table else None
        with inside("[pipeline]"):
            states = len(prior.mean if prior else model.states) + len(uncertain_blocks(uncertain_parameters(model)))
            pipeline = _pipeline(document.get("pipeline", {}), states)
        with inside("[fit]"):
            fitting = _fitting(document.get("fit", {}), model)
        with inside("[export]"):
            check_keys(exporting := document.get("export", {}), {"name": str, "precision": str})
        return Job(
            model=model,
            system=system,
            prior=prior,
            start_time=start_time,
            pipeline=pipeline,
            logs=_logs(document.get("log", {}), model),
            fitting=fitting,
            exporting=exporting,
            sources=tuple(filter(None, sources)),
            **{name: document[name] for name in ("engine", "smooth", "keep") if name in document},
        )


def _pipeline(table: Mapping[str, Any], states: int) -> Filter:
    if "estimator" in table:
        return Filter.from_dict(table)
    if "particles" in table:
        if others := sorted(table.keys() & PIPELINE_KEYS):
            raise ValueError(f"particles asks for a particle filter, which has no {others[0]}. Delete one of them.")
        check_keys(table, PARTICLE_KEYS)
        return ParticleFilter(**table)
    check_keys(table, PIPELINE_KEYS | {"particles": object, "estimator": object})
    pipeline = Pipeline.from_dict(table)
    check_size(pipeline, states)
    return pipeline


def _fitting(table: Mapping[str, Any], model: AnyModel) -> dict[str, Any]:
    tables = dict.fromkeys(("bounds", "priors", "reference"), dict)
    check_keys(table, {"parameters": (str, list), "max_iterations": int} | tables)
    found = {**table, "parameters": checks.names(table.get("parameters"), "parameters") or ()}
    with inside("reference"):
        check_keys(table.get("reference", {}), dict.fromkeys(model.states or table.get("reference", ()), str))
    if "priors" in table:
        found["priors"] = {name: _value_prior(name, each) for name, each in table["priors"].items()}
    return found | {"bounds": as_bounds(table.get("bounds"), "bounds")}


def _value_prior(name: str, table: Any) -> Any:
    """Read a Gaussian, or a log-normal distribution that is within a `factor` of its median two times in three."""
    with inside(f"priors.{name}"):
        if not isinstance(table, dict) or table.keys() not in ({"mean", "std"}, {"median", "factor"}):
            raise ValueError(f"it is {table!r}. Give {{ mean = ..., std = ... }} or {{ median = ..., factor = ... }}.")
        if "mean" in table:
            return Gaussian(table["mean"], std=table["std"])
        from scipy.stats import lognorm

        if (factor := checks.number(table["factor"], "factor")) <= 1:
            raise ValueError(f"factor is {factor:g}. Give a number above 1.")
        return lognorm(np.log(factor), scale=checks.positive(table["median"], "median"))


def _logs(given: Any, model: AnyModel) -> tuple[Columns, ...]:
    """Check one ``[log]`` table, or a ``[[log]]`` table for each of several files."""
    tables, logs = given if isinstance(given, list) else [given], []
    for number, table in enumerate(tables, start=1):
        with inside("[log]" if len(tables) == 1 else f"[[log]] {number}"):
            if not isinstance(table, dict):
                raise ValueError(f"it is {table!r}. Give a table, and name the file on the command line.")
            logs.append(Columns.from_table(table, model, alone=len(tables) == 1))
            if len(tables) > 1 and not ("time" in table and logs[-1].feeds):
                raise ValueError("each of several logs needs its time, and its measurements or inputs. Name them.")
    with inside("[log]"):
        for role, what in ROLES.items():
            names = model.inputs if role == "inputs" else model.outputs
            supplied = {name for log in logs for name in log.supplied(role)}
            if len(logs) > 1 and supplied and not names:
                raise ValueError(f"several logs are matched to the model by name. Give the model {what}s=[...].")
            if (supplied or role != "std") and (absent := [name for name in names or () if name not in supplied]):
                raise ValueError(f"{role} lacks the {what} {absent[0]!r}. Add it.")
    return tuple(logs)


PRIOR_KEYS = dict.fromkeys(("mean", "std", "covariance", "time"), object)


def read_prior(table: Mapping[str, Any], model: AnyModel) -> Gaussian:
    """Check the table. Each entry is a list in the model's order, or a table by state or by block."""
    check_keys(table, PRIOR_KEYS, ["mean"])
    if ("std" in table) == ("covariance" in table):
        raise ValueError("give either std (standard deviations) or covariance.")
    values = {key: _arranged(table[key], key, model.states) for key in table}
    mean, std = np.atleast_1d(values["mean"]), values.get("std")
    if mean.ndim > 1:
        raise ValueError(f"mean has shape {mean.shape}. Give one number for each state.")
    state_space(model, len(mean))
    if std is not None and (std.shape not in ((), mean.shape) or (std < 0).any()):
        raise ValueError(f"std is {table['std']!r}. Give one number, or one for each state, of zero or more.")
    return Gaussian(mean, values["covariance"] if std is None else std**2)


def _arranged(given: Any, key: str, states: Any) -> Array:
    if not isinstance(given, dict) or states is None or not states.blocks:
        return checks.real_array(listed_by_name(given, states, key, "state"), key)
    if key == "covariance":
        return labelled.covariance_in_order(given, states, key)
    numbers: dict[str, float] = {}
    for block in labelled.named_blocks(given, states, key).blocks:
        value = given[block.name]
        if isinstance(value, dict) and key == "mean":
            with inside(f"mean.{block.name}"):
                check_keys(value, {"euler": str, "degrees": object}, ["euler", "degrees"])
                value = Rotation.from_euler(value["euler"], value["degrees"], degrees=True)
        elif np.ndim(value := checks.real_array(value, f"{key}.{block.name}")) == 0:
            value = np.full(block.size, value)
        elif key == "std" and value.shape != (block.size,):
            raise ValueError(f"std.{block.name} is {given[block.name]}. Give one number, or {block.size}.")
        numbers |= dict(zip(block.names, block.read(value, key), strict=True))
    return np.array([numbers[name] for name in states])
