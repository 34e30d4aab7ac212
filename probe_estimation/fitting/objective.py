"""What a fit maximises: the rows' log-likelihoods as functions of some values, and the gradients of their sums."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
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
from probe_estimation.fitting.quantities import Quantity, model_with, plain, quantities_of
from probe_estimation.fitting.reference import ReferenceStep, reference_rows
from probe_estimation.model.augmented import numbers
from probe_estimation.model.model import Model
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
    """The rows' log-likelihoods as functions of the quantities' values, which are arrays by name.

    `models` and `prior` are as the user declared them. There is one part for all runs, or one for each.
    """

    models: Sequence[AnyModel]
    prior: Any
    quantities: dict[str, Quantity]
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

        quantities = quantities_of(models[0], checks.names(parameters, "parameters") or (), noise_size)
        if np.isnan(log.rows["z"]).all():
            raise ValueError("measurements holds only NaN, so there is nothing to fit to.")
        if reference is not None:
            space = state_space(filtered, len(log.prior.mean))
            log = log.with_rows(reference=reference_rows(reference, log, space))
        readable = list(models)
        for quantity in quantities.values():
            readable = [quantity.as_parameter(each) for each in readable]
        parts = []
        for each, own in log.with_models(posed(readable, prior)[0]):
            problem = Problem.of(pipeline, each, own, notices, varying=tuple(quantities))
            parts.append(_Part(problem, own.settled(problem.plain), quantities, engine))
        return cls(models, prior, quantities, parts, log, notices)

    def model_with(self, values: Arrays) -> AnyModel:
        """Return the first model, with these values."""
        return model_with(self.models[0], self.quantities, values) if values else self.models[0]

    @property
    def expects_gaussian(self) -> bool:
        """Whether the filter takes its innovations for Gaussian. One of modes may expect outliers."""
        return isinstance(self.models[0], Model)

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

    def history(self, values: Arrays, *, lean: bool = False) -> Arrays:
        """Filter the log, and return those of the `FINDINGS` that the pipeline has, each of shape (step, ..., run).

        If gradients will be wanted too, one kernel serves both. With `lean`, a second and quicker one is compiled.
        """
        states = self._initial(values)[0]
        return joined_runs([part.history(values, state, lean) for part, state in zip(self.parts, states, strict=True)])

    def gradients(self, values: Arrays, weights: Array = EVERY_ROW) -> tuple[Array, Arrays]:
        """Return the rows' terms, and the gradients of weighted sums of them, each along a first axis.

        `weights` is (sum, step, run), where a length of 1 is repeated.
        """
        if not self._is_exact:
            terms = self.history(values)[TERM]
            weighted = lambda slopes: (slopes * weights).sum(axis=(1, 2))
            found = self._differences(lambda trial: self.history(trial)[TERM], weighted, values, values, FILTER_STEP)
        else:
            terms, found = self._exact_gradients(values, weights)
        failed = 0.0 if np.isfinite(terms.sum()) else np.nan
        return terms, {name: self.quantities[name].own_gradient(values[name], found[name]) + failed for name in values}

    @functools.cached_property
    def _is_exact(self) -> bool:
        if not (reason := next(filter(None, (part.obstacle for part in self.parts)), None)):
            return True
        if (count := sum(each.value.size for each in self.quantities.values())) > MAX_BY_DIFFERENCES:
            raise ValueError(
                f"parameters names {count:,} numbers, and {reason}. Gradients by differences serve for at most "
                f"{MAX_BY_DIFFERENCES:,}. Make the model traceable, or fit fewer."
            )
        if self.parts[0].engine != "numpy":
            self.notices.once("gradient", f"Taking the gradient by differences, which is slow, because {reason}.")
        return False

    def _exact_gradients(self, values: Arrays, weights: Array) -> tuple[Array, Arrays]:
        (states, read), terms, by_states = self._initial(values), [], []
        found = {name: np.zeros((len(weights), *value.shape)) for name, value in values.items()}
        for run, (part, state) in enumerate(zip(self.parts, states, strict=True)):
            own = weights if len(self.parts) == 1 else one_run({"": weights}, run)[""]
            own_terms, derivatives = part.sum.gradients(state, part.rows(values), own)
            terms.append(own_terms)
            by_states.append({name: derivatives[name] for name in derivatives.keys() & state.keys()})
            for row, name, place in part.places:
                if row in derivatives:
                    found[name] += derivatives[row][:, place].sum(axis=-1).reshape(found[name].shape)

        # A prior is checked and arranged on floats, and costs little beside the filter. So it alone is differenced.
        def flat_start(trial: Arrays) -> Array:
            pairs = zip(self._initial(trial)[0], by_states, strict=True)
            laid_out = lambda entry, like: np.broadcast_to(entry.reshape(len(like), -1), like.shape)
            return np.concatenate([(), *(laid_out(new[name], by[name][0]) for new, by in pairs for name in by)], None)

        if read:
            flat = [each.reshape(len(weights), -1) for by in by_states for each in by.values()]
            by_start = np.concatenate([np.zeros((len(weights), 0)), *flat], axis=1)
            for name, slopes in self._differences(flat_start, by_start.dot, values, read, PRIOR_STEP).items():
                found[name] += slopes
        return np.concatenate(terms, axis=1), found

    def _differences(
        self,
        function: Callable[[Arrays], Array],
        summed: Callable[[Array], Array],
        values: Arrays,
        names: Iterable[str],
        share: float,
    ) -> Arrays:
        """Differentiate a function by each entry of the named values, and reduce each derivative to a vector."""

        def slopes(name: str, index: tuple[int, ...]) -> Array:
            moved = lambda step: function(values | {name: self.quantities[name].shifted(values[name], index, step)})
            size = abs(values[name][index])
            return summed(_slope(moved, share * (size if size > LEAST_VARIANCE else share)))

        found = {name: np.array([slopes(name, index) for index in np.ndindex(values[name].shape)]) for name in names}
        return {name: each.T.reshape(-1, *values[name].shape) for name, each in found.items()}

    def _initial(self, values: Arrays) -> tuple[list[Arrays], list[str]]:
        """Return each part's state at step 0, and the names of the values on which that depends."""
        doubted = uncertain_parameters(self.models[0])
        read = {name for name in values if name.removesuffix(".std") in doubted}
        if not read and not any(map(callable, as_list(self.prior))):
            return [part.recursion.state for part in self.parts], []
        given = {name: values[name] for name in values if self.quantities[name].kind == "parameter"}
        changed = {name: given[name] for name in read}
        models = [model_with(each, self.quantities, changed) if changed else each for each in self.models]
        priors = as_list(self.prior) * (len(models) if callable(self.prior) else 1)
        for k, each in enumerate(priors):
            if callable(each):
                own = {**numbers(models[k % len(models)]), **{name: plain(value) for name, value in given.items()}}
                priors[k] = each(_Watched(own, read.add))
        filtered, priors = posed(models, priors)
        start = first_state(filtered[0], priors)
        runs, labels = priors[0]._runs, self.log.run_labels
        if runs is not None and labels is not None and (places := pd.Index(runs).get_indexer(labels)).min() >= 0:
            start = {name: each[..., places % each.shape[-1]] for name, each in start.items()}
        starts = [start] if len(self.parts) == 1 else [one_run(start, run) for run in range(len(self.parts))]
        states = [part.initial(own) for part, own in zip(self.parts, starts, strict=True)]
        return states, [name for name in given if name in read]


