"""The paper's runtime comparison, on this machine and this library."""

import math
import time

import numpy as np
import xarray as xr

from probe_estimation.core.gaussian import Gaussian
from probe_estimation.paper import experiments
from probe_estimation.results import schema
from probe_estimation.running.pipeline import Pipeline
from probe_estimation.studies.dispatch import progress_bar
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
    seconds = []
    with progress_bar("runtime", sum(map(len, methods.values())), None) as advance:
        for system, pipelines in methods.items():
            noisy = {"name": system, "measurement_std": experiments.APPLICATIONS[system].timed_noise}
            study = Study(noisy, {"simulation": Pipeline("ekf")}, runs=runs, seed="paper")
            simulated, scenario = study.run(progress=False).isel(pipeline=0, setup=0), study.system.scenario()
            prior = Gaussian(simulated["estimate"].values[:, 0], scenario.prior)
            measurements = simulated["measurement"].values[:, 1:]
            for pipeline in pipelines.values():
                best = math.inf
                for _ in range(REPEATS):
                    start = time.perf_counter()
                    pipeline.run(scenario.model, measurements, prior, inputs=scenario.inputs, workers=1)
                    best = min(best, time.perf_counter() - start)
                seconds.append(best / (runs * scenario.steps))
                advance(1)
    labels = {"system": list(methods), "pipeline": list(pipelines)}
    per_step = xr.DataArray(np.reshape(seconds, (len(methods), -1)), labels)
    relative = (per_step / per_step.sel(pipeline="EKF F0", drop=True)).mean("system")
    return xr.Dataset(
        {"seconds_per_step": per_step, "relative": relative}, attrs=schema.provenance({}, None) | {"runs": runs}
    )
