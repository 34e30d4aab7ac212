"""The estimator that holds a single Gaussian: Algorithm 1 of the paper."""

from typing import Any

import attrs
import numpy as np

from probe_estimation.core.belief import Belief, nis_and_likelihood
from probe_estimation.core.control import Array, when
from probe_estimation.core.linalg import lower, negligible, reciprocal, resolution, triangularize
from probe_estimation.core.moments import MomentRule, Moments
from probe_estimation.core.update import BackOutStage, GainStage, RecalibrationStage, Update
from probe_estimation.estimators.equivalent import Equivalent, equivalent
from probe_estimation.estimators.protocol import Estimator, Findings, Reading
from probe_estimation.model.distributed import Distributions, biases, by_output
from probe_estimation.model.equation import Chart, Context, Equation
from probe_estimation.spaces.angles import wrap
from probe_estimation.spaces.product import ProductSpace


@attrs.frozen(eq=False)
class ChartedUpdate(Update):
    """An update's problem, with the chart that it is posed in, and the prediction as it is outside that chart.

    For the outputs that have `distributions`, the noise and the innovation go by the variance and the mean of those.
    """

    chart: Chart
    predicted: Belief
    distributions: Distributions

    def core_noise(self, reading: Reading) -> Array:
        """Return the noise's factor for good readings, leaving outliers out of account."""
        if not self.distributions:
            return self.noise
        widths = reading.masked(by_output({k: each.width() for k, each in self.distributions.items()}, len(self.noise)))
        return np.where(np.isin(np.arange(len(widths)), list(self.distributions))[:, None], np.diag(widths), self.noise)

    def made_gaussian(self, reading: Reading) -> tuple["ChartedUpdate", Equivalent]:
        """Pose the problem with the Gaussian reading that stands for this one."""
        errors = self.innovation + reading.masked(biases(self.distributions, len(self.noise)))
        found = equivalent(self.distributions, self.center, errors, self.noise, reading)
        compare = lambda expected: found.innovation + reading.masked(self.center.mean - expected)
        return attrs.evolve(self, noise=found.noise, innovation=found.innovation, compare=compare), found


@attrs.frozen
class Kalman(Estimator[Belief]):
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
        return _matched(self.prediction_rule, transition, state, context)

    def update(self, measurement: Equation, state: Belief, reading: Reading) -> tuple[Belief, Findings]:
        """Condition the belief on a reading."""
        return self.correct(measurement, self.linearize(measurement, state, reading), reading)

    def summarize(self, space: ProductSpace, state: Belief) -> Belief:
        """Return the belief, which is its own summary."""
        return Belief(state.mean, lower(state.factor))

    def expect(self, measurement: Equation, state: Belief, context: Context) -> Belief:
        """Match the moments of h(x) + v."""
        return _matched(self.rule, measurement, state, context)[0]

    def linearize(self, measurement: Equation, state: Belief, reading: Reading) -> ChartedUpdate:
        """Set up the problem that the stages solve: the first half of `update`."""
        return linearize(self.rule, measurement, state, reading)

    def correct(self, measurement: Equation, problem: ChartedUpdate, reading: Reading) -> tuple[Belief, Findings]:
        """Judge the reading by the center pair and, unless it is gated, run the three stages."""
        nis, log_likelihood = nis_and_likelihood(problem.innovation, problem.innovation_factor(problem.center))
        gated, innovation = reading.outside_gate(self.gate, nis), reading.masked(problem.innovation, np.nan)
        if problem.distributions:
            problem, stand_in = problem.made_gaussian(reading)
            log_likelihood = stand_in.log_likelihood
        no_gain = np.zeros(problem.center.slope.T.shape)
        judged = Findings(innovation, nis, log_likelihood, no_gain, gated=gated)

        def run_stages(_: tuple[Belief, Findings]) -> tuple[Belief, Findings]:
            correction = self.gain.correct(problem)
            report = self.recalibration.recalibrate(problem, correction)
            (mean, factor), backed_out = self.back_out.resolve(problem, attrs.evolve(correction, moments=report))
            gain = problem.prior.factor @ correction.gain
            if problem.distributions:
                factor = stand_in.widened(lower(factor), gain, backed_out)
            mean, factor = problem.chart.state(Belief(mean, lower(factor)))
            # A center pair that is not finite must not hide behind a withdrawn update.
            return Belief(mean + np.where(np.isnan(nis), np.nan, 0.0), factor), judged._replace(
                gain=gain,
                backed_out=backed_out,
                repaired=problem.center.repaired + correction.moments.repaired + report.repaired,
            )

        return when(np.logical_not(gated), run_stages, (problem.predicted, judged))


