"""Small linear algebra on covariance factors, for numbers and traced symbols alike.

Every routine copes with singular input: a direction without variance gets a zero pivot and a zero
column, and solving ignores it. The written-out forms have no branch, so they trace. Numbers go to
LAPACK whenever it would give the same answer, and large traced matrices to the engine's loops.
"""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from probe_estimation.core.control import Array, as_array, counted, item_of, keeps_whole, recorder, replaced

# A spread below this share of the numbers that it was computed from cannot be told from their rounding.
RESOLUTION = 1e-12


def _limits() -> Any:
    tracer = recorder.get()
    return _DOUBLE if tracer is None else np.finfo(tracer.precision)


_DOUBLE = np.finfo(float)


def negligible() -> float:
    """Return the share of its row's length below which a pivot is what rounding left of a dependent row."""
    return 4 * float(_limits().eps)


def tiny() -> float:
    """Return the least number that has full precision."""
    return float(_limits().tiny)


def resolution() -> float:
    """Return `RESOLUTION`, or what answers to it while a filter is traced for single precision."""
    return max(RESOLUTION, 8 * float(_limits().eps))


@functools.cache
def _scipy() -> ModuleType:
    import scipy.linalg  # late, because compiled filters seldom need it

    return scipy.linalg


@functools.lru_cache(maxsize=64)
def identity(n: int) -> Array:
    """Return a shared, read-only identity matrix."""
    eye = np.eye(n)
    eye.flags.writeable = False
    return eye


@functools.lru_cache(maxsize=64)
def _lower_mask(n: int) -> Array:
    return np.tri(n, dtype=bool)


def lower(square: Array) -> Array:
    """Zero the upper triangle, which also tells a trace that it need not compute with it."""
    return np.where(_lower_mask(square.shape[-1]), square, 0.0)


def reciprocal(value: Any) -> Any:
    """Return 1 / value, and 0 where the value is 0."""
    return np.divide(value != 0, value + (value == 0))


def triangularize(*blocks: Array) -> Array:
    """Compress factors: return the lower-triangular L with L L' = sum of B B' over the blocks.

    Parameters
    ----------
    *blocks : ndarray, shape (n, any)

    Returns
    -------
    ndarray, shape (n, n)
        Lower triangular, with a non-negative diagonal.
    """
    return leading_columns(blocks, len(blocks[0]))


def leading_columns(blocks: Sequence[Array], count: int) -> Array:
    """Return the first `count` columns of `triangularize(*blocks)`."""
    if tracer := keeps_whole(*blocks, np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)), bool)):
        return tracer.leading_columns(blocks, count)
    wide = np.concatenate(blocks, axis=1)
    if wide.dtype != object and wide.shape[1] >= count:
        squared_lengths = np.vecdot(wide[:count], wide[:count])
        if len(wide) == 1:
            return np.sqrt(squared_lengths)[None]
        factor = _scipy().lapack.dgeqrf(wide.T)[0][:count].T
        pivots = factor.diagonal()
        if (pivots * pivots > negligible() ** 2 * squared_lengths).all():
            return factor * (_lower_mask(len(wide))[:, :count] * np.sign(pivots))
    return _gram_schmidt(as_array(wide), count)


def _gram_schmidt(rows: Array, count: int) -> Array:
    """Take each row in turn, and project it out of those below. Their lengths along it make a column."""
    columns: list[list[Any]] = []
    for i in range(count):
        first, earlier = rows[0], as_array([column[i] for column in columns])
        products = rows @ first
        squared = np.where(products[0] < negligible() ** 2 * (earlier @ earlier) + tiny(), 0.0, products[0])[()]
        inverse, length = reciprocal(squared), np.sqrt(squared)
        columns.append([*[0.0] * i, length, *(products[1:] * inverse * length)])
        rows = rows[1:] - (products[1:] * inverse)[:, None] * first if i + 1 < count else rows
    return as_array(columns).T


def solve_lower(factor: Array, right: Array, *, transposed: bool = False) -> Array:
    """Solve L x = b, or L' x = b, giving x = 0 along every zero pivot.

    Parameters
    ----------
    factor : ndarray, shape (n, n)
        Lower triangular, as `triangularize` returns it.
    right : ndarray, shape (n,) or (n, m)
    transposed : bool, optional
        Solve with L' instead.

    Returns
    -------
    ndarray, shaped like `right`
    """
    if tracer := keeps_whole(factor, right):
        return tracer.solve_lower(factor, right, transposed)
    if factor.dtype != object and right.dtype != object and 0 not in factor.diagonal().tolist():
        if len(factor) == 1:
            return right / factor[0, 0]
        # Not LAPACK's dtrtrs, which in OpenBLAS wakes every thread however small the system.
        return (
            _scipy()
            .blas.dtrsm(1.0, factor, right.reshape(len(right), -1), lower=1, trans_a=transposed)
            .reshape(right.shape)
        )
    matrix = factor.T if transposed else factor
    inverse_pivots = reciprocal(np.diagonal(factor))
    solved: dict[int, Any] = {}
    for i in reversed(range(len(factor))) if transposed else range(len(factor)):
        remainder = right[i]
        for j, known in solved.items():
            remainder = remainder - matrix[i, j] * known
        solved[i] = remainder * inverse_pivots[i]
    return as_array([solved[i] for i in range(len(factor))])


def cholesky(covariance: Array, scale: Array | None = None) -> tuple[Array, Any]:
    """Factor a covariance that may be singular, cutting away whatever makes it indefinite.

    Returns the lower-triangular factor, and whether the cut was more than rounding when set against
    `scale`, a variance for each row (by default the diagonal).
    """
    factor = _definite_cholesky(covariance) if covariance.dtype != object else None
    if factor is None:
        factor = _clipped_cholesky(covariance)
    scale = np.abs(np.diagonal(covariance)) if scale is None else scale
    cut = factor @ factor.T - covariance
    return factor, np.any(cut * cut > resolution() / 100 * np.outer(scale, scale))


def _definite_cholesky(covariance: Array) -> Array | None:
    factor, failed = _scipy().lapack.dpotrf(covariance, lower=1)
    clear = factor.diagonal() ** 2 > len(factor) * negligible() * covariance.diagonal()
    return factor if not failed and clear.all() else None


def _clipped_cholesky(covariance: Array) -> Array:
    n = len(covariance)
    rows, floors = np.arange(n), n * negligible() * np.diagonal(covariance)

    def eliminate(i: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, columns = state
        room = np.sqrt(np.maximum(np.diagonal(rest), 0.0))
        pivot = item_of(np.where(np.diagonal(rest) <= floors, 0.0, room), i)
        # No correlation exceeds 1, however small the pivot that it was divided by.
        below = np.where(rows > i, np.clip(item_of(rest, i) * reciprocal(pivot), -room, room), 0.0)
        return rest - np.outer(below, below), replaced(columns, i, np.where(rows == i, pivot, below))

    return lower(counted(eliminate, (covariance.T, np.zeros((n, n))), n)[1].T)


def all_finite(*arrays: Array) -> Any:
    """Tell whether every entry is finite, with one comparison."""
    return np.isfinite(sum(array.sum() for array in arrays))
