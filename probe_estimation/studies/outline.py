"""The shape of a study, known before any of it is computed: its setups, and the outline of its result."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.core.namespace import is_numeric
from probe_estimation.estimators.mixture.filter import COMPONENTS
from probe_estimation.estimators.protocol import Report, Reports
from probe_estimation.model.scenario import Scenario
from probe_estimation.model.uncertain import spelled_out
from probe_estimation.registry import parts
from probe_estimation.results import schema
from probe_estimation.results.scores import STATISTICS
from probe_estimation.studies.piece import SCORES, SIMULATED, TRAJECTORIES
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


_TYPES = {kind.__name__: kind for kind in (float, bool, np.int8)}


def leading_dims(name: str) -> tuple[str, ...]:
    """Return the dimensions that come before a study variable's own."""
    return ("setup", "run") if name in SIMULATED else ("pipeline", "setup", "run")


@attrs.frozen(eq=False, slots=False)
class Outline:
    """A result's coordinates and attributes, as a dataset without the variables that pieces fill."""

    skeleton: xr.Dataset

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that pieces fill."""
        if self.skeleton.attrs["keep"] == "scores":
            return SCORES
        return (*TRAJECTORIES, "truth", "measurement", *schema.listed(self.skeleton, "extras"), *SCORES)

    @functools.cached_property
    def declared(self) -> dict[str, Report]:
        """The declaration of every variable. Those of registered estimators are kept in the attribute ``reports``."""
        own = schema.described(self.skeleton, "reports").items()
        reports = {name: Report(meaning, tuple(dims), _TYPES[kind]) for name, (meaning, dims, kind) in own}
        return schema.VARIABLES | schema.by_step(reports)

    def blank(self, name: str, shape: tuple[int, ...] | None = None) -> Array:
        """Return what stands for runs that are not there: NaN, or zero where the type has no NaN."""
        dtype = self.declared[name].dtype
        return np.full(self.shape(name) if shape is None else shape, np.nan if dtype is float else 0, dtype)

    def shape(self, name: str) -> tuple[int, ...]:
        """Return a variable's full shape."""
        return tuple(self.skeleton.sizes[dim] for dim in (*leading_dims(name), *self.declared[name].dims))

    def size(self, names: tuple[str, ...]) -> int:
        """Return the bytes that these variables take."""
        return sum(math.prod(self.shape(name)) * np.dtype(self.declared[name].dtype).itemsize for name in names)

    def pieces(self, runs_per_piece: int) -> list[tuple[int, range]]:
        """List the setup and the runs of every piece."""
        setups, runs = self.skeleton.sizes["setup"], self.skeleton.sizes["run"]
        cuts = [range(start, min(start + runs_per_piece, runs)) for start in range(0, runs, runs_per_piece)]
        return [(setup, cut) for setup in range(setups) for cut in cuts]

    def dataset(self, arrays: Mapping[str, Any]) -> xr.Dataset:
        """Label whole variables."""
        return self.skeleton.assign(
            {name: schema.variable(name, leading_dims(name), arrays[name], self.declared) for name in self.names}
        )

    def piece_dataset(self, setup: int, runs: range, arrays: Mapping[str, Array]) -> xr.Dataset:
        """Label one piece, as a result in its own right."""
        part = Outline(self.skeleton.isel(setup=[setup], run=slice(runs.start, runs.stop)))
        return part.dataset(
            {name: np.expand_dims(arrays[name], leading_dims(name).index("setup")) for name in self.names}
        )


def reports_attribute(reports: Reports) -> dict[str, Any]:
    """Return the plain data for the attribute ``reports``."""
    own = {name: each for name, each in reports.items() if name not in schema.VARIABLES}
    return {name: (each.meaning, each.dims, each.dtype.__name__) for name, each in own.items()}


def place(name: str, setup: int, runs: range) -> tuple[Any, ...]:
    """Return the index of a piece within a whole variable."""
    where = {"pipeline": slice(None), "setup": setup, "run": slice(runs.start, runs.stop)}
    return tuple(where[dim] for dim in leading_dims(name))
