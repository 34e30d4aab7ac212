"""Branch-free stand-ins for the NumPy functions that would otherwise ask a symbol for its value."""

from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.compiler.tracing import elementwise
from probe_estimation.compiler.tracing.stand_ins.linalg import cholesky, det, solve
from probe_estimation.compiler.tracing.symbol import Symbol, active, refuse
from probe_estimation.core.control import Array, as_array, is_traced
from probe_estimation.core.tables import Table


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


_ORDERING: dict[Any, Callable[..., Any]] = {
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


LARGEST = float(np.finfo(float).max)
_where = np.frompyfunc(elementwise.where, 3, 1)


def where(condition: Any, *sides: Any) -> Any:
    """Stand in for `np.where`."""
    if len(sides) != 2:
        refuse("it asks where a traced condition holds; use np.where(condition, a, b)")
    chosen = _where(*(np.asarray(each, dtype=object) for each in (condition, *sides)))
    return chosen if type(chosen) is Symbol else as_array(chosen)[()]


def clip(a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    """Stand in for `np.clip`. NaN stays NaN."""
    a, low, high = as_array(a), named.pop("min", a_min), named.pop("max", a_max)
    if named.pop("out", None) is not None or named:
        refuse("it passes options to np.clip; give only the value and its limits")
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    """Stand in for `np.select`."""
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    """Stand in for `np.interp`: a table if the knots are constants, else a choice among the segments."""
    x, xp, fp = as_array(x), as_array(xp), as_array(fp)
    tabled = not is_traced(fp) or (active().in_model and active().stack(fp) is not None)
    if tabled and not is_traced(xp) and len(xp) > 1 and (np.diff(xp) > 0).all():
        value = Table(xp, fp, beyond="hold")(x)
    else:
        value = fp[0]
        for k in range(len(xp) - 1):
            slope = np.divide(fp[k + 1] - fp[k], xp[k + 1] - xp[k])
            value = where(x < xp[k], value, fp[k] + slope * (x - xp[k]))
        value = where(x >= xp[-1], fp[-1], value)
    if left is not None:
        value = where(x < xp[0], left, value)
    return value if right is None else where(x > xp[-1], right, value)


def nan_to_num(x: Any, *, nan: float = 0.0, posinf: float = LARGEST, neginf: float = -LARGEST) -> Any:
    """Stand in for `np.nan_to_num`."""
    return select([np.isnan(x), x == np.inf, x == -np.inf], [nan, posinf, neginf], x)


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """Stand in for `np.linalg.norm`: vector norms, and the Frobenius norm."""
    x, over = as_array(x), {"axis": axis, "keepdims": keepdims}
    of_vectors = isinstance(axis, int) or x.ndim == 1
    if ord is None or ord == (2 if of_vectors else "fro"):
        squared = np.sum(x * x, **over)
        return where(squared == 0, 0.0, np.sqrt(squared))  # so that drag, |v| v, has a derivative at rest
    if not of_vectors or not ord > 0:
        refuse(f"the norm with ord={ord!r} has no traced form; write it out")
    return np.max(abs(x), **over) if ord == np.inf else np.sum(abs(x) ** ord, **over) ** (1 / ord)


def sinc(x: Any) -> Any:
    """Stand in for `np.sinc`. Near zero the derivatives of sin(y) / y cancel to nothing, so there it is a series."""
    y = np.pi * as_array(x)
    series: Any = 1.0
    for k in range(16, 0, -2):
        series = 1 - series * (y * y) / (k * (k + 1))
    return where(abs(y) < 0.5, series, np.sin(y) / y)


def rounded(a: Any, decimals: int = 0) -> Any:
    """Stand in for `np.round`."""
    unit = 10.0 ** abs(decimals)
    return np.rint(a * unit) / unit if decimals >= 0 else np.rint(a / unit) * unit


def isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    """Stand in for `np.isclose`."""
    a, b = as_array(a), as_array(b)
    return ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)


def _filled_like(value: float) -> Callable[..., Array]:
    def like(prototype: Any, dtype: Any = None, *, shape: Any = None) -> Array:
        shape = np.shape(prototype) if shape is None else shape
        if dtype is not None and np.dtype(dtype) not in (np.dtype(float), np.dtype(object)):
            return np.full(shape, value, dtype)
        return as_array(np.full(shape, np.float64(value), dtype=object))

    return like


REPLACEMENTS: dict[Any, Callable[..., Any]] = {
    **_ORDERING,
    np.where: where,
    np.clip: clip,
    np.select: select,
    np.interp: interp,
    np.round: rounded,
    np.around: rounded,
    np.isclose: isclose,
    np.allclose: lambda *args, **options: np.all(isclose(*args, **options)),
    np.sinc: sinc,
    np.zeros_like: _filled_like(0.0),
    np.empty_like: _filled_like(0.0),
    np.ones_like: _filled_like(1.0),
    np.full_like: lambda a, fill_value: _filled_like(0.0)(a) + fill_value,
    np.nan_to_num: nan_to_num,
    np.linalg.norm: norm,
    np.linalg.vector_norm: lambda x, ord=2, axis=None, keepdims=False: norm(
        np.ravel(x) if axis is None else x, ord, axis, keepdims
    ),
    np.linalg.solve: solve,
    np.linalg.inv: lambda a: solve(a, np.eye(len(a))),
    np.linalg.det: det,
    np.linalg.cholesky: cholesky,
}
