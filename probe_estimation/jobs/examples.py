"""Jobs to try, each with a simulated log: the ready systems, a user's own model, and any system with a scenario."""

import shutil
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tomlkit
import xarray as xr

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.jobs.job import Job, load_job
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.scenario import Scenario
from probe_estimation.registry.parts import arguments_of, build, plain
from probe_estimation.registry.plugins import registry
from probe_estimation.running.pipeline import Pipeline
from probe_estimation.spaces.space import blocks_of
from probe_estimation.studies.study import Study

TEMPLATES = Path(__file__).with_name("templates")
SEED = 1
PIPELINE = {"preset": "F4", "rule": "ckf", "back_out": "damped"}


class Drive(NamedTuple):
    """What a simulation needs beyond the job: the true start and the rows."""

    start: list[float]
    times: Any
    inputs: Any = None
    files: dict[str, Any] | None = None  # For several files, which rows each holds.


def _cell(folder: Path, rng: np.random.Generator) -> Drive:
    soc = np.arange(51) / 50
    ocv = 3.35 + 0.45 * soc + 0.38 * soc**2 - 0.8 * np.exp(-40 * soc)
    pd.DataFrame({"soc": soc, "ocv_V": ocv.round(5)}).to_csv(folder / "cell_ocv.csv", index=False)
    return Drive([0.95, 0.0], np.arange(3000.0), np.repeat(rng.uniform(-5, 1, 100).round(3), 30))


def _robot(folder: Path, _: np.random.Generator) -> Drive:
    """Drive in a circle with odometry at 10 Hz, and see two of four landmarks at 2 Hz, on a clock of their own."""
    landmarks = {"landmark_id": [1, 2, 3, 4], "x_m": [-1.0, 8.0, 7.5, -1.5], "y_m": [2.0, 1.5, -7.0, -6.5]}
    pd.DataFrame(landmarks).to_csv(folder / "robot_landmarks.csv", index=False)
    times = np.sort(np.concatenate([np.arange(600) / 10, np.repeat(np.arange(120) / 2 + 0.25, 2)]))
    sighted = times % 0.5 == 0.25
    inputs = np.column_stack([np.full(len(times), 0.5), np.full(len(times), 0.2), sighted.cumsum() % 4 + 1])
    return Drive([3.2, 0.1, -2.9], times, inputs, {"robot_odometry.csv": ~sighted, "robot_sightings.csv": sighted})


def _terrain_map(folder: Path, rng: np.random.Generator) -> Drive:
    """Fly a gentle curve over simulated hills."""
    axis = np.arange(0.0, 30_001, 200)
    east, north = np.meshgrid(axis, axis, indexing="ij")
    waves = zip((9000, 5000, 3100, 1900), rng.uniform(0, 2 * np.pi, 4), (0.3, 1.9, 1.0, 2.6), strict=True)
    height = sum(
        size / 50 * np.sin(2 * np.pi * (east * np.cos(a) + north * np.sin(a)) / size + p) for size, p, a in waves
    )
    np.savez(folder / "terrain_map.npz", east=axis, north=axis, height=np.round(500 + height, 1))
    course = 0.7 + 0.6 * np.sin(np.arange(400) / 50)
    return Drive([5000, 8000], np.arange(400.0), (60 * np.column_stack([np.cos(course), np.sin(course)])).round(3))


def _tracker(folder: Path, _: np.random.Generator) -> Drive:
    shutil.copyfile(TEMPLATES / "tracker.py.txt", folder / "tracker.py")
    return Drive([45.0, 1.5], np.arange(300) / 5)


WORKED: dict[str, Callable[[Path, np.random.Generator], Drive]] = {
    "cell": _cell,
    "robot": _robot,
    "terrain_map": _terrain_map,
    "tracker": _tracker,
}


def example_names() -> list[str]:
    """List the worked examples, and then the systems that can simulate themselves."""
    systems = [each.name for each in registry().entries if each.kind == "system" and hasattr(each.cls, "scenario")]
    return list(dict.fromkeys([*WORKED, *systems]))


