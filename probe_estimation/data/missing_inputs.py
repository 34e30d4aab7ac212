"""Inputs that are NaN. That is allowed in a row that does not use them, as is the variance of a missing reading.

The model's graph tells which outputs read which inputs. An input that a row surely uses is refused. One that it may
use, as behind a branch, stays NaN, so that the model sees it as it is. One that only missing outputs read gets a
placeholder, which cannot reach the estimate, and keeps NaN out of the arithmetic that the outputs share. A
model that does not trace, and that NaN would spoil, gets one if no number that is tried changes a present output.
"""

import functools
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
    filled = np.where(unread[np.searchsorted(chosen, firsts)][kinds], _placeholders(u[chosen]), u)
    return np.moveaxis(filled.reshape(steps, runs, -1), 1, -1)


def _placeholders(u: Array) -> Array:
    """Pick a value that each input takes in some row, since that is likely to lie in the model's domain."""
    return np.nan_to_num(np.fmax.reduce(u, axis=0), nan=1.0)


def unread_inputs(
    equations: Mapping[str, Equation], x: Array, rows: Context, present: Array, place: Callable[[int, int], str]
) -> Array:
    """Refuse a NaN input that its row uses, and mark those that are to get a placeholder.

    The equations are bound ones. `rows` and `present` have a first axis for the row. `place` describes an input.
    """
    absent, moves, known = np.isnan(rows.u), (rows.dt > 0)[:, None], _placeholders(rows.u)
    unread = absent & present.any(axis=1, keepdims=True)
    for name, equation in equations.items():
        bound: Any = equation.evaluator
        measures = name.startswith("measurement")
        wanted = present if measures else np.broadcast_to(moves, (len(moves), len(equation.results)))
        # A transition reads the same inputs in every row, and with a hold it reads those of a row that does not move.
        use = bound.input_use(wanted if measures else np.ones((1, wanted.shape[1]), bool))
        before, unread = unread, unread & (use == NEVER)
        if bound.source.integration and bound.source.integration.hold == "forward":
            continue  # A row's input acts only after it, and NaN lets the one before go on.
        used = absent & wanted.any(axis=1, keepdims=True)
        needed, doubtful = np.argwhere(used & (use == SURELY))[:1].tolist(), used & (use == MAYBE)
        # What the graph leaves open is tried at the prior's mean, since a refusal is kinder than a run that turns NaN.
        left = PATTERNS_TRIED
        for k in np.flatnonzero(doubtful.any(axis=1)).tolist():
            if needed or not (left := left - 1):
                break
            outcome = functools.partial(_outcome, bound.on_twins, x, wanted[k], rows.dt[k], rows.t[k])
            filled = np.where(absent[k], known, rows.u[k])
            if (column := _culprit(outcome, filled, doubtful[k])) is None:
                continue
            if not wanted[k].all() and (column := _felt(outcome, filled, doubtful[k], rows.u)) is None:
                unread[k], left = before[k], PATTERNS_TRIED
            else:
                needed = [[k, column]]
        if needed:
            raise ValueError(
                f"{place(*needed[0])}, and the model uses it in that row. Give a finite number there. "
                "An input may be NaN only where it is not used, as with the variance of a missing reading."
            )
    return unread


@np.errstate(all="ignore")
def _outcome(equation: Equation, x: Array, wanted: Array, dt: float, t: float, u: Array) -> Array:
    """Return the wanted results at one state, with their noise."""
    context = Context(u, dt, t)
    try:
        values, factor = equation.value(x, context)[wanted], equation.noise_factor(x, context)[wanted]
    except Exception:  # A model may refuse an input, as it does when that is no landmark's number.
        return np.array([np.nan])
    return np.append(values, factor @ factor.T)


def _culprit(outcome: Callable[[Array], Array], filled: Array, doubtful: Array) -> int | None:
    """Return a doubtful input whose NaN alone spoils the outcome."""
    spoils = lambda gaps: np.isnan(outcome(np.where(gaps, np.nan, filled))).any()
    if not spoils(doubtful) or spoils(False):
        return None
    return next((k for k in np.flatnonzero(doubtful).tolist() if spoils(np.arange(len(doubtful)) == k)), None)


def _felt(outcome: Callable[[Array], Array], filled: Array, doubtful: Array, u: Array) -> int | None:
    """Return a doubtful input whose value changes the outcome, or for which the model accepts no second value."""
    usual = outcome(filled)
    for k in np.flatnonzero(doubtful).tolist():
        trials = {np.fmin.reduce(u[:, k], initial=filled[k]), filled[k] - 1, filled[k] + 1} - {filled[k]}
        found = (outcome(np.where(np.arange(len(filled)) == k, each, filled)) for each in trials)
        accepted = [each for each in found if not np.isnan(each).any()]
        if not accepted or not np.allclose(accepted, usual, rtol=1e-12, atol=0):
            return k
    return None
