"""A parameter that is not known exactly, as its author declares it. `augmented` makes states of such parameters."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.spaces.space import Names, Vectors, blocks_of

SIZES = ("std", "time_constant", "walk")


@attrs.frozen(eq=False, init=False, repr=False)
class Uncertain:
    """A parameter that the filter estimates along with the states. Give it in place of a number or an array.

    The model's functions read it from ``p`` as before. It becomes states after the model's own, under its own name,
    or as ``name_0``, ``name_1`` and so on for an array's entries, row by row. A prior need not mention them.

    With `std` alone, it is an unknown constant. With `time_constant`, it drifts about `value` as a first-order
    Gauss-Markov process, whose standard deviation stays `std`. With `walk`, it is a random walk.

    Parameters
    ----------
    value : float or array_like
        The best guess.
    std : float or array_like
        How far off that may be, in the parameter's units: one number, or one for each entry. It may be left out
        with `walk`, and the walk then starts at `value` exactly.
    time_constant : float or array_like, optional
        The time in which a deviation from `value` decays by a factor of e, in the units of ``dt``.
    walk : float or array_like, optional
        The standard deviation that it gains in unit time. It grows as the root of time.

    Notes
    -----
    `fit` and `Model.with_parameters` know the sizes as ``name.std``, ``name.time_constant`` and
    ``name.walk``. The model's ``bounds``, ``ranges``, ``units`` and ``angles`` may name the parameter. A noise function
    that reads it gets the present estimate, but a filter learns nothing from the size of a noise: use `fit` for that.
    The model's own Jacobians are not used, since they lack the derivatives by the parameter.
    """

    value: Any
    std: Any
    time_constant: Any
    walk: Any

    def __init__(self, value: Any, std: Any = None, *, time_constant: Any = None, walk: Any = None) -> None:
        if std is None and walk is None:
            raise TypeError("Uncertain needs std, which says how far off the value may be: Uncertain(2.0, std=0.1).")
        if time_constant is not None and walk is not None:
            raise ValueError(
                "Uncertain has both time_constant and walk. Give time_constant for a parameter that stays near its "
                "value, or walk for one that wanders off."
            )
        value = _numbers(value, "value")
        if not 0 < np.size(value) <= checks.MAX_STATES:
            raise ValueError(f"value has {np.size(value)} entries. Give from 1 to {checks.MAX_STATES}.")
        sizes = zip((0.0 if std is None else std, time_constant, walk), SIZES, strict=True)
        self.__attrs_init__(value, *(size if size is None else _size(size, name, value) for size, name in sizes))

    @property
    def sizes(self) -> dict[str, Any]:
        """Those of `std`, `time_constant` and `walk` that it has."""
        return {name: getattr(self, name) for name in SIZES if getattr(self, name) is not None}

    def __repr__(self) -> str:
        def shown(numbers: Any) -> str:
            return np.array2string(np.asarray(numbers), separator=", ", formatter={"float_kind": "{:.6g}".format})

        return f"Uncertain({shown(self.value)}, {', '.join(f'{k}={shown(size)}' for k, size in self.sizes.items())})"


def _numbers(given: Any, name: str) -> Any:
    array = checks.real_array(given, name)
    return checks.frozen(array) if array.ndim else float(array)


def _size(given: Any, name: str, value: Any) -> Any:
    size = _numbers(given, name)
    if np.shape(size) not in ((), np.shape(value)):
        raise ValueError(
            f"{name} has shape {np.shape(size)}, and value has {np.shape(value)}. "
            "Give one number, or one for each entry."
        )
    if np.any(size <= 0 if name == "time_constant" else size < 0):
        least = "above zero" if name == "time_constant" else "of zero or more"
        raise ValueError(f"{name} is {given!r}. Give numbers {least}.")
    return size


def uncertain_of(parameters: Mapping[str, Any]) -> dict[str, Uncertain]:
    """Pick the uncertain parameters."""
    return {name: value for name, value in parameters.items() if isinstance(value, Uncertain)}


def spelled_out(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Put in the place of each uncertain parameter its numbers, as ``name``, ``name.std`` and so on."""
    uncertain = uncertain_of(parameters)
    sizes = {f"{name}.{key}": size for name, each in uncertain.items() for key, size in each.sizes.items()}
    return {**parameters, **{name: each.value for name, each in uncertain.items()}, **sizes}


def owner_of(key: str) -> str:
    """Return the parameter that a key such as ``name.std`` belongs to. Any other key is its own."""
    name, _, part = key.partition(".")
    return name if part in ("value", *SIZES) else key


def restated(parameters: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Turn changes such as ``name.std`` and ``name.value`` into a change of the uncertain parameter ``name``."""
    gathered = {key: value for key, value in changes.items() if owner_of(key) == key or key in parameters}
    for name in dict.fromkeys(owner_of(key) for key in changes if key not in gathered):
        parts = {key.partition(".")[2]: changes[key] for key in changes if key != name == owner_of(key)}
        if not isinstance(old := parameters.get(name), Uncertain):
            raise ValueError(
                f"{name}.{min(parts)} needs an uncertain parameter {name!r}, and the model has none. "
                f"Give {name}=pe.Uncertain(value, std=...)."
            )
        new = changes.get(name, old)
        value, sizes = (new.value, new.sizes) if isinstance(new, Uncertain) else (new, old.sizes)
        gathered[name] = Uncertain(**{"value": value} | sizes | parts)
    return gathered


def uncertain_blocks(parameters: Mapping[str, Any]) -> Names:
    """Name the states that the uncertain parameters become, with a block for each parameter."""
    return Names.of({name: Vectors(np.size(each.value)) for name, each in uncertain_of(parameters).items()})


def with_uncertain_states(states: tuple[str, ...] | None, parameters: Mapping[str, Any]) -> Any:
    """Name a model's own states, and then those of its uncertain parameters. Blocks stay blocks, and a list a list."""
    own, added = states or Names(), uncertain_blocks(parameters)
    if not added:
        return own
    taken = {*own, *(block.name for block in blocks_of(own))}
    for block in added.blocks:
        if clashes := taken & {block.name, *block.names}:
            raise ValueError(
                f"The uncertain parameter {block.name!r} would become a second state {min(clashes)!r}. Rename it."
            )
        taken |= {block.name, *block.names}
    if (count := len(own) + len(added)) > checks.MAX_STATES:
        raise ValueError(
            f"With its uncertain parameters the model has {count} states, and the limit is {checks.MAX_STATES}. "
            "Make fewer of them uncertain."
        )
    if getattr(own, "blocks", ()):
        return Names.of({block.name: block.space for block in (*blocks_of(own), *added.blocks)})
    return Names((*own, *added))
