"""The setups of a study: their scenarios, and their parameters as coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.namespace import is_numeric
from probe_estimation.estimators.mixture.filter import COMPONENTS
from probe_estimation.model.scenario import Scenario
from probe_estimation.model.uncertain import spelled_out
from probe_estimation.registry import parts
from probe_estimation.results.scores import STATISTICS
from probe_estimation.studies.piece import SCORES, TRAJECTORIES
from probe_estimation.studies.simulator import Seed, setup_generator

Setups = int | Sequence[Mapping[str, Any]]  # how many to draw, or the overrides of each

MAX_COORDINATE_SIZE = 64
# Names that a result, its summary or a comparison uses, and that a parameter's coordinate cannot have.
_LABELS = ("pipeline", "setup", "run", "step", "state", "state_other", "output", "component", "time", "finished")
_SMOOTHED = ("smoothed_estimate", "smoothed_covariance")
_VARIABLES = (*TRAJECTORIES, *SCORES, *COMPONENTS, *_SMOOTHED, "truth", "measurement", "bound", "bound_rmse")
RESERVED = {*_VARIABLES, *STATISTICS, *_LABELS, "failed_runs", "ratio", "low", "high"}


@attrs.frozen(eq=False)
class Setup:
    """One scenario, and the parameter values that made it."""

    scenario: Scenario
    parameters: dict[str, Any]


def expand(system: Any, setups: Setups, seed: Seed) -> list[Setup]:
    """Build every setup, from overrides that are given or drawn."""
    if not isinstance(setups, int):
        return [_setup(system, overrides) for overrides in setups]
    if not hasattr(system, "sample_setup"):
        raise ValueError(
            f"setups is a count, but {type(system).__name__} has no sample_setup method. "
            "Give a list of overrides, such as [{'measurement_noise': 0.01}]."
        )
    generator = setup_generator(seed, system)
    return [_setup(system, system.sample_setup(generator)) for _ in range(setups)]


def _setup(system: Any, overrides: Mapping[str, Any]) -> Setup:
    if isinstance(system, Scenario):
        return _varied_scenario(system, overrides)
    if overrides:
        system = parts.instantiate(type(system), parts.arguments_of(system) | dict(overrides), "setups")
    scenario = system.scenario()
    if not isinstance(scenario, Scenario):
        raise TypeError(f"{type(system).__name__}.scenario returned {type(scenario).__name__}. Return a pe.Scenario.")
    return Setup(scenario, parts.arguments_of(system))


def _varied_scenario(scenario: Scenario, overrides: Mapping[str, Any]) -> Setup:
    """Override the filter's model. A separate true model changes only by names that start with ``true_``."""
    true_names = {name for name in overrides if name.startswith("true_") and name not in scenario.model.parameters}
    of_truth = {name.removeprefix("true_"): overrides[name] for name in true_names}
    model = scenario.model.with_parameters(**{name: overrides[name] for name in overrides.keys() - true_names})
    true_model = (scenario.true_model or model).with_parameters(**of_truth) if of_truth else scenario.true_model
    return Setup(attrs.evolve(scenario, model=model, true_model=true_model), {**model.parameters, **overrides})


def setup_coordinates(setups: Sequence[Setup], taken: Sequence[str]) -> dict[str, Any]:
    """Label the setups with each parameter that is a number, a small array or text. NaN where one is not set."""
    labels: dict[str, Any] = {"setup": np.arange(len(setups))}
    setups = [attrs.evolve(each, parameters=spelled_out(each.parameters)) for each in setups]
    for name in dict.fromkeys(name for setup in setups for name in setup.parameters):
        label = f"parameter_{name}" if name in RESERVED or name in taken else name
        given = [setup.parameters[name] for setup in setups if name in setup.parameters]
        if all(isinstance(value, str) for value in given):
            labels[label] = ("setup", [setup.parameters.get(name, "") for setup in setups])
        elif all(is_numeric(value) or isinstance(value, bool) for value in given):
            shape = np.shape(given[0])
            if np.size(given[0]) <= MAX_COORDINATE_SIZE and all(np.shape(value) == shape for value in given):
                values = [setup.parameters.get(name, np.full(shape, np.nan)) for setup in setups]
                axes = [f"{name}_axis{k}" for k in range(len(shape))]
                labels[label] = (("setup", *axes), np.array(values, dtype=float))
    return labels
