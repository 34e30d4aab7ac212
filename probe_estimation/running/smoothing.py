"""Smoothing a filtered log: one pass backwards, or passes that linearise again about the smoothed track."""

import functools
from typing import Any

import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.config.base import FilterConfig
from probe_estimation.config.pipeline_config import PipelineConfig, kalman_of
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.estimators.recursion import FilterStep, context_entries, initial_state
from probe_estimation.estimators.smoothing.equivalent_readings import EquivalentStep
from probe_estimation.estimators.smoothing.rts import SmootherStep
from probe_estimation.model.switching import AnyModel, SwitchingModel
from probe_estimation.problem.binding import Equations
from probe_estimation.running.gauss_newton import refined
from probe_estimation.running.passes import Passes


def smoothable(pipeline: FilterConfig, model: AnyModel | None = None) -> PipelineConfig:
    """Return a pipeline, or refuse to smooth what has no smoother."""
    if not isinstance(pipeline, PipelineConfig):
        raise ValueError(f"smooth needs a Pipeline. A {type(pipeline).__name__} keeps no past: leave smooth out.")
    if isinstance(model, SwitchingModel):
        raise ValueError("smooth does not apply to a SwitchingModel. Leave it out, or smooth with one of the modes.")
    return pipeline


def smoothed(
    pipeline: PipelineConfig,
    equations: Equations,
    rows: Arrays,
    filtered: Arrays,
    wanted: tuple[str, ...],
    *,
    iterated: bool = False,
    **options: Any,
) -> Arrays:
    """Return histories of the smoothed ``mean``, ``factor``, ``covariance`` or ``variance``, as `wanted`.

    `rows` are those that the filter read, and `filtered` holds its histories of ``mean``, ``factor`` and
    ``gated``, and of ``rejected`` if there is one. The options are those of `scan`.
    """
    passes, beliefs = Passes(options), Belief(filtered["mean"], filtered["factor"])
    gated = filtered["gated"][1:] > 0
    used = ~np.isnan(rows["z"]).all(axis=1) & ~gated
    informed = np.logical_or.accumulate(used[::-1])[::-1]
    backwards = functools.partial(
        passes.backwards,
        SmootherStep(pipeline.prediction_rule, after_mixture=pipeline.mixture is not None),
        {"transition": equations["transition"]},
        beliefs,
        context_entries(rows) | {"informed": informed},
    )
    if not iterated:
        return backwards(wanted)

    # The steps after the last reading are a forecast. They are held still until the rest has settled.
    last = informed.sum(axis=0)
    track = _held_from(last, Belief(**backwards(Belief._fields)))
    left_out = filtered["rejected"][1:] > 0 if "rejected" in filtered else gated[:, None]
    measured = rows | {"z": np.where(left_out, np.nan, rows["z"]), "dt": rows["dt"] * informed}
    if equations["measurement"].equation.distributed and "noise" not in rows:
        q, before = rows["z"].shape[1], {"mean": beliefs.mean[:-1], "factor": beliefs.factor[:-1]}
        room = {"z": np.zeros((q, 1)), "noise": np.zeros((q, q, 1))}
        found = passes.forwards(EquivalentStep(kalman_of(pipeline)), equations, room, measured | before, room)
        measured |= {name: values[1:] for name, values in found.items()}
    track = refined(pipeline, equations, measured, Belief(beliefs.mean[0], beliefs.factor[0]), track, passes)
    if not informed.all():
        step = FilterStep(kalman_of(pipeline), gaps=False, repeated_times=True)
        start = initial_state(step.estimator, track.mean[-1], track.factor[-1], 0, ())
        ahead = context_entries(rows) | {"dt": rows["dt"] * ~informed}
        forecast = passes.forwards(step, {"transition": equations["transition"]}, start, ahead, Belief._fields)
        later = np.arange(len(track.mean))[:, None] > last
        track = Belief(
            np.where(later[:, None], forecast["mean"], track.mean),
            np.where(later[:, None, None], forecast["factor"], track.factor),
        )
    return passes.described(track, wanted)


def _held_from(last: Array, track: Belief) -> Belief:
    """Repeat each run's belief from its step `last` on."""
    steps = np.minimum(np.arange(len(track.mean))[:, None], last)
    return Belief(
        np.take_along_axis(track.mean, steps[:, None], axis=0),
        np.take_along_axis(track.factor, steps[:, None, None], axis=0),
    )
