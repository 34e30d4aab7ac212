"""Tracing one step of a recursion into a program."""

import math
from collections.abc import Mapping

import attrs

from probe_estimation.core.equation import Equation, Evaluator
from probe_estimation.engines.callbacks import CallingEvaluator
from probe_estimation.engines.graph import Node, Program
from probe_estimation.engines.layout import Step
from probe_estimation.engines.source import Source
from probe_estimation.engines.tracing.equation import Trace
from probe_estimation.engines.tracing.evaluators import TracedEvaluator
from probe_estimation.engines.tracing.recorder import Recorder, assemble, flatten, fresh

Shapes = Mapping[str, tuple[int, ...]]

LARGE_MATRIX = 8  # Below this many rows, moving them into lanes and back costs what it saves.


def constants_name(equation: str) -> str:
    """Name the row entry that holds an equation's parameters and noise levels."""
    return f"{equation} constants"


def _is_large_matrix(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and min(shape) >= LARGE_MATRIX


def _evaluator(trace: Trace | Source, constants: list[Node]) -> Evaluator:
    return TracedEvaluator(trace, constants) if isinstance(trace, Trace) else CallingEvaluator.on(trace, constants)


def trace_step(
    step: Step,
    equations: Mapping[str, tuple[Equation, Trace | Source]],
    state: Shapes,
    row: Shapes,
    budget: float = math.inf,
    spare_lanes: int = 1,
) -> Program:
    """Call a step once on symbols. `row` must include each equation's constants.

    An equation that comes with its source, in place of a trace, is called rather than copied in.
    `spare_lanes` is the width of a register, if runs are not to fill it.
    """
    tracer = Recorder(budget, spare_lanes if any(map(_is_large_matrix, state.values())) else 1)
    with tracer.recording():
        state_symbols = {name: fresh(math.prod(shape)) for name, shape in state.items()}
        row_symbols = {name: fresh(math.prod(shape)) for name, shape in row.items()}
        symbolic = {
            name: attrs.evolve(equation, evaluator=_evaluator(trace, row_symbols[constants_name(name)]))
            for name, (equation, trace) in equations.items()
        }
        after = step(
            symbolic,
            {name: assemble(state_symbols[name], shape) for name, shape in state.items()},
            {name: assemble(row_symbols[name], shape) for name, shape in row.items()},
        )
        following = {name: flatten(after[name]) for name in state}
    return Program(
        state_symbols,
        row_symbols,
        tracer.regions,
        following,
        tracer.tables,
        tracer.requests,
        tracer.size,
        tracer.size + tracer.repeats,
    )
