"""Tracing a filter's prediction and its update, as a live filter runs them."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from probe_estimation.config.recipe import Recipe
from probe_estimation.core.checks import real_array
from probe_estimation.core.control import Array
from probe_estimation.core.equation import Context
from probe_estimation.core.gaussian import Belief, Gaussian
from probe_estimation.core.model import Model
from probe_estimation.engines.binding import NOISE_OF, BoundEquation, Notices, needs_inputs, wants_input
from probe_estimation.engines.graph import Program
from probe_estimation.engines.layout import Arrays
from probe_estimation.engines.tracing.checked import Untraceable, explain
from probe_estimation.engines.tracing.program import constants_name, trace_step
from probe_estimation.engines.tracing.symbol import GraphTooLargeError
from probe_estimation.filtering.recursion import FilterStep, findings, initial_state

MAX_OPERATIONS = 500_000  # some 10 MB of source, which is more than firmware can hold
FINDINGS = ("innovation", "nis", "log_likelihood", "backed_out", "gated")


@attrs.frozen(eq=False)
class Half:
    """The prediction or the update, with the values of its model's parameters and noise levels."""

    program: Program
    constants: Array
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


def trace_filter(pipeline: Recipe, model: Model, prior: Gaussian, u: ArrayLike | None, start_time: float) -> Filter:
    """Trace both halves, or say why they cannot be exported."""
    if pipeline.mixture is not None:
        raise ValueError(
            "Cannot export a pipeline with a mixture: the C filter holds one Gaussian. "
            "Use a preset such as 'F4', or attrs.evolve(pipeline, mixture=None)."
        )
    if prior.mean.ndim != 1:
        raise ValueError(f"prior has a mean of shape {prior.mean.shape}. An exported filter is one run: give (state,).")
    u, bound = _typical_input(model, u), {}
    for name in NOISE_OF:
        context = Context(u if wants_input(model, name) else u[:0], 1.0, start_time + 1.0)
        bound[name] = BoundEquation(model, name, Belief(prior.mean, prior.factor), [context], Notices())

    source = bound["measurement"].source
    belief = initial_state(pipeline, prior.mean[:, None], prior.factor, 0, ("covariance", "status"))
    belief = {name: values[..., 0] for name, values in belief.items()}
    found = {name: np.asarray(findings(len(source.results))[name]) for name in FINDINGS}
    prediction = _half(pipeline, bound["transition"], belief, {})
    correction = _half(pipeline, bound["measurement"], belief | found, {"z": (len(source.results),)})
    inputs = model.inputs or tuple(f"u{k}" for k in range(len(u)))
    names = {"state": source.states.names, "output": source.results.names, "input": inputs}
    return Filter(prediction, correction, belief | found, names, start_time, pipeline.to_dict())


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


def _half(pipeline: Recipe, bound: BoundEquation, state: Arrays, row: dict[str, tuple[int, ...]]) -> Half:
    name, trace = bound.source.name, bound.trace
    if isinstance(trace, Untraceable):
        raise ValueError(f"Cannot export, because {trace.reason}.")
    row = row | {"u": (bound.source.inputs,), "dt": (), "t": (), constants_name(name): trace.constants.shape}
    step, shapes = FilterStep(pipeline, gaps=True, instants=False), {key: each.shape for key, each in state.items()}
    try:
        program = trace_step(step, {name: (bound.equation, trace)}, shapes, row, MAX_OPERATIONS)
    except GraphTooLargeError:
        raise ValueError(
            f"Cannot export, because the step for the {name} has over {MAX_OPERATIONS:,} operations. "
            "Use fewer states, a rule with fewer points, or the center stages."
        ) from None
    except Exception as error:
        raise ValueError(f"Cannot export, because a part of the pipeline cannot be traced {explain(error)}.") from error
    return Half(program, trace.constants, bound.source.inputs > 0)
