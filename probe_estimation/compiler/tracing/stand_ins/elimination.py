"""Branch-free stand-ins for `np.linalg`'s solve, det and cholesky."""

from typing import Any

import numpy as np

from probe_estimation.compiler.tracing.paths import raises_if
from probe_estimation.compiler.tracing.symbol import refuse
from probe_estimation.core.control import Array, as_array
from probe_estimation.core.linalg import reciprocal


def square(matrix: Any) -> Array:
    """Check that a function of one square matrix is given just that."""
    matrix = as_array(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        refuse("it passes linalg something other than one square matrix; pass them one at a time")
    return matrix


def _eliminate(matrix: Any, right: Array) -> tuple[list[Array], Any]:
    """Make [matrix, right] upper triangular with partial pivoting. Also return the swaps' sign."""
    rows = list(as_array(np.column_stack([square(matrix), right])))
    sign: Any = 1.0
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            swap = abs(rows[j][i]) > abs(rows[i][i])
            rows[i], rows[j] = np.where(swap, rows[j], rows[i]), np.where(swap, rows[i], rows[j])
            sign = np.where(swap, -sign, sign)[()]
        for j in range(i + 1, len(rows)):
            below = rows[j][i + 1 :] - rows[j][i] * reciprocal(rows[i][i]) * rows[i][i + 1 :]
            rows[j] = as_array([*np.zeros(i + 1), *below])
    return rows, sign


def solve(a: Any, b: Any) -> Array:
    """Stand in for `np.linalg.solve`."""
    b = as_array(b)
    rows, _ = _eliminate(a, b)
    n = len(rows)
    solved: dict[int, Array] = {}
    for i in reversed(range(n)):
        raises_if(rows[i][i] == 0, "a solver")
        solved[i] = (rows[i][n:] - sum(rows[i][j] * known for j, known in solved.items())) / rows[i][i]
    return as_array([solved[i] for i in range(n)]).reshape(b.shape)


def det(a: Any) -> Any:
    """Stand in for `np.linalg.det`."""
    rows, product = _eliminate(a, np.zeros((len(a), 0)))
    for i, row in enumerate(rows):
        product = product * row[i]
    return product


def cholesky(a: Any, *, upper: bool = False) -> Array:
    """Stand in for `np.linalg.cholesky`. Where that raises, for a matrix that is not positive definite, this is NaN."""
    a = square(a).T if upper else square(a)
    factor: list[list[Any]] = []
    for i in range(len(a)):
        row: list[Any] = []
        for j, above in enumerate(factor):
            row.append((a[i, j] - sum(row[k] * above[k] for k in range(j))) / above[j])
        pivot = a[i, i] - sum(each * each for each in row)
        raises_if(pivot <= 0, "cholesky")
        factor.append([*row, np.where(pivot > 0, np.sqrt(pivot), np.nan)[()], *np.zeros(len(a) - i - 1)])
    return as_array(factor).T if upper else as_array(factor)
