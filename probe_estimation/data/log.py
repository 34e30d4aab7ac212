"""The data of one call, checked and laid out for an engine: one log, or a batch of them."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.data.missing_inputs import settled_inputs
from probe_estimation.data.noise import refuse_needed_gaps
from probe_estimation.data.schedule import Schedule
from probe_estimation.estimators.protocol import Estimator
from probe_estimation.model.switching import AnyModel
from probe_estimation.problem.binding import BoundEquation, Notices, bind
from probe_estimation.problem.driver import Scanned
from probe_estimation.running.recursions import recursion, scan_estimator


@attrs.frozen(eq=False, slots=False)
class Log:
    """Measurements, inputs, times and a prior that are known to fit together.

    Every array has the run as its last axis, where a length of 1 stands for "the same in all runs".
    """

    measurements: Array  # (step, output, run)
    schedule: Schedule
    start: Arrays = attrs.Factory(dict)  # The state at step 0: its mean and factor, and any more that is known.
    noise: Array | None = None  # (step, output, output, run): factors that replace the model's
    batched: bool = False
    indexes: tuple[pd.Index, ...] = ()  # The labels of the rows: one index for all runs, or one for each.
    run_labels: Array | None = None
    lengths: Array | None = None  # How many steps of each run are real, if any is padded.

    @property
    def rows(self) -> Arrays:
        """All that a filter step reads."""
        return self.schedule.rows | {"z": self.measurements} | ({} if self.noise is None else {"noise": self.noise})

    @functools.cached_property
    def runs(self) -> int:
        """The number of runs."""
        return max(each.shape[-1] for each in (*self.rows.values(), *self.start.values()))

    def with_models(self, models: Sequence[AnyModel]) -> Iterator[tuple[AnyModel, "Log"]]:
        """Pair one model with the whole log, or each of several with its own run."""
        for run, model in enumerate(models):
            yield model, self if len(models) == 1 else self._one_run(run)

    def _one_run(self, run: int) -> "Log":
        def pick(arrays: Arrays) -> Arrays:
            return {name: each[..., run : run + 1] if each.shape[-1] > 1 else each for name, each in arrays.items()}

        rows, schedule = pick(self.rows), attrs.evolve(self.schedule, rows=pick(self.schedule.rows))
        return Log(rows["z"], schedule, pick(self.start), rows.get("noise"))

    @property
    def prior(self) -> Belief:
        """The first finite belief at step 0, at which a model can be checked."""
        mean, factor = self.start["mean"], self.start["factor"]
        run = np.isfinite(mean).all(axis=0).argmax()
        return Belief(mean[:, run], factor[..., run % factor.shape[-1]])

    def equations(self, model: AnyModel, notices: Notices) -> dict[str, BoundEquation]:
        """Bind a model to the prior, the inputs and the times."""
        return bind(model, self.prior, self.schedule.contexts(), notices)

    def bind(self, model: AnyModel, notices: Notices) -> dict[str, BoundEquation]:
        """Bind a model, checking its outputs against the measurements."""
        equations = self.equations(model, notices)
        outputs, (steps, columns, _) = component_names(equations)[1], self.measurements.shape
        if columns != len(outputs):
            raise ValueError(
                f"measurements has {steps} row(s) of {columns}, but the model has "
                f"{len(outputs)} output(s): {list(outputs)}. Give shape (step, {len(outputs)}). "
                f"For a batch, give (run, step, {len(outputs)}), or a list of logs of shape (step, {len(outputs)})."
            )
        return equations

    def settled(self, equations: Mapping[str, BoundEquation]) -> "Log":
        """Refuse a NaN input or noise that its row uses, and put numbers where any other NaN would spread."""
        rows, log = self.schedule.rows, self
        if self.noise is not None and np.isnan(self.noise).any():
            context = self.schedule.contexts()[0]
            refuse_needed_gaps(equations, self.prior.mean, context, self.noise, np.isnan(self.measurements))
            log = attrs.evolve(self, noise=np.nan_to_num(self.noise))
        if not np.isnan(rows["u"]).any():
            return log
        plain = {name: bound.equation for name, bound in equations.items()}
        u = settled_inputs(plain, self.prior.mean, rows, np.isnan(self.measurements))
        return attrs.evolve(log, schedule=attrs.evolve(self.schedule, rows=rows | {"u": u}))

    def blank_stand_ins(self, found: Arrays) -> None:
        """Clear, in place, what was predicted of missing readings from the numbers that `settled` put in."""
        if not found.keys() & {"predicted_measurement", "innovation_covariance"} or not self.gaps:
            return
        missing = np.isnan(self.measurements)
        filled = np.isnan(self.schedule.rows["u"]).any(axis=1, keepdims=True) & ~missing.all(axis=1, keepdims=True)
        if "predicted_measurement" in found:
            np.copyto(found["predicted_measurement"][1:], np.nan, where=missing & filled)
        if "innovation_covariance" in found:
            without_noise = False if self.noise is None else np.isnan(self.noise.sum(axis=(1, 2)))[:, None]
            unknown = missing & (filled | without_noise)
            np.copyto(found["innovation_covariance"][1:], np.nan, where=unknown[:, None] | unknown[:, :, None])

    @functools.cached_property
    def gaps(self) -> bool:
        """Whether any reading is missing."""
        return bool(np.isnan(self.measurements).any())

    def filter(
        self,
        estimator: Estimator[Any],
        equations: Mapping[str, BoundEquation],
        record: Mapping[str, Any],
        **options: Any,
    ) -> Scanned:
        """Run an estimator, keeping the history of the named entries of its state."""
        space, prior = next(iter(equations.values())).equation.states, Belief(self.start["mean"], self.start["factor"])
        flags = {"gaps": self.gaps, "repeated_times": self.schedule.repeats_times}
        flags["predictions"] = any(name.startswith("predicted") for name in record)
        step, state = recursion(estimator, space, prior, self.measurements.shape[1], record, **flags)
        options |= {"steps": self.schedule.steps, "runs": self.runs}
        return scan_estimator(estimator, step, equations, state | self.start, self.rows, record, **options)


def component_names(equations: Mapping[str, BoundEquation]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names of the states and of the outputs."""
    source = next(bound.source for name, bound in equations.items() if name.startswith("measurement"))
    return source.states.names, source.results.names
