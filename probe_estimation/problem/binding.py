"""Binding a model's equations: each evaluates on floats, and is traced when an engine asks for that."""

import collections
import contextlib
import functools
import hashlib
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np

from probe_estimation.compiler.purity import constant_key
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.core.namespace import Parameters, is_numeric
from probe_estimation.data.missing_inputs import MAYBE, NEVER
from probe_estimation.model.equation import Context, Equation
from probe_estimation.model.model import Model
from probe_estimation.model.signature import NOISE_OF
from probe_estimation.model.source import source_of
from probe_estimation.model.switching import AnyModel, modes_of
from probe_estimation.problem.traces.checked import (
    Untraceable,
    check_derivative,
    likely_points,
    mismatch,
    trace_source,
    typical_scale,
)
from probe_estimation.problem.traces.plain import PlainEvaluator
from probe_estimation.problem.traces.trace import Trace, input_use, on_twins


class Notices:
    """Says each kind of thing once, so that both of a model's equations can report the same trouble."""

    def __init__(self, say: Callable[[str], None] = warn) -> None:
        self.say = say
        self._given: set[str] = set()
        self._held_back = False

    def once(self, topic: str, message: str) -> None:
        """Warn, unless that has been done on this topic."""
        if topic not in self._given and not self._held_back:
            self._given.add(topic)
            self.say(message)

    def untraceable(self, reason: str, consequence: str, *, approximate: bool = False) -> None:
        """Warn that something cannot be traced. That derivatives are approximate is news even after that."""
        self.once("approximate" if approximate else "slower", f"{consequence}, because {reason}.")
        if not self._held_back:
            self._given.add("slower")

    @contextlib.contextmanager
    def held_back(self) -> Iterator[None]:
        """Say nothing for a while."""
        before, self._held_back = self._held_back, True
        try:
            yield
        finally:
            self._held_back = before


# The latest checks that a trace has passed. Each costs more than a short run.
_passed: collections.deque[bytes] = collections.deque(maxlen=256)


@functools.lru_cache(maxsize=64)
def _latest_trace(key: Hashable) -> list[Trace]:
    """Return the place of the trace of all sources with this key. It is empty at first."""
    return []


