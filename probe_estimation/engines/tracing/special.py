"""Stand-ins for functions of `scipy.special` and `scipy.linalg`."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.core.control import Array, as_array
from probe_estimation.engines.tracing import elementwise
from probe_estimation.engines.tracing.elimination import square
from probe_estimation.engines.tracing.symbol import Symbol, refuse

# exp(A) is the 2^30-th power of a series of 5 terms, which is exact to rounding while the norm of A is below 2.5e6.
SQUARINGS, TERMS, LARGEST_NORM = 30, 5, 2.5e6
MAX_PRODUCTS = 1000  # The most multiplications in one squaring of a matrix. A full 10 by 10 matrix takes this many.


def erf(x: Any) -> Any:
    """Stand in for `scipy.special.erf`."""
    return as_array(np.frompyfunc(elementwise.erf, 1, 1)(np.asarray(x, dtype=object)))[()]


def erfc(x: Any) -> Any:
    """Stand in for `scipy.special.erfc`. In the tail, where 1 - erf cancels, use Laplace's continued fraction."""
    fraction = x
    for k in range(32, 0, -1):
        fraction = x + k / 2 / fraction
    return np.where(x < 2.5, 1 - erf(x), np.exp(-x * x) / (math.sqrt(math.pi) * fraction))[()]


def expit(x: Any) -> Any:
    """Stand in for `scipy.special.expit`. Neither it nor its derivatives overflow."""
    small = np.exp(np.where(x < 0, x, -x))
    return (np.where(x < 0, small, 1.0) / (1 + small))[()]


def expm(matrix: Any) -> Array:
    """Stand in for `scipy.linalg.expm`, by scaling and squaring. Past `LARGEST_NORM`, the result is NaN."""
    matrix = square(matrix)
    identity = np.eye(n := len(matrix))
    links = np.reshape([type(each) is Symbol or each != 0 for each in matrix.flat], (n, n))
    if not np.linalg.matrix_power(links, n).any():  # A chain of integrators has a series that ends.
        return identity + _series(matrix, n)
    reach = np.linalg.matrix_power(links | (identity > 0), n).astype(int)
    if (reach @ reach).sum() > MAX_PRODUCTS:
        refuse(f"it takes the exponential of a full {n} by {n} matrix, which is too large; use pe.runge_kutta")
    # Squaring exp - I, and not exp, keeps the digits that adding the identity would round away.
    excess = _series(matrix / 2**SQUARINGS, TERMS)
    for _ in range(SQUARINGS):
        excess = _product(excess, excess + 2 * identity)
    return np.where(abs(matrix).sum(axis=0).max() <= LARGEST_NORM, identity + excess, np.where(reach, np.nan, 0.0))


def _series(matrix: Array, terms: int) -> Array:
    """Sum A + A²/2! + ..., by Horner's rule."""
    total = np.zeros(matrix.shape)
    for k in range(terms, 0, -1):
        total = _product(matrix, np.eye(len(matrix)) + total) / k
    return total


def _product(left: Array, right: Array) -> Array:
    """Multiply matrices, leaving out the terms that have a constant zero, so that sparse matrices stay sparse."""
    present = lambda value: type(value) is Symbol or value != 0
    entry = lambda row, column: sum((a * b for a, b in zip(row, column, strict=True) if present(a) and present(b)), 0.0)
    return as_array([[entry(row, column) for column in right.T] for row in left])


def _solve(a: Any, b: Any, lower: bool = False, *, assume_a: str | None = None, check_finite: bool = True) -> Array:
    a = as_array(a)
    if assume_a in ("sym", "symmetric", "pos", "positive definite"):  # SciPy then reads only one triangle.
        a = np.where(np.tri(len(a), dtype=bool) == lower, a, a.T)
    elif assume_a not in (None, "gen", "general"):
        refuse(f"it passes assume_a={assume_a!r} to scipy.linalg.solve; leave that out")
    return np.linalg.solve(a, as_array(b))


def _solve_triangular(a: Any, b: Any, *, lower: bool = False, check_finite: bool = True) -> Array:
    return np.linalg.solve((np.tril if lower else np.triu)(as_array(a)), as_array(b))


def _logsumexp(a: Any, axis: int | None = None) -> Any:
    return np.logaddexp.reduce(np.ravel(a) if axis is None else a, axis or 0)


def _block_diag(*blocks: Any) -> Array:
    parts = [np.atleast_2d(as_array(block)) for block in blocks]
    gap = lambda row, column: np.zeros((len(row), column.shape[1]))
    rows = [[row if i == j else gap(row, column) for j, column in enumerate(parts)] for i, row in enumerate(parts)]
    return np.concatenate([np.concatenate(row, axis=1) for row in rows])


_STAND_INS: dict[str, tuple[str, Callable[..., Any]]] = {
    "erf": ("scipy.special", erf),
    "erfc": ("scipy.special", erfc),
    "ndtr": ("scipy.special", lambda x: erfc(-x / math.sqrt(2)) / 2),
    "expit": ("scipy.special", expit),
    "logit": ("scipy.special", lambda p: np.log(p / (1 - p))),
    "logsumexp": ("scipy.special", _logsumexp),
    "solve_triangular": ("scipy.linalg", _solve_triangular),
    "expm": ("scipy.linalg", expm),
    "solve": ("scipy.linalg", _solve),
    "inv": ("scipy.linalg", lambda a: np.linalg.inv(a)),
    "det": ("scipy.linalg", lambda a: np.linalg.det(a)),
    "norm": ("scipy.linalg", np.linalg.norm),
    "cholesky": ("scipy.linalg", lambda a, lower=False: np.linalg.cholesky(a, upper=not lower)),
    "block_diag": ("scipy.linalg", _block_diag),
}


def stand_in_for(function: Any) -> Callable[..., Any] | None:
    """Return the stand-in for one of SciPy's functions, if it has one. SciPy is not imported for that."""
    name = getattr(function, "__name__", "")
    module, stand_in = _STAND_INS.get(name, ("", None))
    return stand_in if getattr(sys.modules.get(module), name, None) is function else None
