"""What a study simulates."""

from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.model import labelled
from probe_estimation.model.augmented import numbers
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.model import Model
from probe_estimation.model.switching import AnyModel, SwitchingModel, uncertain_parameters
from probe_estimation.model.uncertain import uncertain_blocks, with_uncertain_states
from probe_estimation.spaces.bounds import as_bounds
from probe_estimation.spaces.space import by_component

MAX_STEPS = 10**9


def _times(values: Any) -> Any:
    """Keep a copy. Dates and durations are checked with the rest of the schedule."""
    if values is None:
        return None
    given = np.asarray(values)
    return checks.frozen(given if given.dtype.kind in "mMO" else checks.real_array(values, "times"))


def _inputs(values: Any, names: tuple[str, ...] | None) -> Any:
    """Make an array, matching the columns of a pandas or xarray object to the model's inputs by name."""
    if hasattr(values, "to_pandas") and len(values.dims) <= 2:
        values = values.to_pandas()
        values = values.T if all(isinstance(label, str) for label in values.index) else values
    if hasattr(values, "columns"):
        values = values[checks.chosen_columns(list(values.columns), names, "inputs")]
    return None if values is None else checks.frozen(checks.real_array(values, "inputs"))


def _true_start(value: Any, states: Any) -> Any:
    if isinstance(value, Gaussian):
        return value.arranged(states, "true_start")
    if labelled.entries(value) is not None:
        value = Gaussian(value, 0.0).arranged(states, "true_start").mean
    return checks.frozen(np.ravel(checks.real_array(value, "true_start")))


def _prior(value: Any, model: AnyModel) -> Any:
    states = _covered(value, model)
    if isinstance(value, Gaussian):
        return value.arranged(states)
    return checks.covariance(labelled.covariance_in_order(value, states, "prior"), "prior")


def _components(keys: tuple[str, ...], *states: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for key in keys for name in by_component({key: None}, *states)))


def _covered(value: Any, model: AnyModel) -> Any:
    """Name the states of a start: the model's own, and its uncertain parameters too if the start names any."""
    uncertain = uncertain_parameters(model)
    given = value.names if isinstance(value, Gaussian) else labelled.entries(value)
    if model.states and set(given or ()) & {*uncertain, *uncertain_blocks(uncertain)}:
        return with_uncertain_states(model.states, uncertain)
    return model.states


_IS_MODEL = attrs.validators.instance_of((Model, SwitchingModel))


