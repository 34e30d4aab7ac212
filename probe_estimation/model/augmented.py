"""Making states of uncertain parameters, so that nothing after this needs to know of them.

The result is an ordinary model. Its parameters hold each uncertain one's numbers, as ``name``, ``name.std`` and so on,
so that changing them needs no new compilation. Its functions are partials of those below, which compare by value, so
that the same declared model is recognised each time.
"""

import functools
import inspect
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, as_array
from probe_estimation.core.namespace import Parameters
from probe_estimation.model import labelled, source
from probe_estimation.model.equation import Context
from probe_estimation.model.gaussian import Gaussian, named_gaussian
from probe_estimation.model.model import Model
from probe_estimation.model.signature import default_step, named_arguments
from probe_estimation.model.source import source_of
from probe_estimation.model.switching import AnyModel, SwitchingModel, uncertain_parameters
from probe_estimation.model.uncertain import (
    Uncertain,
    spelled_out,
    uncertain_blocks,
    uncertain_of,
    with_uncertain_states,
)
from probe_estimation.spaces.angles import wrap
from probe_estimation.spaces.product import ProductSpace
from probe_estimation.spaces.space import Block, BlockValues, Names, blocks_of

Uncertainties = Mapping[str, Uncertain]


def augmented(model: AnyModel, states: Sequence[str] | None = None, carried: Uncertainties | None = None) -> AnyModel:
    """Return the model that is filtered: the same object if nothing is uncertain.

    `states` names those of a belief or a result, for a model that does not name its own. `carried` holds the
    parameters that become states, if those are more than the model's own uncertain ones.
    """
    if not (uncertain := carried or uncertain_parameters(model)):
        return model
    return _augmented(model, tuple(() if model.states else states or ()), tuple(uncertain.items()))


@functools.lru_cache(maxsize=8)  # Making the model again would add a third to the time of a short run.
def _augmented(model: AnyModel, states: tuple[str, ...], carried: tuple[tuple[str, Uncertain], ...]) -> AnyModel:
    uncertain = dict(carried)
    if not (own := model.states or Names(name for name in states if name not in uncertain_blocks(uncertain))):
        raise ValueError("The model has uncertain parameters, and its states cannot be counted. Name them in states=.")
    if not isinstance(model, SwitchingModel):
        return _augmented_mode(model, own, uncertain)
    modes = {name: _augmented_mode(mode, own, uncertain) for name, mode in model.modes.items()}
    return SwitchingModel(modes, model.switching, model.initial)


def extended(prior: Gaussian, model: AnyModel, carried: Uncertainties | None = None) -> Gaussian:
    """Give a prior those of a declared model's uncertain parameters that it does not mention."""
    if not (uncertain := carried or uncertain_parameters(model)):
        return prior
    added, mentioned = uncertain_blocks(uncertain), set(prior.names or ())
    own = model.states or Names(f"x{k}" for k in range(prior.mean.shape[-1] - len(mentioned.intersection(added))))
    names = with_uncertain_states(own, uncertain)
    blocks = [*blocks_of(own), *(block for block in added.blocks if mentioned & {block.name, *block.names})]
    given: tuple[str, ...] = Names.of({block.name: block.space for block in blocks})
    ordered = prior.arranged(given)
    if (size := ordered.mean.shape[-1]) not in (len(given), len(names)):
        raise ValueError(
            f"prior has {size} state(s), but the model has {len(own)}: {list(own)}. Give those, and after "
            f"them either all or none of the uncertain parameters: {list(added)}."
        )
    given = names if size == len(names) else given
    place, left_out = labelled.selection(given, names), ~np.isin(names, given)
    mean = left_out * _joined([np.zeros(len(own)), *(each.value for each in uncertain.values())])
    std = left_out * _joined([np.zeros(len(own)), *(each.std + 0 * each.value for each in uncertain.values())])
    whole = named_gaussian(ordered.mean @ place.T + mean, place @ ordered.covariance @ place.T + np.diag(std**2), names)
    object.__setattr__(whole, "_runs", prior._runs)
    return whole


def numbers(model: AnyModel) -> Parameters:
    """Return a model's parameters with each uncertain one spelled out, as ``name``, ``name.std`` and so on."""
    return Parameters(spelled_out({**model.parameters, **uncertain_parameters(model)}))


def with_values(model: AnyModel, values: Mapping[str, Any]) -> AnyModel:
    """Return a model with some of its `numbers`, or its noises, changed. What was uncertain stays so."""
    uncertain = uncertain_parameters(model)
    return model.with_parameters(**{f"{key}.value" if key in uncertain else key: values[key] for key in values})