def write_example(name: str, folder: Path) -> list[str]:
    """Write ``NAME.toml``, the files that it needs and a simulated log. Return the names of the log's files."""
    checks.choice(name, "example", example_names())
    if name in WORKED:
        job, drive = write_worked(name, folder)
        result = _simulated(Scenario(job.model, drive.start, job.prior, inputs=drive.inputs, times=drive.times))
    else:
        scenario = build("system", name).scenario()
        result = _simulated(scenario)
        (folder / f"{name}.toml").write_text(_scenario_job(name, scenario, result), encoding="utf-8")
        job, drive = load_job(folder / f"{name}.toml"), Drive([], scenario.times, scenario.inputs)

    rows = result.isel(step=slice(1, None))
    inputs = np.reshape([] if drive.inputs is None else drive.inputs, (rows.sizes["step"], -1)).T
    values = {
        "measurements": dict(zip(rows["output"].values, rows["measurement"].values.T, strict=True)),
        "inputs": dict(zip(job.model.inputs or job.columns.supplied("inputs"), inputs, strict=True)),
    }
    truth = rows["truth"].to_pandas().add_prefix("true_").reset_index(drop=True)
    files = drive.files or {f"{name}.csv": slice(None)}
    for (file, kept), log in zip(files.items(), job.logs, strict=True):
        table = {log.options["time"]: drive.times} if "time" in log.options else {}
        for feed in log.feeds:
            names = feed.names if feed.role == "inputs" or job.model.outputs else values["measurements"]
            table |= {column: values[feed.role][each] for column, each in zip(feed.columns, names, strict=True)}
        pd.DataFrame(table).join(truth)[kept].to_csv(folder / file, index=False, float_format="%.10g")
    return list(files)


def write_worked(name: str, folder: Path) -> tuple[Job, Drive]:
    """Write a worked example's job and the files that it names, and load it."""
    drive = WORKED[name](folder, np.random.default_rng(SEED))
    shutil.copyfile(TEMPLATES / f"{name}.toml", folder / f"{name}.toml")
    return load_job(folder / f"{name}.toml"), drive


def _simulated(scenario: Scenario) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A study must run a filter, but only the simulation is kept.
        study = Study(scenario, {"any": Pipeline("ekf")}, runs=1, seed=SEED).run(workers=1, progress=False)
    return study.isel(pipeline=0, setup=0, run=0)


def system_job(name: str, prior: Gaussian | None, start_time: float | None = None) -> tomlkit.TOMLDocument:
    """Draft a job without its ``[log]``, for a system that needs no parameters. It lists their defaults."""
    system = build("system", name)
    job = tomlkit.document()
    job["model"] = name
    if defaults := {key: value for key, value in plain(arguments_of(system)).items() if _fits_a_line(value)}:
        job["parameters"] = defaults
    if prior is not None:
        covariance, states = prior.covariance, system.model().states
        job["prior"] = {"mean": _by_block(prior.mean, states)}
        if np.any(covariance - np.diag(covariance.diagonal())):
            job["prior"].add("covariance", tomlkit.item(covariance.tolist()).multiline(True))
        else:
            job["prior"].add("std", _by_block(np.sqrt(covariance.diagonal()), states))
        job["prior"].update({} if start_time is None else {"time": start_time})
    job["pipeline"] = PIPELINE
    return job


def inline(table: Mapping[str, Any]) -> Any:
    """Make a table that TOML writes on one line."""
    line = tomlkit.inline_table()
    line.update(table)
    return line


def _fits_a_line(value: Any) -> bool:
    is_short_list = isinstance(value, list) and len(value) <= 12 and all(map(_fits_a_line, value))
    return is_short_list or isinstance(value, int | float | str)


def _by_block(values: Array, states: tuple[str, ...] | None) -> Any:
    rounded = np.array([float(f"{each:.10g}") for each in values])
    if not states:
        return rounded.tolist()
    return inline({each.name: rounded[each.start :][: each.size].squeeze().tolist() for each in blocks_of(states)})


def _scenario_job(name: str, scenario: Scenario, result: xr.Dataset) -> str:
    """Describe a scenario as a job, with the prior that the simulated run's filter started from."""
    log: dict[str, Any] = {"dt": 1.0} if scenario.times is None else {"time": "time_s"}
    if not scenario.model.outputs:
        log["measurements"] = result["output"].values.tolist()
    if scenario.inputs is not None and not scenario.model.inputs:
        log["inputs"] = [f"u{k}" for k in range(np.size(scenario.inputs) // scenario.steps)]
    prior = Gaussian(result["estimate"].values[0], result["covariance"].values[0])
    job = system_job(name, prior, scenario.start_time).add("log", log)
    return f"# The system {name}. The log's columns have the model's own names.\n{tomlkit.dumps(job)}"
