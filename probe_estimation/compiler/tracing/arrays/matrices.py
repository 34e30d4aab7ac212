"""Products, sums, solves and triangularisations of whole arrays, each recorded as one block."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import Node, Op, View
from probe_estimation.compiler.graph.routines import Product, Solution, Triangle, rounded_up
from probe_estimation.compiler.tracing.arrays.whole import Whole, concatenated, moved, stored, viewing, whole
from probe_estimation.compiler.tracing.symbol import Symbol, active, value_of
from probe_estimation.core.control import Array, stacked
from probe_estimation.core.linalg import negligible, tiny

SPARSE_TERMS = 2  # A matrix with no more entries than this in each row is applied by picking rows.
SPARSE_SHARE, MOST_TERMS = 0.25, 500  # Any other with so few entries has a term written out for each.
TYPICAL_WIDTH = 8  # The numbers in a typical vector register, for choosing among ways to lay out a product.


def product(left: Whole, right: Whole) -> Whole:
    """Stand in for `np.matmul`."""
    if not (left.ndim and right.ndim) or left.shape[-1] != right.shape[max(right.ndim - 2, 0)]:
        raise ValueError(f"matmul: the shapes {left.shape} and {right.shape} do not fit")
    if right.ndim > 2 and left.ndim > 2:
        pair = [np.broadcast_to(each, np.broadcast_shapes(left.shape[:-2], right.shape[:-2]) + each.shape[-2:])
                for each in (left, right)]  # fmt: skip
        return whole(stacked(lambda both: both[0] @ both[1], tuple(pair)))
    if right.ndim > 2:
        swapped = product(moved(right, np.matrix_transpose), moved(left, np.transpose))
        return moved(swapped, np.matrix_transpose) if left.ndim == 2 else swapped
    shape, terms = left.shape[:-1] + right.shape[1:], len(right)
    if not terms or not math.prod(shape):
        return Whole(0.0, shape)
    a, b = moved(left, lambda each: each.reshape(-1, terms)), moved(right, lambda each: each.reshape(terms, -1))
    return moved(_matrix_product(a, b), lambda each: each.reshape(shape))


def _matrix_product(a: Whole, b: Whole) -> Whole:
    (m, k), n = a.shape, b.shape[1]
    flipped = (moved(b, np.transpose), moved(a, np.transpose))
    if _is_sparse(a):
        return _picked_rows(a, b)
    if _is_sparse(flipped[0]):
        return moved(_picked_rows(*flipped), np.transpose)
    if active().lanes and n >= TYPICAL_WIDTH and np.count_nonzero(~a.zeros) <= min(SPARSE_SHARE * m * k, MOST_TERMS):
        return _summed_rows(a, b)

    # Registers are filled along the result's rows, along its columns, or along the sums.
    registers = lambda length: -(-length // TYPICAL_WIDTH)
    copying = lambda each: 0 if _has_contiguous_rows(each) else each.size
    # Only the first two ways skip the zeros of triangles, and only as far as their tiles allow.
    share = min((~a.zeros).sum(axis=0) @ (~b.zeros).sum(axis=1) / (m * k * n) + 2 * TYPICAL_WIDTH / k, 1)
    symmetric = a.value is flipped[0].value
    costs = {
        "rows": share * m * k * registers(n) + copying(b),
        "columns": share * n * k * registers(m) + copying(flipped[1]),
        "sums": (m * n * (registers(k) + 4) + copying(a) + copying(flipped[0])) / (1 + symmetric),
    }
    way = min(costs, key=costs.__getitem__) if active().lanes == "entries" else "rows"
    if way == "columns" or (way == "sums" and m < n):
        return moved(_routine(Op.DOTS if way == "sums" else Op.PRODUCT, *flipped), np.transpose)
    return _routine(Op.DOTS if way == "sums" else Op.PRODUCT, a, b)


def _is_sparse(matrix: Whole) -> bool:
    terms = (~matrix.zeros).sum(axis=1).max()
    return bool(terms <= SPARSE_TERMS and matrix.shape[1] > 4 * terms)


def _picked_rows(sparse: Whole, other: Whole) -> Whole:
    """Multiply by adding up scaled rows of `other`. A row with fewer terms takes some of its zeros along."""
    total: Any = Whole(0.0, (len(sparse), other.shape[1]))
    rows, terms = np.arange(len(sparse)), (~sparse.zeros).sum(axis=1).max()
    for columns in np.argsort(sparse.zeros, axis=1, kind="stable").T[:terms]:
        total = total + sparse[rows, columns][:, None] * other[columns]
    return whole(total)


def _summed_rows(sparse: Whole, other: Whole) -> Whole:
    """Multiply with a formula for each row of the result, all in one loop along those rows."""
    graph, (m, n), rows = active().graph, (len(sparse), other.shape[1]), stored(other, range(2))
    entries, row = sparse.unrolled(), functools.cache(lambda k: moved(rows, lambda each: each[k]).entry)
    sums = [sum(entries[i, k] * row(k) for k in np.flatnonzero(~sparse.zeros[i])) for i in range(m)]
    puts = [graph.put(value_of(total), View(i * n, (n,), (1,))) for i, total in enumerate(sums)]
    return viewing(graph.node(Op.FILL, *puts, size=m * n), View.dense((m, n)), zeros=_zeros_of_product(sparse, other))


def _zeros_of_product(a: Whole, b: Whole) -> Any:
    return (~a.zeros).astype(np.float32) @ (~b.zeros).astype(np.float32) == 0


def _has_contiguous_rows(matrix: Whole) -> bool:
    if matrix.shape[1] == 1:
        return True
    return matrix.loads[0].detail.strides[1] == 1 if matrix.is_stored else matrix.order()[-1] == 1


def _operand(matrix: Whole, *, contiguous_rows: bool = False) -> Node:
    """Return the load through which a routine reads a matrix."""
    graph, order = active().graph, range(2) if contiguous_rows and active().lanes == "entries" else None
    # Runs that share a register may each have picked another matrix, which no one address can stand for.
    picked = any(index.op != Op.COUNTER for load in matrix.loads for index in load.operands[1:])
    if matrix.is_stored and not picked and (order is None or _has_contiguous_rows(matrix)):
        return matrix.loads[0]
    view = View.dense(matrix.shape, matrix.order() if order is None else order)
    block = graph.node(Op.FILL, graph.put(matrix.value, view), size=matrix.size)
    return graph.node(Op.LOAD, block, detail=view, varies=True)


def _routine(op: Op, a: Whole, b: Whole) -> Whole:
    if op == Op.DOTS:
        operands = [_operand(each, contiguous_rows=True) for each in (a, moved(b, np.transpose))]
    else:
        right = _operand(b, contiguous_rows=True)
        if a.value is moved(b, np.transpose).value:  # The routine knows B' B by its one address, and does half.
            a = moved(Whole(Symbol(right), b.shape, b.zeros), np.transpose)
        operands = [_operand(a), right]
    shape = (len(a), b.shape[1])
    block = active().graph.node(op, *operands, detail=Product(*_bands(a), *_bands(b)), size=math.prod(shape))
    return viewing(block, View.dense(shape), zeros=_zeros_of_product(a, b))


def _bands(matrix: Whole) -> tuple[int, int]:
    """Return how far below and how far above the diagonal a matrix has entries."""
    rows, columns = np.nonzero(~matrix.zeros)
    return int((rows - columns).max(initial=0)), int((columns - rows).max(initial=0))


def reduced(ufunc: Any, array: Whole, axes: tuple[int, ...]) -> Any:
    """Reduce over some axes: a sum as a product with ones, and anything else by folding in half."""
    kept = [axis for axis in range(array.ndim) if axis not in axes]
    order = [axis for axis in array.order() if axis in axes] + kept
    count = math.prod(array.shape[axis] for axis in axes)
    rows: Any = moved(array.astype(float) if ufunc is np.add else array, lambda each: each.transpose(order))
    rows = moved(rows, lambda each: each.reshape(count, -1))
    if ufunc is np.add and count > 3:
        total = product(Whole(1.0, (count,)), rows)
    else:
        while len(rows) > 3:
            # The two halves are combined. With an odd count the middle row is in both. That does not change a minimum
            # or a maximum, but a product is padded with ones instead.
            half = (len(rows) + 1) // 2
            rest = concatenated([rows[half:], np.ones((len(rows) % 2, rows.shape[1]))]) if ufunc is np.multiply else 0
            folded = ufunc(rows[:half], rest if ufunc is np.multiply else rows[-half:])
            rows = stored(folded) if isinstance(folded, Whole) else folded
        total = whole(functools.reduce(ufunc, rows))
    return moved(total, lambda each: each.reshape([array.shape[axis] for axis in kept]))


def solution(factor: Whole, right: Whole, *, transposed: bool) -> Whole:
    """Record `core.linalg.solve_lower`. Read from its last row and column, an upper triangle is a lower one."""
    if transposed:
        turned = moved(factor, lambda each: each.T[::-1, ::-1])
        return moved(solution(turned, moved(right, np.flipud), transposed=False), np.flipud)
    columns = moved(right, lambda each: each.reshape(len(each), -1))
    operands = _operand(factor), _operand(columns, contiguous_rows=True)
    detail = Solution(_bands(factor)[0], int(np.add(*np.nonzero(~columns.zeros)).min(initial=right.size)))
    block = active().graph.node(Op.SOLUTION, *operands, detail=detail, size=right.size)
    return viewing(block, View.dense(right.shape), zeros=np.logical_and.accumulate(right.zeros))


# Fewer columns than this are not worth the test of whether they can start off the triangle.
SHORTEST_STAIRCASE = 8


def leading_columns(blocks: Sequence[Whole], count: int) -> Whole:
    """Record `core.linalg.leading_columns`, of the matrix that the blocks make side by side.

    Columns that are triangular already, as a noise's factor is, start off the result and cost nothing more.
    """
    graph, height = active().graph, len(blocks[0])
    used: list[Any] = [~block.zeros.all(axis=0) for block in blocks]
    steps, taken = [], np.zeros(count, bool)
    staircases = [(k, *_staircase(block.zeros, count)) for k, block in enumerate(blocks)]
    for k, corner, columns in sorted(staircases, key=lambda each: each[2].start - each[2].stop):
        part = _part(blocks[k], np.s_[corner:, columns])
        rows = slice(corner, corner + part.shape[1])
        if part.shape[1] >= (2 if _is_diagonal(part) else SHORTEST_STAIRCASE) and not taken[rows].any():
            steps.append((corner, part))
            taken[rows], used[k][columns] = True, False
    rest = [_part(block, np.s_[:, run]) for block, marks in zip(blocks, used, strict=True) for run in _runs(marks)]

    width, spare = sum(each.shape[1] for each in rest), sum(p.shape[1] for _, p in steps if not _is_diagonal(p))
    layout = Triangle.of(height, count, width, spare, (negligible(), tiny()), active().lanes)
    puts, column = [graph.put(0.0, View(0, (layout.pivot_rows,), (1,)))], 0
    for block in rest:
        puts.append(graph.put(block.value, layout.part_of_matrix(0, column, block.shape)))
        column += block.shape[1]
    block_node = graph.node(Op.TRIANGLE, *puts, *_starting(layout, steps), detail=layout, size=layout.size)

    touched = np.zeros(height, bool)
    for corner, part in [*((0, each) for each in rest), *(each for each in steps if not _is_diagonal(each[1]))]:
        touched[corner:] |= ~part.zeros.all(axis=1)
    entries = np.tri(height, count, dtype=bool) & touched[:, None] & touched[:count]
    zeros = ~(entries | (np.eye(height, count, dtype=bool) & taken))
    return viewing(block_node, View(0, (height, count), (int(height > 1), layout.stride * (count > 1))), zeros=zeros)


def _starting(layout: Triangle, steps: list[tuple[int, Whole]]) -> list[Node]:
    """Put the triangular parts in place, each from its corner on the diagonal.

    A column with entries needs a positive pivot there. A missing output takes that away, for example, and such
    a part goes to the spare columns instead.
    """
    graph, puts, column = active().graph, [], layout.width
    in_use: Any = rounded_up(column, layout.columns_at_once)
    for corner, part in steps:
        pivots = np.diagonal(part)
        if _is_diagonal(part):
            puts.append(graph.put(whole(np.abs(pivots)).value, layout.part_of_triangle(corner, pivots.shape)))
            continue
        if active().lanes == "entries":  # It is transposed only once, which for a constant noise is once in a run.
            part = stored(part, [1, 0])
        unfit = np.logical_and(pivots <= 0, np.any(part != 0, axis=0)).any()
        inside, aside = layout.part_of_triangle(corner, part.shape), layout.part_of_matrix(corner, column, part.shape)
        puts.append(graph.put(graph.apply(Op.WHERE, value_of(unfit), 0.0, part.value), inside))
        puts.append(graph.put(graph.apply(Op.WHERE, value_of(unfit), part.value, 0.0), aside))
        column += part.shape[1]
        in_use = np.where(unfit, rounded_up(column, layout.columns_at_once), in_use)
    return [*puts, graph.put(value_of(in_use), View(layout.columns_in_use))] if layout.spare else puts


def _staircase(zeros: Array, count: int) -> tuple[int, slice]:
    """Find the longest run of columns that each start one row lower than the last. Return its first row too."""
    first = np.where(zeros.all(axis=0), count, zeros.argmin(axis=0))
    runs = _stretches((np.diff(first) == 1) & (first[1:] < count))
    if not runs:
        return 0, slice(0, 0)
    longest = max(runs, key=lambda run: run.stop - run.start)
    return int(first[longest.start]), slice(longest.start, longest.stop + 1)


def _is_diagonal(part: Whole) -> bool:
    return np.count_nonzero(~part.zeros) == part.shape[1]


def _part(block: Whole, box: tuple[slice, slice]) -> Whole:
    return moved(block, lambda each: each[box])


def _stretches(marked: Array) -> list[slice]:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def _runs(marked: Array) -> list[slice]:
    """Return the stretches of marked columns. Many short ones are taken as one, gaps and all."""
    runs = _stretches(marked)
    return runs if len(runs) <= 4 else [slice(runs[0].start, runs[-1].stop)]
