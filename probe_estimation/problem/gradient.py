"""The sum of one number over a recursion's steps and runs, and its derivatives by the adjoint."""

import functools
import math
import weakref
from collections.abc import Callable, Collection, Mapping
from types import SimpleNamespace
from typing import Any

import attrs
import numpy as np

from probe_estimation.compiler.adjoint import FIRST, WEIGHT, adjoint, stored_name
from probe_estimation.compiler.graph.builder import GraphTooLargeError
from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.layout import Arrays, Buffers, aligned_empty, allocate
from probe_estimation.compiler.lowering.kernel import Interface, Kernel, kernel_of
from probe_estimation.compiler.lowering.machine import host
from probe_estimation.compiler.tracing.recorder import LARGEST_UNROLLED, Recorder
from probe_estimation.core.control import Array
from probe_estimation.problem.compiled import MOST_NODES, Compiled
from probe_estimation.problem.scan import Recursion, Work, drive, prepare, usable_cores
from probe_estimation.problem.traces.checked import Untraceable

# The states of so many bytes are stored at a time. A longer log is cut into stretches, and filtered twice.
STORED_BYTES = 2**26
GROWTH = 4  # An adjoint has up to about so many times the operations of its program.

# Each kernel's adjoints last as long as it does.
_adjoints: weakref.WeakKeyDictionary[Kernel, dict[Any, Kernel]] = weakref.WeakKeyDictionary()


@attrs.frozen(eq=False, slots=False)
class Sum:
    """The sum of the entry `term` of a recursion's state, as a function of the initial state and of some constants.

    `constants` names row entries that never change, which may be among the numbers of the equations. `share` is
    this sum's share of `STORED_BYTES`.
    """

    recursion: Recursion
    term: str
    constants: Collection[str]
    steps: int
    runs: int
    engine: str
    share: float = 1.0
    _idle: dict[bool, list["_Memory"]] = attrs.Factory(lambda: {False: [], True: []})

    def _prepared(self, record: Collection[str]) -> Any:
        # With no work to speak of, a large step keeps its matrices whole. Unrolled, its adjoint would compile for long.
        return prepare(*self.recursion[:4], dict.fromkeys(record, float), engine=self.engine, work=0, runs=self.runs)

    @functools.cached_property
    def lean(self) -> Any:
        """The runner that keeps only what the recursion records."""
        return self._prepared(self.recursion.record)

    @functools.cached_property
    def storing(self) -> Any:
        """The runner that keeps every state."""
        return self._prepared(self.recursion.state)

    @functools.cached_property
    def adjoint(self) -> Kernel | Untraceable:
        """The kernel that goes backwards, or why there is none. `storing` must be compiled, and not call Python."""
        known, key = _adjoints.setdefault(self.storing.kernel, {}), (self.term, frozenset(self.constants))
        try:
            return known.get(key) or known.setdefault(key, _adjoint_of(self.storing, *key))
        except GraphTooLargeError:
            return Untraceable(f"the gradient's program has over {GROWTH * MOST_NODES:,} operations")

    def _borrowed(self, lean: bool) -> "_Memory":
        """Return memory that no other thread is using. On a short log, laying it out costs more than filtering."""
        try:
            return self._idle[lean].pop()
        except IndexError:
            return _Memory(self, self.lean if lean else self.storing)

    def history(self, state: Arrays, constants: Arrays, *, lean: bool) -> Arrays:
        """Return what the recursion records, as (step, ..., run). Unless `lean`, the gradient's kernel serves."""
        memory = self._borrowed(lean)
        records, _ = memory.filtered(state, constants, self.recursion.record)
        self._idle[lean].append(memory)
        return records

    def gradients(self, state: Arrays, constants: Arrays, weights: Array, by: Collection[str]) -> tuple[Array, Arrays]:
        """Differentiate several weighted sums. `weights` is (sum, step, run), where a length of 1 is repeated.

        Returns the terms, and the derivatives `by` some of the constants and of the initial state's entries, each as
        (sum, entry, run). One that is absent is zero.
        """
        memory = self._borrowed(lean=False)
        records, beginnings = memory.filtered(state, constants, [self.term])
        found = memory.reversed(beginnings, weights, by)
        self._idle[False].append(memory)
        return records[self.term], found


