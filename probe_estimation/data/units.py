"""Warnings of data in the wrong unit."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from probe_estimation.core.errors import warn
from probe_estimation.model.switching import AnyModel
from probe_estimation.model.units import conversion, parse_unit, split_name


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