def _slope(function: Callable[[float], Array], step: float) -> Array:
    """Differentiate at zero, from one side at the edge of the domain. A step that is lost in rounding is lengthened."""
    for length in step * 1000.0 ** np.arange(6):
        sides: dict[float, Array] = {}
        for place in (length, -length, 0.0):
            with contextlib.suppress(ValueError, ArithmeticError):
                if len(sides) < 2 and np.isfinite(found := function(place)).all():
                    sides[place] = found
        if len(sides) < 2:
            return function(0.0) * (np.nan if length == step else 0.0)
        (first, one), (second, other) = sides.items()
        if length > 1e-8 or (np.abs(one - other) > 1e-8 * np.abs(one)).any():
            break
    return (one - other) / (first - second)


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
    """One model, bound to its runs."""

    problem: Problem
    log: Log
    quantities: Mapping[str, Quantity]
    engine: str
    gaps: bool | None = None

    def without(self, left_out: Array) -> "_Part":
        """Blank some readings. Whichever they are, one kernel serves."""
        problem = attrs.evolve(self.problem, config=attrs.evolve(self.problem.config, gate=None))  # type: ignore[misc]
        log = self.log.with_rows(z=np.where(left_out, np.nan, self.log.rows["z"]))
        return attrs.evolve(self, problem=problem, log=log, gaps=True)

    def _recursion_of(self, problem: Problem) -> Recursion:
        recursion = problem.recursion(self.log, [name for name in FINDINGS if name in problem.reports], gaps=self.gaps)
        if (reference := self.log.rows.get("reference")) is None:
            return recursion
        places = np.flatnonzero(~np.isnan(reference).all(axis=(0, 2))).tolist() or [0]
        return recursion._replace(step=ReferenceStep(recursion.step, tuple(places)))

    @functools.cached_property
    def recursion(self) -> Recursion:
        """The filter at the model's own values."""
        return self._recursion_of(self.problem)

    @functools.cached_property
    def places(self) -> list[tuple[str, str, slice]]:
        """Each row entry in which a kernel reads a quantity, the quantity's name, and where in the entry it lies."""
        switching = [name for name, each in self.quantities.items() if each.kind == "switching"]
        places = [(f"estimator {name}", name, slice(None)) for name in switching]
        for key, bound in self.problem.equations.items():
            start = 0
            for name in getattr(bound.trace, "free", ()):
                stop = start + np.size(bound.source.p[name])
                if name in self.quantities and name not in switching:
                    places.append((f"{key} parameters", name, slice(start, stop)))
                start = stop
        return places

    @functools.cached_property
    def sum(self) -> Sum:
        """The compiled log-likelihood."""
        return Sum(self.recursion, TERM, {row for row, _, _ in self.places}, self.log.steps, self.log.runs, self.engine)

    def _fixed(self, lean: bool) -> str | None:
        """Say why the quantities are not all numbers that a kernel reads, if they are not."""
        if self.engine == "numpy":
            return "the engine is 'numpy'"
        compiled = isinstance(self.sum.plain if lean else self.sum.storing, Compiled)  # This may discard a trace.
        for bound in self.problem.equations.values():
            if reason := getattr(bound.trace, "reason", None):
                return reason
            if fixed := (self.quantities.keys() & bound.source.p.keys()) - set(bound.trace.free):  # type: ignore[union-attr]
                return f"the model's {bound.source.name} needs a plain number for one of {sorted(fixed)}"
        return None if compiled else "a part of the pipeline cannot be traced"

    @functools.cached_property
    def obstacle(self) -> str | None:
        """Why there is no exact gradient, if there is none."""
        return self._fixed(lean=False) or getattr(self.sum.backwards, "reason", None)

    @functools.cached_property
    def _numbers(self) -> Arrays:
        return self.problem.numbers

    def initial(self, start: Arrays) -> Arrays:
        """Lay out step 0 from a prior's mean and factor."""
        return self.problem.initial(self.recursion.record, start)

    def rows(self, values: Arrays) -> Arrays:
        """Return the row entries that hold the values."""
        rows = {row: self._numbers[row].copy() for row, _, _ in self.places}
        for row, name, place in self.places:
            rows[row].flat[place] = values[name].ravel()
        return {row: numbers[None, ..., None] for row, numbers in rows.items()}

    def history(self, values: Arrays, state: Arrays, lean: bool) -> Arrays:
        """Filter the runs from a state. A model that is not traced with the values as arguments is bound again."""
        if not self._fixed(lean):
            return self.sum.history(state, self.rows(values), lean=lean)
        changes = {name: plain(np.asarray(value)) for name, value in values.items()}
        with np.errstate(all="ignore"):
            recursion = self._recursion_of(self.problem.with_model(self.problem.model.with_parameters(**changes)))
        found = scan(*recursion._replace(state=state), steps=self.log.steps, runs=self.log.runs, engine=self.engine)
        return {name: each[1:].astype(float) for name, each in found.history.items()}
