"""Running a job on its files, with complaints that point into those files."""

import warnings

import numpy as np
import xarray as xr

from probe_estimation.estimators.recursion import Status
from probe_estimation.jobs.job import Job
from probe_estimation.jobs.recording import Recording

CELLS_SHOWN = 12


def run_job(job: Job, log: Recording) -> xr.Dataset:
    """Filter a log. The result gains ``line``, each step's row in the file, or ``line_1`` ... for several files."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = job.pipeline.run(**job.problem(log), smooth=job.smooth, keep=job.keep)
        except MemoryError as error:
            raise MemoryError(f"{error} To filter a part, set first_row and last_row under [log].") from None
    # The error about a failed run says more than the warnings on the way to it.
    _check_finite(job, log, result)
    for message, category in dict.fromkeys((str(each.message), each.category) for each in caught):
        warnings.warn(message, category, stacklevel=2)

    for number, lines in enumerate(log.lines, start=1):
        name = "line" if len(log.lines) == 1 else f"line_{number}"
        result.coords[name] = ("step", np.append(0, lines), {"long_name": "row of the log file"})
    if "time" in result.coords:
        result["time"].attrs["units"] = "s"
    result = result.assign_attrs({"time_origin": log.time_origin} if log.time_origin else {})
    return job.system.report(result) if hasattr(job.system, "report") else result


def _check_finite(job: Job, log: Recording, result: xr.Dataset) -> None:
    failed = result["status"].values[1:] == Status.NON_FINITE
    if failed.any():
        row = int(failed.argmax())
        values = [*log.measurements[row], *(() if log.inputs is None else log.inputs[row])]
        names = [*result["output"].values, *(job.model.inputs or job.columns.supplied("inputs"))][:CELLS_SHOWN]
        cells = ", ".join(f"{name!r} = {value:.15g}" for name, value in zip(names, values, strict=False))
        file = f"{log.paths[0]}: " if len(log.paths) == 1 else ""
        raise ValueError(
            f"{file}{log.place(row)} ({cells}): the estimate turned non-finite. The model is not defined "
            "there, as for a landmark id that is not on the map, or a state beyond a table's edge. "
            "Mend the row or the model, narrow the prior, or stop earlier with last_row under [log]."
        )
