"""A traced scalar. `elementwise` gives it its arithmetic.

A bare CasADi scalar turns into NaN when something asks for its value. This one refuses instead.
"""

from typing import Any, NoReturn

import casadi as ca
import numpy as np

from probe_estimation.core.control import recorder


class NeedsValueError(TypeError):
    """Traced code asked for the value of a symbol. The message says what to write instead."""


class GraphTooLargeError(BaseException):
    """A trace outgrew its budget. It is no Exception, so that traced code cannot swallow it."""


def refuse(reason: str) -> NoReturn:
    """Fail the trace, even if the traced code catches the error and carries on."""
    error = NeedsValueError(reason)
    tracer: Any = recorder.get()
    if tracer is not None and tracer.refusal is None:
        tracer.refusal = error
    raise error


class Symbol:
    """One number whose value is not known yet."""

    __slots__ = ("node",)
    shape, ndim, size = (), 0, 1
    __iter__ = None

    def __init__(self, node: ca.SX) -> None:
        self.node = node

    def __repr__(self) -> str:
        return "<traced value>"

    def __bool__(self) -> bool:
        refuse(
            "it branches on a traced value; use np.where, np.maximum, np.minimum or np.clip in place of if, max, min"
        )

    def __float__(self) -> float:
        refuse(
            "it needs a plain number, as math and SciPy do; "
            "use NumPy's functions (np.sin, np.interp) or pe.Table, and build arrays with np.array([...])"
        )

    def __hash__(self) -> int:
        refuse("it looks a traced value up in a dict or a set; use np.where, np.interp or pe.Table")

    def __getattr__(self, name: str) -> Any:
        if name not in ("astype", "clip", "flatten", "ravel", "reshape"):
            raise AttributeError(f"a traced value has no attribute {name!r}")
        return getattr(_arrays().traced(self), name)

    def __index__(self) -> int:
        refuse("it needs a whole number from a traced value; look values up with np.interp or pe.Table")

    __int__ = __index__

    def __getitem__(self, key: Any) -> Any:
        return _arrays().traced(self)[key]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _arrays().apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _types: Any, args: Any, kwargs: Any) -> Any:
        return _arrays().apply_function(function, args, kwargs)

    def item(self, *_: Any) -> "Symbol":
        """Return the symbol itself, as the like-named methods of a NumPy scalar do."""
        return self

    copy = sum = any = all = squeeze = item
    T = real = property(item)


def _arrays() -> Any:
    from probe_estimation.engines.tracing import array

    return array


def node_of(value: Any) -> Any:
    """Return a symbol's node, or a number as a float."""
    if type(value) is Symbol:
        return value.node
    return node_of(value.item()) if isinstance(value, np.ndarray) else float(value)
