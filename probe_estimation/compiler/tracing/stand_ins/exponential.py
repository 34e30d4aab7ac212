"""A stand-in for `scipy.linalg.expm`."""

from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import Node
from probe_estimation.compiler.tracing.stand_ins.elimination import square
from probe_estimation.compiler.tracing.symbol import Symbol, refuse
from probe_estimation.core.control import Array, as_array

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
