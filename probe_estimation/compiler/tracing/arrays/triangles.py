"""Recording the triangularisation of whole arrays as one block, and what their zeros save."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import Node, Op, View
from probe_estimation.compiler.graph.routines import Triangle, rounded_up
from probe_estimation.compiler.tracing.arrays.movement import moved
from probe_estimation.compiler.tracing.arrays.whole import Whole, stored, viewing, whole
from probe_estimation.compiler.tracing.symbol import active, value_of
from probe_estimation.core.control import Array
from probe_estimation.core.linalg import negligible, tiny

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
