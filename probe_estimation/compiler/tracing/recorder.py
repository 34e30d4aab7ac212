"""The state of one trace, and what the mathematics and the symbols hand over to it."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.builder import Graph, GraphTooLargeError
from probe_estimation.compiler.graph.nodes import Node
from probe_estimation.compiler.graph.routines import Lanes
from probe_estimation.compiler.tracing import loops
from probe_estimation.compiler.tracing.arrays import dispatch, indexing, matrices
from probe_estimation.compiler.tracing.arrays.unrolled import traced
from probe_estimation.compiler.tracing.arrays.whole import Whole, settled, whole
from probe_estimation.compiler.tracing.symbol import NeedsValueError, Symbol, refuse
from probe_estimation.core.control import Array, recorder

# Where matrices are kept whole, an array of up to so many entries is still quicker as separate numbers.
LARGEST_UNROLLED = 12


def _refuse_to_decide(_: Symbol) -> bool:
    refuse("it branches on a traced value; use np.where, np.maximum, np.minimum or np.clip in place of if, max, min")


class Recorder:
    """Builds a graph from what is called while it is active. `core.control` hands its calls over to it.

    Parameters
    ----------
    budget : float
        The most nodes that the graph may have.
    largest_unrolled : float
        An array with more entries than this is kept whole.
    lanes : {"runs", "entries", None}
        What vector registers will hold. If that is entries, the layout of whole arrays matters.
    precision : type
        The floats in which the program will compute.
    """

    in_model = unrolls_all = False

    def __init__(
        self,
        budget: float = math.inf,
        largest_unrolled: float = math.inf,
        lanes: Lanes = None,
        precision: type = np.float64,
    ) -> None:
        self.graph, self.largest_unrolled, self.lanes = Graph(budget), largest_unrolled, lanes
        self.precision = precision
        self.refusal: NeedsValueError | None = None
        self.decide: Callable[[Symbol], bool] = _refuse_to_decide

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Make this the active recorder. A refusal that the traced code swallowed is raised at the end."""
        with np.errstate(all="ignore"):
            token = recorder.set(self)
            try:
                yield
            except Exception as error:
                if self.graph.size > self.graph.budget:  # Some of NumPy's loops turn that error into another.
                    raise GraphTooLargeError from None
                if self.refusal is None or self.refusal is error:
                    raise
                raise self.refusal.with_traceback(error.__traceback__) from None
            finally:
                recorder.reset(token)
        if self.refusal is not None:
            raise self.refusal

    @contextlib.contextmanager
    def unrolled(self) -> Iterator[None]:
        """Work entry by entry for a while, even on arrays that are whole."""
        before, self.largest_unrolled, self.unrolls_all = (self.largest_unrolled, self.unrolls_all), math.inf, True
        try:
            yield
        finally:
            self.largest_unrolled, self.unrolls_all = before

    across = staticmethod(loops.across)
    apply_ufunc, apply_function = staticmethod(dispatch.apply_ufunc), staticmethod(dispatch.apply_function)
    index, assigned = staticmethod(indexing.index), staticmethod(indexing.assigned)
    take, replaced, read = staticmethod(indexing.take), staticmethod(indexing.replaced), staticmethod(indexing.read)
    iterate, each, stacked = staticmethod(loops.iterate), staticmethod(loops.each), staticmethod(loops.stacked)
    padded = staticmethod(loops.padded)

    def product(self, left: Array, right: Array) -> Any:
        """Multiply unrolled matrices. A product with zero adds no node, but too many would still take long."""
        if left.size * math.prod(right.shape[1:]) > 10 * self.graph.budget:
            raise GraphTooLargeError
        return dispatch.unrolled_product(left, right)

    def may_be_nan(self, node: Node) -> bool:
        """Tell whether zero times a node has to be worked out. A filter's own zeros only mark what is absent."""
        return False

    def array(self, values: Any) -> Any:
        """Make an array of whatever the values hold: a traced one if there are symbols, and otherwise of floats."""
        if isinstance(values, Whole):
            return values
        if type(values) in (list, tuple) and Whole in map(type, values):
            return np.stack(values)
        array = np.asarray(values)
        return traced(array) if array.dtype == object else np.asarray(values, dtype=float)

    def keeps_whole(self, *arrays: Any) -> bool:
        """Tell whether any of these arrays is too large to unroll."""
        large = (isinstance(array, Whole) or np.size(array) > self.largest_unrolled for array in arrays)
        return not self.unrolls_all and any(large)

    def identical(self, a: Array, b: Array) -> bool:
        """Tell whether two arrays are one expression."""
        return np.shape(a) == np.shape(b) and whole(a).value is whole(b).value

    def leading_columns(self, blocks: Sequence[Array], count: int) -> Any:
        """Record `core.linalg.leading_columns` as one operation."""
        return settled(matrices.leading_columns([whole(block) for block in blocks], count))

    def solve_lower(self, factor: Array, right: Array, transposed: bool) -> Any:
        """Record `core.linalg.solve_lower` as one operation."""
        return settled(matrices.solution(whole(factor), whole(right), transposed=transposed))
