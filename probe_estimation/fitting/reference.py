"""Scoring a filter by the density that its belief gives to the true states."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import xarray as xr

from probe_estimation.core.belief import nis_and_likelihood
from probe_estimation.core.control import Array, State
from probe_estimation.core.linalg import triangularize
from probe_estimation.data.log import Log
from probe_estimation.estimators.recursion import states_space
from probe_estimation.model.equation import Equation, Step
from probe_estimation.results.diagnosis.columns import reference_columns
from probe_estimation.spaces.product import ProductSpace

BATCHES = 20


@attrs.frozen
class ReferenceStep:
    """A filter's step whose ``log_likelihood`` and ``nis`` score the row's ``reference``, in some of the states."""

    step: Step
    places: tuple[int, ...]

    def __call__(self, equations: Mapping[str, Equation], before: State, row: State) -> State:
        """Filter a row, and score the updated belief. A true value that is missing is a zero row, as a reading's is."""
        after, space, places = self.step(equations, before, row), states_space(equations), list(self.places)
        present = space.present(row["reference"])
        truth: Any = np.where(present, row["reference"], after["mean"])
        error = np.where(present, space.minus(truth, after["mean"]), 0.0)
        spread = np.where(present[places], after["factor"][places].T, 0.0).T
        nis, density = nis_and_likelihood(error[places], triangularize(spread))
        return after | {"log_likelihood": density, "nis": np.where(present.any(), nis, np.nan)}


def rows_per_error(nis: Array) -> float:
    """Estimate how many rows hold one independent error, from its normalised squares of shape (step, run).

    This is the method of batch means: the variance of sums over long stretches, against that of independent rows.
    """
    series = nis.T[np.isfinite(nis.T)]
    if len(series) < 2 * BATCHES or not (centered := series - series.mean()).any():
        return 1.0
    ratio = sum(each.sum() ** 2 for each in np.array_split(centered, BATCHES)) / (centered @ centered)
    return float(ratio) if ratio > 2 else 1.0  # Chance alone gives up to about 2.


def reference_rows(reference: Any, log: Log, space: ProductSpace) -> Array:
    """Lay a reference along a log's rows, as (step, state, run) with NaN wherever it says nothing."""
    states = list(space.names)

    columns = reference_columns(reference, _outline(log), states)
    rows = np.full((log.steps, len(states), log.runs), np.nan)
    for name, values in columns.items():
        rows[:, states.index(name)] = values.T
    if log.lengths is not None:
        rows = np.where(np.arange(log.steps)[:, None, None] < log.lengths, rows, np.nan)
    given = ~np.isnan(rows).all(axis=(0, 2))
    if not given.any():
        raise ValueError(f"reference has no values in a column that is named after one of the states, {states}.")
    if (partly := given & ~space.present(np.where(given, 0.0, np.nan))).any():
        raise ValueError(f"reference has {states[partly.argmax()]!r} without the rest of its block. Give all of it.")
    return rows


def _outline(log: Log) -> xr.Dataset:
    """Return the coordinates that the log's result would have, without its prior."""
    labels: dict[str, Any] = {"step": np.arange(1, log.steps + 1)}
    if log.batched:
        labels["run"] = np.arange(log.runs) if log.run_labels is None else log.run_labels
    if log.times is not None:
        labels["time"] = ("run", "step")[-log.times.ndim :], log.times[..., 1:]
    if log.lengths is not None:
        labels["length"] = "run", log.lengths
    outline = xr.Dataset(coords=labels)
    return outline.assign(nis=(tuple(outline.sizes), np.broadcast_to(np.nan, tuple(outline.sizes.values()))))
