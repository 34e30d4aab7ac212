"""Tracing a filter's prediction and its update, as a live filter runs them."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from probe_estimation.config.base import estimator_of
from probe_estimation.core.checks import real_array
from probe_estimation.core.control import Array
from probe_estimation.core.equation import Context
from probe_estimation.core.errors import warn
from probe_estimation.core.gaussian import Belief, Gaussian
from probe_estimation.core.model import Model
from probe_estimation.core.signature import NOISE_OF
from probe_estimation.engines.binding import BoundEquation
from probe_estimation.engines.graph.builder import GraphTooLargeError
from probe_estimation.engines.graph.program import Program
from probe_estimation.engines.layout import Arrays
from probe_estimation.engines.notices import Notices
from probe_estimation.engines.sources import needs_inputs, wants_input
from probe_estimation.engines.tracing.checked import Untraceable, explain
from probe_estimation.engines.tracing.recorder import Recorder
from probe_estimation.engines.tracing.step import model_constants, trace_step
from probe_estimation.export.precision import check_rules, warn_of_clock, warn_of_range
from probe_estimation.filtering.recursion import FilterStep, initial_state
from probe_estimation.filtering.rounding import rounding_notice
from probe_estimation.running.pipeline import Pipeline

MAX_OPERATIONS = 500_000  # some 10 MB of source, which is more than firmware can hold
# A half of so few operations is written out. Any other has a loop for each array of more than a few entries.
UNROLLED_OPERATIONS, LARGEST_UNROLLED = 1200, 6
REPORTS = ("covariance", "status")
FINDINGS = ("innovation", "nis", "log_likelihood", "backed_out", "gated")


@attrs.frozen(eq=False)
class Half:
    """The prediction or the update, with the values of its model's parameters and noise levels."""

    program: Program
    constants: Arrays
    wants_input: bool


@attrs.frozen(eq=False)
class Filter:
    """All that the C files say. `names` lists the components of a ``state``, an ``output`` and an ``input``."""

    prediction: Half
    correction: Half
    initial: Arrays
    names: dict[str, tuple[str, ...]]
    start_time: float
    pipeline: dict[str, Any]
    precision: type


def trace_filter(
    pipeline: Pipeline, model: Model, prior: Gaussian, u: ArrayLike | None, start_time: float, precision: type
) -> Filter:
    """Trace both halves, or say why they cannot be exported."""
    if prior.mean.ndim != 1 or prior.factor.ndim != 2:
        raise ValueError("prior has a run axis. An exported filter is one run: give a mean of shape (state,).")
    u, start = _typical_input(model, u), Belief(prior.mean, prior.factor)
    contexts = {name: Context(u if wants_input(model, name) else u[:0], 1.0, start_time + 1.0) for name in NOISE_OF}
    bound = {name: BoundEquation(model, name, start, [context], Notices()) for name, context in contexts.items()}

    rules, single = (pipeline.prediction_rule, pipeline.rule), precision is np.float32
    if single:
        check_rules(rules, len(prior.mean))

    source, step = bound["measurement"].source, FilterStep(estimator_of(pipeline), gaps=True)
    outputs = len(source.results)
    state = initial_state(step.estimator, prior.mean[:, None], prior.factor, outputs, REPORTS + FINDINGS)
    state = {name: values[..., 0] for name, values in state.items()}
    belief = {name: values for name, values in state.items() if name not in FINDINGS}
    prediction = _half(step, bound["transition"], belief, {}, precision)
    correction = _half(step, bound["measurement"], state, {"z": (outputs,)}, precision)
    if single:
        programs, equation = (prediction.program, correction.program), bound["measurement"].equation
        warn_of_range(programs, [*state.values(), *prediction.constants.values(), *correction.constants.values()])
        warn_of_clock(programs, start_time)
        if notice := rounding_notice(rules, equation, prior.factor, start, contexts["measurement"], precision):
            warn(f"{notice} This is in single precision.")
    inputs = model.inputs or tuple(f"u{k}" for k in range(len(u)))
    names = {"state": source.states.names, "output": source.results.names, "input": inputs}
    return Filter(prediction, correction, state, names, start_time, pipeline.to_dict(), precision)


def _typical_input(model: Model, u: ArrayLike | None) -> Array:
    if u is None:
        if not model.inputs and needs_inputs(model):
            raise ValueError(
                "The model names u, but the number of its inputs is not known. "
                "Name them with inputs= in the model, or give a typical input as u=."
            )
        return np.ones(len(model.inputs or ()))
    u = np.atleast_1d(real_array(u, "u"))
    if u.ndim != 1 or (model.inputs and len(u) != len(model.inputs)):
        raise ValueError(f"u has shape {u.shape}. Give one value for each of the model's inputs.")
    return u


def _half(step: FilterStep, bound: BoundEquation, state: Arrays, row: dict[str, Any], precision: type) -> Half:
    name, equations = bound.source.name, {bound.source.name: bound}
    _check_traces(bound)
    constants, shapes = model_constants(equations), {key: each.shape for key, each in state.items()}
    row = row | {"u": (bound.source.inputs,), "dt": (), "t": ()} | {key: each.shape for key, each in constants.items()}
    recorders = (
        Recorder(UNROLLED_OPERATIONS, precision=precision),
        Recorder(MAX_OPERATIONS, LARGEST_UNROLLED, precision=precision),
    )
    try:
        program, orders = trace_step(step, equations, shapes, row, (), *recorders)
    except GraphTooLargeError:
        raise ValueError(
            f"Cannot export, because the step for the {name} has over {MAX_OPERATIONS:,} operations. "
            "Use fewer states, a rule with fewer points, or the center stages."
        ) from None
    except Exception as error:
        raise ValueError(f"Cannot export, because a part of the pipeline cannot be traced {explain(error)}.") from error
    if orders[name]:
        bound.check_derivatives()
        _check_traces(bound)
    return Half(program, constants, bound.source.inputs > 0)


def _check_traces(bound: BoundEquation) -> None:
    if isinstance(bound.trace, Untraceable):
        raise ValueError(f"Cannot export, because {bound.trace.reason}.")
