"""A row of a log as one step of a recursion: the form in which engines run any estimator.

An engine stores flat dicts of arrays. The step reads its typed state from one, and returns that state
together with all that it can report. The engine keeps the entries that it was asked for, and a
compiled one never computes the others.
"""

import copy
import enum
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array, State, leaves, mapped, rebuilt, when
from probe_estimation.core.linalg import all_finite, lower
from probe_estimation.estimators.protocol import COMMON, Estimator, Findings, Reading
from probe_estimation.estimators.rule_limits import widest_after
from probe_estimation.model.equation import Context, Equation, Evaluator
from probe_estimation.spaces.product import ProductSpace

EXPECTED = ("predicted_measurement", "innovation_covariance")
PREDICTIONS = frozenset({"predicted_estimate", "predicted_covariance", *EXPECTED})


class Status(enum.IntEnum):
    """How a step went, from best to worst.

    Attributes
    ----------
    OK
    REPAIRED
        A rule gave an indefinite covariance, which was cut back to a valid one.
    NON_FINITE
        The belief holds NaN or infinity.
    """

    OK = 0
    REPAIRED = 1
    NON_FINITE = 2


class Health(NamedTuple):
    """How many readings in a row were gated or withdrawn, the most so far, and the worst status so far."""

    streak: Any = 0.0
    longest_streak: Any = 0.0
    worst_status: Any = 0.0

    def after(self, status: Any, found: Findings, measured: Any) -> "Health":
        """Take account of a row. One without a measurement neither lengthens a streak nor ends it."""
        ignored = np.logical_or(found.backed_out, found.gated)
        streak = np.where(measured, np.where(ignored, self.streak + 1, 0.0), self.streak)
        return Health(streak, np.fmax(self.longest_streak, streak), np.fmax(self.worst_status, status))


@attrs.frozen
class FilterStep:
    """Predict, then update. Given only the transition or only the measurement, it does only that half.

    `gaps` and `repeated_times` say whether readings may be missing, and whether dt may be 0. Data without them is
    spared the tests. The step works out an optional report only if the state has room for it. A row may hold
    ``noise``, a factor of its own reading's covariance.
    """

    estimator: Estimator[Any]
    gaps: bool
    repeated_times: bool = False

    def __call__(self, equations: Mapping[str, Equation], before: State, row: State) -> State:
        """Advance by one row."""
        estimator, context, space = with_numbers(self.estimator, row), row_context(row), states_space(equations)
        transition, measurement = (named(equations, name, row) for name in ("transition", "measurement"))
        state, repaired, measured = typed_state(estimator, before), 0.0, False
        found, report = Findings.blank(len(space), len(row.get("z", ())), estimator.reports), State()
        moves = bool(transition) and (context.dt > 0 if self.repeated_times else True)
        if transition:
            state, repaired = when(moves, lambda now: estimator.predict(transition, now[0], context), (state, repaired))
        if "widest" in before:
            report["widest"] = widest_after(space, before["widest"], estimator.summarize(space, state).factor)
        if before.keys() & PREDICTIONS:
            mean, factor = estimator.summarize(space, state)
            report |= {"predicted_estimate": mean, "predicted_covariance": factor @ factor.T}
            report |= _expected(estimator.expect(measurement, state, context)) if measurement else {}
        if measurement:
            reading, measured = self._reading(outputs_space(equations), row["z"], context)
            update = lambda now: _gated_update(estimator, measurement, now[0], reading)
            state, found = when(measured, update, (state, found))

        belief = estimator.summarize(space, state)
        status = np.where(repaired + found.repaired, float(Status.REPAIRED), float(Status.OK))
        status = np.where(all_finite(*belief), status, float(Status.NON_FINITE))
        health = Health(*(before[name] for name in Health._fields)).after(status, found, measured)
        report |= {"status": status, "moved": float(not measurement)} | found._asdict() | found.own | leaves(state)
        if "at_once" in before:  # It counts the readings of this instant, and once it has reached 2 it stays there.
            earlier = np.where(np.logical_and(moves, before["at_once"] < 2), 0.0, before["at_once"])
            report["at_once"] = np.minimum(earlier + np.where(measured, 1.0, 0.0), 2.0)
        if before.keys() & estimator.reports.keys() - report.keys():
            report |= estimator.report(state)
        return report | belief._asdict() | spreads(belief.factor) | health._asdict()

    def _reading(self, outputs: ProductSpace, values: Array, context: Context) -> tuple[Reading, Any]:
        if not self.gaps:
            return Reading(values, None, context), True
        present = outputs.present(values)
        complete = len(values) == 1 or (present.dtype == bool and present.all())
        return Reading(values, None if complete else present, context), present.any()


def _gated_update(
    estimator: Estimator[Any], measurement: Any, predicted: Any, reading: Reading
) -> tuple[Any, Findings]:
    """Update, and see to it that a gated reading leaves no mark on any estimator."""
    updated, found = estimator.update(measurement, predicted, reading)
    return when(found.gated, lambda _: predicted, updated), found


