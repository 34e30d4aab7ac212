"""What a fit maximises: the rows' log-likelihoods as functions of some values, and the gradients of their sums."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from probe_estimation.compiler.layout import Arrays, joined_runs, one_run
from probe_estimation.config.pipeline_config import PipelineConfig
from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.namespace import Parameters
from probe_estimation.data.arguments import Data, as_list, checked_log, first_state, posed
from probe_estimation.data.log import Log
from probe_estimation.fitting.quantities import Quantities
from probe_estimation.fitting.reference import ReferenceStep, reference_rows
from probe_estimation.model.augmented import augmented, numbers, with_values
from probe_estimation.model.source import source_of, state_space
from probe_estimation.model.switching import AnyModel, uncertain_parameters
from probe_estimation.problem.binding import Notices
from probe_estimation.problem.compiled import Compiled
from probe_estimation.problem.gradient import Sum
from probe_estimation.problem.problem import Problem
from probe_estimation.problem.scan import Recursion, check_engine, scan

MAX_BY_DIFFERENCES = 1_000
TERM, FINDINGS = "log_likelihood", ("log_likelihood", "nis", "gated", "rejected")
# The steps of differences, as shares of a value. Through a filter they are longer, since its rounding adds up.
PRIOR_STEP, FILTER_STEP = 1e-6, 1e-5
# A variance of zero is given this value, which changes no sum. Its square root then has a slope.
LEAST_VARIANCE = 1e-100
EVERY_ROW = np.ones((1, 1, 1))


@attrs.frozen(eq=False, slots=False)
class Objective:
    """The rows' log-likelihoods as functions of the quantities' vector of values.

    `models` and `prior` are as the user declared them. There is one part for all runs, or one for each.
    """

    models: Sequence[AnyModel]
    prior: Any
    quantities: Quantities
    parts: Sequence["_Part"]
    log: Log
    notices: Notices

    @classmethod
    def of(
        cls, pipeline: Any, model: Any, prior: Any, data: Data, parameters: Any, reference: Any, engine: str
    ) -> "Objective":
        """Check the arguments of `log_likelihood`, and bind the problem."""
        if not isinstance(pipeline, PipelineConfig):
            raise TypeError(f"pipeline is {type(pipeline).__name__}. Give a pe.Pipeline first, then the model.")
        check_engine(engine)
        (filtered, *_), log = checked_log(model, prior, data)
        models, notices = as_list(model), Notices()

        def noise_size(equation: str) -> int:
            """Count the components of the user's own noise. Those of uncertain parameters come after them."""
            source = source_of(filtered, equation, log.prior.mean, log.contexts()[0])  # type: ignore[arg-type]
            added = uncertain_parameters(models[0]).values() if equation == "transition" else ()
            drifting = [each for each in added if not source.inner_noise or len(each.sizes) > 1]
            return source.noise_size - sum(np.size(each.value) for each in drifting)

        quantities = Quantities(models[0], checks.names(parameters, "parameters") or (), noise_size)
        if np.isnan(log.rows["z"]).all():
            raise ValueError("measurements holds only NaN, so there is nothing to fit to.")
        if reference is not None:
            space = state_space(filtered, len(log.prior.mean))
            log = log.with_rows(reference=reference_rows(reference, log, space))
        readable = list(models)
        for quantity in quantities.values():
            readable = [quantity.as_parameter(each) for each in readable]
        parts = []
        for declared, (each, own) in zip(readable, log.with_models(posed(readable, prior)[0]), strict=True):
            problem = Problem.of(pipeline, each, own, notices, varying=tuple(quantities))
            parts.append(_Part(declared, problem, own.settled(problem.plain), quantities, engine, 1 / len(models)))
        return cls(models, prior, quantities, parts, log, notices)

    @property
    def expects_gaussian(self) -> bool:
        """Whether the filter takes its innovations for Gaussian. Modes and distributions may expect outliers."""
        equations = self.parts[0].problem.equations
        return "measurement" in equations and not equations["measurement"].source.layout

    @np.errstate(all="ignore")
    def is_spread(self, name: str) -> bool:
        """Tell whether a quantity sizes a noise or the prior: whether the model's functions do not read it."""
        for bound in self.parts[0].problem.equations.values():
            if name in (source := bound.source).p:
                other = attrs.evolve(source, p=Parameters({**source.p, name: np.multiply(source.p[name], 1.001)}))
                with contextlib.suppress(ValueError, ArithmeticError):  # A sample may lie outside the model's domain.
                    if any((np.abs(other.value(*at) - source.value(*at)) > 0).any() for at in bound.samples):
                        return False
        return self.quantities[name].kind != "switching"

    def without(self, left_out: Array) -> "Objective":
        """Treat the marked readings, shape (step, output, run), as missing, and gate no others."""
        marks = [left_out] if len(self.parts) == 1 else np.split(left_out, len(self.parts), axis=-1)
        return attrs.evolve(self, parts=[part.without(own) for part, own in zip(self.parts, marks, strict=True)])

    def keeping(self, name: str) -> "Objective":
        """Have `history` return one more of the pipeline's reports."""
        return attrs.evolve(self, parts=[attrs.evolve(part, findings=(*FINDINGS, name)) for part in self.parts])

    def history(self, values: Array, *, lean: bool = False) -> Arrays:
        """Filter the log, and return those of the `FINDINGS` that the pipeline has, each of shape (step, ..., run).

        If gradients will be wanted too, one kernel serves both. With `lean`, a second and quicker one is compiled.
        """
        states = self._initial(values)[0]
        return joined_runs([part.history(values, state, lean) for part, state in zip(self.parts, states, strict=True)])

    def gradients(self, values: Array, weights: Array = EVERY_ROW) -> tuple[Array, Array]:
        """Return the rows' terms, and the gradients of weighted sums of them, shape (sum, value).

        `weights` is (sum, step, run), where a length of 1 is repeated.
        """
        for part in self.parts:
            if part.obstacle:
                return self._by_differences(values, weights, part.obstacle)
        (states, read), outcomes, found = self._initial(values), [], np.zeros((len(weights), len(values)))
        for run, (part, state) in enumerate(zip(self.parts, states, strict=True)):
            own = weights[..., run % weights.shape[-1], None] if self.parts[1:] else weights
            outcomes.append(part.gradients(values, state, own, found, by_state=bool(read)))

        # A prior is checked and arranged on floats, and costs little beside the filter. So it alone is differenced.
        def start(trial: Array) -> Array:
            pairs = zip(self._initial(trial)[0], outcomes, strict=True)
            laid_out = lambda entry, like: np.broadcast_to(np.nan_to_num(entry).reshape(len(like), -1), like.shape)
            return np.concatenate([(), *(laid_out(new[key], by[key][0]) for new, (_, by) in pairs for key in by)], None)

        if read:
            flat = [each.reshape(len(weights), -1) for _, by in outcomes for each in by.values()]
            by_start = np.concatenate([found[:, :0], *flat], axis=1)
            for entry, slopes in self._differences(start, values, read, PRIOR_STEP):
                found[:, entry] += by_start @ slopes
        terms = np.concatenate([terms for terms, _ in outcomes], axis=1)
        if not math.isfinite(found.sum()) and math.isfinite(terms.sum()) and len(values) <= MAX_BY_DIFFERENCES:
            return self._by_differences(values, weights, "the exact one is not finite at some values")
        return terms, found

    def _by_differences(self, values: Array, weights: Array, reason: str) -> tuple[Array, Array]:
        if len(values) > MAX_BY_DIFFERENCES:
            raise ValueError(
                f"parameters names {len(values):,} numbers, and {reason}. Gradients by differences serve for at most "
                f"{MAX_BY_DIFFERENCES:,}. Make the model traceable, or fit fewer."
            )
        if self.parts[0].engine != "numpy":
            self.notices.once("gradient", f"Taking the gradient by differences, which is slow, because {reason}.")
        terms = lambda trial: self.history(trial)[TERM]
        slopes = self._differences(terms, values, self.quantities, FILTER_STEP)
        return terms(values), np.transpose([(each * weights).sum(axis=(1, 2)) for _, each in slopes])

    def _differences(
        self, function: Callable[[Array], Array], values: Array, names: Iterable[str], share: float
    ) -> Iterator[tuple[int, Array]]:
        """Yield the place of each entry of the named quantities, and a function's derivative by it."""

        def moved(name: str, entry: int, step: float) -> Array:
            own = self.quantities.shaped(name, trial := values.copy())
            own[...] = self.quantities[name].shifted(own, entry, step)
            return function(trial)

        for name in names:
            first = (span := self.quantities.spans[name]).start
            for entry, size in enumerate(np.abs(values[span])):
                step = share * (size if size > LEAST_VARIANCE else share)
                yield first + entry, _slope(functools.partial(moved, name, entry), step)

    @functools.cached_property
    def _doubted(self) -> list[str]:
        """The quantities that set the start of an uncertain parameter."""
        return [name for name in self.quantities if name.removesuffix(".std") in uncertain_parameters(self.models[0])]

    def _initial(self, values: Array) -> tuple[list[Arrays], list[str]]:
        """Return each part's state at step 0, and the names of the quantities on which that depends."""
        read, priors = set(self._doubted), as_list(self.prior) * (len(self.models) if callable(self.prior) else 1)
        if not read and not any(map(callable, priors)):
            return [part.recursion.state for part in self.parts], []
        given = self.quantities.named(values, self.quantities.of_kind("parameter"))
        models = [self.quantities.model_with(each, values, self._doubted) for each in self.models]
        for k, each in enumerate(priors):
            if callable(each):
                priors[k] = each(_Watched({**numbers(models[k % len(models)]), **given}, read.add))
        filtered, priors = posed(models, priors)
        start = first_state(filtered[0], priors)
        runs, labels = priors[0]._runs, self.log.run_labels
        if runs is not None and labels is not None and (places := pd.Index(runs).get_indexer(labels)).min() >= 0:
            start = {name: each[..., places % each.shape[-1]] for name, each in start.items()}
        starts = [one_run(start, run) for run in range(len(self.parts))] if self.parts[1:] else [start]
        states = [part.initial(own) for part, own in zip(self.parts, starts, strict=True)]
        return states, [name for name in given if name in read]


