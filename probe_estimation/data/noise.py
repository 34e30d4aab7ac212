"""Readings that come with their own noise: ``noise=`` of `Pipeline.run` and `LiveFilter.update`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.data.labels import by_run_and_step, in_model_order
from probe_estimation.data.sensors import Merged
from probe_estimation.model.equation import Context, Equation
from probe_estimation.model.labelled import covariance_in_order, is_labelled, named_blocks


def noise_factors(noise: Any, missing: Array, size: int, names: tuple[str, ...] | None) -> Array:
    """Check each row's covariance, and return their factors as (step, size, size, run).

    `missing`, shape (step, output, run), marks the absent readings. Their noise may be NaN, and then
    the factor has NaN on its diagonal there.
    """
    matrices = noise_matrices(noise, len(missing), missing.shape[-1], size, names)
    absent: Any = missing.transpose(2, 0, 1)
    absent = absent if absent.shape[-1] == size else absent.all(axis=-1, keepdims=True)
    unused = absent[..., None] | absent[..., None, :]
    if len(matrices) == 1 and len(unused) > 1:
        unused = unused.all(axis=0, keepdims=True)
    # Only the whole row and column of an absent output can be replaced without spoiling the rest.
    unknown = unused & np.isnan(matrices).any(axis=(2, 3), keepdims=True)
    factors = _factors(np.where(unknown, np.eye(size), matrices))
    return np.where(unknown & np.eye(size, dtype=bool), np.nan, factors).transpose(1, 2, 3, 0)


def refuse_needed_gaps(
    equations: Mapping[str, Equation], x: Array, context: Context, factors: Array, missing: Array
) -> None:
    """Refuse a NaN variance of a noise v that reaches a present output. The arrays are those of `noise_factors`."""
    unknown = np.isnan(factors.diagonal(0, 1, 2))  # (step, run, v)
    for name, equation in equations.items():
        if not name.startswith("measurement") or equation.additive:
            continue
        # Zeros are nudged, since a noise that multiplies one would seem to reach nothing.
        point, at = equation.anchored(np.where(x == 0, 0.1, x), context._replace(u=np.nan_to_num(context.u) + 0.1))
        nudges = 1e-3 * np.eye(len(point))[len(x) :]
        with np.errstate(all="ignore"):
            values = equation.evaluator.values(np.vstack([point, point + nudges]), at)
        needed = (unknown @ (np.abs(values[1:] - values[0]) > 0)) & ~missing.mT
        if needed.any():
            step, _, output = np.argwhere(needed)[0]
            row = f" of row {step}" * (len(missing) > 1)
            raise ValueError(
                f"noise{row} holds NaN for a component of v that the output {equation.results.names[output]!r} uses, "
                "and that output is not missing. Give a number there."
            )


def noise_matrices(noise: Any, steps: int, runs: int, size: int, names: tuple[str, ...] | None) -> Array:
    """Read a variance, a diagonal or a matrix for each row, as (run, step, size, size)."""
    if isinstance(noise, xr.DataArray) and {"output", "output_other"} <= set(noise.dims):
        values = checks.real_array(_matrices_in_order(noise, names), "noise", missing=True)
    elif isinstance(noise, pd.DataFrame | xr.Dataset) or _has_named_outputs(noise):
        values, batched = by_run_and_step(noise, "noise", "output", names)
        values = values if batched else values[0]
    else:
        values = checks.real_array(noise, "noise", missing=True)
    values = np.full(steps, values) if not values.ndim else values
    forms = [(), (size,), (size, size)]
    leads = [(runs, steps)] if "run" in getattr(noise, "dims", ()) else [(steps,), (runs, steps)]
    fits = [(lead, own) for lead in leads for own in forms if values.shape == lead + own]
    if not fits or (len(fits) > 1 and runs > 1):
        problem = "could be by step or by run" if fits else f"there are {steps} row(s)"
        raise ValueError(
            f"noise has shape {values.shape}, but {problem}. Give each row a variance, ({steps},), a diagonal, "
            f"({steps}, {size}), or a matrix, ({steps}, {size}, {size}). A batch may put the run first."
        )
    lead, own = fits[0]
    count = runs if len(lead) == 2 else 1
    if len(own) == 2:
        return values.reshape(count, steps, size, size)
    return np.where(np.eye(size, dtype=bool), values.reshape(count, steps, 1, size if own else 1), 0.0)


def _has_named_outputs(noise: Any) -> bool:
    if not isinstance(noise, xr.DataArray) or noise.ndim - ("run" in noise.dims) != 2:
        return False
    return "output" in noise.dims or any(isinstance(noise[dim].values[0], str) for dim in noise.dims if dim != "run")


def _matrices_in_order(noise: xr.DataArray, names: tuple[str, ...] | None) -> Array:
    dims = ("output", "output_other")
    chosen = {dim: checks.chosen_columns(noise[dim].values.tolist(), names, "noise") for dim in dims}
    return noise.sel(chosen).transpose("run", ..., *dims, missing_dims="ignore").values


def merged_noise(noise: Any, measurements: Any, merged: Merged, size: int, names: tuple[str, ...] | None) -> Array:
    """Move the noise of each table's readings to the rows that they were merged into, as (step, output, output)."""
    if not isinstance(measurements, dict):
        noise, measurements = {None: noise}, {None: measurements}
    if not isinstance(noise, Mapping) or noise.keys() != measurements.keys():
        raise ValueError(f"noise must be a dict with the same keys as measurements: {list(measurements)}.")
    steps, additive = len(merged.times), size == merged.measurements.shape[1]
    matrices = np.where(np.eye(size, dtype=bool), np.full((steps, 1, 1), np.nan), 0.0)
    for key, (table, own) in zip(measurements, merged.outputs.items(), strict=True):
        rows = np.flatnonzero(merged.rows[table] >= 0)
        outputs = np.array(own if additive else range(size))
        own_names = names and tuple(names[k] for k in outputs)
        matrices[np.ix_(rows, outputs, outputs)] = noise_matrices(noise[key], len(rows), 1, len(outputs), own_names)[0]
    return matrices


