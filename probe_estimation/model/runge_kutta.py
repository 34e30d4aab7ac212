"""A transition made of fixed Runge-Kutta steps, and the check that they are short enough."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, as_array
from probe_estimation.model.equation import Context, Equation
from probe_estimation.model.signature import STEP_ARGUMENTS, as_vector, named_arguments
from probe_estimation.model.source import block_rate, returned_blocks
from probe_estimation.spaces.space import Block, BlockValues, block_values

MOST_SUBSTEPS = 10_000  # Each is written out in a trace, which at this many already takes seconds.
# An error is plainly too large if it exceeds a share of the state and its spread, or a share of the spread that it
# carries on. If a reading has just missed its prediction by far, a few standard deviations are enough.
OF_STATE, OF_SPREAD, DEVIATIONS, FAR_NIS = 0.1, 0.5, 3.0, 100.0

_halved: ContextVar[bool] = ContextVar("halved", default=False)


def runge_kutta(rate: Callable[..., Any], *, substeps: int = 1) -> Callable[..., Any]:
    """Turn dx/dt into a model's transition, by the classical fourth-order Runge-Kutta method.

    The transition integrates from ``t - dt`` to ``t`` and holds the input and the noise constant meanwhile.
    A run warns if its steps are plainly too long. `Model.continuous` chooses the steps itself, and integrates
    the noise too, so prefer it unless every row must take the same work.

    Parameters
    ----------
    rate : callable
        The derivative of the state, shape (n,), in state units per unit of time. Like a transition, it
        takes the state and then any of ``u``, ``w``, ``p``, ``dt`` and ``t``. For blocks it returns a
        dict, in which the rate of a rotation is its angular velocity in the body's frame.
    substeps : int, optional
        Equal steps within each ``dt``, at most 10,000. Each should be shorter than the fastest time constant.

    Returns
    -------
    callable
        To pass as ``Model(transition=...)``.
    """
    wanted = named_arguments(rate, "rate")
    if (substeps := checks.count(substeps, "substeps")) > MOST_SUBSTEPS:
        raise ValueError(
            f"substeps is {substeps:,}, and the limit is {MOST_SUBSTEPS:,}. "
            "Use pe.Model.continuous, which chooses its own steps, also for a stiff rate."
        )

    def transition(x: Any, *, dt: Any, t: Any, **given: Any) -> Any:
        def change(state: Any, time: Any) -> Any:
            # The rate may write into its arguments, and is called four times with each.
            arguments = {name: value if name == "p" else copy.copy(value) for name, value in given.items()}
            arguments |= {"dt": dt, "t": time}
            return rate(state, **{name: arguments[name] for name in wanted})

        h = dt / substeps
        for step in range(substeps):
            advance = _advance_blocks if isinstance(x, BlockValues) else _advance_vector
            x = advance(change, x, t - dt + step * h, h)
        return x

    # The transition asks for an input only if the rate does, so that inputs= stays optional.
    names = ["x", *(name for name in (*STEP_ARGUMENTS, "w") if name in (*wanted, "dt", "t"))]
    transition.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    )
    return transition


def is_runge_kutta(function: Any) -> bool:
    """Tell whether a function came from `runge_kutta`, or is a partial that holds one that did."""
    if isinstance(function, functools.partial):
        return any(map(is_runge_kutta, (function.func, *function.args)))
    return getattr(function, "__qualname__", "") == "runge_kutta.<locals>.transition"


@np.errstate(all="ignore")
def step_notice(transition: Equation, x: Array, spread: Array, context: Context, nis: float) -> str | None:
    """Say so if halving the substeps plainly changes where a state goes, or how its standard deviations carry on."""
    space, nudge = transition.states, 1e-3
    ends = lambda: np.array([transition.value(each, context) for each in (x, space.plus(x, nudge * spread))])
    coarse, token = ends(), _halved.set(True)
    try:
        fine = ends()
    finally:
        _halved.reset(token)
    error, carried = space.minus(coarse, fine), np.abs(space.minus(fine[1], fine[0])) / nudge
    noise = np.linalg.norm(transition.noise_factor(x, context), axis=1) if transition.additive else 0.0
    scale, size = spread + carried + noise, np.abs(x) + np.abs(fine[0])
    allowed = np.minimum(OF_STATE * (size + scale), DEVIATIONS * scale if nis > FAR_NIS else np.inf)
    wrong = (np.abs(error[0]) > allowed) | (np.abs(error[1] - error[0]) > nudge * OF_SPREAD * scale)
    # Rounding proves nothing, and nor does a state that was zero and has hardly moved.
    wrong &= np.abs(error).max(axis=0) > 1e-9 * size.max()
    if not wrong.any():
        return None
    return (
        f"runge_kutta's steps are too long for dt = {context.dt:g} at t = {context.t:g}: halving them changes the "
        f"prediction of {space.names[wrong.argmax()]} far more than the filter allows for. "
        "Use pe.Model.continuous, which chooses its own steps, or raise substeps."
    )


def _step(slope: Callable[[Array, Any], Array], x: Array, start: Any, h: Any) -> Array:
    if _halved.get():
        return _classical(slope, _classical(slope, x, start, h / 2), start + h / 2, h / 2)
    return _classical(slope, x, start, h)


def _classical(slope: Callable[[Array, Any], Array], x: Array, start: Any, h: Any) -> Array:
    k1 = slope(x, start)
    k2 = slope(x + h / 2 * k1, start + h / 2)
    k3 = slope(x + h / 2 * k2, start + h / 2)
    k4 = slope(x + h * k3, start + h)
    return x + h / 6 * (k1 + 2 * (k2 + k3) + k4)


def _advance_vector(change: Callable[[Any, Any], Any], x: Array, start: Any, h: Any) -> Array:
    def slope(state: Array, time: Any) -> Array:
        found = as_vector(change(state.copy(), time))
        if found.shape != x.shape:
            raise TypeError(f"rate returned {found.size} value(s) for {x.size} state(s); return one for each")
        return found.copy()

    return _step(slope, x, start, h)


def _advance_blocks(change: Callable[[Any, Any], Any], x: BlockValues, start: Any, h: Any) -> BlockValues:
    """Integrate the step e from x, which keeps each block on its space (Munthe-Kaas's method).

    The rate of a curved block is in the tangent space where the block then is, so de/dt = transport(e)^-1 rate.
    """
    blocks = x.__blocks__

    def moved(e: Array) -> BlockValues:
        return block_values(blocks, [_plus(block, x[block.name], e[block.span]) for block in blocks])

    def slope(e: Array, time: Any) -> Array:
        rates = change(moved(e), time)
        if not isinstance(rates, Mapping):
            raise TypeError("rate must return a dict by block, as the states are blocks")
        returned_blocks("rate", blocks, rates)
        return as_array(np.concatenate([of_block(block, rates, e[block.span]) for block in blocks]))

    def of_block(block: Block, rates: Mapping[str, Any], e: Array) -> Array:
        rate = block_rate(block, rates)
        return rate if block.flat else np.linalg.solve(block.transport(x[block.name], e), rate)

    return moved(_step(slope, np.zeros(blocks[-1].span.stop), start, h))


def _plus(block: Block, element: Any, e: Array) -> Any:
    return e + element if block.flat else block.space.plus(element, e)
