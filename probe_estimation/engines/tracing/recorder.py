"""The state of one trace: its loops, its table reads and its size."""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from probe_estimation.core.control import Array, State, is_traced, recorder
from probe_estimation.core.rows import Rows
from probe_estimation.engines.graph import CASADI_LOCK, Across, Call, Each, Loop, Node, Region, column
from probe_estimation.engines.tracing.array import bare, traced
from probe_estimation.engines.tracing.symbol import GraphTooLargeError, NeedsValueError, Symbol, node_of

MIN_ROWS = 3  # Fewer are not worth moving into lanes.

_readers: "weakref.WeakKeyDictionary[Rows, ca.Function]" = weakref.WeakKeyDictionary()


def fresh(count: int) -> list[Node]:
    """Make new symbols."""
    return ca.SX.sym("s", count).nonzeros() if count else []


def flatten(values: Any) -> list[Node]:
    """List the nodes of an array or a scalar, in C order."""
    return [node_of(element) for element in bare(values).flat]


def assemble(nodes: Sequence[Node], shape: tuple[int, ...]) -> Any:
    """Undo `flatten`. Nodes that are constants become numbers, so that later operations can skip zeros."""
    elements = np.empty(len(nodes), dtype=object)
    elements[:] = [
        Symbol(node) if isinstance(node, ca.SX) and not node.is_constant() else np.float64(float(node))
        for node in nodes
    ]
    return traced(elements.reshape(shape)) if shape else elements[0]


class Recorder:
    """Collects what straight-line expressions cannot say. See `core.control.Recorder`."""

    in_model = False

    def __init__(self, budget: float = math.inf, spare_lanes: int = 1) -> None:
        self.spare_lanes = spare_lanes
        self.budget, self.size, self.repeats = budget, 0, 0
        self.regions: list[Region] = []
        self.tables: dict[str, Rows] = {}
        self.requests: list[tuple[Any, int]] = []
        self.refusal: NeedsValueError | None = None

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Make this the active recorder. A refusal that the traced code swallowed is raised at the end."""
        with CASADI_LOCK, np.errstate(all="ignore"):
            token = recorder.set(self)
            try:
                yield
            except Exception as error:
                if self.refusal is None or self.refusal is error:
                    raise
                raise self.refusal.with_traceback(error.__traceback__) from None
            finally:
                recorder.reset(token)
        if self.refusal is not None:
            raise self.refusal

    def spend(self, operations: int) -> None:
        """Count operations against the budget."""
        self.size += operations
        if self.size > self.budget:
            raise GraphTooLargeError

    def array(self, values: Array) -> Array:
        """Give an object array the full NumPy interface."""
        return traced(values)

    def read(self, rows: Rows, index: Any) -> Array:
        """Record a table read for each index."""
        self.tables[reader(rows).name()] = rows
        width = rows.values.shape[1]
        self.spend(width * np.size(index))
        nodes = [node for at in flatten(index) for node in self.read_one(rows, at)]
        return assemble(nodes, (*np.shape(index), width))

    def read_one(self, rows: Rows, index: Node) -> list[Node]:
        """Record one read as a call, which the lowering turns into a gather."""
        return reader(rows)(column([index])).nonzeros() if isinstance(index, ca.SX) else list(rows.read(index))

    def call(self, request: Any, arguments: list[Node], count: int) -> list[Node]:
        """Record a call out of the machine code, and return symbols for its results."""
        self.spend(len(arguments) + count)
        results = fresh(count)
        self.regions.append(Call(len(self.requests), arguments, results))
        self.requests.append((request, max(len(arguments), count)))
        return results

    def iterate(self, step: Callable[[State], tuple[State, Any]], state: State, limit: int, start: Any) -> State:
        """Trace the step once, on new symbols, as the body of a loop."""
        if limit < 1 or (not isinstance(node_of(start), ca.SX) and not start):
            return state
        shapes = {name: np.shape(value) for name, value in state.items()}
        initial = _flat(state, shapes)
        symbols = fresh(len(initial))
        # In a single pass the constants cannot have changed yet, so the body may rely on them.
        seen = [s if limit > 1 or isinstance(v, ca.SX) else v for s, v in zip(symbols, initial, strict=True)]
        with self._body(limit) as body:
            after, done = step(_unflat(seen, shapes))
        following = _flat(after, shapes)
        changes = [k for k, (old, new) in enumerate(zip(seen, following, strict=True)) if not _same(old, new)]
        results = dict(zip(changes, fresh(len(changes)), strict=True))
        outgoing = [results.get(k, value) for k, value in enumerate(initial)]
        self.regions.append(Loop(node_of(start), limit, initial, symbols, body, following, node_of(done), results))
        return _unflat(outgoing, shapes)

    def each(self, step: Callable[[State], State], items: State, chosen: Array) -> State:
        """Trace the step once, on new symbols, as the body of a loop over items."""
        shapes = {name: np.shape(values)[1:] for name, values in items.items()}
        flat = [_flat({name: values[k] for name, values in items.items()}, shapes) for k in range(len(chosen))]
        item = fresh(len(flat[0]))
        with self._body(len(chosen)) as body:
            changed = _flat(step(_unflat(item, shapes)), shapes)
        results = [fresh(len(item)) for _ in flat]
        self.regions.append(Each(flatten(chosen), flat, item, body, changed, results))
        outgoing = [_unflat(nodes, shapes) for nodes in results]
        return {name: traced([each[name] for each in outgoing]) for name in shapes}

    def rowwise(self, function: Callable[..., Array], *matrices: Array) -> Array:
        """Trace the function once for each register's worth of rows, if there are lanes to spare."""
        count, lanes = len(matrices[0]), self.spare_lanes
        if lanes == 1 or count < MIN_ROWS or not is_traced(matrices[0]):
            return function(*matrices)
        self.spare_lanes = 1
        # Counted from the end, so that a row keeps its lane when those above it are dropped.
        blocks = [slice(max(stop - lanes, 0), stop) for stop in reversed(range(count, 0, -lanes))]
        parts = [self._across(function, [bare(matrix)[block] for matrix in matrices]) for block in blocks]
        self.spare_lanes = lanes
        return traced(np.concatenate(parts))

    def _across(self, function: Callable[..., Array], matrices: list[Array]) -> Array:
        rows = np.concatenate(matrices, axis=1)
        self.spend(rows.size)
        # A column of zeros stays a constant, and so costs nothing.
        varying = [k for k, values in enumerate(rows.T) if any(type(each) is Symbol or each for each in values)]
        row, generic = fresh(len(varying)), np.zeros((1, rows.shape[1]), dtype=object)
        generic[0, varying] = [Symbol(node) for node in row]
        arguments = np.split(generic, np.cumsum([matrix.shape[1] for matrix in matrices[:-1]], dtype=int), axis=1)
        outgoing = np.repeat(bare(function(*map(traced, arguments))), len(rows), axis=0)
        computed = [k for k, each in enumerate(outgoing[0]) if type(each) is Symbol]
        results = [fresh(len(computed)) for _ in rows]
        self.regions.append(
            Across([flatten(each) for each in rows[:, varying]], row, flatten(outgoing[0, computed]), results)
        )
        outgoing[:, computed] = bare([[Symbol(node) for node in nodes] for nodes in results])
        return outgoing

    @contextlib.contextmanager
    def _body(self, passes: int) -> Iterator[list[Region]]:
        outer, self.regions, cost = self.regions, [], self.size + self.repeats
        yield self.regions
        self.regions = outer
        self.repeats += (passes - 1) * (self.size + self.repeats - cost)