class _Memory:
    """The arrays on which a sum's kernels work, for one stretch of the log at a time."""

    def __init__(self, whole: Sum, runner: Compiled) -> None:
        state, rows, record = whole.recursion.state, whole.recursion.rows, dict(runner.kernel.interface.record)
        width = -(-whole.runs // runner.lanes) * runner.lanes
        # The state at each cut is kept too, so a stretch is never very short.
        fitting = int(whole.share * STORED_BYTES / (8 * width * sum(state[name][..., 0].size for name in record)))
        length = min(max(fitting, math.isqrt(whole.steps)), whole.steps)
        self._whole, self._width, self._cores = whole, width, usable_cores()
        self._spans = [range(start, min(start + length, whole.steps)) for start in range(0, whole.steps, length)]
        self._constants = {name: np.array((rows | runner.constants)[name], order="C") for name in whole.constants}
        self._runner = attrs.evolve(runner, constants=runner.constants | self._constants)
        self._buffers = allocate(state, rows, dict.fromkeys(record, float), length, width, runner.lanes)
        self._weights = np.empty((length, whole.runs))
        self._forwards = [self._driver(self._runner, self._stretch(span), span) for span in self._spans]

    def _stretch(self, span: range) -> Buffers:
        rows = self._buffers.rows.items()
        return self._buffers._replace(rows={key: each[span.start :] if len(each) > 1 else each for key, each in rows})

    def _driver(self, runner: Compiled, buffers: Buffers, span: range) -> Callable[[], None]:
        """Return a function that runs a kernel over a stretch. A log that is not cut keeps its launchers."""
        launcher = functools.lru_cache(0 if self._spans[1:] else 8)(functools.partial(runner.launcher, buffers))
        keeping: Any = SimpleNamespace(lanes=runner.lanes, cost=runner.cost, launcher=lambda _, *part: launcher(*part))
        return functools.partial(drive, Work(keeping, buffers, len(span), self._whole.runs, self._width), self._cores)

    def _advance(self, k: int, state: Arrays) -> None:
        """Filter one stretch, from the state at its beginning."""
        own, _, history = self._buffers
        for name, values in state.items():
            own[name][...] = values if values.shape[-1] == 1 else values.take(range(self._width), -1, mode="clip")
            if name in history:
                history[name][0] = own[name]
        self._forwards[k]()

    def filtered(self, state: Arrays, constants: Arrays, wanted: Collection[str]) -> tuple[Arrays, list[Arrays]]:
        """Return the history of the wanted entries, and the state at which each stretch begins."""
        for name, values in constants.items():
            self._constants[name].flat[:] = values
        beginnings, records, (own, _, history) = [state], [], self._buffers
        for k, span in enumerate(self._spans):
            beginnings += [{name: values.copy() for name, values in own.items()}] if k else []
            self._advance(k, beginnings[k])
            records.append([history[name][1 : len(span) + 1, ..., : self._whole.runs].copy() for name in wanted])
        return dict(zip(wanted, map(np.concatenate, zip(*records, strict=True)), strict=True)), beginnings

    @functools.cached_property
    def _backwards(self) -> tuple[Arrays, list[Callable[[], None]]]:
        """The adjoint's state, and its driver for each stretch."""
        runner, drivers = attrs.evolve(self._runner, kernel=self._whole.adjoint), []  # type: ignore[arg-type]
        state = {name: aligned_empty((*shape, self._width), float) for name, shape in runner.kernel.interface.state}
        for span in self._spans:
            rows = {stored_name(name): values for name, values in self._buffers.history.items()}
            rows |= self._stretch(span).rows | {WEIGHT: self._weights, FIRST: np.equal(span, 0)[:, None] * 1.0}
            turned = {name: values[: len(span)][::-1] for name, values in rows.items()}
            drivers.append(self._driver(runner, Buffers(state, turned, {}), span))
        return state, drivers

    def reversed(self, beginnings: list[Arrays], weights: Array, by: Collection[str]) -> Arrays:
        """Run the adjoint for each sum, just after `filtered`. Each stretch but the last is filtered again for that."""
        state, drivers = self._backwards
        kept = state.keys() if drivers[1:] else state.keys() & by
        found = {name: np.zeros((len(weights), *state[name].shape)) for name in kept}
        for k, span in reversed(list(enumerate(self._spans if state else ()))):
            if span is not self._spans[-1]:
                self._advance(k, beginnings[k])
            for j, own in enumerate(weights):
                self._weights[: len(span)] = own[span.start : span.stop] if len(own) > 1 else own
                for name, values in state.items():
                    values[...] = found[name][j] if name in found else 0.0
                drivers[k]()
                for name, values in found.items():
                    values[j] = state[name]
        return {name: found[name][..., : self._whole.runs] for name in found.keys() & by}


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
    return kernel_of(program, interface, machine, lanes)
