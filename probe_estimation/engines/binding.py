"""Fitting a model to the sizes of a problem: checking it, evaluating it on floats, and tracing it on demand."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, as_array
from probe_estimation.core.equation import Context, Equation, Space
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.model import Model
from probe_estimation.core.signature import as_vector, named_arguments
from probe_estimation.engines.notices import Notices
from probe_estimation.engines.plain import PlainEvaluator
from probe_estimation.engines.slopes import check_slopes
from probe_estimation.engines.source import Source

if TYPE_CHECKING:
    from probe_estimation.engines.tracing.checked import Untraceable
    from probe_estimation.engines.tracing.equation import Trace

NOISE_OF = {"transition": "process_noise", "measurement": "measurement_noise"}
SAMPLE_POINTS = 4


def wants_input(model: Model, name: str) -> bool:
    """Tell whether the transition or the measurement, or its noise, names ``u``."""
    noise = getattr(model, NOISE_OF[name])
    return "u" in named_arguments(getattr(model, name), name) + _noise_arguments(noise)


def needs_inputs(model: Model) -> bool:
    """Tell whether any part of a model names ``u``."""
    return any(wants_input(model, name) for name in NOISE_OF)


def _noise_arguments(noise: Any) -> tuple[str, ...]:
    return named_arguments(noise, "noise", state_first=False) if callable(noise) else ()


def state_space(model: Model, n: int) -> Space:
    """Name the states, and check their number against the prior's."""
    if model.states is not None and len(model.states) != n:
        raise ValueError(
            f"prior has {n} state(s), but the model has {len(model.states)}: {list(model.states)}. "
            "Give a mean of shape (state,), or (run, state) for a batch."
        )
    return Space(model.states or tuple(f"x{i}" for i in range(n)), model.angles or (), tuple(model.bounds.items()))


class BoundEquation:
    """One equation of a model, checked against a prior and some rows. It evaluates on floats."""

    def __init__(self, model: Model, name: str, prior: Belief, contexts: Sequence[Context], notices: Notices) -> None:
        self.source = _checked_source(model, name, prior.mean, contexts[0])
        self.equation = Equation(self, self.source.states, self.source.results, name == "transition")
        self.notices = notices
        self._prior, self._contexts = prior, contexts
        self._jacobian = getattr(model, f"{name}_jacobian")
        self._jacobian_wants = named_arguments(self._jacobian, name) if self._jacobian else ()
        spread = np.linalg.norm(prior.factor, axis=1)
        scale = np.where(spread > 0, np.minimum(spread, np.maximum(np.abs(prior.mean), 1.0)), 1.0)
        self._plain = PlainEvaluator(self.source, scale, self._jacobian and self._own_jacobian)
        self._slopes_checked = self._discarded = False

    @functools.cached_property
    def trace(self) -> "Trace | Untraceable":
        """The equation's graphs. Each binding traces afresh, so a changed global is never missed."""
        from probe_estimation.engines.tracing.checked import trace_source

        return trace_source(self.source, self.samples())

    def through_graphs(self) -> Equation:
        """Return the equation with its graph in place of the user's function, if it traces."""
        from probe_estimation.engines.tracing.equation import Trace
        from probe_estimation.engines.tracing.evaluators import GraphEvaluator

        if not isinstance(self.trace, Trace):
            return self.equation
        return attrs.evolve(self.equation, evaluator=GraphEvaluator(self.trace, self))

    def differs_from(self, rebind: Callable[..., "BoundEquation"]) -> bool:
        """Tell whether this binding relies on a trace that a new binding would not give."""
        key = getattr(self.__dict__.get("trace"), "key", None)
        return key is not None and key != getattr(rebind().trace, "key", None)

    @property
    def may_be_traced(self) -> bool:
        """Whether a trace is in use, or may come to be."""
        return "trace" not in vars(self) or hasattr(self.trace, "key")

    def has_changed(self) -> bool:
        """Tell whether a trace is in use that tracing again would not give."""
        from probe_estimation.engines.tracing.checked import is_current

        return "trace" in vars(self) and not is_current(self.trace, self.source)

    def samples(self) -> list[tuple[Array, Context]]:
        """Return a few states that the prior finds likely, each with one of the rows."""
        mean, factor = self._prior
        draws = _standard_draws(len(mean))
        points = [mean, *(mean + draws @ factor.T + 1e-3 * draws * self._plain.scale)]
        return [(x, self._contexts[k % len(self._contexts)]) for k, x in enumerate(points)]

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate at each row of `points`."""
        return self._plain.values(points, context)

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the factor of the noise covariance."""
        return self._plain.noise_factor(x, context)

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Return a derivative: exact if the equation traces, else from the user's Jacobian or by differences."""
        self.check_derivatives()
        trace: Any = self.trace
        if hasattr(trace, "key"):
            return trace.evaluate(trace.derivative(order), x[None], context).reshape(-1, *(len(x),) * order)
        self.announce(order, in_kernel=False)
        return self._plain.derivative(order, x, context)

    def check_derivatives(self) -> bool:
        """Compare the trace's slopes with the function's and the user's, once. Tell whether that discarded it."""
        if self._slopes_checked or not hasattr(self.trace, "key"):
            return False
        from probe_estimation.engines.tracing.checked import Untraceable

        self._slopes_checked = True
        verdict = check_slopes(functools.partial(self.derivative, 1), self._plain, self.samples())
        if verdict.against_jacobian:
            self.notices.once(f"{self.source.name}_jacobian", verdict.against_jacobian)
        if verdict.against_trace:
            self.trace, self._discarded = Untraceable(verdict.against_trace), True
        return self._discarded

    def announce(self, order: int, *, in_kernel: bool = True) -> None:
        """Warn of what it costs if the equation does not trace, when derivatives up to this order are used."""
        reason = getattr(self.trace, "reason", None)
        approximate = order > (0 if self._plain.own_jacobian is None else 1)
        if reason is None or not (in_kernel or approximate or self._discarded):
            return
        effects = ["Calling the model in Python, which is slower"] if in_kernel else []
        if approximate:
            effects.append(f"{'and using' if effects else 'Using'} finite differences, so derivatives are approximate")
        consequence = ", ".join(effects) or f"Using {self.source.name}_jacobian"
        self.notices.untraceable(reason, consequence, approximate=approximate)

    def _own_jacobian(self, x: Array, context: Context) -> Array:
        shape = (len(self.source.results), len(x))
        matrix = np.array(self._jacobian(x.copy(), **self.source.arguments(self._jacobian_wants, context)), float)
        if np.squeeze(matrix).shape != tuple(length for length in shape if length > 1):
            raise ValueError(f"{self.source.name}_jacobian returned shape {matrix.shape}. Return shape {shape}.")
        return matrix.reshape(shape)


