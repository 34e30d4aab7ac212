"""Running a job on its files, with complaints and a health summary that point into those files."""

import textwrap
import warnings

import numpy as np
import xarray as xr
from scipy.special import chdtri

from probe_estimation.core.control import Array
from probe_estimation.estimators.recursion import Status
from probe_estimation.jobs.job import Job
from probe_estimation.jobs.recording import Recording
from probe_estimation.model.switching import AnyModel
from probe_estimation.results.diagnosis.suspicions import FAR_TOO_LARGE
from probe_estimation.results.frames import deviations
from probe_estimation.results.health import out_of_range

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


CONFIDENCE = 0.95
STATES_SHOWN, PROBLEMS_SHOWN = 16, 12


def health_summary(result: xr.Dataset, log: Recording, model: AnyModel, problems: list[str]) -> str:
    """Word what a result says about the filter that made it, with the problems that `diagnose` found."""
    rows = result.isel(step=slice(1, None))
    present = np.isfinite(rows["innovation"].values).sum(axis=1)
    rejected = rows["rejected"].values if "rejected" in rows else np.zeros((len(present), 0), bool)
    gated, backed_out, expected = rows["gated"].values, rows["backed_out"].values, log.expected.sum(axis=1)
    used = (present > 0) & ~gated

    def counted(marks: Array) -> str:
        if not marks.any():
            return "0"
        return f"{marks.sum():,} ({marks.mean():.1%}), first in {log.place(int(marks.argmax()))}"

    span = f" over {float(rows['time'][-1] - rows['time'][0]):,.6g} s" if "time" in rows.coords else ""
    streak = f", at most {_longest_streak(backed_out[used]):,} in a row" if backed_out.any() else ""
    entries = [
        ("Rows", f"{len(present):,}{span}"),
        ("Missing", counted((present == 0) & (expected > 0))),
        ("Partly missing", counted((present > 0) & (present + rejected.sum(axis=1) < expected))),
        ("Gated", counted(gated)),
        *(
            ("Rejected", f"{printable(name)}: {counted(marks)}")
            for name, marks in zip(rows["output"].values, rejected.T, strict=False)
            if marks.any()
        ),
        ("Back-outs", counted(backed_out) + streak),
        ("Repaired", counted(rows["status"].values == Status.REPAIRED)),
        *_consistency(rows["nis"].values[used], present[used]),
    ]
    if "mode_probability" in rows:
        shares = rows["mode_probability"].mean("step").to_series()
        entries.append(("Modes", ", ".join(f"{printable(mode)} {share:.0%}" for mode, share in shares.items())))
    if "effective_sample_size" in rows:
        sizes = rows["effective_sample_size"].values
        entries.append(("Particles", f"{np.median(sizes):,.0f} effective, and {sizes.min():,.0f} at the fewest"))
    names, last = result["state"].values.tolist(), result.isel(step=-1)
    std = deviations(last)
    for k, name in enumerate(names[:STATES_SHOWN]):
        value = f"{last['estimate'].values[k]:.6g}" + ("" if std is None else f" +/- {std.values[k]:.2g}")
        text = f"{printable(name)} = {value} {model.units.get(name, '')}".rstrip()
        entries.append(("" if k else "Last estimate", text))
    entries += [("", f"and {len(names) - STATES_SHOWN} more")] * (len(names) > STATES_SHOWN)
    entries += [
        ("Implausible", f"{text}: check units and signs")
        for text in out_of_range(model, names, rows["estimate"].values)
    ]
    wrapper = textwrap.TextWrapper(84, initial_indent="- ", subsequent_indent="  ")
    lines = [line for each in problems[:PROBLEMS_SHOWN] for line in wrapper.wrap(each)]
    lines += [f"and {len(problems) - PROBLEMS_SHOWN} more"] * (len(problems) > PROBLEMS_SHOWN)
    entries += [("" if k else "Diagnosis", line) for k, line in enumerate(lines or ["no problem was found"])]
    return "\n".join(f"{label:<16}{text}" for label, text in entries)


def printable(text: object) -> str:
    """Show a name from a user's file so that it cannot steer the terminal."""
    return str(text) if str(text).isprintable() else repr(text)


def _consistency(nis: Array, degrees: Array) -> list[tuple[str, str]]:
    """Compare the NIS with its chi-square bounds, over the whole log and row by row."""
    if not len(nis):
        return [("NIS", "none: no measurement was used, so the estimate is only a prediction")]
    total = degrees.sum()
    mean, (low, high) = nis.sum() / total, chdtri(total, [(1 + CONFIDENCE) / 2, (1 - CONFIDENCE) / 2]) / total
    verdict = "consistent"
    if not low <= mean <= high:
        verdict = f"{'too high' if mean > high else 'too low'}: innovations are {np.sqrt(mean):.3g} times as expected"
    if mean > FAR_TOO_LARGE**2:
        verdict += "; check units and signs first"
    above = nis > chdtri(np.arange(1, degrees.max() + 1), 1 - CONFIDENCE)[degrees - 1]
    return [
        ("NIS", f"{mean:.3f} per component, against {CONFIDENCE:.0%} bounds of {low:.3f} to {high:.3f}"),
        ("", verdict),
        ("", f"{above.mean():.1%} of rows are above their own {CONFIDENCE:.0%} bound"),
    ]


def _longest_streak(marks: Array) -> int:
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))
