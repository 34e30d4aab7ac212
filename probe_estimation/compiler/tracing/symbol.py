"""A traced number. `elementwise` gives it its arithmetic, and the active recorder the rest of NumPy."""

from typing import Any, NoReturn

import numpy as np

from probe_estimation.compiler.graph.nodes import Node, Op, Value
from probe_estimation.core.control import recorder


class NeedsValueError(TypeError):
    """Traced code asked for the value of a symbol. The message says what to write instead."""


def active() -> Any:
    """Return the recorder of the trace that is under way."""
    if (tracer := recorder.get()) is None:
        raise NeedsValueError(
            "A value that was kept from tracing the model is being used as a number. "
            "Do not store the model's arguments, or anything computed from them, between calls."
        )
    return tracer


def refuse(reason: str) -> NoReturn:
    """Fail the trace, even if the traced code catches the error and carries on."""
    error = NeedsValueError(reason)
    tracer: Any = recorder.get()
    if tracer is not None and tracer.refusal is None:
        tracer.refusal = error
    raise error


class Traced:
    """Takes part in NumPy's dispatch protocols, by handing each call to the active recorder."""

    __slots__ = ()
    has_shape = True

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        for each in inputs:
            if not getattr(each, "has_shape", True):
                return NotImplemented  # NumPy then asks that operand, which is a `Selection`.
        return active().apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in (np.shape, np.ndim, np.size):  # These only read an attribute.
            return function._implementation(*args, **kwargs)
        return active().apply_function(function, args, kwargs)


class Symbol(Traced):
    """One number whose value is not known yet.

    Attributes
    ----------
    truth : bool
        Whether it stands for a boolean. NumPy adds two of those as 'or'.
    native : bool
        Whether it stands for one of Python's own numbers. Python adds two booleans as whole numbers.
    """

    __slots__ = ("native", "node", "truth")
    shape, ndim, size = (), 0, 1
    __iter__ = None

    def __init__(self, node: Node, truth: bool = False, native: bool = False) -> None:
        self.node, self.truth, self.native = node, truth, native

    def __repr__(self) -> str:
        return "<traced value>"

    def __bool__(self) -> bool:
        return active().decide(self)

    def __float__(self) -> float:
        refuse(
            "it needs a plain number, as math and SciPy do; "
            "use NumPy's functions (np.sin, np.interp) or pe.Table, and build arrays with np.array([...])"
        )

    def __hash__(self) -> int:
        refuse("it looks a traced value up in a dict or a set; use np.where, np.interp or pe.Table")

    def __index__(self) -> int:
        refuse("it needs a whole number from a traced value; look values up with np.interp or pe.Table")

    def __int__(self) -> int:
        refuse("it makes a whole number of a traced value, as an array of integers does; build arrays from floats")

    def __format__(self, specification: str) -> str:
        if specification:
            refuse("it formats a traced value; print what the filter returns, or use engine='numpy' to debug")
        return repr(self)

    def __getattr__(self, name: str) -> Any:
        if name not in ("astype", "clip", "flatten", "ravel", "reshape", "round", "sum"):
            raise AttributeError(f"a traced value has no attribute {name!r}")
        return getattr(active().array(self), name)

    def __getitem__(self, key: Any) -> Any:
        return active().array(self)[key]

    def item(self, *_: Any) -> "Symbol":
        """Return the same value as one of Python's own numbers."""
        return Symbol(self.node, self.truth, native=True)

    def copy(self, *_: Any) -> "Symbol":
        """Return the symbol itself, as the like-named methods of a NumPy scalar do."""
        return self

    def any(self) -> Any:
        """Tell whether it is not zero."""
        return self if self.truth else self != 0

    all, squeeze, max, min = any, copy, copy, copy
    T = real = property(copy)


def value_of(element: Any) -> Value:
    """Return a symbol's node, or a number as a float."""
    if type(element) is Symbol:
        return element.node
    return value_of(element.item()) if isinstance(element, np.ndarray) else float(element)


def element_of(value: Value) -> Any:
    """Undo `value_of`. A constant stays a number, so that later operations can skip zeros."""
    if isinstance(value, Node):
        return np.float64(value.detail) if value.op == Op.NUMBER else Symbol(value)
    return np.float64(value)


def holds_symbols(value: Any) -> bool:
    """Tell whether a number, an array or a nested list of them is not wholly known yet."""
    if isinstance(value, list | tuple):
        return any(map(holds_symbols, value))
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_symbols, np.asarray(value).flat))
    return isinstance(value, Traced)


def is_truth(element: Any) -> bool:
    """Tell whether a symbol or a number is a boolean."""
    return element.truth if type(element) is Symbol else isinstance(element, bool | np.bool_)


def as_number(element: Any) -> Any:
    """Make a boolean the NumPy float 0 or 1, as putting it in an array of floats does."""
    if type(element) is Symbol:
        return Symbol(element.node) if element.truth or element.native else element
    return np.float64(element) if is_truth(element) else element
