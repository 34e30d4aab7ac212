"""A model that switches between modes, as its author writes it."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.listing import Listed, Listing
from probe_estimation.core.namespace import Parameters
from probe_estimation.model.model import Model
from probe_estimation.model.signature import NOISE_OF
from probe_estimation.model.uncertain import Uncertain, owner_of, uncertain_of

MAX_MODES = 32
# What the modes must agree on, since one estimate and one log serve them all.
SHARED = ("states", "outputs", "angles", "bounds", "bounding")
NOISES = tuple(NOISE_OF.values())


def _modes(given: Any) -> dict[str, Model]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(
            f"modes is {type(given).__name__}. Give a dict from name to Model, such as {{'turn': turning}}."
        )
    if not 0 < len(given) <= MAX_MODES:
        raise ValueError(f"modes has {len(given)} entries. Give from 1 to {MAX_MODES}.")
    for name, mode in given.items():
        if not isinstance(mode, Model):
            raise TypeError(f"modes[{name!r}] is {type(mode).__name__}. Give a pe.Model.")
    for kind in (*SHARED, "inputs", "hold"):
        # A mode that takes no input need not name any.
        values = [(name, getattr(mode, kind)) for name, mode in given.items() if kind != "inputs" or mode.inputs]
        for name, value in values[1:]:
            if _comparable(kind, value) != _comparable(kind, values[0][1]):
                raise ValueError(
                    f"modes[{name!r}] has the {kind} {value}, and modes[{values[0][0]!r}] has {values[0][1]}. "
                    "Give every mode the same. A mode may carry a state that it does not use."
                )
    return dict(given)


def _comparable(kind: str, value: Any) -> Any:
    return set(value or ()) if kind == "angles" else (value, getattr(value, "blocks", None))


def _probabilities(given: Any, name: str, modes: list[str], axes: int) -> Array:
    """Check probabilities by mode that sum to one along the last axis. Labelled ones are matched by name."""
    if hasattr(given, "to_dict") and hasattr(given, "iloc"):
        given = given.T.to_dict() if set(given.index) & set(modes) else given
    shape = (len(modes),) * axes
    values = checks.real_array(_by_name(given, name, modes), name)
    if values.shape != shape:
        raise ValueError(f"{name} has shape {values.shape}. Give shape {shape}, in the order of modes: {modes}.")
    sums = values.sum(axis=-1, keepdims=True)
    if (values < 0).any() or (np.abs(sums - 1) > 1e-6).any():
        cure = "Row i holds the chances of going from mode i to each mode. " if axes == 2 else ""
        raise ValueError(
            f"{name} is {values.tolist()}, with the sums {sums.ravel().tolist()}. "
            f"{cure}Give probabilities that are not negative and sum to 1."
        )
    return checks.frozen(values / sums)


def _by_name(given: Any, name: str, modes: list[str]) -> Any:
    if not isinstance(given, Mapping):
        return given
    for key in given.keys() - set(modes):
        raise ValueError(f"{name}: {unknown_name('mode', key, modes)}")
    return [_by_name(given.get(mode, 0.0), name, modes) for mode in modes]


@attrs.frozen(eq=False, init=False, repr=False)
class SwitchingModel(Listed):
    """Several models of one state, of which a Markov chain picks one at each step.

    A `Pipeline` filters it as interacting multiple models (IMM), with its rule and stages in each mode.
    The mode may switch at every prediction, however long ``dt`` is, and then governs that step's
    transition and measurement.

    Parameters
    ----------
    modes : dict of str to Model
        They must have the same states, outputs, angles, bounds and hold.
    switching : array_like, shape (mode, mode)
        Row i holds the probabilities of going from mode i to each mode in one step, and sums to 1.
    initial : array_like, shape (mode,), optional
        The modes' probabilities at step 0. By default they are equal. Dicts and pandas objects are
        matched to the modes by name, here and in `switching`.
    """

    modes: dict[str, Model]
    switching: Array
    initial: Array

    def __init__(self, modes: Mapping[str, Model], switching: Any, initial: Any = None) -> None:
        modes = _modes(modes)
        initial = np.full(len(modes), 1 / len(modes)) if initial is None else initial
        switching = _probabilities(switching, "switching", list(modes), axes=2)
        self.__attrs_init__(modes, switching, _probabilities(initial, "initial", list(modes), axes=1))

    def __getattr__(self, name: str) -> Any:
        # What describes the states and the outputs is the same in every mode.
        if name not in (*SHARED, "units", "ranges", "hold"):
            raise AttributeError(f"A SwitchingModel has no attribute {name!r}. Its modes are in .modes.")
        return getattr(next(iter(self.modes.values())), name)

    def _listing(self) -> Listing:
        chances = np.column_stack([self.initial, self.switching])
        rows = [(name, *(f"{chance:.4g}" for chance in row)) for name, row in zip(self.modes, chances, strict=True)]
        title = "SwitchingModel" + (f" of {', '.join(self.states)}" if self.states else "")
        return Listing(title, [("mode", "initial", *(f"to {name}" for name in self.modes)), *rows])

    @property
    def mode_names(self) -> tuple[str, ...]:
        """The names of the modes, in order."""
        return tuple(self.modes)

    @property
    def inputs(self) -> Any:
        """The names of the inputs, or None."""
        return next((mode.inputs for mode in self.modes.values() if mode.inputs), None)

    @property
    def parameters(self) -> Parameters:
        """The parameters of all modes. Where several modes have one name, this holds the first one's value."""
        return Parameters(
            {name: value for mode in reversed(self.modes.values()) for name, value in mode.parameters.items()}
        )

    def with_parameters(self, **changes: Any) -> "SwitchingModel":
        """Return a copy with some parameters changed, in every mode that has them.

        Parameters
        ----------
        **changes
            New values of parameters, of the two noises, or of ``switching`` and ``initial``.
        """
        chain = {
            name: changes.pop(name) if name in changes and name not in self.parameters else getattr(self, name)
            for name in ("switching", "initial")
        }
        sizes = {name for name in changes if owner_of(name) in uncertain_parameters(self)}
        for name in changes.keys() - {*self.parameters, *NOISES, *sizes}:
            raise ValueError(unknown_name("parameter", name, [*self.parameters, *NOISES, *chain]))
        everywhere = set(NOISES) - set(self.parameters)

        def changed(mode: Model) -> Model:
            own, uncertain = {*mode.parameters, *everywhere}, uncertain_of(mode.parameters)
            return mode.with_parameters(
                **{name: value for name, value in changes.items() if name in own or owner_of(name) in uncertain}
            )

        return SwitchingModel({label: changed(mode) for label, mode in self.modes.items()}, **chain)


AnyModel = Model | SwitchingModel


def modes_of(model: AnyModel) -> dict[str, Model]:
    """Return a model's modes, each by the ending of its equations' names. A plain model is its own only mode."""
    if isinstance(model, SwitchingModel):
        return {f".{k}": mode for k, mode in enumerate(model.modes.values())}
    return {"": model}


def is_continuous(model: AnyModel) -> bool:
    """Tell whether any mode of a model is a differential equation."""
    return any(mode.integration for mode in modes_of(model).values())


def uncertain_parameters(model: AnyModel) -> dict[str, Uncertain]:
    """Collect the uncertain parameters of all modes, each as the first mode to doubt it declares it."""
    found: dict[str, Uncertain] = {}
    for mode in modes_of(model).values():
        for name, each in uncertain_of(mode.parameters).items():
            if np.shape(found.setdefault(name, each).value) != np.shape(each.value):
                raise ValueError(f"The modes give the uncertain parameter {name!r} different shapes. Give it one.")
    return found