@attrs.frozen
class ExpectStep:
    """Report the reading that the estimator expects, and leave the rest of the state as it is."""

    estimator: Estimator[Any]

    def __call__(self, equations: Mapping[str, Equation], before: State, row: State) -> State:
        """Fill in the entries that `EXPECTED` names."""
        estimator, measurement = with_numbers(self.estimator, row), named(equations, "measurement", row)
        return before | _expected(estimator.expect(measurement, typed_state(estimator, before), row_context(row)))


def with_fields(estimator: Estimator[Any], fields: Mapping[str, Any]) -> Estimator[Any]:
    """Return a copy with some attributes changed. They may be symbols, so its constructor is not asked."""
    changed = copy.copy(estimator) if fields else estimator
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def with_numbers(estimator: Estimator[Any], row: State) -> Estimator[Any]:
    """Give an estimator its `numbers`, which an engine passes in the row."""
    return with_fields(estimator, {name: row[f"estimator {name}"] for name in estimator.numbers})


def initial_state(estimator: Estimator[Any], mean: Array, factor: Array, outputs: int, wanted: Iterable[str]) -> State:
    """Lay out step 0, for a mean of shape (n, run) and a factor of shape (n, n) or (n, n, run).

    Every entry gets a last axis for the run. Beside what the step must carry, there is room for what is `wanted`.
    """
    prior, declared = Belief(mean, np.atleast_3d(factor)), {**COMMON, **estimator.reports}
    single = leaves(estimator.start(Belief(mean[:, 0], prior.factor[..., 0])))
    own = {
        name: values if np.ndim(values) > np.ndim(single[name]) else np.asarray(values, float)[..., None]
        for name, values in leaves(estimator.start(prior)).items()
    }
    covariance = np.einsum("ijr,kjr->ikr", prior.factor, prior.factor)
    known = {"covariance": covariance, "predicted_covariance": covariance, "predicted_estimate": mean}
    known |= dict.fromkeys(("variance", "widest"), covariance.diagonal().T) | prior._asdict() | own
    if any(name not in known and not declared[name].of_reading for name in estimator.reports.keys() & set(wanted)):
        factors = np.broadcast_to(prior.factor, (len(mean), *np.broadcast(mean, prior.factor[0]).shape))
        runs = map(Belief, np.broadcast_to(mean, factors.shape[1:]).T, np.moveaxis(factors, -1, 0))
        known |= mapped(
            lambda *each: np.stack(each, axis=-1), *(estimator.report(estimator.start(run)) for run in runs)
        )

    def first(name: str) -> Array:
        return (declared[name].blank(len(mean), outputs) if name in declared else np.zeros(()))[..., None]

    names = (*Belief._fields, *Health._fields, *wanted, *own)
    return {name: known[name] if name in known else first(name) for name in names}


def _expected(reading: Belief) -> State:
    return dict(zip(EXPECTED, (reading.mean, reading.factor @ reading.factor.T), strict=True))


def spreads(factor: Array) -> State:
    """Return the two forms in which a result can keep a covariance."""
    return {"covariance": factor @ factor.T, "variance": (factor * factor).sum(axis=1)}


def typed_state(estimator: Estimator[Any], flat: State) -> Any:
    """Pick an estimator's own state out of an engine's entries."""
    summary = Belief(flat["mean"], lower(flat["factor"]))
    return rebuilt(estimator.start(summary), flat | summary._asdict())


def row_context(row: State) -> Context:
    """Pick out what a row supplies to the model's functions."""
    return Context(**context_entries(row))


def context_entries(row: State) -> State:
    """Pick the same out of one row, or out of all the rows of a log."""
    return {name: row[name] for name in ("u", "dt", "t", "u_before", "even_dt") if name in row}


def states_space(equations: Mapping[str, Equation]) -> ProductSpace:
    """Return the space of the states, which all of a model's equations share."""
    return next(iter(equations.values())).states


def outputs_space(equations: Mapping[str, Equation]) -> ProductSpace:
    """Return the space of the outputs."""
    return next(equation.results for name, equation in equations.items() if name.startswith("measurement"))


def named(equations: Mapping[str, Equation], name: str, row: State) -> Any:
    """Return the equation of this name, or a tuple of the modes' equations ``name.0``, ``name.1`` and so on."""
    found = [equation for key, equation in equations.items() if key.partition(".")[0] == name]
    if name == "measurement" and "noise" in row:
        found = [with_noise(each, lower(row["noise"])) for each in found]
    return found[0] if name in equations else tuple(found)


@attrs.frozen(eq=False)
class GivenNoise:
    """The model's function, with another factor for its noise."""

    model: Evaluator
    factor: Array

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate the model's function."""
        return self.model.values(points, context, center)

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Differentiate the model's function."""
        return self.model.derivative(order, x, context)

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the given factor."""
        return self.factor


def with_noise(equation: Equation, factor: Array) -> Equation:
    """Return an equation whose noise has this lower-triangular factor."""
    evaluator = GivenNoise(equation.evaluator, factor)
    varies = not equation.additive
    return attrs.evolve(equation, evaluator=evaluator, noise_varies=varies, noise_may_vanish=True, distributed=())
