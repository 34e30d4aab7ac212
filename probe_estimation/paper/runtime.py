"""The paper's runtime comparison, on this machine and this library."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import xarray as xr

from probe_estimation.core.errors import EstimationWarning
from probe_estimation.core.progress import progress_bar
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.paper import experiments
from probe_estimation.problem.scan import usable_cores
from probe_estimation.results import schema
from probe_estimation.running.pipeline import Pipeline
from probe_estimation.studies.study import Study

REPEATS = 3  # Each method is timed this many times, and its shortest time is reported.


def measure(runs: int, workers: int | None = None) -> xr.Dataset:
    """Time every method's `Pipeline.run` on one batch of simulated runs, on one thread.

    A first call compiles each method and is not timed, so those calls share `workers` threads.

    Returns
    -------
    xarray.Dataset
        ``seconds_per_step`` (system, pipeline), and ``relative`` (pipeline): that time in units of the
        conventional EKF's, averaged over the systems.
    """
    methods = {system: experiments.pipelines(system, controls=True) for system in experiments.APPLICATIONS}
    seconds: dict[str, dict[str, float]] = {system: {} for system in methods}
    # Some of the paper's baselines diverge on these runs. The sweeps score that, so here it needs no warning.
    quiet = warnings.catch_warnings(action="ignore", category=EstimationWarning)
    with quiet, progress_bar("runtime", 2 * sum(map(len, methods.values()))) as advance:
        for system, pipelines in methods.items():
            seconds_per_step = _timer(system, runs)
            with ThreadPoolExecutor(workers or usable_cores()) as pool:
                for _ in pool.map(seconds_per_step, pipelines.values()):
                    advance(1)
            for label, pipeline in pipelines.items():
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
    noisy = {"name": system, "measurement_std": experiments.APPLICATIONS[system].timed_noise}
    study = Study(noisy, {"simulation": Pipeline("ekf")}, runs=runs, seed="paper")
    simulated, scenario = study.run(progress=False).isel(pipeline=0, setup=0), study.system.scenario()
    prior = Gaussian(simulated["estimate"].values[:, 0], scenario.prior)
    measurements = simulated["measurement"].values[:, 1:]

    def seconds_per_step(pipeline: Pipeline) -> float:
        start = time.perf_counter()
        pipeline.run(scenario.model, measurements, prior, inputs=scenario.inputs, workers=1)
        return (time.perf_counter() - start) / (runs * scenario.steps)

    return seconds_per_step
