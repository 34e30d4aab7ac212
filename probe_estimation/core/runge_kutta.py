"""Continuous-time dynamics as a transition."""

import inspect
from collections.abc import Callable
from typing import Any

from probe_estimation.core import checks
from probe_estimation.core.control import Array
from probe_estimation.core.signature import STEP_ARGUMENTS, as_vector, named_arguments


def runge_kutta(rate: Callable[..., Any], *, substeps: int = 1) -> Callable[..., Array]:
    """Turn dx/dt into a model's transition, by the classical fourth-order Runge-Kutta method.

    The transition integrates from ``t - dt`` to ``t`` and holds the input constant meanwhile.

    Parameters
    ----------
    rate : callable
        The derivative of the state, shape (n,), in state units per unit of time. Like a transition, it
        takes the state and then any of ``u``, ``p``, ``dt`` and ``t``.
    substeps : int, optional
        Equal steps within each ``dt``. Each should be shorter than the fastest time constant.

    Returns
    -------
    callable
        To pass as ``Model(transition=...)``.
    """
    wanted = named_arguments(rate, "rate")
    substeps = checks.count(substeps, "substeps")

    def transition(x: Array, *, dt: Any, t: Any, **given: Any) -> Array:
        def slope(state: Array, time: Any) -> Array:
            arguments = {**given, "dt": dt, "t": time}
            change = as_vector(rate(state.copy(), **{name: arguments[name] for name in wanted}))
            if change.shape != x.shape:
                raise TypeError(f"rate returned {change.size} value(s) for {x.size} state(s); return one for each")
            return change.copy()

        h = dt / substeps
        for step in range(substeps):
            start = t - dt + step * h
            k1 = slope(x, start)
            k2 = slope(x + h / 2 * k1, start + h / 2)
            k3 = slope(x + h / 2 * k2, start + h / 2)
            k4 = slope(x + h * k3, start + h)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return x

    # The transition asks for an input only if the rate does, so that inputs= stays optional.
    names = ["x", *(name for name in STEP_ARGUMENTS if name in (*wanted, "dt", "t"))]
    transition.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    )
    return transition
