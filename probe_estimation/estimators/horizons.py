"""Predicting each reading from several rows before it, in the same pass as the filter."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import State, each, item_of, leaves, padded, rebuilt, replaced, when
from probe_estimation.estimators.protocol import OUTPUTS, Report
from probe_estimation.estimators.recursion import named, row_context, typed_state, with_numbers
from probe_estimation.model.equation import Equation

HORIZONS = {
    "horizon_measurement": Report("measurement as expected so many rows before", ("horizon", *OUTPUTS)),
    "horizon_covariance": Report("covariance of that expectation", ("horizon", *OUTPUTS, "output_other")),
}


@attrs.frozen
class HorizonStep:
    """A filter step that also carries its latest beliefs ahead, without their readings.

    They lie in a ring of as many slots as the longest horizon has rows, where each new one replaces the oldest.
    """

    step: Any  # a FilterStep
    horizons: tuple[int, ...]

    def room(self, state: State, own: list[str], outputs: int) -> State:
        """Return the entries that this step adds to a filter's initial state, of which `own` are its estimator's."""
        ring = {f"ahead.{name}": np.broadcast_to(0.0, (max(self.horizons), *state[name].shape[:-1], 1)) for name in own}
        shapes = ((len(self.horizons), *(outputs,) * axes, 1) for axes in (1, 2))
        return ring | {"origins": np.zeros(1)} | {name: np.full(next(shapes), np.nan) for name in HORIZONS}

    def __call__(self, equations: Mapping[str, Equation], before: State, row: State) -> State:
        """Filter one row, and report its reading as each horizon expected it."""
        estimator, context, slots = with_numbers(self.step.estimator, row), row_context(row), max(self.horizons)
        transition, measurement = (named(equations, name, row) for name in ("transition", "measurement"))
        latest, origins = typed_state(estimator, before), before["origins"] + 1
        ring = replaced(padded(rebuilt(latest, before, "ahead."), slots), origins % slots, latest)
        filled = (np.arange(slots) - 1) % slots < origins
        predict = lambda state: estimator.predict(transition, state, context)[0]
        ring = when(context.dt > 0, lambda states: each(predict, states, filled), ring)

        def expect(item: tuple[Any, ...]) -> tuple[Any, ...]:
            reading: Belief = estimator.expect(measurement, item_of(ring, (origins + 1 - item[0]) % slots), context)
            return item[0], reading.mean, reading.factor @ reading.factor.T

        horizons = np.array(self.horizons, float)
        blanks = (np.full(np.shape(before[name]), np.nan) for name in HORIZONS)
        _, *expected = each(expect, (horizons, *blanks), horizons <= origins)
        ahead = leaves(ring, "ahead.") | {"origins": origins} | dict(zip(HORIZONS, expected, strict=True))
        return self.step(equations, before, row) | ahead