@attrs.frozen
class _Added:
    """One uncertain parameter in one mode. It has no `sizes` if that mode knows it exactly, and only carries it.

    In a `continuous` model, a step's mean and variance give way to their rates.
    """

    name: str
    shape: tuple[int, ...]
    components: tuple[str, ...]
    sizes: tuple[str, ...]
    periodic: tuple[bool, ...]
    continuous: bool

    @property
    def drifts(self) -> bool:
        return "time_constant" in self.sizes or "walk" in self.sizes

    def moved(self, value: Array, p: Parameters, dt: Any) -> Array:
        """Return the mean after a step."""
        if "time_constant" not in self.sizes:
            return np.zeros(len(value)) if self.continuous else value
        center, time = self._flat(p[self.name]), self._size(p, "time_constant")
        deviation = wrap(value - center, np.array(self.periodic) if any(self.periodic) else None)
        return -deviation / time if self.continuous else center + np.exp(-dt / time) * deviation

    def gained(self, p: Parameters, dt: Any) -> Array:
        """Return the variance of a step's noise."""
        if "time_constant" in self.sizes:
            variance, rate = self._size(p, "std") ** 2, 2 / self._size(p, "time_constant")
            return variance * (rate if self.continuous else -np.expm1(-rate * dt))
        if "walk" in self.sizes:
            return self._size(p, "walk") ** 2 * (1.0 if self.continuous else dt)
        return np.zeros(len(self.components))

    def _size(self, p: Parameters, key: str) -> Array:
        return self._flat(p[f"{self.name}.{key}"])

    def _flat(self, given: Any) -> Array:
        return as_array(given + np.zeros(self.shape)).reshape(-1)


@attrs.frozen
class _Layout:
    """The model's own states, what is added to them, and the size of the model's own ``w``: None if it takes none."""

    own: Names
    added: tuple[_Added, ...]
    own_noise: int | None = None

    def split(self, x: Any) -> tuple[Any, list[Array]]:
        """Return the state as the model's own functions know it, and each parameter's states."""
        if self.own.blocks:
            own = BlockValues(self.own.blocks, [x[block.name] for block in self.own.blocks])
            return own, [as_array(x[each.name]).reshape(-1) for each in self.added]
        ends = np.cumsum([len(self.own), *(len(each.components) for each in self.added)]).tolist()
        return x[: ends[0]].copy(), [x[start:end] for start, end in itertools.pairwise(ends)]

    def call(self, function: Any, wants: tuple[str, ...], x: Any, step: dict[str, Any], *, first: bool = True) -> Any:
        """Call one of the model's own functions, with the added states among its parameters."""
        own, values = self.split(x)
        if "p" in wants:
            pairs = (pair for pair in zip(self.added, values, strict=True) if pair[0].sizes)
            present = {each.name: value.reshape(each.shape).copy() if each.shape else value[0] for each, value in pairs}
            step = step | {"p": Parameters({name: step["p"][name] for name in step["p"]} | present)}
        named = {name: own if name == "x" else step[name] for name in wants}
        return function(own, **named) if first else function(**named)


def _augmented_mode(mode: Model, own: Names, shared: Uncertainties) -> Model:
    """Augment one mode. Every mode carries every uncertain parameter, since they share one state."""
    doubted = uncertain_of({**shared, **mode.parameters})
    continuous = mode.integration is not None

    def added(block: Block) -> _Added:
        sizes = tuple(doubted[block.name].sizes) if block.name in doubted else ()
        periodic = tuple(name in (mode.angles or ()) for name in block.names)
        return _Added(block.name, np.shape(shared[block.name].value), block.names, sizes, periodic, continuous)

    layout = _Layout(own, tuple(map(added, uncertain_blocks(shared).blocks)))
    drifts = () if not any(each.drifts for each in layout.added) else ("p",) if continuous else ("p", "dt")
    if "w" in (wants := named_arguments(mode.transition, "transition")):
        layout = attrs.evolve(layout, own_noise=_size_of_w(mode, own))

    transition = _wrapped(_transition, layout, mode.transition, wants, "x", *drifts, dt=default_step(mode.transition))
    transition.declared = mode  # A drift names dt, which says nothing of whether the model's own functions use it.
    wants = named_arguments(mode.measurement, "measurement")
    measurement = _wrapped(_measurement, layout, mode.measurement, wants, "x")

    noise, sensor_noise = mode.process_noise, mode.measurement_noise
    parameters = spelled_out({**mode.parameters, **doubted})
    if callable(noise):
        noise = _wrapped(_process_noise, layout, noise, *_noise_wants(noise), *drifts)
    elif drifts:
        # The noise becomes a function, and reads its constant from p, so that this too can change in a kernel.
        key = "process_noise.value" if "process_noise" in parameters else "process_noise"
        parameters[key] = noise
        noise = _wrapped(_process_noise, layout, functools.partial(_parameter, key), ("p",), *drifts)
    else:
        noise = _process_noise(layout, noise, ())
    if callable(sensor_noise):
        sensor_noise = _wrapped(_own_noise, layout, sensor_noise, *_noise_wants(sensor_noise))

    functions = {"transition": transition, "measurement": measurement}
    functions |= {f"{name}_jacobian": None for name in functions}
    noises = {"process_noise": noise, "measurement_noise": sensor_noise}
    return attrs.evolve(mode, states=with_uncertain_states(own, shared), parameters=parameters, **functions, **noises)