def _matched(rule: MomentRule, equation: Equation, state: Belief, context: Context) -> tuple[Belief, Any]:
    """Return the Gaussian with the moments of an equation's noisy result, and whether those were repaired."""
    chart = equation.chart(Belief(state.mean, lower(state.factor)), context)
    moments, noise = chart.linearize(rule)
    mean = moments.mean
    if equation.distributed:
        mean = mean + biases(equation.distributions(state.mean, context), len(mean))
    return chart.result(mean, moments.slope, moments.residual, noise), moments.repaired


def linearize(rule: MomentRule, measurement: Equation, state: Belief, reading: Reading) -> ChartedUpdate:
    """Apply a rule to the measurement about a prediction, and give the stages the means to do so elsewhere."""
    predicted, outputs = Belief(state.mean, lower(state.factor)), measurement.results
    chart = measurement.chart(predicted, reading.context)

    def masked(moments: Moments) -> Moments:
        if reading.present is None:
            return moments
        return attrs.evolve(moments, slope=reading.masked(moments.slope), residual=reading.masked(moments.residual))

    center, noise = chart.linearize(rule)
    if center.mean.shape != reading.values.shape:
        raise ValueError(
            f"{type(rule).__name__}.moments returned a mean of shape {center.mean.shape}. "
            f"Return one of g's shape, {reading.values.shape}."
        )
    noise = with_rounding(chart, noise if measurement.additive else triangularize(noise), center.mean)
    center, noise, target = masked(center), reading.masked(noise), chart.local(reading.values)
    if distributions := measurement.distributions(predicted.mean, reading.context):
        target = target - biases(distributions, len(target))

    def compare(expected: Array) -> Array:
        return outputs.nearest(reading.masked(target - expected), noise, center.residual, center.slope)

    moments_at = lambda point, factor: masked(chart.moments(rule, point, factor))
    problem = (chart.prior, center, noise, compare(center.mean), moments_at, compare)
    return ChartedUpdate(*problem, chart, predicted, distributions, affine=measurement.affine)


# Giving a sensor without noise the noise of its own rounding.
#
# Once such a sensor has been used, the belief has no spread along it, and its slope is rounding error alone. A second
# reading would divide by that, and seem to reveal the other states too.

# Far from the origin, the floor is held to this share of the spread that it protects, if rounding allows.
FLOOR_SHARE = 1e-4


def with_rounding(chart: Chart, noise: Array, value: Array) -> Array:
    """Raise each pivot of the noise's factor to a floor: a small share of the numbers that its output is made of."""
    if not chart.equation.noise_may_vanish:
        return noise

    def raised(given: tuple[Array]) -> tuple[Array]:
        size, spread = _magnitudes(chart)
        floor = np.fmax(np.fmin(resolution() * size, FLOOR_SHARE * spread), 16 * negligible() * size)
        return (given[0] + np.diag(np.fmax(floor - given[0].diagonal(), 0.0)),)

    # This test only decides whether the floor is worth computing, so its units need not be right.
    return when(np.any(noise.diagonal() < resolution() * (1 + np.abs(value))), raised, (noise,))[0]


def _magnitudes(chart: Chart) -> tuple[Array, Array]:
    """Return the size of the numbers that each output is made of, and how far the states move it one at a time."""
    mean, spread, results = chart.prior.mean, np.abs(chart.prior.factor).max(axis=1), chart.equation.results
    points = np.vstack([mean, mean + np.diag(spread)])
    values = chart.values(np.hstack([points, np.zeros((len(points), chart.equation.inner_noise))]))
    changes = np.fmax(np.abs(wrap(values[1:] - values[0], results.angles)), 0.0)
    size = np.abs(values[0]) + (1 + np.abs(mean) * reciprocal(spread)) @ changes
    if results.curved:  # A curved output is a small step, but comes from numbers as large as its origin's.
        size = size + np.where(results.flat, 0.0, 1 + np.abs(chart.context.origin))
    return size, changes.sum(axis=0)
