"""The compiled engine: trace a step, lower it, and remember the most recent kernels."""

import collections
import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.equation import Equation
from probe_estimation.engines.binding import BoundEquation
from probe_estimation.engines.callbacks import answerer
from probe_estimation.engines.fingerprint import fingerprint, outside_code
from probe_estimation.engines.graph import CASADI_LOCK
from probe_estimation.engines.layout import Arrays, Buffers, Step
from probe_estimation.engines.lowering.kernel import Interface, Kernel, lower
from probe_estimation.engines.lowering.machine import host
from probe_estimation.engines.source import Source
from probe_estimation.engines.tracing.checked import Untraceable, explain
from probe_estimation.engines.tracing.equation import Trace
from probe_estimation.engines.tracing.program import constants_name, trace_step
from probe_estimation.engines.tracing.symbol import GraphTooLargeError
from probe_estimation.engines.watch import Watch

KERNELS_KEPT = 96


class _Known(NamedTuple):
    """A kernel, or the budget that its graph is known to exceed, with a watch on the globals that plugins read."""

    found: Kernel | float
    watch: Watch

    def answers(self, budget: float) -> bool:
        return not self.watch.changed() and (isinstance(self.found, Kernel) or self.found >= budget)


_cache: collections.OrderedDict[Hashable, _Known] = collections.OrderedDict()


@attrs.frozen(eq=False)
class Compiled:
    """A kernel, with the constants of the model that it is to run."""

    kernel: Kernel
    constants: Arrays
    equations: Mapping[str, BoundEquation]
    name: ClassVar[str] = "compiled"

    @property
    def lanes(self) -> int:
        """How many runs advance together."""
        return self.kernel.lanes

    @property
    def cost(self) -> int:
        """The most operations that one step can take."""
        return 0 if self.kernel.requests else self.kernel.cost

    def launcher(self, buffers: Buffers, runs: range, steps: range) -> Callable[[], object]:
        """Return a function that advances these runs through these steps."""
        groups = (buffers.state, buffers.rows | self.constants, buffers.history)
        return self.kernel.launcher(groups, runs, steps, functools.partial(answerer, self.equations))


def compile_step(
    step: Step,
    equations: Mapping[str, BoundEquation],
    state: Arrays,
    rows: Arrays,
    record: Mapping[str, Any],
    *,
    vectors: bool,
    budget: float = math.inf,
) -> Compiled | Untraceable | None:
    """Compile a step for arrays laid out like these. Return None if its graph exceeds the budget."""
    traces: dict[str, tuple[Equation, Trace | Source]] = {}
    constants, models = {}, []
    for name, bound in equations.items():
        source, trace = bound.source, bound.trace
        if isinstance(trace, Untraceable):
            numbers = np.zeros(0) if callable(source.noise) else source.noise.flatten()
            traces[name], identity = (bound.equation, source), (numbers != 0).tobytes()
        else:
            traces[name], numbers, identity = (bound.equation, trace), trace.constants, trace.key.encode()
        constants[constants_name(name)] = numbers[None, :, None]
        models.append((name, identity, source.states, source.results))
    rows = rows | constants
    state_shapes = {name: values.shape[:-1] for name, values in state.items()}
    row_shapes = {name: values.shape[1:-1] for name, values in rows.items()}
    interface = Interface(
        by_step=frozenset(name for name, values in rows.items() if len(values) > 1),
        by_run=frozenset(name for name, values in rows.items() if values.shape[-1] > 1),
        record=tuple((name, np.dtype(dtype).itemsize == 1) for name, dtype in record.items()),
    )
    key = (fingerprint(step), *models, *state_shapes.items(), *row_shapes.items(), interface, vectors, host())

    with CASADI_LOCK:
        known = earlier = _cache.pop(key, None)
        if known is None or not known.answers(budget):
            try:
                program = trace_step(step, traces, state_shapes, row_shapes, budget, 1 if vectors else host().width)
            except GraphTooLargeError:
                found: Kernel | float = budget
            except Exception as error:
                return Untraceable(f"a part of the pipeline cannot be traced {explain(error)}")
            else:
                found = lower(program, interface, vectors=vectors)
            known = _Known(found, Watch(outside_code(key[0])))
        _cache[key], found = known, known.found
        while len(_cache) > KERNELS_KEPT:
            _cache.popitem(last=False)
    if known is not earlier and isinstance(found, Kernel):
        found.code.compiled()  # LLVM needs neither that lock nor the GIL, so other threads trace meanwhile.
    # The budget also applies to a remembered kernel, so that the engine never depends on what ran before.
    return Compiled(found, constants, equations) if isinstance(found, Kernel) and found.size <= budget else None