def _parameter(name: str, p: Parameters) -> Any:
    return p[name]


def _noise_wants(noise: Any) -> tuple[Any, ...]:
    """Return the arguments that a noise names, and then ``x`` if it reads the state, as it now may through ``p``."""
    wants = named_arguments(noise, "noise", state_first=False)
    return (wants, "x") if {"x", "p"} & set(wants) else (wants,)


def _wrapped(wrapper: Any, layout: _Layout, function: Any, wants: tuple[str, ...], *more: str, dt: float = 1.0) -> Any:
    """Put a wrapper around a model's function. It names the arguments that the function `wants`, and `more`."""
    argument = functools.partial(inspect.Parameter, kind=inspect.Parameter.POSITIONAL_OR_KEYWORD)
    names = dict.fromkeys([*more, *wants])
    last = [argument("dt", default=dt)] * ("dt" in names)
    partial: Any = functools.partial(wrapper, layout, function, wants)
    partial.__signature__ = inspect.Signature([*(argument(name) for name in names if name != "dt"), *last])
    return partial


def _size_of_w(mode: Model, own: Names) -> int:
    """Count the components of the transition's own ``w``, after which those of the drifting parameters go."""
    if not callable(mode.process_noise) and np.ndim(mode.process_noise):
        return len(mode.process_noise)
    values = {name: each.value for name, each in uncertain_of(mode.parameters).items()}
    nominal = attrs.evolve(mode.with_parameters(**values), states=own)
    # An input's size is not known before there is a log, unless the inputs have names.
    failure = None
    for inputs in [len(mode.inputs)] if mode.inputs else range(1, 33):
        try:
            context = Context(np.ones(inputs), 1.0, 1.0)
            return source_of(nominal, "transition", np.full(len(own), 0.1), context).inner_noise
        except ValueError as error:
            failure = error
    raise ValueError(
        "The size of w cannot be found before the uncertain parameters are added to it. Name the inputs in inputs=, "
        "or give process_noise as a list of variances."
    ) from failure


def _transition(layout: _Layout, function: Any, wants: tuple[str, ...], x: Any, **step: Any) -> Any:
    own_step = step if layout.own_noise is None else step | {"w": step["w"][: layout.own_noise]}
    returned, moved, used = layout.call(function, wants, x, own_step), [], layout.own_noise
    for each, value in zip(layout.added, layout.split(x)[1], strict=True):
        moved.append(each.moved(value, step.get("p"), step.get("dt")))  # type: ignore[arg-type]
        if used is not None and each.drifts:
            moved[-1], used = moved[-1] + step["w"][used : used + len(value)], used + len(value)

    if (blocks := source.returned_blocks("transition", blocks_of(layout.own), returned)) is None:
        return _joined([source.checked_vector("transition", ProductSpace(layout.own), returned), *moved])
    if layout.own.blocks:
        return {**blocks, **{each.name: value for each, value in zip(layout.added, moved, strict=True)}}
    components = (name for each in layout.added for name in each.components)
    return {**blocks, **dict(zip(components, _joined(moved), strict=True))}


def _measurement(layout: _Layout, function: Any, wants: tuple[str, ...], x: Any, **step: Any) -> Any:
    return layout.call(function, wants, x, step)


def _own_noise(layout: _Layout, noise: Any, wants: tuple[str, ...], x: Any = None, **step: Any) -> Any:
    if x is not None:
        return layout.call(noise, wants, x, step, first=False)
    return noise(**{name: step[name] for name in wants}) if callable(noise) else noise


def _process_noise(layout: _Layout, noise: Any, wants: tuple[str, ...], x: Any = None, **step: Any) -> Array:
    """Put the parameters' noise after the model's own. In ``w``, only those that drift have components."""
    additive = layout.own_noise is None
    size, own = layout.own_noise or len(layout.own), _own_noise(layout, noise, wants, x, **step)
    own = as_array(labelled.covariance_in_order(own, layout.own if additive else None, "process_noise", complete=False))
    if own.shape not in ((), (size,), (size, size)):
        checks.covariance_factor(own, size, "process_noise")  # This raises, in the usual words.
    drifting = [each for each in layout.added if additive or each.drifts]
    gained = _joined([each.gained(step.get("p"), step.get("dt")) for each in drifting])  # type: ignore[arg-type]
    if own.ndim < 2:
        return _joined([own + np.zeros(size), gained])
    apart = np.zeros((size, len(gained)))
    rows = [np.concatenate([own, apart], axis=1), np.concatenate([apart.T, np.diag(gained)], axis=1)]
    return as_array(np.concatenate(rows))


def _joined(parts: list[Any]) -> Array:
    return as_array(np.concatenate([np.zeros(0), *(as_array(part).reshape(-1) for part in parts)]))
