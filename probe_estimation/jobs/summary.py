"""The health summary of one filtered log."""

import numpy as np
import xarray as xr
from scipy.special import chdtri

from probe_estimation.core.control import Array
from probe_estimation.filtering.recursion import Status

CONFIDENCE = 0.95
STATES_SHOWN = 12


def health_summary(result: xr.Dataset) -> str:
    """Word what a result with a ``line`` coordinate says about the filter that made it."""
    rows = result.isel(step=slice(1, None))
    present = np.isfinite(rows["innovation"].values).sum(axis=1)
    gated, backed_out, lines = rows["gated"].values, rows["backed_out"].values, rows["line"].values
    used = (present > 0) & ~gated

    def counted(marks: Array) -> str:
        if not marks.any():
            return "0"
        return f"{marks.sum():,} ({marks.mean():.1%}), first in row {lines[marks.argmax()]}"

    span = f" over {float(rows['time'][-1] - rows['time'][0]):,.6g} s" if "time" in rows.coords else ""
    streak = f", at most {_longest_streak(backed_out[used]):,} in a row" if backed_out.any() else ""
    entries = [
        ("Rows", f"{len(lines):,}{span}"),
        ("Missing", counted(present == 0)),
        ("Partly missing", counted((present > 0) & (present < rows.sizes["output"]))),
        ("Gated", counted(gated)),
        ("Back-outs", counted(backed_out) + streak),
        ("Repaired", counted(rows["status"].values == Status.REPAIRED)),
        *_consistency(rows["nis"].values[used], present[used]),
    ]
    mean, variances = result["estimate"].values[-1], result["covariance"].values[-1].diagonal()
    for k, name in enumerate(result["state"].values[:STATES_SHOWN].tolist()):
        label = name if name.isprintable() else repr(name)
        entries.append(("" if k else "Last estimate", f"{label} = {mean[k]:.6g} +/- {np.sqrt(variances[k]):.2g}"))
    return "\n".join(f"{label:<16}{text}" for label, text in entries)


def _consistency(nis: Array, degrees: Array) -> list[tuple[str, str]]:
    """Compare the NIS with its chi-square bounds, over the whole log and row by row."""
    if not len(nis):
        return [("NIS", "none: no measurement was used, so the estimate is only a prediction")]
    total = degrees.sum()
    mean, (low, high) = nis.sum() / total, chdtri(total, [(1 + CONFIDENCE) / 2, (1 - CONFIDENCE) / 2]) / total
    verdict = "consistent"
    if not low <= mean <= high:
        verdict = f"{'too high' if mean > high else 'too low'}: innovations are {np.sqrt(mean):.3g} times as expected"
    above = nis > chdtri(np.arange(1, degrees.max() + 1), 1 - CONFIDENCE)[degrees - 1]
    return [
        ("NIS", f"{mean:.3f} per component, against {CONFIDENCE:.0%} bounds of {low:.3f} to {high:.3f}"),
        ("", verdict),
        ("", f"{above.mean():.1%} of rows are above their own {CONFIDENCE:.0%} bound"),
    ]


def _longest_streak(marks: Array) -> int:
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))
