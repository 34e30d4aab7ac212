"""The two halves of a mixture's step: each tries one component, weighs all those attempts, and reports on them.

An attempt is an ordinary prediction or update, together with what the probes say of it. The mixture accepts it, or
splits the component and tries the pieces.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.belief import log_peak, nis_and_likelihood
from probe_estimation.core.control import Array, stacked, when
from probe_estimation.core.linalg import reciprocal, solve_lower
from probe_estimation.estimators.gaussian_sum import matched, posterior
from probe_estimation.estimators.kalman import Kalman
from probe_estimation.estimators.mixture.components import Component
from probe_estimation.estimators.mixture.splitting import Bend, disagreement, is_diffuse, or_wide_angle, yardstick
from probe_estimation.estimators.protocol import Findings, Reading
from probe_estimation.model.equation import Context, Equation
from probe_estimation.spaces.product import ProductSpace

ABRUPT = 0.2  # A prediction is abrupt if it changes a variance by this share.
STALE_WITHIN = 100.0  # A reading is stale if its variance is within this factor of the error absorbed before.
# Components are weighed as if, with this probability, the variance of their innovation were so many times larger.
DOUBT, WIDER = 0.1, 2.5
MEMORY = 0.5  # The share of an absorbed error that is still remembered one update later.


class Attempt(NamedTuple):
    """A component before and after half a step. `staleness`, from 0 to 1, is explained at `Conditioning`."""

    before: Component
    after: Component
    bend: Bend
    staleness: Any
    found: Any


@attrs.frozen(eq=False)
class Predicting:
    """Carrying components through the transition.

    The probes' disagreement is measured against the predicted covariance. `span` is the number of steps that this
    probing stands for, over which the error of a step adds up, or 0 if no probing is due. That spares the
    many short steps of an inertial sensor. A step that changes a variance abruptly is probed in any case.
    """

    kalman: Kalman
    transition: Equation
    context: Context
    threshold: float
    span: Any

    def attempt(self, component: Component) -> Attempt:
        """Predict one component."""
        rule, chart = self.kalman.prediction_rule, self.transition.chart(component.belief, self.context)
        center, noise = chart.linearize(rule)
        mean, factor = chart.result(center.mean, center.slope, center.residual, noise)

        def probed(_: Bend) -> Bend:
            moments_at = lambda point: chart.moments(rule, point, chart.prior.factor)
            unit = yardstick(center, noise, center.slope)
            rows = np.maximum(self.span, 1.0) * disagreement(moments_at, chart.prior, center, unit)
            bend = Bend.of(rows, self.threshold)
            unless_diffuse = lambda bend: bend._replace(misfit=np.where(is_diffuse(rows, unit), 0.0, bend.misfit))
            return when(bend.misfit > 0, unless_diffuse, bend)

        before, variances = (np.square(each).sum(axis=1) for each in (chart.prior.factor, factor))
        abrupt = (np.abs(variances - before) > ABRUPT * variances).any()
        due = not self.transition.affine and np.logical_or(self.span > 0, abrupt)
        bend = when(due, probed, Bend.none(len(mean)))
        # Process noise renews the uncertainty, and with it what the next reading can tell. So does a bend.
        renewed = np.square(noise).sum(axis=1) * reciprocal(variances)
        absorbed = np.where(bend.misfit > 0, 0.0, component.absorbed * np.square(1 - renewed.mean()))
        after = Component(_unless_lost(component.weight, mean, factor), mean, factor, absorbed)
        bend = or_wide_angle(self.transition.states, component.belief.factor, bend)
        return Attempt(component, after, bend, 0.0, np.where(center.repaired, 1.0, 0.0))

    def nothing_found(self) -> Any:
        """Return a blank in the form of an attempt's `found`: whether a covariance was repaired."""
        return 0.0

    def weights(self, attempts: Attempt) -> Array:
        """Return the weights, which a prediction leaves as they are."""
        return _normalized(attempts.after.weight)

    def report_one(self, attempt: Attempt) -> Any:
        """Return the report of a mixture that is one Gaussian."""
        return attempt.found

    def report(self, attempts: Attempt, weights: Array) -> Any:
        """Return the share of the weight whose covariance was repaired."""
        return _average(weights, attempts.found)


class Observed(NamedTuple):
    """What a component found in a reading. `innovation` is zero for missing outputs, and `spread` is S's factor."""

    findings: Findings
    innovation: Array
    spread: Array


