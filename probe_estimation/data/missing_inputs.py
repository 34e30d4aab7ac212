"""Inputs that are NaN. That is allowed in a row that does not use them, as is the variance of a missing reading.

The model's graph tells which outputs read which inputs. An input that a row surely uses is refused. One that it may
use, as behind a branch, stays NaN, so that the model sees it as it is. One that only missing outputs read gets a
placeholder, which cannot reach the estimate, and keeps NaN out of the arithmetic that the outputs share.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.control import Array
from probe_estimation.model.equation import Context, Equation

NEVER, MAYBE, SURELY = range(3)  # how a value depends on an input
PATTERNS_TRIED = 200


def settled_inputs(equations: Mapping[str, Equation], x: Array, rows: Arrays, missing: Array) -> Array:
    """Return a log's inputs with their placeholders. `missing`, shape (step, output, run), marks absent readings."""
    steps, runs = len(missing), max(each.shape[-1] for each in (missing, rows["u"], rows["dt"], rows["t"]))
    u, missing, dt, t = (
        np.moveaxis(np.broadcast_to(each, (steps, *each.shape[1:-1], runs)), -1, 1).reshape(-1, *each.shape[1:-1])
        for each in (rows["u"], missing, rows["dt"], rows["t"])
    )

    # Rows with the same gaps get the same answer, so only the first of each kind is looked at.
    gaps = np.ascontiguousarray(np.packbits(np.hstack([np.isnan(u), missing, dt[:, None] > 0]), axis=1))
    _, firsts, kinds = np.unique(gaps.view(f"V{gaps.shape[1]}").ravel(), return_index=True, return_inverse=True)
    chosen = np.sort(firsts)

    def place(k: int, column: int) -> str:
        step, run = divmod(chosen[k], runs)
        return f"inputs holds nan at index ({step}, {column})" + (f" of run {run}" if runs > 1 else "")

    unread = unread_inputs(equations, x, Context(u[chosen], dt[chosen], t[chosen]), ~missing[chosen], place)
    if not unread.any():
        return rows["u"]
    # A value that the input takes in another row is likely to lie in the model's domain.
    placeholders = np.nan_to_num(np.fmax.reduce(u[chosen], axis=0), nan=1.0)
    filled = np.where(unread[np.searchsorted(chosen, firsts)][kinds], placeholders, u)
    return np.moveaxis(filled.reshape(steps, runs, -1), 1, -1)


def unread_inputs(
    equations: Mapping[str, Equation], x: Array, rows: Context, present: Array, place: Callable[[int, int], str]
) -> Array:
    """Refuse a NaN input that its row uses, and mark those that are to get a placeholder.

    The equations are bound ones. `rows` and `present` have a first axis for the row. `place` describes an input.
    """
    absent, moves = np.isnan(rows.u), (rows.dt > 0)[:, None]
    unread = absent & present.any(axis=1, keepdims=True)
    for name, equation in equations.items():
        bound: Any = equation.evaluator
        measures = name.startswith("measurement")
        wanted = present if measures else np.broadcast_to(moves, (len(moves), len(equation.results)))
        # A transition reads the same inputs in every row, and with a hold it reads those of a row that does not move.
        use = bound.input_use(wanted if measures else np.ones((1, wanted.shape[1]), bool))
        unread &= use == NEVER
        if bound.source.integration and bound.source.integration.hold == "forward":
            continue  # A row's input acts only after it, and NaN lets the one before go on.
        used = absent & wanted.any(axis=1, keepdims=True)
        needed, doubtful = np.argwhere(used & (use == SURELY))[:1].tolist(), used & (use == MAYBE)
        # What the graph leaves open is tried at the prior's mean, since a refusal is kinder than a run that turns NaN.
        for k in () if needed else np.flatnonzero(doubtful.any(axis=1))[:PATTERNS_TRIED].tolist():
            row = Context(rows.u[k], rows.dt[k], rows.t[k])
            if (column := _culprit(bound.on_twins, x, row, doubtful[k], wanted[k])) is not None:
                needed = [[k, column]]
                break
        if needed:
            raise ValueError(
                f"{place(*needed[0])}, and the model uses it in that row. Give a finite number there. "
                "An input may be NaN only where it is not used, as with the variance of a missing reading."
            )
    return unread


@np.errstate(all="ignore")
def _culprit(equation: Equation, x: Array, row: Context, doubtful: Array, wanted: Array) -> int | None:
    """Return a doubtful input whose NaN alone spoils a wanted result or its noise, at one state."""

    def spoils(kept: Array) -> bool:
        context = row._replace(u=np.where(np.isnan(row.u) & ~kept, 1.0, row.u))
        try:
            values, factor = equation.value(x, context), equation.noise_factor(x, context)
        except Exception as error:  # A model may refuse NaN, as it does when that is a landmark's number.
            return isinstance(error, ValueError | LookupError)
        return bool(np.isnan(values + factor.sum(axis=1))[wanted].any())

    if not spoils(doubtful) or spoils(np.zeros_like(doubtful)):
        return None
    return next((k for k in np.flatnonzero(doubtful).tolist() if spoils(np.arange(len(doubtful)) == k)), None)
