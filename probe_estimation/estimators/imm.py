"""Interacting multiple models: an estimator for each mode of a switching model, mixed before every prediction.

With mu_i the probability of mode i, the probabilities move on to c_j = sum_i mu_i pi_ij. Mode j restarts from the mean
and covariance of all modes, weighted by mu_i pi_ij / c_j, and Bayes' rule then weighs c_j by that mode's likelihood.
The restart also merges a mode's mixture, so a split lasts for only one step.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from probe_estimation.core.belief import Belief, nis_and_likelihood
from probe_estimation.core.control import Array, State, as_array, mapped
from probe_estimation.core.linalg import triangularize
from probe_estimation.estimators.gaussian_sum import exponential, logarithm, matched, posterior
from probe_estimation.estimators.mixture.filter import COMPONENTS
from probe_estimation.estimators.protocol import Estimator, Findings, Reading, Report, Reports
from probe_estimation.model.equation import Context, Equation
from probe_estimation.model.switching import SwitchingModel
from probe_estimation.spaces.product import ProductSpace

MODE_PROBABILITY = {"mode_probability": Report("probability of each mode", ("mode",))}


class Modes(NamedTuple):
    """The probability of each mode, and the state of its estimator.

    A probability too small for a float is 0, and its log is in `underflowed`, so that later readings can bring the
    mode back. The other entries there are minus infinity, so `mode_probability` can be set on its own.
    """

    mode_probability: Array
    modes: tuple[Any, ...]
    underflowed: Array

    @classmethod
    def of(cls, logs: Array, modes: tuple[Any, ...]) -> "Modes":
        """Make the state from the logs of the probabilities."""
        probabilities = exponential(logs)
        return cls(probabilities, modes, np.where(probabilities == 0, logs, -np.inf))

    @property
    def logs(self) -> Array:
        """The log of each mode's probability."""
        return np.where(self.mode_probability == 0, self.underflowed, logarithm(self.mode_probability))


