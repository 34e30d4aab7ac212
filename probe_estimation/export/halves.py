"""Tracing a filter's prediction and its update, as a live filter runs them, in a precision that can hold them."""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from probe_estimation.compiler.graph.builder import GraphTooLargeError
from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.graph.program import Program
from probe_estimation.compiler.layout import Arrays
from probe_estimation.compiler.tracing.recorder import Recorder
from probe_estimation.core.belief import Belief
from probe_estimation.core.checks import real_array
from probe_estimation.core.control import Array, State, leaves
from probe_estimation.core.errors import warn
from probe_estimation.core.linalg import lower
from probe_estimation.core.moments import MomentRule
from probe_estimation.estimators.protocol import Reports
from probe_estimation.estimators.rule_limits import rounding_notice, traits_of
from probe_estimation.model.equation import Context, Step
from probe_estimation.model.flow.equation import Flow
from probe_estimation.model.signature import NOISE_OF
from probe_estimation.model.source import names_argument
from probe_estimation.model.switching import AnyModel, SwitchingModel
from probe_estimation.problem.binding import Equations, Notices
from probe_estimation.problem.problem import Problem
from probe_estimation.problem.program import trace_step
from probe_estimation.problem.traces.checked import Untraceable, explain
from probe_estimation.running.pipeline import Pipeline

MAX_OPERATIONS = 500_000  # several MB of source, which is more than firmware can hold
# A half of so few operations is written out. Any other has a loop for each array of more than a few entries.
UNROLLED_OPERATIONS, LARGEST_UNROLLED = 1200, 6


@attrs.frozen(eq=False)
class Half:
    """The prediction or the update, with the values of its model's parameters and noise levels."""

    program: Program
    constants: Arrays


@attrs.frozen(eq=False)
class Firmware:
    """All that the C files say.

    `names` lists each ``state``, ``output``, ``input`` and, if there are any, ``mode``. `reading_input` says which
    of ``transition`` and ``measurement`` need the input. `flows` are the transitions of a continuous model.
    """

    prediction: Half
    correction: Half
    restart: Half | None
    initial: Arrays
    reports: Reports
    names: dict[str, tuple[str, ...]]
    reading_input: set[str]
    start_time: float
    pipeline: dict[str, Any]
    precision: type
    hold: str
    flows: tuple[Flow, ...]


def trace_filter(
    pipeline: Pipeline, model: AnyModel, prior: Belief, u: ArrayLike | None, start_time: float, precision: type
) -> Firmware:
    """Trace both halves, or say why they cannot be exported."""
    rules = (pipeline.prediction_rule, pipeline.rule)
    if precision is np.float32:
        check_rules(rules, len(prior.mean))
    context = Context(_typical_input(model, u), 1.0, start_time + 1.0)
    moving, measuring = (Problem.bind(pipeline, model, prior, [context], Notices(), only=[name]) for name in NOISE_OF)
    sensor, findings = next(iter(measuring.plain.values())), measuring.findings
    state = measuring.initial(["covariance", "status", *findings])
    # These two entries serve only warnings, and C gives none.
    state = {name: values[..., 0] for name, values in state.items() if name not in ("widest", "at_once")}
    belief = {name: values for name, values in state.items() if name not in findings}
    hold = model.hold if names_argument(model, "u", ["transition"]) else "backward"
    prediction = _half(
        moving.step(), moving, belief, {} if hold == "backward" else {"u_before": context.u.shape}, precision
    )
    correction = _half(measuring.step(), measuring, state, {"z": (len(sensor.results),)}, precision)
    if precision is np.float32:
        programs = (prediction.program, correction.program)
        warn_of_magnitudes(programs, [*state.values(), *prediction.constants.values(), *correction.constants.values()])
        warn_of_clock(programs, start_time)
        if notice := rounding_notice(rules, sensor, prior.factor, prior, context, precision):
            warn(f"{notice} This is in single precision.")

    inputs = model.inputs or tuple(f"u{k}" for k in range(len(context.u)))
    names = {"state": sensor.states.names, "output": sensor.results.names, "input": inputs}
    names |= {"mode": tuple(model.modes)} if isinstance(model, SwitchingModel) else {}
    restart = _restart(attrs.evolve(moving, equations={}), state, precision)
    reading_input = {name for name in NOISE_OF if names_argument(model, "u", [name])}
    flows = tuple(each for each in moving.plain.values() if isinstance(each, Flow))
    described = (measuring.reports, names, reading_input, start_time, pipeline.to_dict(), precision)
    return Firmware(prediction, correction, restart, state, *described, hold, flows)


