"""Which of the library's arguments a user's function asks for, and what it returns."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.core.control import Array, as_array

STEP_ARGUMENTS = ("u", "p", "dt", "t")


def named_arguments(function: Callable[..., Any], name: str, *, state_first: bool = True) -> tuple[str, ...]:
    """Return the arguments to pass by name. A noise function names the state too, as ``x``."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, such as lambda x: A @ x, not {type(function).__name__}.")
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # Some built-in functions have no signature; they get the state alone.
        return ()
    if state_first and not parameters:
        raise TypeError(f"{name} takes no argument. It must take the state first, as in lambda x: ...")
    allowed = STEP_ARGUMENTS if state_first else ("x", *STEP_ARGUMENTS)
    named = []
    for parameter in parameters[1:] if state_first else parameters:
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if parameter.name in allowed and parameter.kind != parameter.POSITIONAL_ONLY:
            named.append(parameter.name)
        elif parameter.default is parameter.empty:
            raise TypeError(
                f"{name} takes the argument {parameter.name!r}, which the filter cannot supply. "
                f"Name only {', '.join(allowed)}, and put constants in parameters= to read them as p.name."
            )
    return tuple(named)


def as_vector(returned: Any) -> Array:
    """Flatten what a model returned: a number, an array, or a list that mixes the two."""
    if returned is None:
        raise TypeError("it returned None; end it with a return statement")
    try:
        vector = as_array(returned)
    except ValueError:
        return as_array(np.concatenate([np.ravel(part) for part in returned]))
    if vector.ndim > 1 and max(vector.shape) != vector.size:
        raise TypeError(f"it returned shape {vector.shape}; return a number, a list or a 1-D array")
    return vector.reshape(-1)