class BoundEquation(PlainEvaluator):
    """One equation of a model, checked against a prior and some rows. Its derivatives are exact if it traces.

    `varying` names parameters that will take many values, and so are read as data even if they are large arrays.
    """

    def __init__(
        self,
        model: Model,
        name: str,
        prior: Belief,
        contexts: Sequence[Context],
        notices: Notices,
        varying: Collection[str] = (),
    ) -> None:
        source = source_of(model, name, prior.mean, contexts[0])
        super().__init__(source, typical_scale(source, prior, contexts[0]))
        self.equation, self.notices, self.varying = source.equation(self), notices, varying
        self._prior, self._contexts = prior, contexts
        self._checked_order, self._discarded = 0, False
        self.companions: Collection[BoundEquation] = ()  # the equations that run between this one's calls

    def rebound(self, model: Model) -> "BoundEquation":
        """Bind the same functions with other numbers. The trace and its checks carry over if they can."""
        other = BoundEquation(model, self.source.name, self._prior, self._contexts, self.notices, self.varying)
        if trace := self.trace.with_parameters(other.source) if isinstance(self.trace, Trace) else self.trace:
            other.trace, other._checked_order = trace, self._checked_order
        return other

    @functools.cached_property
    def samples(self) -> list[tuple[Array, Context]]:
        """A few points that the prior finds likely, each with one of the rows. The first is its mean."""
        return likely_points(on_twins(self.source), self._prior, self._contexts, self.scale)

    @functools.cached_property
    def trace(self) -> Trace | Untraceable:
        """The equation's graphs. There are none if another equation changes something, which this one might read."""
        own, *others = (each._own_trace for each in (self, *self.companions))
        changing = (each for each in others if isinstance(each, Untraceable) and each.changes)
        return next(changing, own) if isinstance(own, Trace) else own

    @functools.cached_property
    def _own_trace(self) -> Trace | Untraceable:
        """Trace the functions. An earlier trace serves only if all that the functions reach is proven the same."""
        source = self.source
        others = Parameters({k: np.asarray(each).dtype if is_numeric(each) else each for k, each in source.p.items()})
        noise = source.noise if callable(source.noise) else None
        spaces = [
            block.space for each in (source.states, source.results) for block in getattr(each.names, "blocks", ())
        ]
        # The spaces of names alone compare by value, which is much quicker than a proof.
        code = constant_key((attrs.evolve(source, p=others, noise=noise, states=None, results=None), *spaces))  # type: ignore[arg-type]
        sizes = (source.states, source.results, *map(np.shape, self._contexts[0]))
        latest = [] if code is None else _latest_trace((code, *sizes, *sorted(self.varying)))
        trace: Trace | Untraceable | None = latest[0].with_parameters(source) if latest else None
        if isinstance(trace, Trace) and self._case(trace, 0) in _passed:
            return trace
        if not isinstance(trace, Trace) or mismatch(trace, source, self.samples):
            trace = trace_source(source, self.samples, self.varying)
        if isinstance(trace, Trace):
            latest[:] = [trace]
            _passed.append(self._case(trace, 0))
        return trace

    def input_use(self, wanted: Array) -> Array:
        """Tell how the wanted results of each row depend on each input. Without a graph, any input may matter."""
        if "u" not in self.source.wants + self.source.noise_wants:
            return np.full((1, 1), NEVER)
        if isinstance(self.trace, Trace):
            return input_use(self.source, self.trace, wanted)
        return np.where(wanted.any(axis=1, keepdims=True), MAYBE, NEVER)

    @property
    def on_twins(self) -> Equation:
        """The equation for calls that are only trials, and must leave no mark on the user's objects."""
        return self.source.equation(PlainEvaluator(on_twins(self.source), self.scale))

    @property
    def may_be_traced(self) -> bool:
        """Whether a trace is in use, or may come to be."""
        return "trace" not in vars(self) or isinstance(self.trace, Trace)

    def has_changed(self) -> bool:
        """Tell whether a trace is in use that tracing again would not give."""
        trace = vars(self).get("trace")
        return isinstance(trace, Trace) and not trace.is_current()

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Return a derivative: from the trace, or else from the user's Jacobian or by finite differences."""
        self.check_derivatives(order)
        if isinstance(self.trace, Trace):
            return self.trace.at(order, x, context)
        self.announce(order, in_kernel=False)
        return super().derivative(order, x, context)

    def check_derivatives(self, order: int) -> bool:
        """Check the trace's derivatives up to this order, each once. Tell whether that discarded the trace."""
        while self._checked_order < order and isinstance(self.trace, Trace):
            self._checked_order += 1
            if (case := self._case(self.trace, self._checked_order)) in _passed:
                continue
            plain = PlainEvaluator(self.source, self.scale)
            verdict = check_derivative(self._checked_order, self.trace.at, plain, self.samples)
            if verdict.against_jacobian:
                self.notices.once(f"{self.source.name}_jacobian", verdict.against_jacobian)
            elif verdict.against_trace:
                self.trace, self._discarded = Untraceable(verdict.against_trace), True
                return True
            elif not self.source.own_jacobian:
                _passed.append(case)
        return False

    def _case(self, trace: Trace, order: int) -> bytes:
        """Name all that a check of the derivative of this order depends on."""
        parts = [*self._prior, *(part for context in self._contexts for part in context), self.scale, trace.constants]
        name = f"{trace.key} {order} {bool(self.source.own_jacobian)}"
        return hashlib.sha256(name.encode() + np.concatenate(parts, axis=None).tobytes()).digest()

    def announce(self, order: int, *, in_kernel: bool = True) -> None:
        """Warn of what it costs if the equation does not trace, when derivatives up to this order are used."""
        reason = getattr(self.trace, "reason", None)
        approximate = order > (0 if self.source.own_jacobian is None else 1)
        if reason is None or not (in_kernel or approximate or self._discarded):
            return
        effects = ["Calling the model in Python, which is slower"] if in_kernel else []
        if approximate:
            effects.append(f"{'and using' if effects else 'Using'} finite differences, so derivatives are approximate")
        consequence = ", ".join(effects) or f"Using {self.source.name}_jacobian"
        self.notices.untraceable(reason, consequence, approximate=approximate)


Equations = Mapping[str, BoundEquation]


def bind(
    model: AnyModel,
    prior: Belief,
    contexts: Sequence[Context],
    notices: Notices,
    only: Iterable[str] = NOISE_OF,
    varying: Collection[str] = (),
) -> Equations:
    """Bind a model's equations. Those of a switching model's modes are ``transition.0`` and so on."""
    equations = {
        name + ending: BoundEquation(mode, name, prior, contexts, notices, varying)
        for name in only
        for ending, mode in modes_of(model).items()
    }
    for bound in equations.values():
        bound.companions = equations.values()
    counts = [len(bound.source.results) for bound in equations.values() if bound.source.name == "measurement"]
    if len(set(counts)) > 1:
        raise ValueError(f"The modes' measurements return {counts} outputs. Give every mode the same outputs.")
    return equations