@attrs.frozen(eq=False)
class Scenario:
    """A model, a true start and a prior: all that a `Study` needs, without writing a plugin.

    Parameters
    ----------
    model : Model or SwitchingModel
        What the filters believe.
    true_start : array_like, shape (n,), dict or Gaussian
        The true state at step 0. From a Gaussian, each run draws its own. Each run also draws the
        `Uncertain` parameters, unless this and `prior` both give them after the model's own states.
    prior : covariance or Gaussian
        Given only a covariance (a number, a diagonal or a matrix), each run's initial estimate is the
        true start plus an error drawn from it, as in the paper. Given a Gaussian, every run's filter
        starts from exactly that. A function of ``p`` may stand for the Gaussian.
    steps : int, optional
        The number of rows. By default the length of `inputs` or `times`.
    inputs : array_like, shape (step,) or (step, input), optional
    times : array_like, shape (step,), optional
    start_time : optional
        When the prior holds. These three are as in `Pipeline.run`.
    true_model : Model or SwitchingModel, optional
        What generates the truth and the measurements, to study mismatch. It has the same outputs, and
        may have more states if both name theirs. `true_start` then has those too. By default it is `model`.
        A switching model's modes are drawn for each run.
    key_states : list of str, optional
        The states, or blocks, that are scored. By default all.
    initial_bounds : dict of str to (float, float), optional
        Limits to which the initial estimates are clipped.
    """

    model: AnyModel = attrs.field(validator=_IS_MODEL)
    true_start: Any
    prior: Any
    steps: Any = None
    inputs: Any = attrs.field(default=None, kw_only=True)
    times: Any = attrs.field(default=None, converter=_times, kw_only=True)
    start_time: Any = attrs.field(default=None, kw_only=True)
    true_model: AnyModel | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(_IS_MODEL)
    )
    key_states: Any = checks.field(checks.names, None, kw_only=True)
    initial_bounds: dict[str, tuple[Any, Any]] = checks.field(as_bounds, None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        names, added = self.model.states, uncertain_blocks(uncertain_parameters(self.model))
        arranged = {
            "inputs": _inputs(self.inputs, self.model.inputs),
            "true_start": _true_start(self.true_start, _covered(self.true_start, truth_model(self))),
            "prior": self.prior if callable(self.prior) else _prior(self.prior, self.model),
            "key_states": self.key_states and _components(self.key_states, names, added),
            "initial_bounds": by_component(self.initial_bounds, names, added),
        }
        for name, value in arranged.items():
            object.__setattr__(self, name, value)
        for kind in ("states", "outputs", "inputs"):
            ours, theirs = getattr(self.model, kind), getattr(self.true_model, kind, None)
            if ours and theirs and ours != theirs and not (kind == "states" and set(ours) < set(theirs)):
                raise ValueError(
                    f"true_model has the {kind} {list(theirs)}, and model has {list(ours)}. "
                    "Give both the same, in the same order. Only the truth's states may be more."
                )
        lengths = [len(rows) for rows in (self.inputs, self.times) if np.ndim(rows)]
        if self.steps is None and not lengths:
            raise ValueError("steps is not given. Give it, or inputs or times with a row for each step.")
        object.__setattr__(self, "steps", checks.count(lengths[0] if self.steps is None else self.steps, "steps"))
        if self.steps > MAX_STEPS:
            raise ValueError(
                f"steps is {self.steps:,}, and the limit is {MAX_STEPS:,}, because a run is held in memory whole. "
                "Use fewer steps and more runs."
            )
        if isinstance(self.true_start, Gaussian) and draws_estimates(self):
            raise ValueError("prior must be a Gaussian when true_start is one. To match them, give the same for both.")
        truth, estimate = starts(self)
        lacks_states = truth_model(self) is not self.model
        if (
            truth.mean.ndim != 1
            or estimate.mean.ndim != 1
            or (truth.mean.shape != estimate.mean.shape and not lacks_states)
        ):
            raise ValueError(
                f"true_start has shape {truth.mean.shape} and the prior's mean {estimate.mean.shape}. "
                "Give (state,) for both."
            )
        states = [*(names or (f"x{i}" for i in range(len(truth.mean)))), *added]
        for argument in ("key_states", "initial_bounds"):
            for name in getattr(self, argument) or ():
                checks.choice(name, "state", states, argument)


def truth_model(scenario: Scenario) -> AnyModel:
    """Return the model that names the true states: the filter's own, unless the truth has more."""
    truth = scenario.true_model
    return (
        truth
        if truth and scenario.model.states and len(truth.states or ()) > len(scenario.model.states)
        else scenario.model
    )


def draws_estimates(scenario: Scenario) -> bool:
    """Tell whether the prior is only a covariance, from which each run draws the error of its initial estimate."""
    return not (isinstance(scenario.prior, Gaussian) or callable(scenario.prior))


def starts(scenario: Scenario) -> tuple[Gaussian, Gaussian]:
    """Return the distribution of the true start, and the prior before any error is drawn for it."""
    truth, prior = scenario.true_start, scenario.prior
    truth = truth if isinstance(truth, Gaussian) else Gaussian(truth, 0.0)
    prior = _prior(prior(numbers(scenario.model)), scenario.model) if callable(prior) else prior
    if draws_estimates(scenario):
        mean, names = truth.mean, truth_model(scenario).states
        if names != scenario.model.states:
            if len(mean) < len(names):
                raise ValueError(f"true_start has {len(mean)} state(s). Give all of true_model's: {list(names)}.")
            mean = mean[[names.index(name) for name in scenario.model.states]]
        checks.covariance_factor(prior, len(mean), "prior")
        prior = Gaussian(mean, prior)
    elif not isinstance(prior, Gaussian):
        raise TypeError("prior is a function that returns no Gaussian. Return pe.Gaussian(mean, covariance).")
    return truth, prior
