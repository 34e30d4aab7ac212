"""What a fit maximises: the log-likelihood of a log, as a function of the unknowns' values."""

from collections.abc import Sequence

import attrs
import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.data.log import Log
from probe_estimation.fitting.maximum import Surface
from probe_estimation.fitting.unknowns import Unknowns
from probe_estimation.problem.problem import Problem

EVALUATIONS = 100  # About how many runs a fit takes. It tells the engine how much compiling is worth.


@attrs.frozen(eq=False)
class Likelihood:
    """A pipeline on a log, as one problem or one for each run."""

    problems: Sequence[Problem]
    unknowns: Unknowns
    log: Log
    engine: str

    def without(self, left_out: Array) -> "Likelihood":
        """Treat the marked rows, shape (step, run), as missing, and gate no others."""
        z = self.log.rows["z"]
        log = self.log.with_rows(z=np.where(left_out[:, None], np.nan, z)) if left_out.any() else self.log
        ungated = attrs.evolve(self.problems[0].config, gate=None)  # type: ignore[misc]
        return attrs.evolve(self, problems=[attrs.evolve(each, config=ungated) for each in self.problems], log=log)

    def history(self, values: Array, name: str) -> Array:
        """Filter the log, and return one of the rows' findings, shape (step, run)."""
        histories, models = [], [self.unknowns.model_with(values, each.model) for each in self.problems]
        for problem, (model, log) in zip(self.problems, self.log.with_models(models), strict=True):
            whole = (EVALUATIONS * log.steps, log.runs)
            with np.errstate(all="ignore"):
                histories.append(
                    problem.with_model(model).run(log, [name], engine=self.engine, whole=whole).history[name]
                )
        return np.concatenate(histories, axis=-1)[1:]

    def terms(self, values: Array) -> Array:
        """Return each row's log-likelihood, or NaN where the values leave the model's domain."""
        try:
            return self.history(values, "log_likelihood").ravel()
        except (ValueError, ArithmeticError):
            return np.full(self.log.steps * self.log.runs, np.nan)

    def total(self, values: Array) -> float:
        """Return the log-likelihood of the whole log."""
        return float(self.terms(values).sum())

    def surface(self, unknowns: Unknowns) -> Surface:
        """Express the likelihood in the coordinates of these unknowns."""
        return Surface(lambda point: self.terms(unknowns.values(point)), unknowns.box)
