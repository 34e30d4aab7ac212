"""Warnings of data in the wrong unit, and of the estimates that such data leads to."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.model.switching import AnyModel
from probe_estimation.model.units import conversion, parse_unit, split_name

MARGIN = 0.25  # An estimate is far outside its range when it is past an end by this share of the width.
SETTLING = 0.05  # The share of a log for which a filter may overshoot while it recovers from a poor prior.
SUSPECTS = (
    "Suspect first the units of the inputs, the measurements and the times (mA for A, ms for s), "
    "then their signs, and then the parameters."
)


class Mismatch(NamedTuple):
    """How a unit differs from the model's: the end of a sentence, and the factor that converts it, if one does."""

    text: str
    factor: float | None


def unit_mismatch(unit: str, name: str, model: AnyModel) -> Mismatch | None:
    """Compare the unit of some data with that of the model's component `name`, if both are known."""
    wanted = model.units.get(name)
    if wanted is None or not (unit and parse_unit(unit) and parse_unit(wanted)):
        return None
    if (factor := conversion(unit, wanted)) and math.isclose(factor, 1):
        return None
    return Mismatch(
        f"is in {unit}, but the model takes {name!r} {f'in {wanted}' if wanted else 'as a fraction'}.", factor
    )


def warn_of_units(model: AnyModel, measurements: Any, inputs: Any) -> None:
    """Warn of each pandas or xarray column whose name or ``units`` attribute differs from the model's unit."""
    both = (*(model.outputs or ()), *(model.inputs or ()))
    for argument, data, names in (("measurements", measurements, model.outputs), ("inputs", inputs, model.inputs)):
        columns = dict(_labelled(data)) if model.units and names else {}
        for label, unit in columns.items():
            name = label if label in both else names[0] if len(columns) == len(names) == 1 else None
            if name and (mismatch := unit_mismatch(unit, name, model)):
                cure = f"Multiply it by {mismatch.factor:.12g}" if mismatch.factor else "Convert it"
                warn(f"{argument}: {label!r} {mismatch.text} {cure}, and pass its .values, which have no unit.")


def _labelled(data: Any) -> Iterator[tuple[Any, str]]:
    """Yield the label and the unit of each column of a table, or of a list or a dict of tables."""
    if isinstance(data, pd.Series | xr.DataArray):
        yield data.name, str(data.attrs.get("units") or split_name(str(data.name))[1])
    elif isinstance(data, pd.DataFrame):
        yield from ((label, split_name(str(label))[1]) for label in data)
    elif isinstance(data, Mapping | list | tuple):
        for table in data.values() if isinstance(data, Mapping) else data:
            if not hasattr(table, "attrs"):
                return  # These are plain numbers, of which there may be very many.
            yield from _labelled(table)


def out_of_range(model: AnyModel, names: Sequence[str], estimate: Array) -> list[str]:
    """Describe each state that stays far outside its physical range. `estimate` is (..., step, state)."""
    found = []
    for name, (low, high) in model.ranges.items():
        values = estimate[..., list(names).index(name)]
        # A range with one end has no width, so that end's own size stands in for it.
        margin = MARGIN * (high - low if np.isfinite(high - low) else min(abs(low), abs(high)) or 1)
        far = (values < low - margin) | (values > high + margin)
        if far[..., -1].any() or (far.mean(axis=-1) > SETTLING).any():
            worst = values[far][np.abs(values[far] - np.clip(values[far], low, high)).argmax()]
            found.append(f"{name} reaches {worst:.4g}, far outside its physical range of {low:g} to {high:g}")
    return found


def warn_of_range(model: AnyModel, names: Sequence[str], estimate: Array) -> bool:
    """Warn of the states that `out_of_range` finds, and tell whether there were any."""
    if found := out_of_range(model, names, estimate):
        warn(f"The estimate of {' and of '.join(found)}. {SUSPECTS}")
    return bool(found)
