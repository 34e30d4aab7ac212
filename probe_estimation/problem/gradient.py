"""The sum of one number over a recursion's steps and runs, and its derivatives by the adjoint."""

import functools
import math
import weakref
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.compiler.adjoint import FIRST, WEIGHT, adjoint, stored_name
from probe_estimation.compiler.graph.builder import GraphTooLargeError
from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.layout import Arrays, allocate
from probe_estimation.compiler.lowering.kernel import Interface, Kernel, lower
from probe_estimation.compiler.lowering.machine import host
from probe_estimation.compiler.tracing.recorder import LARGEST_UNROLLED, Recorder
from probe_estimation.core.control import Array
from probe_estimation.problem.compiled import MOST_NODES, Compiled
from probe_estimation.problem.driver import Scanned, Work, drive
from probe_estimation.problem.scan import Recursion, prepare, usable_cores
from probe_estimation.problem.traces.checked import Untraceable

# The states of so many bytes are stored at a time. A longer log is cut into stretches, and filtered twice.
STORED_BYTES = 2**26
GROWTH = 4  # An adjoint has up to about so many times the operations of its program.

# Each kernel's adjoints last as long as it does.
_adjoints: weakref.WeakKeyDictionary[Kernel, dict[Any, Kernel]] = weakref.WeakKeyDictionary()


@attrs.frozen(eq=False, slots=False)
class Sum:
    """The sum of the entry `term` of a recursion's state, as a function of the initial state and of the row entries.

    The row entries in `constants` never change, and have derivatives. The methods take those that are to differ from
    the recursion's own, which may be among the numbers of its equations.
    """

    recursion: Recursion
    term: str
    constants: Collection[str]
    steps: int
    runs: int
    engine: str

    def _prepared(self, record: Collection[str]) -> Any:
        # With no work to speak of, a large step keeps its matrices whole. Unrolled, its adjoint would compile for long.
        return prepare(*self.recursion[:4], dict.fromkeys(record, float), engine=self.engine, work=0, runs=self.runs)

    @functools.cached_property
    def plain(self) -> Any:
        """The runner that keeps only what the recursion asks for."""
        return self._prepared(self.recursion.record)

    @functools.cached_property
    def storing(self) -> Any:
        """The runner that keeps every state."""
        return self._prepared(self.recursion.state)

    @functools.cached_property
    def backwards(self) -> Compiled | Untraceable:
        """The adjoint's runner, or why there is none."""
        if not isinstance(forwards := self.storing, Compiled) or forwards.kernel.requests:
            return Untraceable("the filter cannot be traced")
        known, key = _adjoints.setdefault(forwards.kernel, {}), (self.term, frozenset(self.constants))
        try:
            kernel = known[key] = known.get(key) or _adjoint_of(forwards, *key)
        except GraphTooLargeError:
            return Untraceable(f"the gradient's program has over {GROWTH * MOST_NODES:,} operations")
        return attrs.evolve(forwards, kernel=kernel)

    def _scan(self, runner: Any, state: Arrays, rows: Arrays, steps: int) -> Scanned:
        runner = attrs.evolve(runner, constants={name: rows.get(name, own) for name, own in runner.constants.items()})
        width, record = (
            -(-self.runs // runner.lanes) * runner.lanes,
            [name for name, _ in runner.kernel.interface.record],
        )
        buffers = allocate(state, rows, dict.fromkeys(record, float), steps, width, runner.lanes)
        drive(work := Work(runner, buffers, steps, self.runs, width), usable_cores() if self.runs > 1 else 1)
        return work.result()

    def _stretches(self, rows: Arrays) -> list[tuple[range, Arrays]]:
        """Cut the rows so that a stretch's states fit. The state at each cut is kept too, so none is very short."""
        size = 8 * self.runs * sum(math.prod(each.shape[:-1]) for each in self.recursion.state.values())
        length, rows = max(STORED_BYTES // size, math.isqrt(self.steps)), self.recursion.rows | rows
        spans = [range(start, min(start + length, self.steps)) for start in range(0, self.steps, length)]
        cut = lambda span: {
            name: each[span.start : span.stop] if len(each) > 1 else each for name, each in rows.items()
        }
        return [(span, cut(span)) for span in spans]

    def history(self, state: Arrays, rows: Arrays, *, lean: bool) -> Arrays:
        """Return what the recursion records, as (step, ..., run). Unless `lean`, the gradient's kernel serves."""
        if not lean:
            return self._forwards(state, self._stretches(rows))[0]
        history = self._scan(self.plain, state, self.recursion.rows | rows, self.steps).history
        return {name: values[1:] for name, values in history.items()}

    def _forwards(self, state: Arrays, stretches: list[tuple[range, Arrays]]) -> tuple[Arrays, list[Arrays], Arrays]:
        """Return the records, the state at which each stretch begins, and all the states of the last."""
        records = {name: np.empty((self.steps, *state[name].shape[:-1], self.runs)) for name in self.recursion.record}
        beginnings, history = [], {}
        for span, rows in stretches:
            beginnings.append(state)
            history.clear()  # Its memory serves the next.
            state, history, _ = self._scan(self.storing, state, rows, len(span))
            for name in records:
                records[name][span.start : span.stop] = history[name][1:]
        return records, beginnings, history

    def gradients(self, state: Arrays, rows: Arrays, weights: Array) -> tuple[Array, Arrays]:
        """Differentiate several weighted sums. `weights` is (sum, step, run), where a length of 1 is repeated.

        Returns the terms, and the derivatives by the entries of the initial state and by the constants, each as
        (sum, entry, run). One that is absent is zero.
        """
        backwards: Any = self.backwards
        records, beginnings, history = self._forwards(state, stretches := self._stretches(rows))
        zeros = {name: np.zeros((*shape, 1)) for name, shape in backwards.kernel.interface.state}
        found, weights = [zeros] * len(weights), np.broadcast_to(weights, (len(weights), self.steps, self.runs))
        for span, given in reversed(stretches if zeros else ()):
            history = history or self._scan(self.storing, beginnings[-1], given, len(span)).history
            given = given | {stored_name(name): values[:-1] for name, values in history.items()}
            given[FIRST] = np.zeros((len(span), 1))
            given[FIRST][0] = not span.start
            for k, each in enumerate(weights[:, span.start : span.stop]):
                turned = {name: values[::-1] for name, values in (given | {WEIGHT: each}).items()}
                found[k] = self._scan(backwards, found[k], turned, len(span)).state
            history = given = turned = {}
            beginnings.pop()
        wanted = zeros.keys() & {*state, *self.constants}
        return records[self.term], {name: np.array([each[name] for each in found]) for name in wanted}


def _adjoint_of(forwards: Compiled, term: str, constants: Collection[str]) -> Kernel:
    own, lanes, machine = forwards.kernel.interface, forwards.lanes, host()
    recorder = Recorder(GROWTH * MOST_NODES, LARGEST_UNROLLED, "runs" if lanes > 1 or machine.width == 1 else "entries")
    program = adjoint(forwards.traced()[0].program, term, constants, recorder)
    read: Mapping[str, int] = {node.detail: node.size for node in program.nodes if node.op == Op.ROW}
    added = frozenset({WEIGHT, FIRST, *(stored_name(name) for name, _ in own.state)})
    interface = Interface(
        state=tuple((name, (block.size,)) for name, block in program.state.items()),
        row=tuple((name, (size,)) for name, size in read.items()),
        by_step=own.by_step | added,
        by_run=own.by_run | added - {FIRST},
        record=(),
    )
    return lower(program, interface, machine, lanes)