def _same(a: Node, b: Node) -> bool:
    if isinstance(a, ca.SX) and isinstance(b, ca.SX):
        return bool(a.element_hash() == b.element_hash())
    return not isinstance(a, ca.SX) and not isinstance(b, ca.SX) and a == b


def _flat(state: State, shapes: dict[str, tuple[int, ...]]) -> list[Node]:
    if {name: np.shape(value) for name, value in state.items()} != shapes:
        raise ValueError(f"A loop's step changed the keys or shapes of its state. Return the same ones: {shapes}.")
    return [node for name in shapes for node in flatten(state[name])]


def _unflat(nodes: list[Node], shapes: dict[str, tuple[int, ...]]) -> State:
    state, start = {}, 0
    for name, shape in shapes.items():
        state[name] = assemble(nodes[start : start + math.prod(shape)], shape)
        start += math.prod(shape)
    return state


def reader(rows: Rows) -> ca.Function:
    """Return the CasADi function that reads a row. Its name tells the lowering which table is meant."""
    if rows not in _readers:
        # An interpolant at whole numbers is a plain read, and unlike indexing it does not copy the table.
        values = np.vstack([rows.values, rows.values[-1:]])
        lookup = ca.interpolant(
            f"lookup_{rows.digest}",
            "linear",
            [list(range(len(values)))],
            values.ravel().tolist(),
            {"lookup_mode": ["exact"]},
        )
        index = ca.MX.sym("index")
        held = ca.fmin(ca.fmax(index, 0), len(rows.values) - 1)
        _readers[rows] = ca.Function(f"rows_{rows.digest}", [index], [lookup(held)], {"never_inline": True})
    return _readers[rows]
