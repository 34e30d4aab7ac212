"""What the rows of a log tell a continuous model about the time between them."""

from collections.abc import Iterable

import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.control import Array
from probe_estimation.model.equation import Equation
from probe_estimation.model.flow.equation import Flow

EVEN = 1e-10  # Steps that differ by less than this share are of one length, as those between 0.1 k and 0.1 (k + 1) are.


def between_rows(rows: Arrays, equations: Iterable[Equation]) -> Arrays:
    """Return the further row entries that these equations can use: ``u_before`` and ``even_dt``, as in `Context`."""
    flows, found = [each for each in equations if isinstance(each, Flow)], {}
    if rows["u"].size and any(flow.integration.hold != "backward" for flow in flows):
        found["u_before"] = inputs_before(rows["u"])
    if len(dt := rows["dt"]) > 1 and any(flow.form.links is not None for flow in flows):
        mean = dt.sum(axis=0) / np.maximum(np.count_nonzero(dt, axis=0), 1)
        if ((dt == 0) | (np.abs(dt - mean) <= EVEN * mean)).all():
            found["even_dt"] = mean[None, None]
    return found


def inputs_before(u: Array, earlier: Array | None = None) -> Array:
    """Return the latest input before each row, for u of shape (step, input, run). NaN changes nothing.

    `earlier`, of shape (input, run), came before the first row. Where nothing did, a row's own input stands in.
    """
    first = np.full(u.shape[1:], np.nan) if earlier is None else earlier
    runs = max(first.shape[-1], u.shape[-1])
    before = _latest_known(np.concatenate([np.broadcast_to(x, (*x.shape[:-1], runs)) for x in (first[None], u[:-1])]))
    return np.where(np.isnan(before), u, before)


def held_inputs(u: Array, runs: int) -> Array:
    """Return the latest input at steps 0 to N, shape (step + 1, input, run). At step 0 there is none."""
    known = _latest_known(np.concatenate([np.full_like(u[:1], np.nan), u]))
    return np.repeat(known, runs // u.shape[-1], axis=-1)


def _latest_known(u: Array) -> Array:
    """Put in the place of each NaN the latest number before it along the first axis, if there is one."""
    steps = np.arange(len(u)).reshape(-1, *(1,) * (u.ndim - 1))
    return np.take_along_axis(u, np.maximum.accumulate(np.where(np.isnan(u), 0, steps)), axis=0)
