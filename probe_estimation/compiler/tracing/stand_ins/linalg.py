"""Branch-free stand-ins for `np.linalg`'s solve, det and cholesky, and for `scipy.linalg.expm`."""

from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import Node
from probe_estimation.compiler.tracing.paths import raises_if
from probe_estimation.compiler.tracing.symbol import Symbol, refuse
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


# exp(A) is the 2^30-th power of a series of 5 terms, which is exact to rounding while the norm of A is below 2.5e6.
# Past that, the result is NaN.
SQUARINGS, TERMS, LARGEST_NORM = 30, 5, 2.5e6
MAX_PRODUCTS = 1000  # The most multiplications in one squaring of a matrix. A full 10 by 10 matrix takes this many.
MAX_CONDITION = 1e3  # Eigenvectors that are closer to parallel than this lose too many digits.


def expm(matrix: Any) -> Array:
    """Stand in for `scipy.linalg.expm`, in the shortest of three forms that holds."""
    matrix = square(matrix)
    identity = np.eye(n := len(matrix))
    links = np.reshape([type(each) is Symbol or each != 0 for each in matrix.flat], (n, n))
    if not np.linalg.matrix_power(links, n).any():  # A chain of integrators has a series that ends.
        return identity + _series(matrix, n)
    reach = np.linalg.matrix_power(links | (identity > 0), n).astype(int)
    if (excess := _by_modes(matrix)) is not None:
        return identity + np.where(reach, excess, 0.0)
    if (reach @ reach).sum() > MAX_PRODUCTS:
        refuse(f"it takes the exponential of a full {n} by {n} matrix, which is too large; use pe.Model.continuous")
    # Squaring exp - I, and not exp, keeps the digits that adding the identity would round away.
    excess = _series(matrix / 2**SQUARINGS, TERMS)
    for _ in range(SQUARINGS):
        excess = _product(excess, excess + 2 * identity)
    return np.where(abs(matrix).sum(axis=0).max() <= LARGEST_NORM, identity + excess, np.where(reach, np.nan, 0.0))


def _by_modes(matrix: Array) -> Array | None:
    """Return exp(A s) - I as the sum of v w' (exp(λ s) - 1) over A's modes, if A is constant and has enough of them."""
    from scipy.linalg import matrix_balance

    constants, symbols = zip(*map(_as_multiple, matrix.flat), strict=True)
    nodes = {node for node, constant in zip(symbols, constants, strict=True) if constant != 0}
    if len(nodes) != 1 or None in nodes or not np.isfinite(constants).all():
        return None
    balanced, (scale, _) = matrix_balance(np.reshape(constants, matrix.shape), permute=False, separate=True)
    rates, vectors = np.linalg.eig(balanced)
    if not np.linalg.cond(vectors) < MAX_CONDITION:
        return None
    s, total = Symbol(nodes.pop()), np.zeros(matrix.shape)
    for rate, right, left in zip(rates, vectors.T * scale, np.linalg.inv(vectors) / scale, strict=True):
        projector, growth, turn = np.outer(right, left), np.expm1(rate.real * s), rate.imag * s
        if rate.imag == 0:
            total = total + projector.real * growth
        elif rate.imag > 0:  # This counts the conjugate mode too.
            real, imaginary = growth * np.cos(turn) - 2 * np.sin(turn / 2) ** 2, (growth + 1) * np.sin(turn)
            total = total + 2 * projector.real * real - 2 * projector.imag * imaginary
    return total


def _as_multiple(entry: Any) -> tuple[float, Node | None]:
    """Split an entry into a constant, and the node that it multiplies if there is one."""
    if type(entry) is not Symbol:
        return entry, None
    factor, node = 1.0, entry.node
    if node.op == "negative":
        factor, (node,) = -1.0, node.operands
    for number, other in (node.operands, node.operands[::-1]) if node.op == "multiply" else ():
        if number.op == "number":
            return factor * number.detail, other
    return factor, node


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
