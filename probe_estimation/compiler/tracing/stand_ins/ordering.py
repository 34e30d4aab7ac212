"""Branch-free stand-ins for NumPy's functions that sort, search or skip NaN. As in NumPy, NaN sorts last."""

from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.compiler.tracing.symbol import refuse
from probe_estimation.core.control import Array, as_array


def _before(a: Any, b: Any) -> Any:
    return (a < b) | (np.isnan(b) & ~np.isnan(a))


def _sorted(keys: Any, items: Any, axis: int | None) -> Array:
    """Put items in the order of their keys. An insertion sort that never stops early has no branches, and is stable."""
    keys, items = (list(np.ravel(each) if axis is None else np.moveaxis(each, axis, 0)) for each in (keys, items))
    for end in range(1, len(keys)):
        for k in range(end, 0, -1):
            swap = _before(keys[k], keys[k - 1])
            for row in (keys, items):
                row[k - 1], row[k] = np.where(swap, row[k], row[k - 1])[()], np.where(swap, row[k - 1], row[k])[()]
    return np.moveaxis(as_array(items), 0, axis or 0)


def sort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Array:
    """Stand in for `np.sort`."""
    return _sorted(as_array(a), as_array(a), axis)


def argsort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Array:
    """Stand in for `np.argsort`."""
    a = np.ravel(a) if axis is None else as_array(a)
    return _sorted(a, np.indices(a.shape, float)[axis or 0], axis)


def median(a: Any, axis: int | None = None) -> Any:
    """Stand in for `np.median`."""
    ordered = np.moveaxis(sort(a, axis), axis or 0, 0)
    middle = (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
    return np.where(np.isnan(ordered[-1]), np.nan, middle)[()]


def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    """Stand in for `np.searchsorted`."""
    passed = (lambda knot: _before(knot, v)) if side == "left" else (lambda knot: ~_before(v, knot))
    return sum(np.where(passed(knot), 1.0, 0.0)[()] for knot in as_array(a))


def digitize(x: Any, bins: Any, right: bool = False) -> Any:
    """Stand in for `np.digitize`."""
    if (bins := as_array(bins)).dtype == object or (np.diff(bins) < 0).any():
        refuse("it passes np.digitize bins that are not constant and rising; use np.searchsorted")
    return searchsorted(bins, x, "left" if right else "right")


def _nansum(a: Any, axis: Any = None) -> Any:
    return np.sum(np.where(np.isnan(a), 0.0, a), axis)


def _skipping(extreme: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None: extreme.reduce(np.ravel(a) if axis is None else a, axis or 0)


STAND_INS: dict[Any, Callable[..., Any]] = {
    np.sort: sort,
    np.argsort: argsort,
    np.median: median,
    np.searchsorted: searchsorted,
    np.digitize: digitize,
    np.nansum: _nansum,
    np.nanmean: lambda a, axis=None: _nansum(a, axis) / np.sum(np.where(np.isnan(a), 0.0, 1.0), axis),
    np.nanmax: _skipping(np.fmax),
    np.nanmin: _skipping(np.fmin),
}
