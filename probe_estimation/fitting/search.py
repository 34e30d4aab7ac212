"""The search for the values that make a log most likely."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from probe_estimation.config.pipeline_config import PipelineConfig
from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.data.arguments import Data, checked_log
from probe_estimation.fitting.maximum import LEVEL, Peak, Surface
from probe_estimation.fitting.objective import Likelihood
from probe_estimation.fitting.unknowns import Unknowns
from probe_estimation.fitting.verdict import Fit, M, verdict
from probe_estimation.model.gaussian import Gaussian
from probe_estimation.problem.binding import Notices
from probe_estimation.problem.problem import Problem
from probe_estimation.problem.scan import Engine, check_engine

GATE_PASSES = 8
RESCALINGS = 4


def fit(
    pipeline: PipelineConfig,
    model: M | Sequence[M],
    measurements: Any,
    prior: Gaussian | Sequence[Gaussian],
    *,
    parameters: str | Iterable[str],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    inputs: Any = None,
    times: Any = None,
    dt: Any = None,
    start_time: Any = None,
    noise: Any = None,
    engine: Engine = "auto",
) -> Fit[M]:
    """Find the values that maximise a pipeline's log-likelihood of a log, starting from the model's own.

    Parameters
    ----------
    pipeline : Pipeline
        If it has a gate, the rows that it rejects at the fitted values are left out.
    model : Model, or a list with one for each run
        The members of a list keep their other parameters, and the search starts from the first.
    measurements, prior, inputs, times, dt, start_time, noise, engine
        As for `Pipeline.run`. The runs of a batch share the fitted values.
    parameters : list of str
        Names among the model's parameters, or ``"process_noise"`` and ``"measurement_noise"`` if those
        are constant. Every entry of an array is fitted. Of a noise, the variances that are not zero
        are fitted, and its correlations stay.
    bounds : dict of str to (float, float), optional
        Limits, with None for no limit. ``(0, None)`` also makes the search logarithmic, which suits a
        guess that may be wrong by orders of magnitude.

    Returns
    -------
    Fit
    """
    if not isinstance(pipeline, PipelineConfig):
        raise TypeError(f"pipeline is {type(pipeline).__name__}. Give a pe.Pipeline first, then the model.")
    check_engine(engine)
    models, whole = checked_log(model, prior, Data(measurements, inputs, times, dt, start_time, noise))
    unknowns = Unknowns.of(models[0], checks.names(parameters, "parameters") or (), bounds)
    if np.isnan(whole.rows["z"]).all():
        raise ValueError("measurements holds only NaN, so there is nothing to fit to.")
    notices = Notices()
    problems = [Problem.of(pipeline, *each, notices, varying=unknowns.free) for each in whole.with_models(models)]
    likelihood = Likelihood(problems, unknowns, whole.settled(problems[0].plain), engine)
    left_out = np.zeros((whole.steps, whole.runs), bool)
    if (failed := ~np.isfinite(likelihood.without(left_out).history(unknowns.start, "log_likelihood"))).any():
        raise ValueError(
            f"The log-likelihood is not finite at the starting values, from step {failed.any(axis=1).argmax() + 1}. "
            "Start from a model with which pipeline.run succeeds."
        )

    # A gate inside the likelihood would make it jump, so fitting and gating take turns until they agree.
    values = unknowns.start
    for remaining in reversed(range(GATE_PASSES)):
        unknowns, surface, peak = _maximized(unknowns, likelihood.without(left_out), values)
        values = unknowns.values(peak.point)
        gated = left_out if pipeline.gate is None else likelihood.history(values, "gated") > 0
        settled = np.array_equal(gated, left_out)
        if settled or not remaining:
            break
        left_out = gated
    return verdict(unknowns, surface, _with_original_signs(unknowns, surface, peak), settled, int(left_out.sum()))


def _maximized(unknowns: Unknowns, likelihood: Likelihood, values: Array) -> tuple[Unknowns, Surface, Peak]:
    """Climb from some values, and again if the summit has a very different scale from the start."""
    there = unknowns.centered(values, likelihood.total)
    for _ in range(RESCALINGS):
        unknowns = there
        surface = likelihood.surface(unknowns)
        peak = surface.maximize(np.clip(unknowns.coordinates(values), *unknowns.box))
        values = unknowns.values(peak.point)
        there = unknowns.centered(values, likelihood.total)
        if (np.abs(np.log10(there.unit / unknowns.unit)) <= 2).all():
            break
    return unknowns, surface, peak


def _with_original_signs(unknowns: Unknowns, surface: Surface, peak: Peak) -> Peak:
    """Turn back a value whose sign has changed but does not matter, as that of a standard deviation."""
    for axis in np.flatnonzero(unknowns.values(peak.point) * unknowns.start < 0):
        signs = np.where(np.arange(len(peak.point)) == axis, -1.0, 1.0)
        mirrored = np.clip(unknowns.coordinates(unknowns.values(peak.point) * signs), *surface.box)
        if abs(surface.height(mirrored) - surface.height(peak.point)) < LEVEL:
            peak = peak._replace(point=mirrored, covariance=peak.covariance * np.outer(signs, signs))
    return peak
