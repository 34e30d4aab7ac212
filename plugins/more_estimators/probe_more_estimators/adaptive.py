"""A filter that learns how noisy its sensors are, around any pipeline.

After an update, the squared residual plus the variance that is left in the output is an unbiased estimate of the
sensor's variance, if the filter had that right. A running mean of it scales the model's noise.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

import probe_estimation as pe

SMALLEST_SCALE = 1e-12  # A stuck sensor must not come to count as exact.


def _pipeline(given: Any) -> pe.Pipeline:
    return given if isinstance(given, pe.Pipeline) else pe.Pipeline.from_dict(given)


@attrs.frozen
class AdaptiveFilter(pe.Filter):
    """A pipeline that adapts its measurement noise. Results add ``noise_scale``, the factor on the model's variance.

    Each output has a factor of its own if the model names its outputs, and otherwise they share one.

    Parameters
    ----------
    pipeline : Pipeline or dict, optional
    memory : float, optional
        About how many of the latest readings the factor rests on. It errs by about sqrt(1 / memory).
    """

    pipeline: pe.Pipeline = attrs.field(factory=pe.Pipeline, converter=_pipeline)
    memory: float = attrs.field(default=50.0, converter=float, validator=attrs.validators.gt(1))

    def estimator(self, model: Any) -> "Adaptive":
        """Wrap the pipeline's own estimator."""
        return Adaptive(self.pipeline.estimator(model), self.memory, len(model.outputs or ()))


class Adapted(NamedTuple):
    """The pipeline's state, and the factors on the model's variances."""

    inner: Any
    noise_scale: Any


@attrs.frozen
class Adaptive(pe.estimators.Estimator[Adapted]):
    """The mathematics of `AdaptiveFilter`. `outputs` is 0 if they share one factor."""

    inner: pe.estimators.Estimator[Any]
    memory: float
    outputs: int

    @property
    def reports(self) -> dict[str, pe.estimators.Report]:
        """The factors, and what the pipeline reports of its readings."""
        scale = pe.estimators.Report("factor on the noise's variance", ("output",) if self.outputs else ())
        return {"noise_scale": scale} | {name: each for name, each in self.inner.reports.items() if each.of_reading}

    def start(self, prior: pe.stages.Belief) -> Adapted:
        """Begin by believing the model."""
        return Adapted(self.inner.start(prior), np.ones(self.outputs or ()))

    def predict(self, transition: Any, state: Adapted, context: Any) -> tuple[Adapted, Any]:
        """Leave the prediction to the pipeline."""
        inner, repaired = self.inner.predict(transition, state.inner, context)
        return Adapted(inner, state.noise_scale), repaired

    def update(self, measurement: Any, state: Adapted, reading: Any) -> tuple[Adapted, pe.estimators.Findings]:
        """Update with the scaled noise, and then move the factors towards what the residual suggests."""
        sensor, results, variances = self._scaled(measurement, state, reading.context)
        inner, findings = self.inner.update(sensor, state.inner, reading)
        after = self.inner.expect(sensor, inner, reading.context)
        # The expected reading's variance holds the noise that was assumed, so this is zero on average if that is right.
        surplus = (
            results.minus(reading.values, after.mean) ** 2
            + (after.factor**2).sum(axis=1)
            - 2 * variances * state.noise_scale
        )
        change = reading.masked(np.where(variances > 0, surplus / variances, 0.0))
        if not self.outputs:
            change = change.sum() / reading.masked(np.ones(len(change))).sum()
        return Adapted(inner, np.fmax(state.noise_scale + change / self.memory, SMALLEST_SCALE)), findings

    def summarize(self, space: Any, state: Adapted) -> pe.stages.Belief:
        """Return the pipeline's belief."""
        return self.inner.summarize(space, state.inner)

    def expect(self, measurement: Any, state: Adapted, context: Any) -> pe.stages.Belief:
        """Expect a reading with the scaled noise."""
        return self.inner.expect(self._scaled(measurement, state, context)[0], state.inner, context)

    def _scaled(self, measurement: Any, state: Adapted, context: Any) -> tuple[Any, Any, Any]:
        """Return the measurement with its noise scaled, the space of its outputs, and the model's own variances."""
        if isinstance(measurement, tuple) or not measurement.additive:
            raise ValueError("AdaptiveFilter needs one sensor whose noise is added. Give a Model that does not name v.")
        factor = measurement.noise_factor(self.summarize(measurement.states, state).mean, context)
        scaled = pe.estimators.with_noise(measurement, (factor.T * np.sqrt(state.noise_scale)).T)
        return scaled, measurement.results, (factor**2).sum(axis=1)
