"""Putting logs from `read_log`, each of which counts from its own first stamp, on one clock."""

import re
from collections.abc import Sequence
from decimal import Decimal

import pandas as pd
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.logs.options import Options
from probe_estimation.logs.stamps import StampColumn
from probe_estimation.logs.times import since_first


def on_one_clock(times: Sequence[xr.DataArray]) -> list[Array]:
    """Count the ``time`` of several logs from one origin: the earliest of theirs, or zero if they have none."""
    origins = [each.attrs.get("origin") for each in times]
    if len(set(origins)) == 1:
        return [each.values for each in times]
    if all(origin is None or re.fullmatch(r"-?[\d.]+", origin) for origin in origins):
        earliest = min(Decimal(origin) for origin in origins if origin)
        return [t.values + float(Decimal(origin or 0) - earliest) for t, origin in zip(times, origins, strict=True)]
    try:
        stamps = StampColumn("time", Options())
        stamps.add(pd.DataFrame(origins, dtype=object), ["time"])
        starts = since_first(stamps.finish()[0])
    except ValueError:
        raise ValueError(
            f"The logs start at {[origin or 'a plain number' for origin in origins]}, which cannot be compared. Give "
            "all of them numbers, or stamps of one kind, with date_order= or time_zone= where those are left open."
        ) from None
    return [each.values + start for each, start in zip(times, starts - starts.min(), strict=True)]
