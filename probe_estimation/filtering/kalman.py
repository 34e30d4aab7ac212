"""The estimator that holds a single Gaussian: Algorithm 1 of the paper."""

from typing import Any

import attrs
import numpy as np

from probe_estimation.core.control import Array, State, is_traced, when
from probe_estimation.core.equation import Context, Equation, Space
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.linalg import RESOLUTION, lower, reciprocal, solve_lower, triangularize
from probe_estimation.core.moments import MomentRule, Moments
from probe_estimation.core.update import BackOutStage, GainStage, RecalibrationStage, Update
from probe_estimation.filtering.estimator import Findings, Reading


@attrs.frozen
class Kalman:
    """A nonlinear Kalman filter, made of a pipeline's rules and stages. Its state is a `Belief`."""

    rule: MomentRule
    prediction_rule: MomentRule
    gain: GainStage
    recalibration: RecalibrationStage
    back_out: BackOutStage
    gate: float | None = None

    def start(self, prior: Belief) -> Belief:
        """Begin with the prior."""
        return prior

    def predict(self, transition: Equation, state: Belief, context: Context) -> tuple[Belief, Any]:
        """Match the moments of f(x) + w."""
        moments = transition.moments(self.prediction_rule, state.mean, lower(state.factor), context)
        factor = triangularize(moments.slope, moments.residual, transition.noise_factor(state.mean, context))
        return Belief(transition.states.confine(moments.mean), factor), moments.repaired

    def update(self, measurement: Equation, state: Belief, reading: Reading) -> tuple[Belief, Findings]:
        """Condition the belief on a reading."""
        return self.correct(measurement, self.linearize(measurement, state, reading), reading)

    def summarize(self, space: Space, state: Belief) -> Belief:
        """Return the belief, which is its own summary."""
        return Belief(state.mean, lower(state.factor))

    def expect(self, measurement: Equation, state: Belief, context: Context) -> Belief:
        """Match the moments of h(x) + v."""
        moments = measurement.moments(self.rule, state.mean, lower(state.factor), context)
        factor = triangularize(measurement.noise_factor(state.mean, context), moments.residual, moments.slope)
        return Belief(measurement.results.confine(moments.mean), factor)

    def linearize(self, measurement: Equation, state: Belief, reading: Reading) -> Update:
        """Set up the problem that the stages solve: the first half of `update`."""
        return linearize(self.rule, measurement, state, reading)

    def correct(self, measurement: Equation, problem: Update, reading: Reading) -> tuple[Belief, Findings]:
        """Judge the reading by the center pair and, unless it is gated, run the three stages."""
        nis, log_likelihood = fit(problem.innovation, problem.innovation_factor(problem.center))
        gated = reading.outside_gate(self.gate, nis)
        no_gain = np.zeros(problem.center.slope.T.shape)
        judged = Findings(reading.masked(problem.innovation, np.nan), nis, log_likelihood, no_gain, gated=gated)

        def run_stages(_: tuple[Belief, Findings]) -> tuple[Belief, Findings]:
            correction = self.gain.correct(problem)
            report = self.recalibration.recalibrate(problem, correction)
            (mean, factor), backed_out = self.back_out.resolve(problem, attrs.evolve(correction, moments=report))
            # A center pair that is not finite must not hide behind a withdrawn update.
            mean = measurement.states.confine(mean) + np.where(np.isnan(nis), np.nan, 0.0)
            return Belief(mean, lower(factor)), judged._replace(
                gain=problem.prior.factor @ correction.gain,
                backed_out=backed_out,
                repaired=problem.center.repaired + correction.moments.repaired + report.repaired,
            )

        return when(np.logical_not(gated), run_stages, (problem.prior, judged))


def linearize(rule: MomentRule, measurement: Equation, state: Belief, reading: Reading) -> Update:
    """Apply a rule to the measurement about a prediction, and give the stages the means to do so elsewhere."""
    prior = Belief(state.mean, lower(state.factor))

    def moments_at(center: Array, factor: Array) -> Moments:
        moments = measurement.moments(rule, center, factor, reading.context)
        if reading.present is None:
            return moments
        return attrs.evolve(moments, slope=reading.masked(moments.slope), residual=reading.masked(moments.residual))

    def compare(predicted: Array) -> Array:
        return reading.masked(measurement.results.difference(reading.values, predicted))

    center = moments_at(*prior)
    if center.mean.shape != reading.values.shape:
        raise ValueError(
            f"{type(rule).__name__}.moments returned a mean of shape {center.mean.shape}. "
            f"Return one of g's shape, {reading.values.shape}."
        )
    noise = reading.masked(_noise(measurement, prior, reading.context))
    return Update(prior, center, noise, compare(center.mean), moments_at, compare)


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


def fit(innovation: Array, spread: Array) -> tuple[Any, Any]:
    """Return an innovation's NIS and log-likelihood, given the triangular factor of its covariance."""
    whitened, pivots = solve_lower(spread, innovation), spread.diagonal()
    nis = whitened @ whitened
    return nis, -nis / 2 - np.log(np.where(pivots == 0, 1.0, np.sqrt(2 * np.pi) * pivots)).sum()


# The functions below serve the modules that still hold their state in a dict.
Method = Any


def predict(method: Any, transition: Equation, context: Context, state: State) -> State:
    """Predict, on a dict."""
    belief, repaired = method.kalman.predict(transition, Belief(state["mean"], state["factor"]), context)
    return state | belief._asdict() | {"repaired": state["repaired"] + repaired}


def pose(rule: MomentRule, measurement: Equation, reading: Reading, state: State) -> Update:
    """Linearize, on a dict."""
    return linearize(rule, measurement, Belief(state["mean"], state["factor"]), reading)


def solve(method: Any, measurement: Equation, reading: Reading, problem: Update, state: State) -> State:
    """Correct, on a dict."""
    belief, found = attrs.evolve(method.kalman, gate=method.gate).correct(measurement, problem, reading)
    return state | belief._asdict() | found._asdict() | {"repaired": state["repaired"] + found.repaired}


def outside_gate(probability: float, nis: Any, reading: Reading) -> Any:
    """Gate a reading."""
    return reading.outside_gate(probability, nis)
