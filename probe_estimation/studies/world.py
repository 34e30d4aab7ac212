"""Simulating a model on its own, with the truth and the readings that a study of it would have."""

from typing import Any

import numpy as np
import xarray as xr

from probe_estimation.compiler.layout import run_first
from probe_estimation.core import checks
from probe_estimation.core.errors import warn
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.scenario import Scenario
from probe_estimation.model.switching import AnyModel
from probe_estimation.problem.scan import Engine
from probe_estimation.results import schema
from probe_estimation.studies.draws import Seed, checked_seed
from probe_estimation.studies.simulator import Simulator


def simulate(
    model: AnyModel,
    start: Any,
    steps: int | None = None,
    *,
    runs: int = 1,
    seed: Seed = 0,
    inputs: Any = None,
    times: Any = None,
    dt: Any = None,
    start_time: Any = None,
    dropout: Any = 0.0,
    engine: Engine = "auto",
) -> xr.Dataset:
    """Simulate a model. With the same seed, the first setup of a `Study` sees the same runs.

    Parameters
    ----------
    model : Model or SwitchingModel
        Each run draws its own modes and `Uncertain` parameters.
    start : array_like, shape (n,), dict or Gaussian
        The true state at step 0. From a Gaussian, each run draws its own. A function of ``p`` may stand for it.
    steps : int, optional
        The number of rows. By default the length of `inputs` or `times`.
    runs, seed, dropout : optional
        As for `Study`.
    inputs, times, dt, start_time, engine : optional
        As for `Pipeline.run`. All runs share them.

    Returns
    -------
    xarray.Dataset
        ``truth`` (run, step, state), ``measurement`` (run, step, output), and ``true_mode`` for a switching model.
        Step 0 has no reading, so filter ``measurement.sel(step=slice(1, None))``.
    """
    start = start(model.parameters) if callable(start) else start
    runs, seed = checks.count(runs, "runs"), checked_seed(seed)
    prior = start if isinstance(start, Gaussian) else 1.0
    scenario = Scenario(model, start, prior, steps, inputs=inputs, times=times, start_time=start_time)
    simulator = Simulator(scenario, warn, runs, dt)
    with np.errstate(all="ignore"):
        simulated, _ = simulator.simulate(seed, 0, range(runs), engine, dropout=dropout)
    if lost := np.count_nonzero(~np.isfinite(simulated["truth"]).all(axis=(0, 1))):
        warn(f"The truth turned non-finite in {lost} of {runs} run(s). Check the model, or use shorter steps.")
    labels = schema.coordinates(scenario.steps, simulator.states.names, simulator.outputs.names, simulator.log.times)
    variables = {name: schema.variable(name, ("run",), run_first(values)) for name, values in simulated.items()}
    attributes = schema.provenance({}, simulator.model.angles) | schema.descriptions(simulator.model)
    return xr.Dataset(variables, labels | {"run": np.arange(runs)}, attributes).drop_vars("state_other")