def _factors(matrices: Array) -> Array:
    """Factor all at once if they are plainly valid. Otherwise check the doubtful ones as any covariance is checked."""
    variances, size = matrices.diagonal(0, -2, -1), matrices.shape[-1]
    with np.errstate(invalid="ignore"):
        factors = np.sqrt(variances)[..., None] * np.eye(size)
        symmetric = np.abs(matrices - matrices.mT) <= 1e-8 * np.sqrt(variances[..., None] * variances[..., None, :])
    correlated = (matrices != variances[..., None] * np.eye(size)).any(axis=(2, 3))
    doubtful = ~(symmetric.all(axis=(2, 3)) & (variances >= 0).all(axis=2))
    try:
        factors[correlated & ~doubtful] = np.linalg.cholesky(matrices[correlated & ~doubtful])
    except np.linalg.LinAlgError:
        doubtful |= correlated
    for run, step in np.argwhere(doubtful):
        name = f"noise of row {step}" + (f" of run {run}" if len(matrices) > 1 else "")
        factors[run, step] = _factor(matrices[run, step], size, name)
    return factors


def reading_noise(noise: Any, z: Array, size: int, names: tuple[str, ...] | None) -> Array:
    """Check the covariance of one reading, and return its factor, with NaN as in `noise_factors`."""
    if isinstance(noise, float) and 0 <= noise < np.inf:
        return noise**0.5 * np.eye(size)
    if isinstance(noise, Mapping) and names:  # An output that is left out, or NaN, must be missing from z.
        noise = {name: each for name, each in noise.items() if not np.isnan(each).all()}
        left_out = ~np.isin(names, named_blocks(noise, names, "noise", complete=False))
        noise = covariance_in_order(noise, names, "noise", complete=False) + np.diag(np.where(left_out, np.nan, 0))
    elif is_labelled(noise) and np.ndim(noise) == 2:
        noise = covariance_in_order(noise, names, "noise")
    values = checks.real_array(in_model_order(noise, names, "noise"), "noise", missing=True)
    if np.isnan(values).any() and values.shape in ((), (size,), (size, size)):
        return noise_factors(values[None], np.isnan(z)[None, :, None], size, names)[0, ..., 0]
    return _factor(values, size, "noise")


def _factor(noise: Any, size: int, name: str) -> Array:
    return checks.covariance_factor(checks.covariance(noise, name), size, name)
