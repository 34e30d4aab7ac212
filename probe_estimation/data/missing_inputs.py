"""Inputs that are NaN. That is allowed in a row that does not use them, as is the variance of a missing reading.

Whether a row uses an input is found by trying several values in its place. In a row without any reading
the NaN then stays, so a use that the trial missed still shows in the status.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.control import Array
from probe_estimation.model.equation import Context, Equation

PATTERNS_TRIED = 200


def settled_inputs(equations: Mapping[str, Equation], x: Array, rows: Arrays, missing: Array) -> Array:
    """Refuse a NaN input that its row uses. Return the inputs, with a number in those of partly measured rows.

    `missing`, shape (step, output, run), marks the absent readings. A NaN variance of one of them
    would otherwise spread through the noise's factor to the others.
    """
    steps, runs = len(missing), max(each.shape[-1] for each in (missing, *rows.values()))
    u, missing, dt, t = (
        np.moveaxis(np.broadcast_to(each, (steps, *each.shape[1:-1], runs)), -1, 1)
        for each in (rows["u"], missing, rows["dt"], rows["t"])
    )
    absent = np.isnan(u)
    low, high = (np.nan_to_num(extreme.reduce(u, (0, 1)), nan=1.0) for extreme in (np.fmin, np.fmax))
    places = np.argwhere(absent.any(axis=-1))
    patterns = np.concatenate([absent, missing, dt[..., None] > 0], axis=-1)[tuple(places.T)]
    packed = np.ascontiguousarray(np.packbits(patterns, axis=1))
    firsts = np.unique(packed.view(f"V{packed.shape[1]}"), return_index=True)[1]
    for step, run in places[np.sort(firsts)[:PATTERNS_TRIED]]:
        context = Context(u[step, run], dt[step, run], t[step, run])
        if (column := used_input(equations, x, context, ~missing[step, run], (low, high))) is not None:
            place = f"index ({step}, {column})" + (f" of run {run}" if runs > 1 else "")
            raise ValueError(
                f"inputs holds nan at {place}, and the model uses it in that row. Give a finite number there. "
                "An input may be NaN only where it is not used, as with the variance of a missing reading."
            )
    fill = absent & ~missing.all(axis=-1, keepdims=True)
    return np.moveaxis(np.where(fill, high, u), 1, -1) if fill.any() else rows["u"]


def used_input(
    equations: Mapping[str, Equation], x: Array, context: Context, present: Array, known: tuple[Array, Array]
) -> int | None:
    """Return the first NaN input that a row depends on. `known` has the least and the greatest value of each."""
    low, high = known
    absent = np.isnan(context.u)
    filled = np.where(absent, high, context.u)
    for name, equation in equations.items():
        measures = name.startswith("measurement")
        if not (present.any() if measures else context.dt > 0):
            continue
        rows = present if measures else None
        for column in np.flatnonzero(absent):
            values = (high[column], low[column], 2 * abs(high[column]) + 1, -abs(low[column]) - 1, np.nan)
            trials = (context._replace(u=np.where(np.arange(len(filled)) == column, each, filled)) for each in values)
            if _differ(equation, x, trials, rows):
                return int(column)
    return None


def _differ(equation: Equation, x: Array, trials: Iterable[Context], rows: Array | None) -> bool:
    """Tell whether an equation's chosen rows, or their noise, change from trial to trial."""
    values, noises = [], []
    for context in trials:
        try:
            with np.errstate(all="ignore"):
                value, factor = equation.value(x, context), equation.noise_factor(x, context)
        except (LookupError, ValueError):  # The model refuses the trial value, as it would an unknown landmark's id.
            if rows is None or rows.all():
                return True
            continue
        partly = rows is not None and not rows.all()
        values.append(value[rows] if partly else value)
        if not partly or np.isfinite(factor).all():  # An absent output's invalid variance spoils the whole factor.
            factor = factor[rows] if partly and len(factor) == len(value) else factor
            noises.append(factor @ factor.T)
    return any(
        not np.allclose(each, found[0], rtol=1e-12, atol=0, equal_nan=True)
        for found in (values, noises)
        for each in found
    )
