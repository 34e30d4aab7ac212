"""A result's innovations, each in units of the standard deviation that the filter expected of it.

With the default ``keep``, a result holds each row's NIS, e' S^-1 e, and not the covariance S itself. For a reading that
came alone, the NIS says all. For readings that came together, a steady S is recovered from many rows' NIS.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtr, chdtri

from probe_estimation.core.control import Array
from probe_estimation.results.frames import deviations
from probe_estimation.results.schema import by_run, described

MAX_TOGETHER = 12  # S has q (q + 1) / 2 unknown entries, so it is not recovered for more outputs than this.
ROWS_FITTED = 2000
MOST = 0.75  # the quantile of the rows by which the fit of a steady S is judged


class Innovations(NamedTuple):
    """Standardised innovations of shape (run, row, output), with NaN for a reading that is missing or was gated.

    `misfit`, shape (run, row), says by what share the S that was used usually misses the NIS. It is 0 where S is known,
    and infinite where only the sum of the row's squares means anything. `rejected` marks the gated readings, and
    `gate` is the share that a right model would have passed.
    """

    values: Array
    misfit: Array
    rejected: Array
    gate: float


def standardized(result: xr.Dataset) -> Innovations:
    """Standardise the innovations of a run or a batch."""
    raw, nis = by_run(result["innovation"], "output"), by_run(result["nis"])
    present = np.isfinite(raw) & np.isfinite(nis)[..., None]
    rejected = present & by_run(result["gated"])[..., None]
    if by_output := "rejected" in result:
        rejected |= by_run(result["rejected"], "output")
    values, misfit = np.full(raw.shape, np.nan), np.zeros(nis.shape)
    if (std := deviations(result, "predicted_measurement")) is not None:
        np.divide(raw, spread := by_run(std, "output"), out=values, where=present & (spread > 0))
    else:
        flat, sums, found = raw.reshape(nis.size, -1), nis.ravel(), values.reshape(nis.size, -1)
        for rows, outputs in _patterns((present & ~rejected).reshape(flat.shape)):
            cells = np.ix_(rows, outputs)
            found[cells], misfit.flat[rows] = _from_nis(flat[cells], sums[rows])

    # A gate cuts off the tails, so what passes it is smaller than the filter expected.
    gate = described(result, "pipeline").get("gate") or 1.0
    degrees = np.ones(raw.shape[-1]) if by_output else np.arange(1, raw.shape[-1] + 1)
    passed = chdtr(degrees + 2, chdtri(degrees, 1 - gate)) / gate
    values = np.where(rejected, np.nan, values) / np.sqrt(passed[present.sum(axis=-1, keepdims=True) - 1])
    return Innovations(values, misfit, rejected, gate)


def _patterns(present: Array) -> list[tuple[Array, Array]]:
    """Group the rows by which outputs they hold."""
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    _, labels, counts = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(counts)[:-1])
    return [(rows, np.flatnonzero(present[rows[0]])) for rows in groups if present[rows[0]].any()]


def _from_nis(raw: Array, nis: Array) -> tuple[Array, Array]:
    """Standardise rows that hold the same outputs, and also return their misfits."""
    typical = np.median(np.abs(raw), axis=0)
    scaled = raw / np.where(typical > 0, typical, 1.0)
    lengths = np.hypot.reduce(np.abs(scaled), axis=1)
    lengths[lengths == 0] = 1.0
    directions, forms = scaled / lengths[:, None], nis / lengths**2
    misfit = np.full(len(raw), 0.0 if raw.shape[1] == 1 else np.inf)
    if misfit[0] and (information := _steady_information(directions, forms)) is not None:
        fitted = ((directions @ information) * directions).sum(axis=1)
        fitted[fitted == 0] = 1.0
        usual = np.quantile(np.abs(np.where(forms > 0, forms / fitted, 1.0) - 1), MOST)
        # Each row is still scaled to its own NIS, which takes up most of what S varies. That cannot mend a row whose
        # own S is far wider, as after a wide prior or a gap.
        directions = directions / np.sqrt(np.linalg.inv(information).diagonal() * fitted[:, None])
        misfit = np.where(fitted > 2 * forms, np.inf, usual)
    return directions * np.sqrt(nis)[:, None], misfit


def _steady_information(directions: Array, forms: Array) -> Array | None:
    """Find the positive definite matrix M for which d' M d is each row's form, by least absolute deviations."""
    count, size = directions.shape
    first, second = np.triu_indices(size)
    if size > MAX_TOGETHER or count < 5 * len(first):
        return None
    some = slice(None, None, -(-count // ROWS_FITTED))
    design, forms = directions[some, first] * directions[some, second], forms[some]
    weights, floor = np.ones(len(forms)), 1e-4 * np.median(forms) + np.finfo(float).tiny
    for _ in range(12):
        entries = np.linalg.lstsq(design * weights[:, None], forms * weights)[0]
        weights = np.sqrt(floor / (np.abs(design @ entries - forms) + floor))
    half = np.zeros((size, size))
    half[first, second] = entries / 2
    eigenvalues = np.linalg.eigvalsh(half + half.T)
    return half + half.T if eigenvalues[0] > 1e-12 * eigenvalues[-1] else None
