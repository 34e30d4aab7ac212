"""The estimator of a pipeline's parts."""

from typing import Any

import attrs

from probe_estimation.core.gaussian import Belief
from probe_estimation.filtering import mixture
from probe_estimation.filtering.estimator import Estimator, Findings
from probe_estimation.filtering.kalman import Kalman


def from_parts(parts: Any) -> Estimator[Any]:
    """Assemble the estimator."""
    kalman = Kalman(parts.rule, parts.prediction_rule, parts.gain, parts.recalibration, parts.back_out, parts.gate)
    if parts.mixture is None:
        return kalman
    if hasattr(parts.mixture, "_estimator"):
        return parts.mixture._estimator(kalman)
    return _DictMixture(kalman, parts.mixture, parts.rule, parts.gate)


@attrs.frozen
class _DictMixture:
    kalman: Kalman
    mixture: Any
    rule: Any
    gate: Any
    module: Any = mixture

    def start(self, prior: Belief) -> Any:
        return prior._asdict() | self.module.initial_state(self.mixture, len(prior.mean))

    def predict(self, transition: Any, state: Any, context: Any) -> Any:
        after = self.module.predict(self, transition, context, state | {"repaired": 0.0})
        return {name: after[name] for name in state}, after["repaired"]

    def update(self, measurement: Any, state: Any, reading: Any) -> Any:
        blank = Findings.blank(len(state["mean"]), len(reading.values))._asdict()
        after = self.module.update(self, measurement, reading, state | blank)
        return {name: after[name] for name in state}, Findings(*(after[name] for name in blank))

    def summarize(self, space: Any, state: Any) -> Belief:
        return self.kalman.summarize(space, Belief(state["mean"], state["factor"]))

    def expect(self, measurement: Any, state: Any, context: Any) -> Belief:
        return self.kalman.expect(measurement, Belief(state["mean"], state["factor"]), context)
