"""Fitting a model to the sizes of a problem: checking it, evaluating it on floats, and tracing it on demand."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, as_array
from probe_estimation.core.equation import Context, Equation, Space
from probe_estimation.core.errors import warn
from probe_estimation.core.gaussian import Belief
from probe_estimation.core.model import Model
from probe_estimation.core.signature import as_vector, named_arguments
from probe_estimation.engines.finite_differences import differentiate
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


class Notices:
    """Says once, for a whole model, that it cannot be traced."""

    def __init__(self, say: Callable[[str], None] = warn) -> None:
        self.say, self.given = say, False

    def untraceable(self, reason: str, consequence: str) -> None:
        """Warn, unless that has been done."""
        if not self.given:
            self.given = True
            self.say(f"{consequence}, because {reason}.")

    @contextlib.contextmanager
    def held_back(self) -> Iterator[None]:
        """Say nothing for a while."""
        given, self.given = self.given, True
        try:
            yield
        finally:
            self.given = given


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
        self._scale = np.where(spread > 0, np.minimum(spread, np.maximum(np.abs(prior.mean), 1.0)), 1.0)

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

    def samples(self) -> list[tuple[Array, Context]]:
        """Return a few states that the prior finds likely, each with one of the rows."""
        mean, factor = self._prior
        draws = _standard_draws(len(mean))
        points = [mean, *(mean + draws @ factor.T + 1e-3 * draws * self._scale)]
        return [(x, self._contexts[k % len(self._contexts)]) for k, x in enumerate(points)]

    def values(self, points: Array, context: Context, center: Array | None = None) -> Array:
        """Evaluate at each row of `points`."""
        source = self.source
        values = np.empty((len(points), len(source.results)))
        arguments = source.arguments(source.wants, context)
        for k, x in enumerate(points.copy()):
            if k and "u" in arguments:
                arguments["u"] = context.u.copy()
            try:
                returned = source.function(x, **arguments)
            except Exception as error:
                values[k] = _nan_if_numerical(error, x)
            else:
                values[k] = source.checked(returned)
        return values

    def noise_factor(self, x: Array, context: Context) -> Array:
        """Return the factor of the noise covariance."""
        try:
            return self.source.noise_factor(x, context)
        except Exception as error:
            return np.full((len(self.source.results),) * 2, _nan_if_numerical(error, x))

    def derivative(self, order: int, x: Array, context: Context) -> Array:
        """Return a derivative: exact if the equation traces, else from the user's Jacobian or by differences."""
        from probe_estimation.engines.tracing.checked import Untraceable

        shape = (len(self.source.results), *(len(x),) * order)
        if not isinstance(trace := self.trace, Untraceable):
            return trace.evaluate(trace.derivative(order), x[None], context).reshape(shape)
        if self._jacobian is not None:
            return differentiate(functools.partial(self._own_jacobian, context), x, order - 1, self._scale)
        self.notices.untraceable(trace.reason, "Using finite differences")
        value: Callable[[Array], Array] = lambda point: self.values(point[None], context)[0]
        return differentiate(value, x, order, self._scale, self.source.results.angles)

    def _own_jacobian(self, context: Context, x: Array) -> Array:
        shape = (len(self.source.results), len(x))
        try:
            matrix = np.array(self._jacobian(x.copy(), **self.source.arguments(self._jacobian_wants, context)), float)
        except Exception as error:
            return np.full(shape, _nan_if_numerical(error, x))
        if np.squeeze(matrix).shape != tuple(length for length in shape if length > 1):
            raise ValueError(f"{self.source.name}_jacobian returned shape {matrix.shape}. Return shape {shape}.")
        return matrix.reshape(shape)


def bind(model: Model, prior: Belief, contexts: Sequence[Context], notices: Notices) -> dict[str, BoundEquation]:
    """Bind both of a model's equations."""
    return {name: BoundEquation(model, name, prior, contexts, notices) for name in NOISE_OF}


@functools.lru_cache(maxsize=32)
def _standard_draws(n: int) -> Array:
    return np.random.default_rng(0).standard_normal((SAMPLE_POINTS - 1, n))


def _nan_if_numerical(error: Exception, x: Array) -> float:
    """Give NaN where NumPy would have, so that one failed run does not stop a batch. Raise anything else."""
    domain = isinstance(error, ValueError) and any(hint in str(error) for hint in ("math domain", "expected a "))
    if domain or isinstance(error, ArithmeticError | np.linalg.LinAlgError) or not np.isfinite(x).all():
        return np.nan
    raise error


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
