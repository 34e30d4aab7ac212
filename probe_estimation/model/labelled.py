"""Reading means and covariances that come with names: dicts, and pandas or xarray objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, as_array
from probe_estimation.core.errors import unknown_name, warn
from probe_estimation.spaces.space import Names, Vectors, blocks_of


def as_pandas(values: Any) -> Any:
    """Turn a DataArray of one or two dimensions into a Series or a DataFrame, and leave anything else."""
    return values.to_pandas() if hasattr(values, "to_pandas") and 0 < getattr(values, "ndim", 0) <= 2 else values


def runs_first(values: Any, runs: list[Any]) -> Any:
    """Put a run axis first and in the order of `runs`, and drop its labels. The first to have some fills `runs`."""
    if getattr(getattr(values, "index", None), "name", None) == "run":
        values = values.to_xarray().to_dataarray("state") if values.ndim == 2 else values.to_xarray()
    if isinstance(values, Mapping):
        return {name: runs_first(each, runs) for name, each in values.items()}
    if "run" not in getattr(values, "dims", ()):
        return values
    if "run" in values.coords:
        runs += [] if runs else list(values["run"].values)
        if list(values["run"].values) != runs:
            if set(values["run"].values) != set(runs):
                raise ValueError("A Gaussian's mean and spread have different run labels. Label both alike.")
            values = values.sel(run=runs)
    values = values.drop_vars("run", errors="ignore").transpose("run", ...)
    return values if values.ndim > 1 else values.expand_dims("state", axis=1)


def _is_text(labels: Any) -> bool:
    return not callable(labels) and any(isinstance(label, str) for label in labels)


def entries(values: Any) -> dict[str, Any] | None:
    """Return a labelled vector as a dict, or None if it has no names. A table gives a column for each name."""
    values = as_pandas(values)
    if isinstance(values, Mapping):
        return dict(values)
    if hasattr(values, "columns"):
        down = _is_text(values.index) and (values.shape[1] == 1 or not _is_text(values.columns))
        values = values.T if down else values
        if down and len(values) == 1:
            return entries(values.iloc[0])
        labels, columns = values.columns, np.asarray(values).T[..., None]
    else:
        labels, columns = getattr(values, "index", ()), values
    return dict(zip(checks.names(labels, "The labels") or (), columns, strict=True)) if _is_text(labels) else None


def is_labelled(covariance: Any) -> bool:
    """Tell whether a covariance, in any of its forms, names its components."""
    covariance = as_pandas(covariance)
    return isinstance(covariance, Mapping) or any(_is_text(getattr(covariance, a, ())) for a in ("index", "columns"))


def named_blocks(keys: Any, names: tuple[str, ...], argument: str, *, complete: bool = True) -> Names:
    """Lay out the blocks, or single components, of `names` that some keys stand for, in the keys' order."""
    known = {name: Vectors(1) for name in names} | {block.name: block.space for block in blocks_of(names)}
    for key in checks.names(keys, argument) or ():
        if key not in known:
            raise ValueError(f"{argument}: {unknown_name('name', key, [block.name for block in blocks_of(names)])}")
    given = Names.of({key: known[key] for key in keys})
    checks.names(given, argument)
    if complete and (missing := [block.name for block in blocks_of(names) if not set(block.names) <= set(given)]):
        raise ValueError(f"{argument} has nothing for {', '.join(map(repr, missing))}. Give an entry for each.")
    return given


def selection(given: tuple[str, ...], names: tuple[str, ...]) -> Array:
    """Return the matrix that takes a vector in the order `given` to the order `names`, with 0 for what it lacks."""
    return np.equal.outer(np.array(names, dtype=object), np.array(given, dtype=object)).astype(float)


def is_unrelated(values: Any, labels: Any, names: tuple[str, ...], argument: str) -> bool:
    """Tell, with a warning, whether none of a pandas or xarray object's labels is a name. Order then decides."""
    if isinstance(values, Mapping) or set(labels) & {*names, *(block.name for block in blocks_of(names))}:
        return False
    if len(names) > 1:
        warn(
            f"{argument} has the labels {list(labels)}, and the model has {list(names)}, so it is read by position. "
            "Rename them to have it matched by name, or pass a plain array."
        )
    return True


def covariance_in_order(values: Any, names: tuple[str, ...] | None, argument: str, *, complete: bool = True) -> Any:
    """Put a covariance in the order of `names`, if it is labelled. The entries of a dict may be traced.

    A dict has a variance, a diagonal or a matrix for each block. Unless `complete`, a block may be left at zero.
    """
    if not is_labelled(values):
        return values
    values = as_pandas(values)
    if names is None:
        if isinstance(values, Mapping):
            raise ValueError(f"{argument} is a dict, but its components have no names. Name them, or give an array.")
        return values
    if hasattr(values, "columns"):
        rows, columns = (list(labels) for labels in (values.index, values.columns))
        rows, columns = rows if _is_text(rows) else columns, columns if _is_text(columns) else rows
        if is_unrelated(values, rows + columns, names, argument):
            return values
        left, right = (selection(named_blocks(labels, names, argument), names) for labels in (rows, columns))
        return left @ checks.real_array(values, argument) @ right.T
    parts = entries(values) or {}
    if is_unrelated(values, parts, names, argument):
        return values
    given = named_blocks(parts, names, argument, complete=complete)
    # The entries are put in place, not multiplied, so that the NaN variance of an absent sensor cannot spread.
    matrix = np.full((len(names),) * 2, 0.0, dtype=object)
    for block in given.blocks:
        place = [*map(names.index, block.names)]
        matrix[np.ix_(place, place)] = _square(parts[block.name], block.size, f"{argument}[{block.name!r}]")
    return as_array(matrix.tolist())


def _square(values: Any, size: int, argument: str) -> Array:
    values = as_array(values)
    if values.shape == (size, size):
        return values
    if values.shape not in ((), (size,)):
        raise ValueError(f"{argument} has shape {values.shape}. Give one number, or one for each of {size} components.")
    return np.where(np.eye(size, dtype=bool), values, 0.0)
