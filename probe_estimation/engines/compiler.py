"""The compiled engine: trace a step, lower it, and remember the most recent kernels."""

import collections
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from probe_estimation.engines.binding import BoundEquation
from probe_estimation.engines.fingerprint import fingerprint
from probe_estimation.engines.graph import CASADI_LOCK
from probe_estimation.engines.layout import Arrays, Buffers, Step
from probe_estimation.engines.lowering.kernel import Interface, Kernel, lower
from probe_estimation.engines.lowering.machine import host
from probe_estimation.engines.tracing.checked import Untraceable, explain
from probe_estimation.engines.tracing.program import constants_name, trace_step
from probe_estimation.engines.tracing.symbol import GraphTooLargeError

KERNELS_KEPT = 96

# A kernel, or the budget that its graph is known to exceed.
_cache: collections.OrderedDict[Hashable, Kernel | float] = collections.OrderedDict()


@attrs.frozen(eq=False)
class Compiled:
    """A kernel, with the constants of the model that it is to run."""

    kernel: Kernel
    constants: Arrays
    name: ClassVar[str] = "compiled"

    @property
    def lanes(self) -> int:
        """How many runs advance together."""
        return self.kernel.lanes

    @property
    def cost(self) -> int:
        """The most operations that one step can take."""
        return self.kernel.cost

    def launcher(self, buffers: Buffers, runs: range, steps: range) -> Callable[[], object]:
        """Return a function that advances these runs through these steps."""
        return self.kernel.launcher(buffers.state, buffers.rows | self.constants, buffers.history, runs, steps)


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
    traces = {}
    for name, bound in equations.items():
        if isinstance(bound.trace, Untraceable):
            return bound.trace
        traces[name] = (bound.equation, bound.trace)
    constants = {constants_name(name): trace.constants[None, :, None] for name, (_, trace) in traces.items()}
    rows = rows | constants
    state_shapes = {name: values.shape[:-1] for name, values in state.items()}
    row_shapes = {name: values.shape[1:-1] for name, values in rows.items()}
    interface = Interface(
        by_step=frozenset(name for name, values in rows.items() if len(values) > 1),
        by_run=frozenset(name for name, values in rows.items() if values.shape[-1] > 1),
        record=tuple((name, np.dtype(dtype).itemsize == 1) for name, dtype in record.items()),
    )
    models = tuple((name, trace.key, each.states, each.results) for name, (each, trace) in traces.items())
    key = (fingerprint(step), models, *state_shapes.items(), *row_shapes.items(), interface, vectors, host())

    with CASADI_LOCK:
        found = _cache.pop(key, 0.0)
        try:
            if not isinstance(found, Kernel) and found < budget:
                program = trace_step(step, traces, state_shapes, row_shapes, budget)
        except GraphTooLargeError:
            found = budget
        except Exception as error:
            return Untraceable(f"a part of the pipeline cannot be traced {explain(error)}")
        if not isinstance(found, Kernel) and found < budget:
            found = lower(program, interface, vectors=vectors)
        _cache[key] = found
        while len(_cache) > KERNELS_KEPT:
            _cache.popitem(last=False)
    # The budget also applies to a remembered kernel, so that the engine never depends on what ran before.
    return Compiled(found, constants) if isinstance(found, Kernel) and found.size <= budget else None