def bind(model: Model, prior: Belief, contexts: Sequence[Context], notices: Notices) -> dict[str, BoundEquation]:
    """Bind both of a model's equations."""
    return {name: BoundEquation(model, name, prior, contexts, notices) for name in NOISE_OF}


@functools.lru_cache(maxsize=32)
def _standard_draws(n: int) -> Array:
    return np.random.default_rng(0).standard_normal((SAMPLE_POINTS - 1, n))


def _checked_source(model: Model, name: str, mean: Array, context: Context) -> Source:
    function, noise_name = getattr(model, name), NOISE_OF[name]
    noise, states = getattr(model, noise_name), state_space(model, len(mean))
    wants, noise_wants = named_arguments(function, name), _noise_arguments(noise)

    def source_for(results: Space, noise: Any) -> Source:
        return Source(
            name, function, wants, noise_name, noise, noise_wants, model.parameters, states, results, len(context.u)
        )

    def first_call(label: str, call: Callable[[], Array]) -> Array:
        try:
            with np.errstate(all="ignore"):
                return call()
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"{label} failed at the prior's mean, with {len(mean)} state(s) and {len(context.u)} input(s): "
                f"{error}. Check it against the sizes of prior and inputs."
            ) from error

    draft = source_for(states, noise)
    value = first_call(name, lambda: as_vector(function(mean.copy(), **draft.arguments(wants, context))))
    results = states
    if name == "measurement":
        if not 0 < len(value) <= checks.MAX_OUTPUTS:
            raise ValueError(f"measurement returned {len(value)} outputs. Return from 1 to {checks.MAX_OUTPUTS}.")
        results = Space(model.outputs or tuple(f"z{i}" for i in range(len(value))), model.angles or ())
    source_for(results, noise).checked(value)
    if not callable(noise):
        return source_for(results, checks.covariance_factor(noise, len(results), noise_name))
    first = first_call(noise_name, lambda: as_array(noise(**draft.arguments(noise_wants, context, mean))))
    checks.covariance_factor(checks.covariance(first, f"The value of {noise_name}"), len(results), noise_name)
    return source_for(results, noise)
