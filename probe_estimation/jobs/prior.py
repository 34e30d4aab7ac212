"""The ``[prior]`` table of a job."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.jobs.document import check_keys, in_order, inside
from probe_estimation.model import labelled
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.model.source import state_space
from probe_estimation.model.switching import AnyModel
from probe_estimation.spaces.rotation import Rotation

KEYS = dict.fromkeys(("mean", "std", "covariance", "time"), object)


def read_prior(table: Mapping[str, Any], model: AnyModel) -> Gaussian:
    """Check the table. Each entry is a list in the model's order, or a table by state or by block."""
    check_keys(table, KEYS, ["mean"])
    if ("std" in table) == ("covariance" in table):
        raise ValueError("give either std (standard deviations) or covariance.")
    values = {key: _arranged(table[key], key, model.states) for key in table}
    mean, std = np.atleast_1d(values["mean"]), values.get("std")
    if mean.ndim > 1:
        raise ValueError(f"mean has shape {mean.shape}. Give one number for each state.")
    state_space(model, len(mean))
    if std is not None and (std.shape not in ((), mean.shape) or (std < 0).any()):
        raise ValueError(f"std is {table['std']!r}. Give one number, or one for each state, of zero or more.")
    return Gaussian(mean, values["covariance"] if std is None else std**2)


def _arranged(given: Any, key: str, states: Any) -> Array:
    if not isinstance(given, dict) or states is None or not states.blocks:
        return checks.real_array(in_order(given, states, key, "state"), key)
    if key == "covariance":
        return labelled.covariance_in_order(given, states, key)
    numbers: dict[str, float] = {}
    for block in labelled.named_blocks(given, states, key).blocks:
        value = given[block.name]
        if isinstance(value, dict) and key == "mean":
            with inside(f"mean.{block.name}"):
                check_keys(value, {"euler": str, "degrees": object}, ["euler", "degrees"])
                value = Rotation.from_euler(value["euler"], value["degrees"], degrees=True)
        elif np.ndim(value := checks.real_array(value, f"{key}.{block.name}")) == 0:
            value = np.full(block.size, value)
        elif key == "std" and value.shape != (block.size,):
            raise ValueError(f"std.{block.name} is {given[block.name]}. Give one number, or {block.size}.")
        numbers |= dict(zip(block.names, block.read(value, key), strict=True))
    return np.array([numbers[name] for name in states])
