"""Several sensors' tables as arguments of `Pipeline.run`. `sensors` does the merging."""

from typing import Any

import numpy as np
import pandas as pd

from probe_estimation.core.errors import warn
from probe_estimation.core.switching import AnyModel
from probe_estimation.running.data.clock import labelled_columns, time_column
from probe_estimation.running.data.labels import row_labels
from probe_estimation.running.data.schedule import names_argument
from probe_estimation.running.data.sensors import Merged, merge


def has_several_clocks(measurements: Any, inputs: Any, time: str) -> bool:
    """Tell whether there is more than one table of a single run with times of its own."""
    tables = (measurements, inputs)
    if any(isinstance(table, dict) for table in tables):
        return True
    if measurements is inputs or any("run" in getattr(table, "dims", ()) for table in tables):
        return False
    return all(time in labelled_columns(table) for table in tables)


def merged_tables(
    model: AnyModel, measurements: Any, inputs: Any, time: str, start_time: Any
) -> tuple[Merged, pd.Index]:
    """Merge the tables. The rows keep a table's index if they are that table's, and otherwise get their times."""
    sensors, sources = _by_name(measurements, "measurements"), _by_name(inputs, "inputs")
    merged = merge(sensors, sources, time, model.outputs, model.inputs, start_time)
    if sources and not names_argument(model, "dt"):
        samples = max(len(np.unique(merged.rows[name])) for name in sources)
        if len(np.unique(merged.times)) > samples:
            warn(
                "Some readings fall between two input samples, which adds steps. The model does not name dt, so it "
                "takes each of those for a whole step. Let the transition and the process noise use dt."
            )
    (name, table), *others = sensors.items()
    if not others and (merged.rows[name] >= 0).all() and (index := row_labels(table)) is not None:
        return merged, index
    index, zone = pd.Index(merged.times, name=time), getattr(time_column(time, table=table).dtype, "tz", None)
    return merged, index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def _by_name(given: Any, argument: str) -> dict[str, Any]:
    """Name each table as an error message should."""
    if isinstance(given, dict):
        return {f"{argument}[{key!r}]": table for key, table in given.items()}
    return {} if given is None else {argument: given}