@attrs.frozen(eq=False)
class InteractingModels(Estimator[Modes]):
    """The IMM filter, around any estimator.

    `estimator` has no gate of its own: a reading is gated only if it lies outside the gate of every possible mode.
    """

    estimator: Estimator[Any]
    switching: Array
    initial: Array
    gate: float | None
    numbers: ClassVar = ("switching",)

    @property
    def reports(self) -> Reports:
        """The modes' probabilities, and the components of all modes if each is a mixture."""
        return MODE_PROBABILITY | {name: each for name, each in self.estimator.reports.items() if name in COMPONENTS}

    def start(self, prior: Belief) -> Modes:
        """Begin every mode with the prior."""
        count = len(self.initial)
        return Modes(self.initial, (self.estimator.start(prior),) * count, np.full(count, -np.inf))

    def predict(self, transition: Sequence[Equation], state: Modes, context: Context) -> tuple[Modes, Any]:
        """Restart each mode j from the blend of all modes i, weighted by P(i before | j now), and predict it."""
        space, before = transition[0].states, state.logs
        origins, logs = map(as_array, zip(*(posterior(chances, before) for chances in self.switching.T), strict=True))
        # A mode that cannot be reached has no past of its own, and borrows that of all modes.
        origins = np.where(logs[:, None] == -np.inf, state.mode_probability, origins)
        beliefs = [self.estimator.summarize(space, mode) for mode in state.modes]
        mixed = [self.estimator.start(_blend(space, weights, beliefs)) for weights in origins]
        moved = [self.estimator.predict(*pair, context) for pair in zip(transition, mixed, strict=True)]
        modes, repairs = zip(*moved, strict=True)
        return Modes.of(logs, modes), sum(repairs)

    def update(self, measurement: Sequence[Equation], state: Modes, reading: Reading) -> tuple[Modes, Findings]:
        """Update each mode, and weigh it by its likelihood. The innovation is that of the modes' joint prediction."""
        updated = [self.estimator.update(*pair, reading) for pair in zip(measurement, state.modes, strict=True)]
        modes, findings = zip(*updated, strict=True)
        found = mapped(lambda *values: as_array(values), *findings)
        joint = np.where(np.isfinite(found.log_likelihood), state.logs + found.log_likelihood, -np.inf)
        # The best is taken off first, or a huge log-likelihood would round the normalisation away.
        relative = joint - joint.max()
        log_total = np.log(exponential(relative).sum())
        # A mode that has failed must not pass for one that is merely unlikely, unless it had no weight to speak of.
        failed = np.logical_and(state.mode_probability > 0, np.isnan(found.nis)).any()
        weighed = Modes.of(relative - log_total + np.where(failed, np.nan, 0.0), modes)
        after, possible = weighed.mode_probability, np.logical_and(state.logs > -np.inf, np.isfinite(found.nis))

        expected = self.expect(measurement, state, reading.context)
        step = measurement[0].results.minus(reading.values, expected.mean)
        innovation = reading.masked(step)
        inside = np.logical_not(reading.outside_gate(self.gate, found.nis))
        used = self.gate is None or np.logical_or(failed, np.logical_and(possible, inside).any())
        gain = np.where(possible[:, None, None], after[:, None, None] * found.gain, 0.0).sum(axis=0)
        return weighed, Findings(
            innovation=reading.masked(innovation, np.nan),
            nis=nis_and_likelihood(innovation, triangularize(reading.masked(expected.factor)))[0],
            log_likelihood=joint.max() + log_total,
            gain=np.where(used, gain, 0.0),
            backed_out=np.logical_and(used, after @ found.backed_out > 0.5),
            gated=np.logical_not(used),
            repaired=np.where(used, found.repaired.sum(), 0.0),
        )

    def summarize(self, space: ProductSpace, state: Modes) -> Belief:
        """Match the moments of the modes' beliefs."""
        return _blend(space, state.mode_probability, [self.estimator.summarize(space, mode) for mode in state.modes])

    def expect(self, measurement: Sequence[Equation], state: Modes, context: Context) -> Belief:
        """Match the moments of the readings that the modes expect."""
        readings = [self.estimator.expect(*pair, context) for pair in zip(measurement, state.modes, strict=True)]
        return _blend(measurement[0].results, state.mode_probability, readings)

    def report(self, state: Modes) -> State:
        """List the components of one mode after another, with their weights in the whole."""
        if self.reports == MODE_PROBABILITY:
            return {}
        pairs = zip(state.mode_probability, map(self.estimator.report, state.modes), strict=True)
        parts = [own | {"component_weight": probability * own["component_weight"]} for probability, own in pairs]
        return {name: as_array(np.concatenate([part[name] for part in parts])) for name in COMPONENTS}


def one_mode_notice(model: SwitchingModel, equations: Mapping[str, Equation], x: Array, context: Context) -> str:
    """Word the warning that readings at one instant share a mode, if the modes look like kinds of single readings.

    They do if their measurements differ at the state x, and one of them is likelier to end than to last another step.
    """
    sensors = [each for name, each in equations.items() if name.startswith("measurement")]
    with np.errstate(all="ignore"):
        readings = [np.column_stack([h.value(x, context), h.noise_factor(x, context)]) for h in sensors]
    alike = all(np.array_equal(each, readings[0], equal_nan=True) for each in readings)
    if alike or model.switching.diagonal().min() > 0.5:
        return ""
    return (
        "Several readings have the same time, and a mode switches only when time passes, so they were all taken to be "
        "in one mode. If each reading may be bad on its own, use one Model with a pe.noise.GaussianMixture as its "
        "measurement_noise."
    )


def _blend(space: ProductSpace, weights: Array, beliefs: Sequence[Belief]) -> Belief:
    means, factors = (as_array(values) for values in zip(*beliefs, strict=True))
    return matched(space, weights, means, factors)
