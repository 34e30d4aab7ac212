"""The Gaussian readings that the iterated smoother takes in place of those whose noise has a distribution."""

from collections.abc import Mapping

import attrs
import numpy as np

from probe_estimation.core.belief import Belief
from probe_estimation.core.control import State, when
from probe_estimation.core.linalg import lower, triangularize
from probe_estimation.estimators.kalman import Kalman
from probe_estimation.estimators.protocol import Reading
from probe_estimation.estimators.recursion import row_context
from probe_estimation.model.equation import Equation


@attrs.frozen
class EquivalentStep:
    """Record the reading ``z`` and the ``noise`` that the filter's stages were given, as the row of a log.

    The row holds the filtered ``mean`` and ``factor`` before it. A reading that left the filter no surer becomes NaN.
    """

    kalman: Kalman

    def __call__(self, equations: Mapping[str, Equation], state: State, row: State) -> State:
        """Work out one row."""
        context, measurement = row_context(row), equations["measurement"]
        predict = lambda belief: self.kalman.predict(equations["transition"], belief, context)[0]
        predicted = when(context.dt > 0, predict, Belief(row["mean"], lower(row["factor"])))
        outputs, reading = measurement.results, Reading(row["z"], measurement.results.present(row["z"]), context)
        found = self.kalman.linearize(measurement, predicted, reading).made_gaussian(reading)[1]
        # A vague reading's equivalent may lie any distance away, which an angle cannot.
        useless = np.logical_or(found.added > 0, np.logical_and(outputs.periodic, np.abs(found.shift) > np.pi / 2))
        z = outputs.plus(row["z"], found.shift) + np.where(useless, np.nan, 0.0)
        return {"z": z, "noise": triangularize(found.noise)}
