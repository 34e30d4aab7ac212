"""Taking from any result the part that one axis can show."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from probe_estimation.core.control import Array
from probe_estimation.plots.canvas import dashes, with_unit
from probe_estimation.results.schema import described, listed

NEEDS_STEPS = "Pass what Pipeline.run returned, or a study that was run with keep='trajectories'."


def require(result: Any, names: tuple[str, ...], dims: tuple[str, ...], cure: str) -> None:
    """Refuse anything but a dataset with these variables, along these dimensions."""
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"result is {type(result).__name__}, not an xarray.Dataset. {cure}")
    for name in names:
        if name not in result:
            raise ValueError(f"result has no {name!r}. {cure}")
    for dim in dims:
        if dim not in result.dims:
            raise ValueError(f"result has no {dim} dimension. Select less, so that every {dim} is kept.")
    if empty := [dim for dim, size in result[names[0]].sizes.items() if not size]:
        raise ValueError(f"result has no {empty[0]} left. Check the selection.")


def first_of(result: xr.Dataset, name: str, keep: tuple[str, ...]) -> tuple[xr.Dataset, str]:
    """Take the first entry along a variable's dimensions other than `keep`, and word that choice as a title."""
    extra = [dim for dim in result[name].dims if dim not in ("pipeline", *keep)]
    choices = [
        f"{dim} {result[dim].values[0]} (first of {result.sizes[dim]})" for dim in extra if result.sizes[dim] > 1
    ]
    return result.isel(dict.fromkeys(extra, 0)), ", ".join(choices)


def by_pipeline(result: xr.Dataset, unnamed: str) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield each pipeline's label and its part of the result."""
    if "pipeline" in result.dims:
        for index, label in enumerate(result["pipeline"].values):
            yield str(label), result.isel(pipeline=index)
    else:
        yield str(result["pipeline"].item()) if "pipeline" in result.coords else unnamed, result


def estimates(runs: list[tuple[str, xr.Dataset]]) -> Iterator[tuple[str, str, xr.Dataset, dict[str, Any]]]:
    """Yield the label, the variable, the run and the line's style of each filtered and each smoothed estimate."""
    for place, (label, run) in enumerate(runs):
        yield label, "estimate", run, dashes(place, len(runs))
        if "smoothed_estimate" in run:
            yield f"{label}, smoothed", "smoothed_estimate", run, {"linestyle": "-."}


def is_forecast(result: xr.Dataset) -> bool:
    """Tell a forecast from a filtered log."""
    return "estimate_low" in result


def kind_of_estimate(result: xr.Dataset) -> str:
    """Name the line of a result that has no pipelines' labels."""
    return "forecast" if is_forecast(result) else "estimate"


def score_unit(result: xr.Dataset) -> str:
    """Return the unit of a study's errors. They average the key states, so it is known only if those share one."""
    units = {described(result, "units").get(name, "") for name in listed(result, "key_states")}
    return units.pop() if len(units) == 1 else ""


def parameter_unit(result: xr.Dataset, name: str) -> str:
    """Return the unit of a setup's parameter. That of ``measurement_std`` is the outputs', if they share one."""
    units = described(result, "units")
    of_outputs = {units.get(each, "") for each in np.atleast_1d(result.coords.get("output", []))}
    return of_outputs.pop() if name == "measurement_std" and len(of_outputs) == 1 else units.get(name, "")


def step_axis(result: xr.Dataset) -> tuple[Array, str]:
    """Return the position of each step, and the name of that axis."""
    if "time" not in result.coords or result["time"].ndim > 1:  # The runs of a batch may each have their own times.
        return result["step"].values, "step"
    times = result["time"].values
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s"), "time (s)"
    return times, with_unit("time", result["time"].attrs.get("units"))
