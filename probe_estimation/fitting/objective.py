"""What a fit maximises: the log-likelihood of a log, as a function of the unknowns' values."""

from collections.abc import Sequence

import attrs
import numpy as np

from probe_estimation.config.base import estimator_of
from probe_estimation.config.pipeline_config import PipelineConfig
from probe_estimation.core.control import Array
from probe_estimation.data.log import Log
from probe_estimation.fitting.maximum import Surface
from probe_estimation.fitting.unknowns import Unknowns
from probe_estimation.model.switching import AnyModel
from probe_estimation.problem.binding import Notices

EVALUATIONS = 100  # About how many runs a fit takes. It tells the engine how much compiling is worth.


@attrs.frozen(eq=False)
class Likelihood:
    """A pipeline on a log, with one model or one for each run."""

    pipeline: PipelineConfig
    models: Sequence[AnyModel]
    unknowns: Unknowns
    log: Log
    engine: str
    notices: Notices

    def without(self, left_out: Array) -> "Likelihood":
        """Treat the marked rows, shape (step, run), as missing, and gate no others."""
        z = np.where(left_out[:, None], np.nan, self.log.measurements) if left_out.any() else self.log.measurements
        ungated = attrs.evolve(self.pipeline, gate=None)
        return attrs.evolve(self, pipeline=ungated, log=attrs.evolve(self.log, measurements=z))

    def history(self, values: Array, name: str) -> Array:
        """Filter the log, and return one of the rows' findings, shape (step, run)."""
        histories = []
        for model, log in self.log.with_models([self.unknowns.model_with(values, each) for each in self.models]):
            options = {"engine": self.engine, "whole": (EVALUATIONS * log.schedule.steps, log.runs)}
            with np.errstate(all="ignore"):
                equations = log.bind(model, self.notices)
                for bound in equations.values():
                    bound.varying = self.unknowns.free.keys()
                scanned = log.filter(estimator_of(self.pipeline, model), equations, {name: float}, **options)
            histories.append(scanned.history[name][1:])
        return np.concatenate(histories, axis=-1)

    def terms(self, values: Array) -> Array:
        """Return each row's log-likelihood, or NaN where the values leave the model's domain."""
        try:
            return self.history(values, "log_likelihood").ravel()
        except (ValueError, ArithmeticError):
            return np.full(self.log.schedule.steps * self.log.runs, np.nan)

    def total(self, values: Array) -> float:
        """Return the log-likelihood of the whole log."""
        return float(self.terms(values).sum())

    def surface(self, unknowns: Unknowns) -> Surface:
        """Express the likelihood in the coordinates of these unknowns."""
        return Surface(lambda point: self.terms(unknowns.values(point)), unknowns.box)