@attrs.frozen(eq=False)
class Conditioning:
    """Conditioning components on a reading.

    The probes' disagreement is measured against the sensor's noise. An update takes its linearisation error for
    noise too. But if the next reading is much the same measurement, as from a precise sensor on a system at rest,
    the error is the same again. Such a reading is *stale*: its variance tells only how much the measurement bends
    at each component, and counting that row after row would drain the weight to wherever it bends least.
    A component's staleness is the share of its innovation variance that the error it has absorbed accounts for.
    """

    kalman: Kalman
    measurement: Equation
    reading: Reading
    threshold: float

    def attempt(self, component: Component) -> Attempt:
        """Update one component. Only the mixture as a whole can tell that a reading is to be gated."""
        problem = self.kalman.linearize(self.measurement, component.belief, self.reading)
        center, unit = problem.center, yardstick(problem.center, problem.core_noise(self.reading))
        straight = np.zeros((1, len(component.mean)))
        rows = straight if problem.affine else disagreement(problem.moments_at, problem.prior, center, unit)
        belief, findings = attrs.evolve(self.kalman, gate=None).correct(self.measurement, problem, self.reading)

        explained, residual = (np.square(solve_lower(unit, part)).sum() for part in (center.slope, center.residual))
        error = np.square(rows).sum() + residual
        share = np.minimum(STALE_WITHIN * component.absorbed / (1 + explained + residual), 1.0)
        weight = _unless_lost(component.weight, *belief, findings.log_likelihood)
        after = Component(weight, *belief, np.maximum(error, MEMORY * component.absorbed))
        evidence = Observed(findings, problem.innovation, problem.innovation_factor(center))
        bend = or_wide_angle(self.measurement.states, component.belief.factor, Bend.of(rows, self.threshold))
        return Attempt(component, after, bend, np.where(error > self.threshold, share, 0.0), evidence)

    def nothing_found(self) -> Observed:
        """Return a blank in the form of an attempt's `found`."""
        n, q = len(self.measurement.states), len(self.reading.values)
        return Observed(Findings.blank(n, q), np.zeros(q), np.zeros((q, q)))

    def weights(self, attempts: Attempt) -> Array:
        """Apply Bayes' rule. As far as the reading is stale, only its NIS counts, and not the innovation's variance.

        A fresh likelihood is given heavier tails. A Gaussian's are too thin to stand for a piece of a bent
        distribution, and would now and then rule out the one candidate that is right.
        """
        prior, findings = _normalized(attempts.after.weight), attempts.found.findings
        stale = _average(prior, attempts.staleness)
        if self.measurement.distributed:  # Its tails are the user's, and its likelihood does not go by the NIS.
            fits = findings.log_likelihood - stale * stacked(log_peak, attempts.found.spread)
            return posterior(prior, fits)[0]
        outputs = self.reading.masked(np.ones(len(self.reading.values))).sum()
        widened = np.log(DOUBT) - outputs / 2 * np.log(WIDER) + findings.nis / 2 * (1 - 1 / WIDER)
        fresh = findings.log_likelihood + np.maximum(widened, 0.0)
        return posterior(prior, (1 - stale) * fresh - stale * findings.nis / 2)[0]

    def report_one(self, attempt: Attempt) -> Findings:
        """Return the findings of a mixture that is one Gaussian."""
        findings = attempt.found.findings
        return findings.unused_if(self.reading.outside_gate(self.kalman.gate, findings.nis))

    def report(self, attempts: Attempt, weights: Array) -> Findings:
        """Return the whole mixture's findings, given its new weights.

        The innovation and the NIS come from the mean and the covariance of the reading that it expected. It gates a
        reading if the components that would let it pass hold less weight than the gate means to refuse.
        """
        prior, (findings, innovations, spreads) = _normalized(attempts.after.weight), attempts.found
        flat = ProductSpace(tuple(f"z{k}" for k in range(len(self.reading.values))))
        innovation, spread = matched(flat, prior, innovations, spreads)
        gate = self.kalman.gate
        refusing = 0.0 if gate is None else _average(prior, self.reading.outside_gate(gate, findings.nis))
        whole = Findings(
            innovation=self.reading.masked(innovation, np.nan),
            nis=nis_and_likelihood(innovation, spread)[0],
            log_likelihood=posterior(prior, findings.log_likelihood)[1],
            gain=_average(weights, findings.gain),
            backed_out=_average(weights, findings.backed_out) > 0.5,
            repaired=_average(weights, findings.repaired),
        )
        return whole.unused_if(gate is not None and refusing > gate)


def _unless_lost(weight: Any, *results: Any) -> Any:
    """Return a component's weight, or 0 if the model was not finite there."""
    return np.where(np.isfinite(sum(np.sum(each) for each in results)), weight, 0.0)


def _normalized(weights: Array) -> Array:
    return weights * np.divide(1.0, weights.sum())


def _average(weights: Array, values: Array) -> Any:
    """Average along the first axis. A slot without weight counts for nothing, even if it holds NaN."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return np.where(weights > 0, weights * values, 0.0).sum(axis=0)
