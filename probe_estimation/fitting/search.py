"""The search for the values that make a log, or a reference, most likely."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.config.pipeline_config import PipelineConfig
from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.progress import progress_bar
from probe_estimation.data.arguments import Data, Prior
from probe_estimation.estimators.protocol import chi_square_quantiles
from probe_estimation.fitting.maximum import LEVEL, MOST_MEASURED, Effort, Peak, Surface
from probe_estimation.fitting.objective import EVERY_ROW, TERM, Objective
from probe_estimation.fitting.priors import LogPrior, densities
from probe_estimation.fitting.reference import rows_per_error
from probe_estimation.fitting.unknowns import Unknowns
from probe_estimation.fitting.verdict import Fit, M, verdict
from probe_estimation.problem.scan import Engine

MAX_ITERATIONS = 10**7
GATE_PASSES = 8
TRIMMED = 0.25  # One start of a fit with a gate leaves out this share of the rows: those that fit worst.
WILD = 1e-4  # A row is an outlier if a right model would give it with less than this chance.
SCALES = 10.0 ** np.arange(-2, 3.1, 0.5)  # The common scales of the spreads that a fit to a reference tries.


def fit(
    pipeline: PipelineConfig,
    model: M | Sequence[M],
    measurements: Any,
    prior: Prior | Sequence[Prior],
    *,
    parameters: str | Iterable[str],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    inputs: Any = None,
    times: Any = None,
    dt: Any = None,
    start_time: Any = None,
    noise: Any = None,
    engine: Engine = "auto",
    reference: Any = None,
    priors: Mapping[str, Any] | None = None,
    max_iterations: int = 2000,
    progress: bool | None = None,
) -> Fit[M]:
    """Find the values that maximise a pipeline's log-likelihood of a log, starting from the model's own.

    Parameters
    ----------
    pipeline : Pipeline
        If it has a gate, the rows that it rejects at the fitted values are left out.
    model : Model, or a list with one for each run
        The members of a list keep their other parameters, and the search starts from the first.
    measurements, prior, inputs, times, dt, start_time, noise, engine
        As for `Pipeline.run`. The runs of a batch share the fitted values. A prior that is a function of ``p`` follows
        them.
    parameters : list of str
        Up to 100,000 numbers in all. Every entry of an array is fitted. Beside the model's parameters, there are:

        - ``process_noise``, ``measurement_noise``: the variances of a constant noise. Its correlations stay.
        - ``process_covariance``, ``measurement_covariance``: its whole matrix.
        - ``switching``: a switching model's probabilities.
        - ``NAME.std``, ``NAME.time_constant``, ``NAME.walk``: those of an `Uncertain` parameter.

        A variance or a probability of zero stays zero.
    bounds : dict of str to (float, float), optional
        Limits, with None for no limit. ``(0, None)`` also makes the search logarithmic, which suits a
        guess that may be wrong by orders of magnitude.
    reference : table, or a list with one for each log, optional
        True values, in columns named after some of the states, with NaN for gaps. It has a row for each of the log's,
        or a column of times. The fit then maximises the density that the filter's belief gives to them.
    priors : dict of str to Gaussian or to a distribution of scipy.stats, optional
        What is known of some values beforehand. The fit then finds the posterior's mode. A distribution of one number
        applies to each entry of an array.
    max_iterations : int, optional
        The most steps of the optimiser, up to 10,000,000.
    progress : bool, optional
        Whether to show the search's progress. By default it shows on a terminal.

    Returns
    -------
    Fit
        After Ctrl-C, or an error during the search, it holds the best values so far, and says so.
    """
    limit = checks.count(max_iterations, "max_iterations", maximum=MAX_ITERATIONS)
    data = Data(measurements, inputs, times, dt, start_time, noise)
    objective = Objective.of(pipeline, model, prior, data, parameters, reference, engine)
    unknowns, known = Unknowns.of(objective.quantities, bounds), densities(priors, objective.quantities)
    with progress_bar("Fitting", limit, progress) as advance:
        effort = Effort(limit, lambda height: advance(1, f": log-likelihood {height * search.dependence:,.2f}"))
        search = _Search(objective, unknowns, known, pipeline.gate, effort)
        try:
            peak, doubts = search.maximum()
        except (KeyboardInterrupt, Exception) as error:
            cause = "an interrupt" if isinstance(error, KeyboardInterrupt) else repr(error)
            peak = search.surface.unjudged(search.surface.best[1])
            doubts = [f"The fit was stopped by {cause}. These are the best values so far: go on from its model."]
            figures = {"log_likelihood": (search.surface.best[0] - search.log_prior(peak.point)) * search.dependence}
        else:
            found = search.fitted.history(unknowns.values(peak.point))
            doubts += search.outliers(found["nis"])
            figures = {"log_likelihood": float(found[TERM].sum())}
    figures |= {"gated": int(search.left_out.any(axis=1).sum()), "iterations": effort.iterations}
    return verdict(objective.models[0], unknowns, peak, doubts, rows=search.scored_rows(), **figures)


@attrs.define(eq=False)
class _Search:
    """The state of one fit: the rows that it leaves out, the objective without them, and the surface of that."""

    objective: Objective
    unknowns: Unknowns
    priors: dict[str, LogPrior]
    gate: float | None
    effort: Effort
    dependence: float = 1.0  # So many rows count as one.
    left_out: Array = attrs.field(init=False)
    fitted: Objective = attrs.field(init=False)
    surface: Surface = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        log, start = self.objective.log, self.unknowns.joined("origin")
        self._leave_out(np.zeros((*log.rows["z"].shape[:2], log.runs), bool), start)
        if (failed := ~np.isfinite(self.fitted.gradients(self.unknowns.values(start))[0])).any():
            step = failed.any(axis=1).argmax() + 1
            raise ValueError(
                f"The log-likelihood is not finite at the starting values, from step {step}. "
                "Start from a model with which pipeline.run succeeds."
            )

    def _leave_out(self, rows: Array, point: Array) -> None:
        fitted, unknowns = self.objective if self.gate is None else self.objective.without(rows), self.unknowns
        arrays = [span for span in unknowns.spans.values() if span.stop - span.start > 1]
        shape = unknowns.joined("box"), unknowns.joined("logarithmic"), arrays
        surface = Surface(lambda *given: self._evaluate(fitted, *given), *shape, self.effort, (-np.inf, point))
        if hasattr(self, "surface"):
            surface.height(point)  # An interrupt must find a best point.
        self.left_out, self.fitted, self.surface = rows, fitted, surface

    def _evaluate(self, objective: Objective, point: Array, count: int) -> tuple[float, Array]:
        """See `Surface.evaluate`."""
        values = self.unknowns.values(point)
        if not count:
            return objective.history(values)[TERM].sum() / self.dependence + self.log_prior(point), point[:0]
        weights, shaped = EVERY_ROW, objective.quantities.shaped
        random = np.random.default_rng(0) if count > 1 else None
        if random:  # They are bytes, because there are as many for each unknown as the log has rows.
            weights = random.integers(-127, 128, (count, objective.log.steps, objective.log.runs), np.int8)
            weights[0] = 1
        terms, gradients = objective.gradients(values, weights)
        height = terms.sum() / self.dependence
        gradients[0] /= self.dependence
        gradients[1:] /= math.sqrt(self.dependence * 127 * 128 / 3)
        for name, density in self.priors.items():
            (level, slope, bend), own = density(shaped(name, values)), shaped(name, gradients)
            height += level
            own[0] += slope
            if random:  # A prior tells as much as rows whose scores have its curvature for their variance.
                own[1:] += random.normal(size=own[1:].shape) * np.sqrt(np.abs(bend))
        return height, self.unknowns.slopes(point, values, gradients)

    def log_prior(self, point: Array) -> float:
        """Return what the priors add to the surface."""
        shaped = self.objective.quantities.shaped
        return sum(density(shaped(name, self.unknowns.values(point)))[0] for name, density in self.priors.items())

    def maximum(self) -> tuple[Peak, list[str]]:
        """Search, and return the peak with any doubts about the search itself."""
        point, settled = self.unknowns.joined("origin"), True
        if "reference" in self.objective.log.rows:
            point = self._weighed(self.surface.climb(self._weighed(self._in_best_basin(point))))
        if self.gate is not None:
            point, settled = self._without_outliers(point)
        peak, doubts = self._with_original_signs(self.surface.maximize(point)), []
        if not peak.converged:
            doubts += [
                f"The fit did not converge in max_iterations={self.effort.limit:,}, and these are the best values so "
                "far. Go on from its model, or allow more."
                if not self.effort.left
                else "The fit did not converge, and these are the best values seen. Start nearer, or give bounds. If "
                "the likelihood jumps, as with a back-out or with 'ekf' on a linear table, fit with 'ckf'."
            ]
        if not settled:
            doubts += ["The rows that the gate rejects still changed from one fit to the next. Use a wider gate."]
        return peak, doubts

    def _in_best_basin(self, start: Array) -> Array:
        """Scale all the spreads together, and return the best place.

        A band that is far too narrow scores so badly that any change which widens it will do, and the nearest
        maximum is then seldom the best.
        """
        powers = {name: 1 + each.is_noise for name, each in self.objective.quantities.items()}
        spreads = [name for name in powers if self.objective.is_spread(name)]
        trials = np.tile(start, (len(SCALES), 1))
        for name, (scale, trial) in itertools.product(spreads, zip(SCALES, trials, strict=True)):
            span = self.unknowns.spans[name]
            trial[span] = self.unknowns.parts[name].scaled(start[span], scale ** powers[name])
        trials = np.clip(trials, *self.surface.box)
        return max(trials, key=self.surface.height) if spreads else start

    def _weighed(self, point: Array) -> Array:
        """Count a reference's rows only as far as they are independent at a point, which is returned.

        A filter's error lasts. Taken at face value, a long log would drown any prior and give tiny standard errors.
        """
        self.dependence = rows_per_error(self.fitted.history(self.unknowns.values(point))["nis"])
        self._leave_out(self.left_out, point)
        return point

    def _without_outliers(self, start: Array) -> tuple[Array, bool]:
        """Choose the rows to leave out. Return the summit without them, and whether the gate agrees with the choice.

        A gate inside the likelihood would make it jump, so fitting and gating take turns. A fit that sees outliers may
        widen the noise until they pass, and a poor guess may gate every row. So there are several first choices.
        """
        by_output = "rejected" in self.objective.parts[0].problem.reports
        gating = self.objective.keeping("innovation_covariance") if by_output else self.objective
        findings = lambda point: gating.history(self.unknowns.values(point), lean=True)
        rejected = lambda found: found.get("rejected", found["gated"][:, None]) > 0
        choices = [(start, rejected(findings(start)))]
        if "reference" not in self.objective.log.rows:
            summit = self.surface.climb(start)
            nis = self.fitted.history(self.unknowns.values(summit))["nis"]
            choices += [
                (summit, rejected(findings(summit))),
                (summit, (nis > np.nanquantile(nis, 1 - TRIMMED))[:, None]),
            ]
        outcomes = []
        for point, rows in choices:
            for _ in range(GATE_PASSES):
                self._leave_out(rows, point)
                found = findings(point := self.surface.climb(point))
                if settled := np.array_equal(rows := rejected(found), self.left_out):
                    break
            # A gate so narrow that it rejects most of an output's readings has a high edge, but is no explanation.
            read = ~np.isnan(self.objective.log.rows["z"]) & np.ones_like(rows)
            listens = (2 * (rows & read).sum(axis=(0, 2)) <= read.sum(axis=(0, 2))).all()
            merit = np.nan_to_num(self._merit(found) + self.log_prior(point), nan=-np.inf)
            outcomes.append(((listens, merit), point, self.left_out, settled))
        _, point, rows, settled = max(outcomes, key=lambda outcome: outcome[0])
        self._leave_out(rows, point)
        return point, settled

    def _chi_square(self, chance: float) -> Array:
        """Return the NIS that each row exceeds with this chance."""
        from scipy.special import chdtri

        return chdtri(np.maximum((~np.isnan(self.objective.log.rows["z"])).sum(axis=1), 1), chance)

    def _merit(self, found: Mapping[str, Array]) -> float:
        """Compare fits that leave out different rows, by counting each of those as if it lay on the gate's edge."""
        if "reference" in self.objective.log.rows:
            return found[TERM].sum() / self.dependence
        excess = np.fmax(found["nis"] - self._chi_square(1 - self.gate), 0.0)  # type: ignore[operator]
        merit = (found[TERM] + found["gated"] * excess / 2).sum()
        if "rejected" in found:  # A reading that is rejected from a row which is kept has no share in that row's term.
            alone = found["rejected"] > found["gated"][:, None]
            variances = np.einsum("sqqr->sqr", found["innovation_covariance"])[alone]
            merit -= (np.log(2 * np.pi * variances) + chi_square_quantiles(self.gate, 1)).sum() / 2  # type: ignore[arg-type]
        return merit

    def outliers(self, nis: Array) -> Iterator[str]:
        """Warn if a few wild rows have set the size of a Gaussian noise."""
        if not self.objective.expects_gaussian or self.gate is not None or "reference" in self.objective.log.rows:
            return
        wild, count = nis > self._chi_square(WILD), np.isfinite(nis).sum()
        if wild.sum() > 2 + 10 * WILD * count and nis[wild].sum() > np.nansum(nis) / 3:
            yield (
                f"{wild.sum():,} of the {count:,} rows are outliers, and they have inflated the fitted noise. A robust "
                "gain does not keep them out of the likelihood. Give the pipeline a gate, such as gate=0.9999."
            )

    def scored_rows(self) -> int:
        """Count the rows that have a term in the sum."""
        rows = self.objective.log.rows
        missing = np.isnan(rows["reference"]) if "reference" in rows else np.isnan(rows["z"]) | self.left_out
        return int((~missing.all(axis=1)).sum())

    def _with_original_signs(self, peak: Peak) -> Peak:
        """Turn back a value whose sign has changed but does not matter, as that of a standard deviation."""
        turned = np.flatnonzero(peak.point * self.unknowns.joined("origin") < 0)
        top = self.surface.height(peak.point) if len(turned) else 0.0
        for axis in turned if len(peak.point) <= MOST_MEASURED else ():
            signs = np.where(np.arange(len(peak.point)) == axis, -1.0, 1.0)
            if abs(self.surface.height(mirrored := np.clip(peak.point * signs, *self.surface.box)) - top) < LEVEL:
                covariance = None if peak.covariance is None else peak.covariance * np.outer(signs, signs)
                peak = peak._replace(point=mirrored, covariance=covariance)
        return peak
