"""Gating each output on its own, so that one bad sensor does not cost a row its good ones."""

from typing import Any

import attrs
import numpy as np

from probe_estimation.core.belief import Belief, nis_and_likelihood
from probe_estimation.core.control import Array, State, each
from probe_estimation.core.linalg import triangularize
from probe_estimation.estimators.kalman import Kalman
from probe_estimation.estimators.protocol import (
    OUTPUTS,
    Estimator,
    Findings,
    Reading,
    Report,
    Reports,
    chi_square_quantiles,
)
from probe_estimation.estimators.recursion import with_fields
from probe_estimation.model.equation import Context
from probe_estimation.spaces.product import ProductSpace

REJECTED = {"rejected": Report("reading rejected as an outlier", OUTPUTS, bool, of_reading=True, nothing=0.0)}


@attrs.frozen(eq=False)
class GatedByOutput(Estimator[Any]):
    """An estimator with a gate, which here rejects each reading that it would gate if that were alone in its row.

    The rejected readings then count as missing. If none is left, the row is gated as a whole.
    """

    estimator: Any

    @property
    def reports(self) -> Reports:
        """The estimator's own, and the record of what was rejected."""
        return {**self.estimator.reports, **REJECTED}

    @property
    def effort(self) -> int:
        """That of the estimator."""
        return self.estimator.effort

    @property
    def numbers(self) -> tuple[str, ...]:
        """Those of the estimator. Among a pipeline's, only that of a switching model has any."""
        return self.estimator.numbers

    @property
    def switching(self) -> Array:
        """The switching probabilities, which are read from the estimator and set there."""
        return self.estimator.switching

    @switching.setter
    def switching(self, values: Array) -> None:
        object.__setattr__(self, "estimator", with_fields(self.estimator, {"switching": values}))

    def start(self, prior: Belief) -> Any:
        """Begin as the estimator does."""
        return self.estimator.start(prior)

    def predict(self, transition: Any, state: Any, context: Context) -> tuple[Any, Any]:
        """Predict as the estimator does."""
        return self.estimator.predict(transition, state, context)

    def summarize(self, space: ProductSpace, state: Any) -> Belief:
        """Summarise as the estimator does."""
        return self.estimator.summarize(space, state)

    def expect(self, measurement: Any, state: Any, context: Context) -> Belief:
        """Expect what the estimator does."""
        return self.estimator.expect(measurement, state, context)

    def report(self, state: Any) -> State:
        """Report what the estimator does."""
        return self.estimator.report(state)

    def update(self, measurement: Any, state: Any, reading: Reading) -> tuple[Any, Findings]:
        """Update with the readings that pass."""
        outputs = (measurement[0] if isinstance(measurement, tuple) else measurement).results
        present = np.ones(len(outputs), bool) if reading.present is None else reading.present
        outside = self._outside(measurement, outputs, state, reading, present)
        # A curved block is kept or rejected whole.
        rejected = np.logical_and(present, np.logical_not(outputs.present(np.where(outside, np.nan, 0.0))))
        kept = np.logical_and(present, np.logical_not(rejected))
        gated = np.logical_not(kept.any())
        passed = attrs.evolve(reading, present=np.logical_or(kept, np.logical_and(gated, present)), trusted=True)
        updated, found = self.estimator.update(measurement, state, passed)
        unused = found.unused_if(gated)
        return updated, unused._replace(own=unused.own | {"rejected": rejected})

    def _outside(self, measurement: Any, outputs: ProductSpace, state: Any, reading: Reading, present: Array) -> Array:
        """Mark the readings that the estimator would gate, each on its own, or with its curved block."""
        if isinstance(self.estimator, Kalman):  # The center pair tells that of all of them at once.
            problem = self.estimator.linearize(measurement, state, reading)
            rows = np.concatenate([problem.center.slope, problem.center.residual, problem.noise], axis=1)
            edges = chi_square_quantiles(self.estimator.gate, len(outputs))
            outside = np.square(problem.innovation) > edges[0] * np.square(rows).sum(axis=1)
            for block in outputs.curved:
                nis = nis_and_likelihood(problem.innovation[block.span], triangularize(rows[block.span]))[0]
                outside = np.where(np.isin(outputs.names, block.names), nis > edges[block.size - 1], outside)
            return outside

        def judge(item: tuple[Array, Any]) -> tuple[Array, Any]:
            alone = attrs.evolve(reading, present=item[0] > 0)
            return item[0], np.where(self.estimator.update(measurement, state, alone)[1].gated, 1.0, 0.0)

        together = np.eye(len(outputs))
        for block in outputs.curved:
            together[block.span, block.span] = 1.0
        return each(judge, (together, np.zeros(len(present))), present)[1] > 0
