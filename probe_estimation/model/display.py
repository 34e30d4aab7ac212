"""Showing a model or a Gaussian as a small table, in a terminal or a notebook."""

import inspect
import reprlib
import textwrap
from typing import Any

import numpy as np

from probe_estimation.core.listing import MAX_ROWS, Listing
from probe_estimation.model.distributed import holds_distribution
from probe_estimation.model.uncertain import Uncertain
from probe_estimation.spaces.blocks import blocks_of
from probe_estimation.spaces.space import Block, Vectors


def of_gaussian(gaussian: Any) -> Listing:
    """List each component's mean and standard deviation; of the first run, if there are several."""
    mean, std = (np.atleast_2d(values)[0] for values in (gaussian.mean, gaussian.std))
    names = gaussian.names or [f"x{k}" for k in range(len(mean))]
    rows: list[tuple[str, ...]] = [(n, f"{m:.10g}", f"{s:.4g}") for n, m, s in zip(names, mean, std, strict=True)]
    correlated = np.any(gaussian.covariance * (1 - np.eye(len(mean))))
    runs = f", first of {len(gaussian.mean)} runs" if gaussian.mean.ndim == 2 else ""
    rest = [(f"and {len(rows) - MAX_ROWS} more", "", "")] * (len(rows) > MAX_ROWS)
    return Listing(f"Gaussian{', correlated' * bool(correlated)}{runs}", [("", "mean", "std"), *rows[:MAX_ROWS], *rest])


def of_model(model: Any) -> Listing:
    """List what a model was given."""

    def components(names: tuple[str, ...] | None) -> str:
        described = [_block(block, model) for block in blocks_of(names or ())]
        return ", ".join(described[:MAX_ROWS]) + f" and {len(described) - MAX_ROWS} more" * (len(described) > MAX_ROWS)

    bounds = [f"{low:g} <= {name} <= {high:g}" for name, (low, high) in model.bounds.items()]
    rows = {
        **{kind: components(getattr(model, kind)) for kind in ("states", "outputs", "inputs")},
        **{part: _value(getattr(model, part)) for part in ("transition", "measurement")},
        **{part: _value(getattr(model, part)) for part in ("process_noise", "measurement_noise")},
        "parameters": ", ".join(f"{name}={_value(value)}" for name, value in model.parameters.items()),
        "bounds": ", ".join(bounds) + f" ({model.bounding})" * bool(bounds),
    }
    if model.integration:
        renamed = {"transition": "rate", "process_noise": "noise_density"}
        rows = {renamed.get(name, name): text for name, text in rows.items()} | {"hold": model.hold}
    return Listing("Model", [row for row in rows.items() if row[1]])


def _block(block: Block, model: Any) -> str:
    notes = [str(block.size)] * (block.size > 1) if isinstance(block.space, Vectors) else [type(block.space).__name__]
    notes = notes or ["angle"] * (block.name in (model.angles or ()))
    notes += [unit for unit in dict.fromkeys(model.units.get(name) for name in block.names) if unit]
    return f"{block.name} ({', '.join(notes)})" if notes else block.name


def _value(value: Any) -> str:
    if isinstance(value, np.ndarray | np.number | float):
        if np.size(value) > 6 or np.ndim(value) > 1:
            return f"array of shape {np.shape(value)}"
        return np.array2string(np.asarray(value), separator=", ", formatter={"float_kind": "{:.6g}".format})
    if inspect.isroutine(value) and hasattr(value, "__code__"):
        return f"{value.__name__.strip('<>')}({', '.join(inspect.signature(value).parameters)})"
    if holds_distribution(value):
        return textwrap.shorten(repr(value), 200)
    return repr(value) if isinstance(value, Uncertain) and np.size(value.value) <= 6 else reprlib.repr(value)