def _slope(function: Callable[[float], Array], step: float) -> Array:
    """Differentiate at zero, from one side at the edge of the domain. A step that is lost in rounding is lengthened."""
    slope, rough = np.zeros(()), np.ones((), bool)
    for length in step * 1000.0 ** np.arange(6):
        sides: dict[float, Array] = {}
        for place in (length, -length, 0.0):
            with contextlib.suppress(ValueError, ArithmeticError):
                if len(sides) < 2 and np.isfinite(found := function(place)).all():
                    sides[place] = found
        if len(sides) < 2:
            return function(0.0) * np.nan if length == step else slope
        (first, one), (second, other) = sides.items()
        if (change := np.abs(one - other).max(initial=0)) > 1:  # It may be a jump, as of a rotation at half a turn.
            here = function(0.0)
            for place, side in sides.items():
                if place and np.abs(side - here).max() < change / 100:
                    (first, one), (second, other) = (place, side), (0.0, here)
        slope = np.where(rough, (one - other) / (first - second), slope)
        rough = rough & (np.abs(one - other) <= 1e-8 * np.abs(one))
        if change > 1e-10 * np.abs(one)[rough].max(initial=0) or (not change and length > 1e-8):
            break
    return slope


class _Watched(Parameters):
    """Parameters that tell which of them are read."""

    __slots__ = ("_note",)

    def __init__(self, values: Mapping[str, Any], note: Callable[[str], None]) -> None:
        object.__setattr__(self, "_note", note)
        super().__init__(values)

    def __getattribute__(self, name: str) -> Any:
        object.__getattribute__(self, "_note")(name)
        return super().__getattribute__(name)

    def __getitem__(self, name: str) -> Any:
        self._note(name)
        return super().__getitem__(name)


