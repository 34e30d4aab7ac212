"""A filter bound to a model: the one assembly to which batches, live filters, studies, fits and exports add a loop."""

import functools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.config.base import FilterConfig, check_size
from probe_estimation.core.belief import Belief
from probe_estimation.data.log import Log
from probe_estimation.estimators.imm import one_mode_notice
from probe_estimation.estimators.protocol import COMMON, Estimator, Report
from probe_estimation.estimators.recursion import FilterStep, initial_state, outputs_space, with_fields
from probe_estimation.model.equation import Context, Equation
from probe_estimation.model.signature import NOISE_OF
from probe_estimation.model.source import state_space
from probe_estimation.model.switching import AnyModel, SwitchingModel, modes_of
from probe_estimation.problem.binding import Equations, Notices, bind
from probe_estimation.problem.program import model_constants
from probe_estimation.problem.scan import Recursion, Scanned, scan
from probe_estimation.spaces.product import ProductSpace


@attrs.frozen(eq=False, slots=False)
class Problem:
    """A model's bound equations, the estimator that filters them, what that reports, and the numbers that it reads.

    `prior` is one run's, at which the model was checked. A live filter binds one equation at a time, when it is
    first given an input for it, so `equations` need not hold both.
    """

    config: FilterConfig
    model: AnyModel
    prior: Belief
    equations: Equations

    @classmethod
    def bind(
        cls,
        config: FilterConfig,
        model: AnyModel,
        prior: Belief,
        contexts: Sequence[Context],
        notices: Notices,
        *,
        only: Iterable[str] = NOISE_OF,
        varying: Collection[str] = (),
    ) -> "Problem":
        """Check a model at a prior and some rows. The parameters in `varying` are `numbers` however large they are."""
        check_size(config, len(prior.mean))
        return cls(config, model, prior, bind(model, prior, contexts, notices, only, varying))

    @classmethod
    def of(cls, config: FilterConfig, model: AnyModel, log: Log, notices: Notices, **options: Any) -> "Problem":
        """Bind a model to a log, and check that it has the log's outputs."""
        problem = cls.bind(config, model, log.prior, log.contexts(), notices, **options)
        log.check_outputs(problem.outputs.names)
        return problem

    def with_model(self, model: AnyModel) -> "Problem":
        """Return the problem of the same model with other numbers. Nothing is traced again, unless it fixed one."""
        modes = modes_of(model)
        rebound = {key: each.rebound(modes[key.removeprefix(each.source.name)]) for key, each in self.equations.items()}
        return attrs.evolve(self, model=model, equations=rebound)

    @functools.cached_property
    def estimator(self) -> Estimator[Any]:
        """The mathematics that the configuration describes for this model."""
        return self.config.estimator(self.model)

    @functools.cached_property
    def plain(self) -> dict[str, Equation]:
        """The equations as the mathematics sees them, evaluated on floats."""
        return {name: bound.equation for name, bound in self.equations.items()}

    @functools.cached_property
    def states(self) -> ProductSpace:
        """The space of the states."""
        return state_space(self.model, len(self.prior.mean))

    @property
    def outputs(self) -> ProductSpace:
        """The space of the outputs, once the measurement is bound."""
        return outputs_space(self.plain)

    @functools.cached_property
    def reports(self) -> dict[str, Report]:
        """All that can be reported at a step."""
        return {**COMMON, **self.estimator.reports}

    @property
    def usual_reports(self) -> list[str]:
        """The reports that need not be asked for."""
        return [name for name, report in self.reports.items() if not report.optional]

    @property
    def findings(self) -> list[str]:
        """Those of the usual reports that describe a reading."""
        return [name for name in self.usual_reports if self.reports[name].of_reading]

    @property
    def numbers(self) -> Arrays:
        """All that a kernel reads of the model: each equation's vector of parameters and noise, and `own_rows`."""
        return model_constants(self.equations) | {name: row[0, ..., 0] for name, row in self.own_rows.items()}

    @property
    def own_rows(self) -> Arrays:
        """The estimator's numbers, as row entries that never change. An engine adds those of the equations itself."""
        numbers = {name: np.asarray(getattr(self.estimator, name), float) for name in self.estimator.numbers}
        return {f"estimator {name}": values[None, ..., None] for name, values in numbers.items()}

    def step(self, *, gaps: bool = True, repeated_times: bool = False) -> FilterStep:
        """Return the step. It holds neither numbers nor a seed, so that one kernel serves them all."""
        left_out = dict.fromkeys(self.estimator.numbers) | ({"seed": 0} if self.estimator.seed else {})
        return FilterStep(with_fields(self.estimator, left_out), gaps, repeated_times)

    def initial(self, wanted: Iterable[str], start: Arrays | None = None) -> Arrays:
        """Lay out step 0 with room for the wanted entries, from `Log.start` or else from the prior."""
        start = start or {"mean": self.prior.mean[:, None], "factor": self.prior.factor[..., None]}
        watched = ["widest"] if self.config._watches_angles and self.states.periodic.any() else []
        watched += ["at_once"] * isinstance(self.model, SwitchingModel)
        outputs = len(self.outputs) if any(name.startswith("measurement") for name in self.equations) else 0
        entries = [*map(entry_of, wanted), *watched]
        return initial_state(self.estimator, start["mean"], start["factor"], outputs, entries) | start

    def recursion(self, log: Log, wanted: Collection[str], *, gaps: bool | None = None) -> Recursion:
        """Set up the filtering of a log, with a history of the wanted reports or entries of the state."""
        step = self.step(gaps=log.gaps if gaps is None else gaps, repeated_times=log.repeats_times)
        record = {entry_of(name): self.reports[name].dtype if name in self.reports else float for name in wanted}
        state, estimator = self.initial(wanted, log.start), self.estimator
        return Recursion(
            step, self.equations, state, log.rows | self.own_rows, record, estimator.bulky, estimator.effort
        )

    def run(self, log: Log, wanted: Collection[str], **options: Any) -> Scanned:
        """Filter a log. The options are those of `scan`."""
        return scan(*self.recursion(log, wanted), steps=log.steps, runs=log.runs, **options)

    def doubts(self, state: Arrays, context: Context, prior: Belief | None = None) -> dict[str, str]:
        """Return the warnings, by their kind, that a filter's state calls for."""
        found = self.config.doubts(self.plain, prior or self.prior, state, context)
        if isinstance(self.model, SwitchingModel) and (state["at_once"] > 1).any():
            found = found | {"one mode": one_mode_notice(self.model, self.plain, self.prior.mean, context)}
        return {kind: text for kind, text in found.items() if text}


def entry_of(report: str) -> str:
    """Name a report's entry in a recursion's state. Only the estimate has another name there."""
    return "mean" if report == "estimate" else report
