"""The properties of a system."""

import warnings
from typing import Any

import attrs
import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.control import Array
from probe_estimation.core.errors import EstimationWarning
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.scenario import Scenario
from probe_estimation.model.switching import AnyModel
from probe_estimation.problem.scan import Engine
from probe_estimation.registry import parts
from probe_estimation.running.pipeline import Pipeline
from probe_estimation.studies.simulator import Simulator
from probe_estimation.studies.study import Study
from probe_estimation.testing.bench import NUMPY_ONLY, claim

# Later steps are not compared, because a chaotic system may amplify rounding without limit.
COMPARED_STEPS = 10
SAMPLED_SETUPS = 3


def check_system(system: Any, *, prior: Gaussian | None = None, inputs: Any = None, compiled: bool = True) -> None:
    """Check a system by simulating it and filtering the result.

    Its model must fit its states, stay finite, repeat itself and agree on both engines. Its fields
    must rebuild it, ``measurement_std`` must be a standard deviation, and ``sample_setup`` must draw
    valid fields from the generator that it is given.

    Parameters
    ----------
    system : str, class or system
        Give an instance if it needs options.
    prior : Gaussian, optional
        Where to try a system without ``scenario()``. By default every state is 0.5 +- 0.1.
    inputs : array_like, shape (step, input), optional
        The inputs for such a system. By default every named input is 0.5.
    compiled : bool, optional
        Whether the model must compile.

    Raises
    ------
    AssertionError
        Saying which property broke, and by how much.
    """
    system = parts.build("system", system)
    if hasattr(system, "scenario") and (prior is not None or inputs is not None):
        raise ValueError("prior and inputs are for a system without scenario(). Leave them out: this one has its own.")
    with claim(system, "gives a model that fits its states and inputs"):
        scenario = _scenario(system, prior, inputs)
        equations = Simulator(scenario).equations
        found = _simulate(_early(scenario), "numpy")
    with claim(system, "stays finite in a simulation") as finite:
        finite.finite(_simulate(scenario, "auto" if compiled else "numpy"))
    with claim(system, "the same when rebuilt from its fields") as same:
        same.close(_simulate(_early(_scenario(_changed(system), prior, inputs)), "numpy"), found)
    if "measurement_std" in parts.arguments_of(system):
        _check_noise(system, prior, inputs)
    if hasattr(system, "sample_setup"):
        _check_sampler(system, prior, inputs)
    if compiled:
        with claim(system, "equal on both engines") as equal:
            for bound in equations.values():
                if reason := getattr(bound.trace, "reason", None):
                    equal.fail(f"{reason}. {NUMPY_ONLY}")
            equal.close(_simulate(_early(scenario), "compiled"), found)


def _changed(system: Any, **changes: Any) -> Any:
    return parts.instantiate(type(system), parts.arguments_of(system) | changes, type(system).__name__)


def _scenario(system: Any, prior: Gaussian | None, inputs: Any) -> Scenario:
    if not isinstance(model := system.model(), AnyModel):
        raise TypeError(f"model() returned {type(model).__name__}. Return a pe.Model")
    if hasattr(system, "scenario"):
        if not isinstance(scenario := system.scenario(), Scenario):
            raise TypeError(f"scenario() returned {type(scenario).__name__}. Return a pe.Scenario")
        return scenario
    if prior is None:
        if model.states is None:
            raise ValueError("the number of states is unknown. Name them with states=, or give the check a prior")
        prior = Gaussian(np.full(len(model.states), 0.5), 0.01)
    if inputs is None and model.inputs:
        inputs = np.full((COMPARED_STEPS, len(model.inputs)), 0.5)
    return Scenario(model, prior, prior, COMPARED_STEPS if inputs is None else None, inputs=inputs)


def _simulate(scenario: Scenario, engine: Engine) -> Arrays:
    # The checks report the same faults as these warnings would, and with figures.
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        result = Study(scenario, {"CKF": Pipeline()}, runs=1).run(engine=engine, workers=1, progress=False)
    run = result.isel(pipeline=0, setup=0, run=0, step=slice(1, None))
    return {name: run[name].values for name in ("truth", "measurement", "estimate", "covariance")}


def _early(scenario: Scenario) -> Scenario:
    """Keep the steps that are compared. The whole of a large system's scenario would take minutes on NumPy."""
    rows = {name: each[:COMPARED_STEPS] for name in ("inputs", "times") if np.ndim(each := getattr(scenario, name))}
    return attrs.evolve(scenario, steps=min(scenario.steps, COMPARED_STEPS), **rows)


def _check_noise(system: Any, prior: Gaussian | None, inputs: Any) -> None:
    def deviations(multiple: float) -> Array:
        level = multiple * np.where(np.equal(system.measurement_std, 0), 1.0, system.measurement_std)
        scenario = _scenario(_changed(system, measurement_std=level.tolist()), prior, inputs)
        bound = next(each for each in Simulator(scenario).equations.values() if each.source.name == "measurement")
        return np.linalg.norm(bound.noise_factor(*bound.samples[0]), axis=1)

    with claim(system, "measurement_std is a standard deviation") as scales:
        # So large a level drowns any other source of noise in the outputs that it governs.
        growth = np.nan_to_num(deviations(2e4) / deviations(1e4), nan=1.0).max()
        if abs(growth - 2) > 0.01:
            scales.fail(f"doubling it multiplies the noise's standard deviation by {growth:.3g}")


def _check_sampler(system: Any, prior: Gaussian | None, inputs: Any) -> None:
    with claim(system, "sample_setup draws valid fields from its generator") as samples:
        first, again = (
            [parts.plain(system.sample_setup(rng)) for _ in range(SAMPLED_SETUPS)]
            for rng in (np.random.default_rng(0), np.random.default_rng(0))
        )
        if first != again:
            samples.fail(f"one seed gave {first}, and then {again}")
        for setup in first:
            Simulator(_scenario(_changed(system, **setup), prior, inputs))
