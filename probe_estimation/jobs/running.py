"""Running a job on a log file, with complaints that point into that file."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from probe_estimation.core.errors import warn
from probe_estimation.core.signature import named_arguments
from probe_estimation.filtering.recursion import Status
from probe_estimation.jobs.columns import Recording
from probe_estimation.jobs.job import Job
from probe_estimation.studies.plan import physical_memory

GIB = 2**30
MEMORY_SHARE = 0.75
CELLS_SHOWN = 12
LARGEST_RADIANS = 7  # a turn, and room for noise


def run_job(job: Job, path: Path) -> xr.Dataset:
    """Filter a log. The result gains ``line``: each step's row in the file, and 0 for the prior."""
    log = job.columns.read(path)
    _check_memory(job, log, path)
    _warn_of_slips(job, log, path)
    if log.times is not None and job.start_time is not None and job.start_time > log.times[0]:
        raise ValueError(
            f"{path}: row {log.lines[0]} is at {log.times[0]:g} s, before the prior's time of {job.start_time:g} s. "
            "Set an earlier time under [prior], or first_row under [log]."
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = job.pipeline.run(
            job.model,
            log.measurements,
            job.prior,
            inputs=log.inputs,
            times=log.times,
            start_time=job.start_time,
            engine=job.engine,
            smooth=job.smooth,
        )
    # The error about a failed run says more than the warnings on the way to it.
    _check_finite(job, log, result, path)
    for message, category in dict.fromkeys((str(each.message), each.category) for each in caught):
        warnings.warn(message, category, stacklevel=2)

    result.coords["line"] = ("step", np.append(0, log.lines), {"long_name": "row of the log file"})
    if log.times is not None:
        result["time"].attrs["units"] = "s"
    return result.assign_attrs({"time_origin": log.time_origin} if log.time_origin else {})


def _warn_of_slips(job: Job, log: Recording, path: Path) -> None:
    if log.times is None and "dt" in named_arguments(job.model.transition, "transition"):
        warn('The model uses dt, and each row is taken to last 1. To use the real times, add time = "..." under [log].')
    outputs, angles = job.model.outputs or (), job.model.angles or ()
    for output, name, values in zip(outputs, job.columns.measurements, log.measurements.T, strict=False):
        if output in angles and name not in job.columns.scale and (large := abs(values) > LARGEST_RADIANS).any():
            warn(
                f"{path}: row {log.lines[large.argmax()]}, column {name!r}: {values[large.argmax()]:g} is more than a "
                f'turn in radians. Under [log], add scale = {{ "{name}" = {np.pi / 180:.12f} }} for degrees, or 1.'
            )


def _check_finite(job: Job, log: Recording, result: xr.Dataset, path: Path) -> None:
    failed = result["status"].values[1:] == Status.NON_FINITE
    if failed.any():
        row = int(failed.argmax())
        values = [*log.measurements[row], *(() if log.inputs is None else log.inputs[row])]
        names = job.columns.measurements + job.columns.inputs
        cells = ", ".join(f"{name!r} = {value:.15g}" for name, value in zip(names[:CELLS_SHOWN], values, strict=False))
        raise ValueError(
            f"{path}: row {log.lines[row]} ({cells}): the estimate turned non-finite. The model is not defined "
            "there, as for a landmark id that is not on the map, or a state beyond a table's edge. "
            "Mend the row or the model, narrow the prior, or stop earlier with last_row under [log]."
        )


def _check_memory(job: Job, log: Recording, path: Path) -> None:
    (rows, outputs), n = log.measurements.shape, len(job.prior.mean)
    # Smoothing keeps the filter's factors, a reversed copy of them, and its own result.
    numbers = (n + n * n) * (4 if job.smooth else 1) + 3 * (outputs + len(job.columns.inputs)) + 12
    needed, allowed = 8 * numbers * rows, MEMORY_SHARE * physical_memory()
    if needed > allowed:
        raise MemoryError(
            f"{path}: {rows:,} rows of {n} states need {needed / GIB:,.1f} GiB, and the limit on this machine is "
            f"{allowed / GIB:,.1f} GiB. Filter a part with first_row and last_row under [log]"
            + (", or turn smooth off." if job.smooth else ".")
        )
