"""The paper's runtime comparison, on this machine and this library."""

import time
from collections.abc import Callable

import xarray as xr

from probe_estimation.core.gaussian import Gaussian
from probe_estimation.paper import experiments
from probe_estimation.results import schema
from probe_estimation.running.pipeline import Pipeline
from probe_estimation.studies.progress import progress_bar
from probe_estimation.studies.study import Study

REPEATS = 4  # The first compiles, and the best counts.


def measure(runs: int) -> xr.Dataset:
    """Time every method's `Pipeline.run` on one batch of simulated runs, on one thread.

    Returns
    -------
    xarray.Dataset
        ``seconds_per_step`` (system, pipeline), and ``relative`` (pipeline): that time in units of the
        conventional EKF's, averaged over the systems.
    """
    methods = {system: experiments.pipelines(system, controls=True) for system in experiments.APPLICATIONS}
    seconds: dict[str, dict[str, float]] = {system: {} for system in methods}
    with progress_bar("runtime", sum(map(len, methods.values()))) as advance:
        for system, pipelines in methods.items():
            seconds_per_step = _timer(system, runs)
            for label, pipeline in pipelines.items():
                seconds[system][label] = seconds_per_step(pipeline)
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

    def once(pipeline: Pipeline) -> float:
        start = time.perf_counter()
        pipeline.run(scenario.model, measurements, prior, inputs=scenario.inputs, workers=1)
        return time.perf_counter() - start

    return lambda pipeline: min(once(pipeline) for _ in range(REPEATS)) / (runs * scenario.steps)
