"""Running a model for all particles at once: a recursion of one step, with a particle in place of each run."""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.core.control import State
from probe_estimation.core.equation import Context, Equation
from probe_estimation.engines.binding import BoundEquation
from probe_estimation.engines.layout import Buffers, allocate
from probe_estimation.engines.scan import prepare
from probe_estimation.filtering.given_noise import GivenNoise


class _Ready(NamedTuple):
    bound: BoundEquation
    buffers: Buffers
    launch: Callable[[], object]


class EngineLanes:
    """The `Lanes` of an engine. Each thread prepares a step once, and then only refills its memory.

    What a call returns is overwritten by the next call with the same step and equation.
    """

    def __init__(self, engine: str) -> None:
        self._engine, self._local = engine, threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return EngineLanes, (self._engine,)

    def __call__(self, step: Any, equation: Equation, context: Context, each: State, shared: State) -> State:
        """Take the step for every particle."""
        bound: Any = equation.evaluator  # On floats, that is the binding itself.
        if isinstance(bound, GivenNoise):
            bound, shared = bound.model, shared | {"noise": bound.factor}
        shared = shared | {"u": context.u, "dt": context.dt, "t": context.t}
        count = next(iter(each.values())).shape[-1]
        known = vars(self._local).setdefault("ready", {})
        key = (step, id(bound), *shared)
        if key not in known:
            if len(known) > 256:  # A live filter binds anew whenever its model changes.
                known.clear()
            known[key] = self._prepared(step, bound, each, shared, count)
        _, buffers, launch = known[key]
        for name, values in each.items():
            buffers.rows[name][0, ..., :count] = values
        for name, values in shared.items():
            buffers.rows[name][0, ..., 0] = values
        launch()
        return {name: values[..., :count] for name, values in buffers.state.items()}

    def _prepared(self, step: Any, bound: BoundEquation, each: State, shared: State, count: int) -> _Ready:
        state = {name: np.asarray(value)[..., None] for name, value in step.blank(bound.equation).items()}
        rows = {name: np.array(values, float)[None] for name, values in each.items()}
        rows |= {name: np.array(values, float)[None, ..., None] for name, values in shared.items()}
        equations = {bound.source.name: bound}
        runner = prepare(step, equations, state, rows, {}, engine=self._engine, work=math.inf, vectors=True)
        width = -(-count // runner.lanes) * runner.lanes
        spare = lambda values: [(0, 0)] * (values.ndim - 1) + [(0, width - count)]
        rows |= {name: np.pad(rows[name], spare(rows[name]), mode="edge") for name in each}
        buffers = allocate(state, rows, {}, 1, width, runner.lanes)
        return _Ready(bound, buffers, runner.launcher(buffers, range(width), range(1)))