def _typical_input(model: AnyModel, u: ArrayLike | None) -> Array:
    if u is None:
        if not model.inputs and names_argument(model, "u"):
            raise ValueError(
                "The model names u, but the number of its inputs is not known. "
                "Name them with inputs= in the model, or give a typical input as u=."
            )
        return np.ones(len(model.inputs or ()))
    u = np.atleast_1d(real_array(u, "u"))
    if u.ndim != 1 or (model.inputs and len(u) != len(model.inputs)):
        raise ValueError(f"u has shape {u.shape}. Give one value for each of the model's inputs.")
    return u


def _half(step: Step, problem: Problem, state: Arrays, row: dict[str, Any], precision: type) -> Half:
    _check_traces(equations := problem.equations)
    inputs = max((bound.source.inputs for bound in equations.values()), default=0)
    constants, shapes = problem.numbers, {key: each.shape for key, each in state.items()}
    row = row | {"u": (inputs,), "dt": (), "t": ()} | {key: each.shape for key, each in constants.items()}
    recorders = (
        Recorder(UNROLLED_OPERATIONS, precision=precision),
        Recorder(MAX_OPERATIONS, LARGEST_UNROLLED, precision=precision),
    )
    try:
        program, orders = trace_step(step, equations, shapes, row, (), *recorders)
    except GraphTooLargeError:
        raise ValueError(
            f"Cannot export, because the step for the {next(iter(equations))} has over {MAX_OPERATIONS:,} operations. "
            "Use fewer states, a rule with fewer points, or the center stages."
        ) from None
    except Exception as error:
        raise ValueError(f"Cannot export, because a part of the pipeline cannot be traced {explain(error)}.") from error
    for name, bound in equations.items():
        bound.check_derivatives(orders[name])
    _check_traces(equations)
    return Half(program, constants)


def _restart(problem: Problem, state: Arrays, precision: type) -> Half | None:
    """Trace an estimator's start, if it holds more than a mean and a factor."""
    estimator = problem.estimator
    own = {*Belief._fields, *leaves(estimator.start(problem.prior))}
    if own == set(Belief._fields):
        return None

    def start(equations: Any, before: State, row: State) -> State:
        return before | leaves(estimator.start(Belief(before["mean"], lower(before["factor"]))))

    return _half(start, problem, {name: values for name, values in state.items() if name in own}, {}, precision)


def _check_traces(equations: Equations) -> None:
    for bound in equations.values():
        if isinstance(bound.trace, Untraceable):
            raise ValueError(f"Cannot export, because {bound.trace.reason}.")


SINGLE = np.finfo(np.float32)
# A rule that enlarges rounding to more than this share of each value leaves too few digits for any filter.
COARSEST = 1e-4
# Traced code uses a constant of this size or more only to mean "as large as can be". So it may be replaced by the
# largest number that single precision has.
BOUNDLESS = 1e150
CLOCK_TICK = 1e-3


def check_rules(rules: Iterable[MomentRule], states: int) -> None:
    """Refuse a rule whose results would be mostly rounding error."""
    for rule in rules:
        if (factor := traits_of(rule, states).amplification) * SINGLE.eps > COARSEST:
            raise ValueError(
                f"Cannot export in single precision, because {rule} enlarges rounding errors about {factor:.0e} times. "
                "Use 'ckf', or pe.rules.Unscented(alpha=1.0), or precision='double'."
            )


def warn_of_magnitudes(programs: Iterable[Program], arrays: Iterable[Array]) -> None:
    """Warn of a constant that floats cannot hold, among a filter's arrays or in its programs."""
    nodes = [node for program in programs for node in program.nodes]
    constants = [node.detail.values for node in nodes if node.op == Op.TABLE]
    constants += [*arrays, [node.detail for node in nodes if node.op == Op.NUMBER]]
    sizes = np.abs(np.concatenate([np.ravel(each).astype(float) for each in constants]))
    lost = sizes[((sizes > 0) & (sizes < SINGLE.tiny)) | ((sizes > SINGLE.max) & (sizes < BOUNDLESS))]
    if lost.size:
        warn(
            f"The filter holds a constant of size {lost[0]:.3g}, and single precision reaches only from "
            f"{SINGLE.tiny:.0e} to {SINGLE.max:.0e}. Choose units that bring it nearer to 1, or precision='double'."
        )


def warn_of_clock(programs: Iterable[Program], start_time: float) -> None:
    """Warn if the model reads a time that floats hold only coarsely."""
    tick = abs(np.spacing(np.float32(start_time)))
    if tick > CLOCK_TICK and any((node.op, node.detail) == (Op.ROW, "t") for each in programs for node in each.nodes):
        warn(
            f"The model reads t, which near start_time={start_time:g} moves in steps of {tick:.2g}. "
            "Count time from a later origin, or use precision='double'."
        )
