"""Filtering and smoothing whole logs."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from probe_estimation.config.recipe import Recipe, check_size, origins
from probe_estimation.core.control import Array
from probe_estimation.core.gaussian import Belief, Gaussian
from probe_estimation.core.model import Model
from probe_estimation.engines.binding import BoundEquation, Notices, bind
from probe_estimation.engines.driver import Scanned
from probe_estimation.engines.layout import Arrays
from probe_estimation.engines.scan import check_engine, scan
from probe_estimation.filtering.recursion import FilterStep, initial_state
from probe_estimation.filtering.smoother import SmootherStep
from probe_estimation.results import schema
from probe_estimation.results.health import warn_of_status, warn_of_streak
from probe_estimation.running.labels import by_run_and_step, runs_aligned
from probe_estimation.running.rows import Schedule, schedule


def check_problem(recipe: Recipe, model: Model, prior: Gaussian, engine: str) -> None:
    """Refuse what is wrong with a problem before any data is looked at."""
    if not isinstance(model, Model):
        raise TypeError(f"model is {type(model).__name__}. Give a pe.Model; a system makes one with .model().")
    if not isinstance(prior, Gaussian):
        raise TypeError(f"prior is {type(prior).__name__}. Give pe.Gaussian(mean, covariance).")
    check_engine(engine)
    check_size(recipe, len(prior.factor))


@attrs.frozen(eq=False)
class Log:
    """Measurements, inputs, times and a prior that are known to fit together."""

    measurements: Array  # (step, output, run)
    schedule: Schedule
    prior: Gaussian
    runs: int
    batched: bool
    gaps: bool

    @classmethod
    def checked(
        cls, model: Model, measurements: Any, prior: Gaussian, inputs: Any, times: Any, start_time: Any
    ) -> "Log":
        """Check and lay out the arguments of `Pipeline.run`."""
        z, batched = by_run_and_step(measurements, "measurements", "output", model.outputs)
        timing = schedule(model, z.shape[1], runs_aligned(inputs, measurements), times, start_time)
        lengths = {
            "measurements": len(z),
            "inputs": timing.rows["u"].shape[-1],
            "prior": len(np.atleast_2d(prior.mean)),
        }
        if len(set(lengths.values()) - {1}) > 1:
            raise ValueError(f"The numbers of runs differ: {lengths}. Give each the same number, or no run axis.")
        batched = batched or timing.batched or prior.mean.ndim == 2
        return cls(z.transpose(1, 2, 0), timing, prior, max(lengths.values()), batched, bool(np.isnan(z).any()))

    def bind(self, model: Model, notices: Notices) -> dict[str, BoundEquation]:
        """Bind a model, checking its outputs against the measurements."""
        first = Belief(np.atleast_2d(self.prior.mean)[0], self.prior.factor)
        equations = bind(model, first, self.schedule.contexts(), notices)
        outputs, (steps, columns, _) = equations["measurement"].source.results.names, self.measurements.shape
        if columns != len(outputs):
            raise ValueError(
                f"measurements has {steps} row(s) of {columns}, but the model has "
                f"{len(outputs)} output(s): {list(outputs)}. "
                f"Give shape (step, {len(outputs)}), or (run, step, {len(outputs)}) for a batch."
            )
        return equations

    def filter(
        self, recipe: Recipe, equations: Mapping[str, BoundEquation], record: Mapping[str, Any], **options: Any
    ) -> Scanned:
        """Run the filter, keeping the history of the named entries of its state."""
        means = np.atleast_2d(self.prior.mean).T
        state = initial_state(recipe, means, self.prior.factor, self.measurements.shape[1], tuple(record))
        step = FilterStep(recipe, gaps=self.gaps, instants=self.schedule.instants)
        rows = self.schedule.rows | {"z": self.measurements}
        return scan(step, equations, state, rows, record, steps=self.schedule.steps, runs=self.runs, **options)


def run(recipe: Recipe, model: Model, log: Log, *, smooth: bool, components: bool, **options: Any) -> xr.Dataset:
    """Filter a log, and label what was found."""
    if components and recipe.mixture is None:
        raise ValueError(
            "components=True needs a pipeline with a mixture. Use the 'robust' preset, or mixture=pe.Mixture()."
        )
    equations = log.bind(model, Notices())
    record = {entry: schema.VARIABLES[name].dtype for entry, name in schema.FILTER_RECORD.items()}
    record |= dict.fromkeys(("factor",) * smooth + ("mixed", "weights", "means", "factors") * components, float)
    final, history, engine = log.filter(recipe, equations, record, **options)
    found = {name: history[entry] for entry, name in schema.FILTER_RECORD.items()}
    if smooth:
        found |= _smoothed(recipe, equations["transition"], log, history, **options)
    if components:
        found |= _components(history)
    _warn_of_first_fault(final, history)
    warn_of_streak(final["longest_streak"].max(), recipe.gate)

    leading = ("run",) if log.batched else ()
    source = equations["measurement"].source
    labels = schema.coordinates(log.schedule.steps, source.states.names, source.results.names, log.schedule.labels)
    return xr.Dataset(
        {
            name: schema.variable(name, leading, np.moveaxis(values, -1, 0) if log.batched else values[..., 0])
            for name, values in found.items()
        },
        coords=labels | {name: pd.Index(np.arange(log.runs)) for name in leading},
        attrs=schema.provenance(origins(recipe), model.angles)
        | {"pipeline": schema.as_json(recipe.to_dict()), "engine": engine},
    )


def _warn_of_first_fault(final: Arrays, history: Arrays) -> None:
    if final["worst_status"].any():
        worst = history["status"] == final["worst_status"].max()
        step, run = np.unravel_index(np.argmax(worst), worst.shape)
        warn_of_status(
            final["worst_status"], f" (first at step {step}" + (f" of run {run})" if worst.shape[1] > 1 else ")")
        )


def _smoothed(recipe: Recipe, transition: BoundEquation, log: Log, filtered: Arrays, **options: Any) -> Arrays:
    last = {name: filtered[name][-1] for name in ("mean", "factor", "covariance")}
    forwards = log.schedule.rows | {name: filtered[name][:-1] for name in ("mean", "factor")}
    backwards = {name: values[::-1] for name, values in forwards.items()}
    record = {"mean": float, "covariance": float}
    step, equations = SmootherStep(recipe.prediction_rule), {"transition": transition}
    history = scan(step, equations, last, backwards, record, steps=log.schedule.steps, runs=log.runs, **options).history
    return {"smoothed_estimate": history["mean"][::-1], "smoothed_covariance": history["covariance"][::-1]}


def _components(history: Arrays) -> Arrays:
    """While there is one Gaussian it is component 0. Components without weight are NaN."""
    mixed = history["mixed"][:, None] > 0
    weights = np.where(mixed, history["weights"], np.arange(history["weights"].shape[1])[:, None] == 0)
    means = np.where(mixed[:, None], history["means"], history["mean"][:, None])
    covariances = np.einsum("scijr,sckjr->scikr", history["factors"], history["factors"])
    covariances = np.where(mixed[:, None, None], covariances, history["covariance"][:, None])
    return {
        "component_weight": weights,
        "component_estimate": np.where(weights[:, :, None] > 0, means, np.nan),
        "component_covariance": np.where(weights[:, :, None, None] > 0, covariances, np.nan),
    }
