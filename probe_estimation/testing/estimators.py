"""The checks of an estimator, on a linear model whose exact answer the Kalman filter gives."""

import copy
import warnings
from typing import Any

import numpy as np
import xarray as xr

from probe_estimation.core.errors import EstimationWarning
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.model import Model
from probe_estimation.registry import parts
from probe_estimation.running.pipeline import Filter, Pipeline
from probe_estimation.testing.bench import claim

MODEL = Model(
    lambda x, dt: [x[0] + dt * x[1], 0.9 * x[1]],
    lambda x: [x[0], x[0] - x[1]],
    lambda dt: [0.1 * dt, 0.2 * dt],
    [[1.0, 0.3], [0.3, 2.0]],
    outputs=["first", "second"],
)
# Two runs, with a row that lacks one reading, a row that lacks both, and two rows at one time.
PRIORS = Gaussian([[0.0, 1.0], [1.0, -1.0]], [[[2.0, 0.5], [0.5, 1.0]], [[1.0, 0.0], [0.0, 3.0]]])
READINGS = np.array([[1.9, -1.1], [np.nan, 2.6], [np.nan, np.nan], [2.2, 4.0], [4.3, np.nan]]) * [[[1.0]], [[-0.5]]]
TIMES = [1.0, 1.5, 3.0, 3.0, 4.0]


def check_estimator(estimator: Any, *, compiled: bool = True, tolerance: float = 0.5) -> None:
    """Check that an estimator is about right on a linear model, and gives the same numbers however it is run.

    Parameters
    ----------
    estimator : str, class or instance
        A `Filter`.
    compiled : bool, optional
        Whether it must compile, and give NumPy's numbers then.
    tolerance : float, optional
        How far its estimate and its standard deviations may be from the exact ones, in exact standard deviations.
    """
    part = parts.build("estimator", estimator)
    if not isinstance(part, Filter):
        raise AssertionError(f"{type(part).__name__} is no subclass of pe.Filter, so it cannot be run.")
    engine: Any = "compiled" if compiled else "numpy"
    second = Gaussian(PRIORS.mean[1], PRIORS.covariance[1])

    def run(filter_: Filter, z: Any = READINGS, prior: Gaussian = PRIORS, engine: Any = engine) -> xr.Dataset:
        with warnings.catch_warnings(action="error", category=EstimationWarning):
            return filter_.run(
                MODEL, z, prior, times=TIMES, start_time=0.0, engine=engine, keep=["covariance", "variance"]
            )

    with claim(part, "it runs without a warning, and is near the Kalman filter") as stated:
        batch, exact = run(part), run(Pipeline("ekf"), engine="numpy")
        misses = {"estimate": batch.estimate - exact.estimate, "spread": batch.variance**0.5 - exact.variance**0.5}
        zeros = dict.fromkeys(misses, np.zeros(exact.estimate.shape))
        stated.close({name: miss / exact.variance**0.5 for name, miss in misses.items()}, zeros, tolerance)
    with claim(part, "a run of a batch is that run alone") as stated:
        stated.close(_filled(alone := run(part, READINGS[1], second)), _filled(batch.isel(run=1)))
    with claim(part, "to_dict describes it in full") as stated:
        stated.close(_filled(run(Filter.from_dict(part.to_dict()), READINGS[1], second)), _filled(alone))
    if compiled and not part.estimator(MODEL).bulky:  # A bulky state would take minutes in Python.
        with claim(part, "compiled, it gives NumPy's numbers") as stated:
            stated.close(_filled(run(part, READINGS[1], second, "numpy")), _filled(alone))
    with claim(part, "live, and across a copy, it gives the numbers of run") as stated:
        live = part.start(MODEL, second, engine=engine)
        for z, time in zip(READINGS[1], TIMES, strict=True):
            live = copy.copy(live) if time == TIMES[-1] else live
            live.update(z, time=time)
        last = alone.isel(step=-1)
        stated.close({"mean": live.mean, "spread": live.covariance}, {"mean": last.estimate, "spread": last.covariance})
    with claim(part, "it forecasts") as stated:
        ahead = part.forecast(MODEL, alone, 2, dt=1.0, engine=engine).isel(step=slice(1, None))
        stated.finite({name: ahead[name].values for name in ("estimate_high", "measurement_high")})


def _filled(result: xr.Dataset) -> dict[str, Any]:
    """Return every variable, with a number in the place of NaN, so that the gaps must agree too."""
    return {str(name): values.astype(float).fillna(-1.0).values for name, values in result.items()}
