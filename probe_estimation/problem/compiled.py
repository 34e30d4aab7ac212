"""The compiled engine: trace a step, print it as a kernel, and remember the most recent kernels."""

import collections
import functools
import math
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from probe_estimation.compiler.graph.builder import GraphTooLargeError
from probe_estimation.compiler.graph.nodes import Node
from probe_estimation.compiler.layout import Arrays, Buffers
from probe_estimation.compiler.lowering.kernel import Interface, Kernel, kernel_of
from probe_estimation.compiler.lowering.machine import Machine, host
from probe_estimation.compiler.purity import constant_key
from probe_estimation.compiler.tracing.recorder import LARGEST_UNROLLED, Recorder
from probe_estimation.core.control import Array
from probe_estimation.core.forks import held_at_fork
from probe_estimation.model.equation import Context, Step
from probe_estimation.problem.binding import BoundEquation
from probe_estimation.problem.program import Request, TracedStep, model_constants, trace_step
from probe_estimation.problem.traces.checked import Untraceable, explain

KERNELS_KEPT = 96
# LLVM's time grows faster than the program does.
MOST_NODES = 150_000
# A small graph waits on its own square roots and divisions. Two registers of runs fill those gaps.
DOUBLE_LANES_BELOW = 1000
# With larger arrays than this in its state, a register's worth of runs no longer fits in the cache.
LARGEST_IN_LANES = 400


class Compilation(NamedTuple):
    """A kernel, and the highest derivative of each equation that it uses."""

    kernel: Kernel
    orders: dict[str, int]


# By a step's `constant_key` if it has one, and otherwise by its program, which cannot be stale.
_cache: collections.OrderedDict[Hashable, Compilation] = collections.OrderedDict()
_lock = held_at_fork(threading.RLock())


@attrs.frozen(eq=False)
class Compiled:
    """A kernel, with the constants of the model that it is to run. Its program is not kept: `traced` makes it again."""

    kernel: Kernel
    orders: dict[str, int]
    constants: Arrays
    equations: Mapping[str, BoundEquation]
    traced: Callable[[], tuple[TracedStep, int]]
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
        respond = functools.partial(_responder, self.equations)
        return self.kernel.launcher(buffers._replace(rows=buffers.rows | self.constants), runs, steps, respond)


def compile_step(
    step: Step,
    equations: Mapping[str, BoundEquation],
    state: Arrays,
    rows: Arrays,
    record: Mapping[str, Any],
    *,
    vectors: bool,
    unroll: float,
    many: bool = False,
) -> Compiled | Untraceable:
    """Compile a step for arrays laid out like these.

    The step is unrolled if that takes no more than `unroll` operations, and otherwise keeps its matrices whole.
    With `vectors`, an unrolled step advances a register's worth of runs at once. With `many` runs, so does a small
    one that keeps its matrices whole.
    """
    constants = {name: values[None, ..., None] for name, values in model_constants(equations).items()}
    rows, machine = rows | constants, host()
    interface = Interface(
        state=tuple((name, values.shape[:-1]) for name, values in state.items()),
        row=tuple((name, values.shape[1:-1]) for name, values in rows.items()),
        by_step=frozenset(name for name, values in rows.items() if len(values) > 1),
        by_run=frozenset(name for name, values in rows.items() if values.shape[-1] > 1),
        record=tuple((name, np.dtype(dtype).itemsize == 1) for name, dtype in record.items()),
    )
    vectors = vectors and not any(isinstance(bound.trace, Untraceable) for bound in equations.values())
    many = many and vectors and all(math.prod(shape) <= LARGEST_IN_LANES for _, shape in interface.state)
    pure = constant_key(step)
    trace = functools.partial(_traced, step, equations, interface, machine, vectors, unroll, many)
    shortcut = (pure, *map(_identity, equations.items()), interface, vectors, unroll, many, machine)
    with _lock:
        if pure is None or (found := _recall(shortcut)) is None:
            try:
                traced, lanes = trace()
            except GraphTooLargeError:
                return Untraceable(
                    f"the filter's program has over {MOST_NODES:,} operations, and would take minutes to compile; "
                    "work on whole arrays instead of entry by entry, or pass engine='numpy'"
                )
            except Exception as error:
                return Untraceable(f"a part of the pipeline cannot be traced {explain(error)}")
            key = (traced.program.key, interface, lanes, machine) if pure is None else shortcut
            if (found := _recall(key)) is None:
                found = _cache[key] = Compilation(kernel_of(traced.program, interface, machine, lanes), traced.orders)
            while len(_cache) > KERNELS_KEPT:
                _cache.popitem(last=False)
    try:
        found.kernel.code.compiled()  # LLVM needs neither that lock nor the GIL, so other threads trace meanwhile.
    except OSError:
        return Untraceable(
            "this process may not make memory executable; lift that rule of its sandbox, or pass engine='numpy'"
        )
    return Compiled(*found, constants, equations, trace)


def _recall(key: Hashable) -> Compilation | None:
    if key in _cache:
        _cache.move_to_end(key)
    return _cache.get(key)


def _identity(named: tuple[str, BoundEquation]) -> Hashable:
    """Describe all that tracing a step takes from one equation."""
    name, bound = named
    pattern = None if callable(noise := bound.source.noise) else (noise != 0).tobytes()
    fields = attrs.astuple(bound.equation, recurse=False, filter=lambda field, _: field.name != "evaluator")
    return name, getattr(bound.trace, "key", None), pattern, fields


def _traced(
    step: Step,
    equations: Mapping[str, BoundEquation],
    interface: Interface,
    machine: Machine,
    vectors: bool,
    unroll: float,
    many: bool,
) -> tuple[TracedStep, int]:
    """Trace in the quickest form that is small enough. Also return how many runs are to advance together."""
    unrolled = Recorder(unroll, lanes="runs")
    whole = Recorder(MOST_NODES, LARGEST_UNROLLED, "runs" if many or machine.width == 1 else "entries")
    traced = trace_step(step, equations, dict(interface.state), dict(interface.row), interface.by_step, unrolled, whole)
    if whole.graph.size:
        return traced, machine.width if many else 1
    lanes, statements = machine.width if vectors else 1, traced.program.step
    straight = len(statements) < DOUBLE_LANES_BELOW and all(isinstance(each, Node) for each in statements)
    return traced, 2 * lanes if lanes > 1 and straight else lanes


def _responder(equations: Mapping[str, BoundEquation], request: Request, memory: Array) -> Callable[[], None]:
    """Return a function that reads a call's arguments from the memory, and leaves its results there."""
    method, stops = getattr(equations[request.equation], request.method), np.cumsum([*map(math.prod, request.shapes)])
    x, *context = (part.reshape(shape) for part, shape in zip(np.split(memory, stops), request.shapes, strict=False))

    def respond() -> None:
        results = method(*request.options, x, Context(*[part[()] for part in context]))
        memory[: results.size] = results.ravel()

    return respond