@attrs.frozen(eq=False, slots=False)
class _Part:
    """One model, bound to its runs. `declared` is that model before its uncertain parameters became states."""

    declared: AnyModel
    problem: Problem
    log: Log
    quantities: Quantities
    engine: str
    share: float
    gaps: bool | None = None
    findings: tuple[str, ...] = FINDINGS

    def without(self, left_out: Array) -> "_Part":
        """Blank some readings. Whichever they are, one kernel serves."""
        problem = attrs.evolve(self.problem, config=attrs.evolve(self.problem.config, gate=None))  # type: ignore[misc]
        log = self.log.with_rows(z=np.where(left_out, np.nan, self.log.rows["z"]))
        return attrs.evolve(self, problem=problem, log=log, gaps=True)

    def _recursion_of(self, problem: Problem) -> Recursion:
        wanted = [name for name in self.findings if name in problem.reports]
        recursion = problem.recursion(self.log, wanted, gaps=self.gaps)
        if (reference := self.log.rows.get("reference")) is None:
            return recursion
        places = np.flatnonzero(~np.isnan(reference).all(axis=(0, 2))).tolist() or [0]
        return recursion._replace(step=ReferenceStep(recursion.step, tuple(places)))

    @functools.cached_property
    def recursion(self) -> Recursion:
        """The filter at the model's own values."""
        return self._recursion_of(self.problem)

    def initial(self, start: Arrays) -> Arrays:
        """Lay out step 0 from a prior's mean and factor."""
        return self.problem.initial(self.recursion.record, start)

    @functools.cached_property
    def _places(self) -> dict[str, tuple[Array, Array, Array]]:
        """Each row entry in which a kernel reads values: its numbers, their places in it, and their places in all."""
        every, own = np.arange(len(self.quantities.start)), self.problem.numbers
        spans = {name: every[span] for name, span in self.quantities.spans.items()}
        sources = {f"estimator {name}": spans.pop(name) for name in self.quantities.of_kind("switching")}
        for key, bound in self.problem.equations.items():
            free = getattr(bound.trace, "free", ())
            # A mode that knows an uncertain parameter exactly keeps its own value.
            known = [name for name in uncertain_parameters(self.declared) if f"{name}.std" not in bound.source.p]
            fitted = {name: at for name, at in spans.items() if name not in known}
            parts = [fitted.get(name, np.full(np.size(bound.source.p[name]), -1)) for name in free]
            sources[f"{key} parameters"] = np.concatenate([every[:0], *parts])
        return {row: (own[row], np.flatnonzero(at >= 0), at[at >= 0]) for row, at in sources.items() if (at >= 0).any()}

    def _constants(self, values: Array) -> Arrays:
        constants = {}
        for row, (own, here, there) in self._places.items():
            constants[row] = own.flatten()
            constants[row][here] = values[there]
        return constants

    @functools.cached_property
    def _sum(self) -> Sum:
        return Sum(self.recursion, TERM, list(self._places), self.log.steps, self.log.runs, self.engine, self.share)

    @functools.cached_property
    def _untraced(self) -> str | None:
        """Why the values are not all arguments of the model's traces, if they are not. A runner must be ready."""
        for bound in self.problem.equations.values():
            if reason := getattr(bound.trace, "reason", None):
                return reason
            if fixed := (self.quantities.keys() & bound.source.p.keys()) - set(bound.trace.free):  # type: ignore[union-attr]
                return f"the model's {bound.source.name} needs a plain number for one of {sorted(fixed)}"
        return None

    def _uncompiled(self, lean: bool) -> str | None:
        if not isinstance(self._sum.lean if lean else self._sum.storing, Compiled):
            return "the engine is 'numpy'" if self.engine == "numpy" else "a part of the pipeline cannot be traced"
        return self._untraced

    @functools.cached_property
    def obstacle(self) -> str | None:
        """Why there is no exact gradient, if there is none."""
        return self._uncompiled(lean=False) or getattr(self._sum.adjoint, "reason", None)

    def history(self, values: Array, state: Arrays, lean: bool) -> Arrays:
        """Filter the runs from a state. Unless a kernel takes the values as they are, the model is bound again."""
        if not self._uncompiled(lean):
            return self._sum.history(state, self._constants(values), lean=lean)
        model = augmented(with_values(self.declared, self.quantities.named(values)), self.problem.states.names)
        with np.errstate(all="ignore"):
            recursion = self._recursion_of(self.problem.with_model(model))
        found = scan(*recursion._replace(state=state), steps=self.log.steps, runs=self.log.runs, engine=self.engine)
        return {name: each[1:].astype(float) for name, each in found.history.items()}

    def gradients(
        self, values: Array, state: Arrays, weights: Array, total: Array, *, by_state: bool
    ) -> tuple[Array, Arrays]:
        """Add the gradients by the values to a total. Return the terms, and if wanted the gradients by the state."""
        by = [*self._places, *(state if by_state else ())]
        terms, found = self._sum.gradients(state, self._constants(values), weights, by)
        for row, (_, here, there) in self._places.items():
            if row in found:
                total[:, there] += found.pop(row).sum(axis=-1)[:, here]
        return terms, found
