"""Checking that the arguments of a `Model` fit together. Each function returns the fields that it has tidied."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.blocks import by_component
from probe_estimation.core.errors import unknown_name
from probe_estimation.core.labelled import covariance_in_order
from probe_estimation.core.signature import NOISE_ARGUMENTS, NOISE_OF, named_arguments


def checked_functions(model: Any) -> dict[str, Any]:
    """Check the functions' arguments and the noises' sizes, and put labelled noises in the model's order."""
    noises = {}
    for name, results in (("transition", model.states), ("measurement", model.outputs)):
        inner = NOISE_ARGUMENTS[name] in named_arguments(getattr(model, name), name)
        if (jacobian := getattr(model, f"{name}_jacobian")) is not None:
            if inner or _curved(model.states, results):
                raise ValueError(
                    f"{name}_jacobian cannot be used with a curved block or with {NOISE_ARGUMENTS[name]}. "
                    "Drop it: the derivatives are found without it."
                )
            named_arguments(jacobian, f"{name}_jacobian")
        if callable(noise := getattr(model, NOISE_OF[name])):
            named_arguments(noise, NOISE_OF[name], state_first=False)
        else:
            noises[NOISE_OF[name]] = _constant_noise(noise, name, None if inner else results)
    return noises


def _constant_noise(noise: Any, name: str, names: tuple[str, ...] | None) -> Any:
    argument = NOISE_OF[name]
    noise = checks.covariance(covariance_in_order(noise, names, argument, complete=name != "transition"), argument)
    if names:
        checks.covariance_factor(noise, len(names), noise_label(argument, names))
    return noise


def noise_label(argument: str, names: tuple[str, ...] | None) -> str:
    """Name a noise in an error, with the blocks that it must cover."""
    blocks = getattr(names, "blocks", ())
    return f"{argument} (for {', '.join(f'{block.name}: {block.size}' for block in blocks)})" if blocks else argument


def checked_components(model: Any) -> dict[str, Any]:
    """Check the names in `angles`, `bounds`, `ranges` and `units`, and key those by component."""
    states, outputs = model.states or (), model.outputs or ()
    blocks = [block for names in (states, outputs) for block in getattr(names, "blocks", ())]
    marked = dict.fromkeys([*(model.angles or ()), *(name for each in blocks if each.flat for name in each.periodic)])
    angles = tuple(by_component(marked, states, outputs))
    bounds, ranges = by_component(model.bounds, states), by_component(model.ranges, states)
    units = by_component(model.units, states, outputs)
    _require_known("angles", angles, "state or output", (*states, *outputs), "states= and outputs=")
    _require_known("bounds", bounds, "state", states, "states=")
    _require_known("ranges", ranges, "state", states, "states=")
    _require_known("units", units, "name", (*states, *outputs, *(model.inputs or ())), "states=, outputs= and inputs=")
    for argument, names, curved in (("angles", angles, _curved(states, outputs)), ("bounds", bounds, _curved(states))):
        if wrong := [name for name in names if name in curved]:
            raise ValueError(f"{argument} names {wrong[0]!r}, whose block has a curved space of its own. Drop it.")
    for name, limits in bounds.items():
        if name in angles and np.pi < max(map(abs, limits)) < np.inf:
            raise ValueError(f"bounds[{name!r}] reaches past pi, where an angle wraps. Drop it: angles need no bounds.")
    return {"angles": angles or model.angles, "bounds": bounds, "ranges": ranges, "units": units}


def _curved(*vectors: tuple[str, ...] | None) -> list[str]:
    blocks = (block for names in vectors for block in getattr(names, "blocks", ()))
    return [name for block in blocks if not block.flat for name in block.names]


def _require_known(argument: str, names: Iterable[str], kind: str, known: tuple[str, ...], options: str) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{argument}: {unknown_name(kind, name, known)} Name components with {options}.")
