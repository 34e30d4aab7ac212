"""Which of the library's arguments a user's function asks for, and what it returns."""

import functools
import inspect
import weakref
from collections.abc import Callable, MutableMapping
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np

from probe_estimation.core.control import Array, as_array

STEP_ARGUMENTS = ("u", "p", "dt", "t")
NOISE_OF = {"transition": "process_noise", "measurement": "measurement_noise"}
# The argument by which a function takes its noise.
NOISE_ARGUMENTS = {"transition": "w", "rate": "w", "measurement": "v"}

_SIGNATURES: MutableMapping[CodeType, inspect.Signature] = weakref.WeakKeyDictionary()


def named_arguments(function: Callable[..., Any], name: str, *, state_first: bool = True) -> tuple[str, ...]:
    """Return the arguments to pass by name. A noise function names the state too, as ``x``.

    What `functools.partial` has fixed stays the user's constant, as does a ``w`` or ``v`` with a default.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function, such as lambda x: A @ x, not {type(function).__name__}.")
    try:
        parameters = list(_signature(function).parameters.values())
    except ValueError:  # Some built-in functions have no signature; they get the state alone.
        return ()
    if state_first and not parameters:
        raise TypeError(f"{name} takes no argument. It must take the state first, as in lambda x: ...")
    noise = [NOISE_ARGUMENTS[name]] if name in NOISE_ARGUMENTS else []
    allowed = (*STEP_ARGUMENTS, *noise) if state_first else ("x", *STEP_ARGUMENTS)
    named, fixed = [], _fixed_keywords(function)
    for parameter in parameters[1:] if state_first else parameters:
        required = parameter.default is parameter.empty
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD) or parameter.name in fixed:
            continue
        if parameter.name in allowed and parameter.kind != parameter.POSITIONAL_ONLY:
            named += [parameter.name] if required or parameter.name not in noise else []
        elif required:
            raise TypeError(
                f"{name} takes the argument {parameter.name!r}, which the filter cannot supply. "
                f"Name only {', '.join(allowed)}, and put constants in parameters= to read them as p.name."
            )
    return tuple(named)


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    """Remember the signature where the code alone decides it, since each run asks for it several times."""
    if not inspect.isfunction(function) or function.__defaults__ or function.__kwdefaults__ or vars(function):
        return inspect.signature(function)
    return _SIGNATURES.get(function.__code__) or _SIGNATURES.setdefault(function.__code__, inspect.signature(function))


def _fixed_keywords(function: Any) -> set[str]:
    """Name the arguments that partials have fixed, beneath any decorators too."""
    if isinstance(function, functools.partial):
        return set(function.keywords) | _fixed_keywords(function.func)
    return _fixed_keywords(function.__wrapped__) if hasattr(function, "__wrapped__") else set()


def default_step(transition: Callable[..., Any]) -> float:
    """Return the length of a step in a log without times: the default of the transition's ``dt``, or else 1."""
    if "dt" not in named_arguments(transition, "transition"):
        return 1.0
    default = _signature(transition).parameters["dt"].default
    return float(default) if isinstance(default, Real) and 0 < float(default) < np.inf else 1.0


def as_vector(returned: Any) -> Array:
    """Flatten what a model returned: a number, an array, or a list that mixes the two."""
    if returned is None:
        raise TypeError("it returned None; end it with a return statement")
    if hasattr(returned, "as_quat"):
        raise TypeError("it returned a rotation; declare one, as in outputs={'attitude': 'rotation'}")
    try:
        vector = as_array(returned)
    except ValueError:
        return as_array(np.concatenate([np.ravel(part) for part in returned]))
    if vector.ndim > 1 and max(vector.shape) != vector.size:
        raise TypeError(f"it returned shape {vector.shape}; return a number, a list or a 1-D array")
    return vector.reshape(-1)
