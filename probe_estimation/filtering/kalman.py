"""One prediction and one measurement update of a single Gaussian: Algorithm 1 of the paper.

Both take and return a state dict that holds the belief as ``mean`` and ``factor``, beside what the
step has found out so far.
"""

import functools
from typing import Any, Protocol

import attrs
import numpy as np

from probe_estimation.core.control import Array, State, is_traced, when
from probe_estimation.core.equation import Context, Equation
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import RESOLUTION, lower, reciprocal, solve_lower, triangularize
from probe_estimation.core.moments import MomentRule, Moments
from probe_estimation.core.update import BackOutStage, GainStage, RecalibrationStage, Update


class Method(Protocol):
    """What the filter needs of a pipeline, which belongs to a later layer."""

    rule: MomentRule
    prediction_rule: MomentRule
    gain: GainStage
    recalibration: RecalibrationStage
    back_out: BackOutStage
    gate: float | None
    mixture: Any


@attrs.frozen(eq=False)
class Reading:
    """One row's measurement. `present` marks its components, and is None when none is missing."""

    values: Array
    present: Array | None
    context: Context

    def masked(self, rows: Array) -> Array:
        """Zero the rows of missing components. S is then singular there, and the gain ignores them."""
        return rows if self.present is None else np.where(self.present, rows.T, 0.0).T


def predict(method: Method, transition: Equation, context: Context, state: State) -> State:
    """Carry the belief through the transition."""
    mean, factor = state["mean"], lower(state["factor"])
    moments = transition.moments(method.prediction_rule, mean, factor, context)
    return state | {
        "mean": transition.states.confine(moments.mean),
        "factor": triangularize(moments.slope, moments.residual, transition.noise_factor(mean, context)),
        "repaired": state["repaired"] + moments.repaired,
    }


def pose(rule: MomentRule, measurement: Equation, reading: Reading, state: State) -> Update:
    """Set up the problem that the stages solve."""
    prior = Belief(state["mean"], lower(state["factor"]))

    def linearize(center: Array, factor: Array) -> Moments:
        moments = measurement.moments(rule, center, factor, reading.context)
        if reading.present is None:
            return moments
        return attrs.evolve(moments, slope=reading.masked(moments.slope), residual=reading.masked(moments.residual))

    def compare(predicted: Array) -> Array:
        return reading.masked(measurement.results.difference(reading.values, predicted))

    center = linearize(*prior)
    if center.mean.shape != reading.values.shape:
        raise ValueError(
            f"{type(rule).__name__}.moments returned a mean of shape {center.mean.shape}. "
            f"Return one of g's shape, {reading.values.shape}."
        )
    noise = reading.masked(_noise(measurement, prior, reading.context))
    return Update(prior, center, noise, compare(center.mean), linearize, compare)


def _noise(measurement: Equation, prior: Belief, context: Context) -> Array:
    """Return R's factor, with an exact sensor given the noise of its own rounding.

    Once such a sensor has been used, its slope is rounding error alone. A second reading would divide by that.
    """
    noise = measurement.noise_factor(prior.mean, context)
    exact = [not is_traced(pivot) and pivot == 0 for pivot in noise.diagonal()]
    if not any(exact):
        return noise
    spread = np.abs(prior.factor).max(axis=1)
    values = measurement.evaluator.values(np.vstack([prior.mean, prior.mean + np.diag(spread)]), context)
    changes = np.abs(measurement.results.difference(values[1:], values[0]))
    size = np.abs(values[0]) + (1 + np.abs(prior.mean) * reciprocal(spread)) @ np.fmax(changes, 0.0)
    return noise + np.diag(np.where(exact, RESOLUTION * size, 0.0))


def update(method: Method, measurement: Equation, reading: Reading, state: State) -> State:
    """Condition the belief on a reading."""
    return solve(method, measurement, reading, pose(method.rule, measurement, reading, state), state)


def solve(method: Method, measurement: Equation, reading: Reading, problem: Update, state: State) -> State:
    """Judge the reading by the center pair and, unless it is gated out, run the three stages."""
    nis, log_likelihood = fit(problem.innovation, problem.innovation_factor(problem.center))
    gated = False if method.gate is None else outside_gate(method.gate, nis, reading)
    state = state | {
        "innovation": problem.innovation
        if reading.present is None
        else np.where(reading.present, problem.innovation, np.nan),
        "nis": nis,
        "log_likelihood": log_likelihood,
        "gated": gated,
    }

    def correct(state: State) -> State:
        correction = method.gain.correct(problem)
        report = method.recalibration.recalibrate(problem, correction)
        outcome = method.back_out.resolve(problem, attrs.evolve(correction, moments=report))
        (mean, factor), backed_out = outcome
        repairs = problem.center.repaired + correction.moments.repaired + report.repaired
        return state | {
            # A center pair that is not finite must not hide behind a withdrawn update.
            "mean": measurement.states.confine(mean) + np.where(np.isnan(nis), np.nan, 0.0),
            "factor": lower(factor),
            "backed_out": backed_out,
            "repaired": state["repaired"] + repairs,
        }

    return when(np.logical_not(gated), correct, state)


def fit(innovation: Array, spread: Array) -> tuple[Any, Any]:
    """Return an innovation's NIS and log-likelihood, given the triangular factor of its covariance."""
    whitened, pivots = solve_lower(spread, innovation), spread.diagonal()
    nis = whitened @ whitened
    return nis, -nis / 2 - np.log(np.where(pivots == 0, 1.0, np.sqrt(2 * np.pi) * pivots)).sum()


def outside_gate(probability: float, nis: Any, reading: Reading) -> Any:
    """Compare the NIS with the chi-square quantile for as many components as are present."""
    limits = _quantiles(probability, len(reading.values))
    if reading.present is None:
        return nis > limits[-1]
    count = np.where(reading.present, 1.0, 0.0).sum()
    return nis > np.where(np.arange(1, len(limits) + 1) == count, limits, 0.0).sum()


@functools.lru_cache(maxsize=64)
def _quantiles(probability: float, outputs: int) -> Array:
    from scipy.special import chdtri

    return chdtri(np.arange(1, outputs + 1), 1 - probability)
