"""The paper's simulations and timings, and the same runs for the ``robust`` preset, which is ours."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import attrs
import numpy as np
import xarray as xr

from probe_estimation.core.errors import EstimationWarning
from probe_estimation.core.progress import progress_bar
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.problem.scan import usable_cores
from probe_estimation.results import schema
from probe_estimation.running.pipeline import Pipeline
from probe_estimation.studies.study import Study


class Application(NamedTuple):
    """How the paper uses one of its two systems."""

    title: str
    error_unit: str
    noise_unit: str
    noise_range: tuple[float, float]
    timed_noise: float
    gauss_hermite_order: int


class Size(NamedTuple):
    """How much is simulated."""

    levels: int
    runs_per_level: int
    setups: int
    runs_per_setup: int
    timed_runs: int


APPLICATIONS = {
    "battery": Application("Battery", "", "V", (1e-6, 1e-2), 1e-4, 3),
    "terrain": Application("Terrain", "km", "m", (1.0, 1e3), 1.0, 4),
}
FULL, QUICK = Size(9, 10_000, 300, 1000, 4000), Size(5, 200, 6, 100, 1000)
FRAMEWORKS = ("F0", "F1", "F2", "F3", "F4", "IPLF")
# Each filter, and the higher-order rule that is its control.
CONTROLS = {"EKF": "EKF2", "EKF2": "EKF3", "UKF": "GH", "CKF": "CKF-5"}
ROBUST_FILTER = "EKF2"
OURS = "robust (ours)"
ROBUST = f"{ROBUST_FILTER} {OURS}"
SCORE_TITLES = {"rmse_rms": "RMS", "rmse_median": "Median", "rmse_p95": "95th percentile", "anees": "ANEES"}
QUICK_NOTICE = "Quick version: far fewer setups and runs than the paper's, so the figures are not comparable with it."


def pipelines(system: str, *, controls: bool) -> dict[str, Pipeline]:
    """Return the paper's methods for a system, labelled like ``"UKF F4"`` and ``"GH control"``."""
    found = {f"{rule} {name}": Pipeline.preset(name, rule.lower()) for rule in CONTROLS for name in FRAMEWORKS}
    specs = {"GH": {"name": "gh", "order": APPLICATIONS[system].gauss_hermite_order}, "CKF-5": "ckf5"}
    for rule in CONTROLS.values() if controls else ():
        found[f"{rule} control"] = Pipeline.preset("control", specs.get(rule, rule.lower()))
    return found


def studies(quick: bool = False) -> dict[str, Study]:
    """Return the paper's four studies, with its methods and its random numbers.

    Parameters
    ----------
    quick : bool, optional
        The same methods on far fewer setups and runs. Those figures are not the paper's.

    Returns
    -------
    dict of str to Study
        ``battery_noise``, ``battery_setups``, ``terrain_noise`` and ``terrain_setups``.
    """
    size, found = QUICK if quick else FULL, {}
    for system, application in APPLICATIONS.items():
        levels = [{"measurement_std": float(std)} for std in np.geomspace(*application.noise_range, size.levels)]
        found[f"{system}_noise"] = Study(
            system, pipelines(system, controls=False), levels, size.runs_per_level, "paper"
        )
        found[f"{system}_setups"] = Study(
            system, pipelines(system, controls=True), size.setups, size.runs_per_setup, "paper"
        )
    return found


def with_robust(study: Study) -> Study:
    """Return the study of ``robust`` alone on the same setups and runs."""
    return attrs.evolve(study, pipelines={ROBUST: Pipeline.preset("robust", ROBUST_FILTER.lower())})


REPEATS = 3  # Each method is timed this many times, and its shortest time is reported.


def runtimes(runs: int, workers: int | None = None) -> xr.Dataset:
    """Time every method's `Pipeline.run` on one batch of simulated runs, on one thread.

    A first call compiles each method and is not timed, so those calls share `workers` threads.

    Returns
    -------
    xarray.Dataset
        ``seconds_per_step`` (system, pipeline), and ``relative`` (pipeline): that time in units of the
        conventional EKF's, averaged over the systems.
    """
    methods = {system: pipelines(system, controls=True) for system in APPLICATIONS}
    seconds: dict[str, dict[str, float]] = {system: {} for system in methods}
    # Some of the paper's baselines diverge on these runs. The sweeps score that, so here it needs no warning.
    quiet = warnings.catch_warnings(action="ignore", category=EstimationWarning)
    with quiet, progress_bar("runtime", 2 * sum(map(len, methods.values()))) as advance:
        for system, timed in methods.items():
            seconds_per_step = _timer(system, runs)
            with ThreadPoolExecutor(workers or usable_cores()) as pool:
                for _ in pool.map(seconds_per_step, timed.values()):
                    advance(1)
            for label, pipeline in timed.items():
                seconds[system][label] = min(seconds_per_step(pipeline) for _ in range(REPEATS))
                advance(1)
    rows = [xr.DataArray(list(row.values()), {"pipeline": list(row)}) for row in seconds.values()]
    per_step = xr.concat(rows, "system").assign_coords(system=list(seconds))
    relative = (per_step / per_step.sel(pipeline="EKF F0", drop=True)).mean("system")
    return xr.Dataset(
        {"seconds_per_step": per_step, "relative": relative}, attrs=schema.provenance({}, None) | {"runs": runs}
    )


def _timer(system: str, runs: int) -> Callable[[Pipeline], float]:
    """Simulate one batch, and return a function that gives a pipeline's seconds for each step of it."""
    noisy = {"name": system, "measurement_std": APPLICATIONS[system].timed_noise}
    study = Study(noisy, {"simulation": Pipeline("ekf")}, runs=runs, seed="paper")
    simulated, scenario = study.run(progress=False).isel(pipeline=0, setup=0), study.system.scenario()
    prior = Gaussian(simulated["estimate"].values[:, 0], scenario.prior)
    measurements = simulated["measurement"].values[:, 1:]

    def seconds_per_step(pipeline: Pipeline) -> float:
        start = time.perf_counter()
        pipeline.run(scenario.model, measurements, prior, inputs=scenario.inputs, workers=1)
        return (time.perf_counter() - start) / (runs * scenario.steps)

    return seconds_per_step
