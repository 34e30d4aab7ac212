"""Continuous-time dynamics as a transition."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from probe_estimation.core import checks
from probe_estimation.core.control import Array, as_array
from probe_estimation.model.elements import accepted, returned_blocks
from probe_estimation.model.signature import STEP_ARGUMENTS, as_vector, named_arguments
from probe_estimation.spaces.blocks import BlockValues, block_values
from probe_estimation.spaces.space import Block, Vectors


def runge_kutta(rate: Callable[..., Any], *, substeps: int = 1) -> Callable[..., Any]:
    """Turn dx/dt into a model's transition, by the classical fourth-order Runge-Kutta method.

    The transition integrates from ``t - dt`` to ``t`` and holds the input and the noise constant meanwhile.

    Parameters
    ----------
    rate : callable
        The derivative of the state, shape (n,), in state units per unit of time. Like a transition, it
        takes the state and then any of ``u``, ``w``, ``p``, ``dt`` and ``t``. For blocks it returns a
        dict, in which the rate of a rotation is its angular velocity in the body's frame.
    substeps : int, optional
        Equal steps within each ``dt``. Each should be shorter than the fastest time constant.

    Returns
    -------
    callable
        To pass as ``Model(transition=...)``.
    """
    wanted = named_arguments(rate, "rate")
    substeps = checks.count(substeps, "substeps")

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


def _step(slope: Callable[[Array, Any], Array], x: Array, start: Any, h: Any) -> Array:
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
        rate = accepted("rate", Block(block.name, Vectors(block.size), 0), rates.get(block.name, np.zeros(block.size)))
        return rate if block.flat else np.linalg.solve(block.transport(x[block.name], e), rate)

    return moved(_step(slope, np.zeros(blocks[-1].span.stop), start, h))


def _plus(block: Block, element: Any, e: Array) -> Any:
    return e + element if block.flat else block.space.plus(element, e)
