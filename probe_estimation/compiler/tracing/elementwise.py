"""NumPy's element-wise functions, and Python's operators, on traced numbers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from probe_estimation.compiler.graph.nodes import PRIMITIVES, TRUTHS, Node, Op
from probe_estimation.compiler.tracing.paths import offer_to_handlers, require_stand_ins
from probe_estimation.compiler.tracing.symbol import Symbol, active, as_number, is_truth, refuse

NUMBERS = (float, int, np.floating, np.integer, np.bool_)
_NATIVE = (float, int, bool)
LARGEST_UNROLLED_POWER = 16


def primitive(op: Op, *operands: Any) -> Any:
    """Record one of the graph's own operations, or compute it if there is no symbol among the operands."""
    if Symbol not in map(type, operands):
        return PRIMITIVES[op](*operands)
    value = active().graph.apply(op, *[each.node if type(each) is Symbol else float(each) for each in operands])
    if type(value) is not Node:
        return np.bool_(value) if op in TRUTHS else np.float64(value)
    return Symbol(value, op in TRUTHS, _all_native(operands))


def _all_native(operands: tuple[Any, ...]) -> bool:
    for each in operands:  # noqa: SIM110 (this runs for every node, and a generator is slower)
        if not (each.native if type(each) is Symbol else type(each) in _NATIVE):
            return False
    return True


def _both_numpy_truths(a: Any, b: Any) -> bool:
    return is_truth(a) and is_truth(b) and not _all_native((a, b))


def add(a: Any, b: Any) -> Any:
    """Add. For two of NumPy's booleans, that is 'or'."""
    if not _both_numpy_truths(a, b):
        return primitive(Op.ADD, a, b)
    require_stand_ins()  # The sum of a list of booleans would come here too, and that counts them.
    return primitive(Op.LOGICAL_OR, a, b)


def multiply(a: Any, b: Any) -> Any:
    """Multiply. A product with a constant zero is zero, unless a model could have made NaN of it."""
    if _both_numpy_truths(a, b):
        return primitive(Op.LOGICAL_AND, a, b)
    symbol, other = (a, b) if type(a) is Symbol else (b, a)
    if type(symbol) is Symbol and type(other) is not Symbol and other == 0 and active().may_be_nan(symbol.node):
        return primitive(Op.SUBTRACT, symbol, symbol)
    return primitive(Op.MULTIPLY, a, b)


def where(condition: Any, a: Any, b: Any) -> Any:
    """Choose. NaN on the side that is not chosen does no harm, to the value or to its derivatives."""
    if is_truth(a) and is_truth(b):
        chosen = primitive(Op.WHERE, condition, a, b)
        return Symbol(chosen.node, truth=True) if type(chosen) is Symbol else np.bool_(chosen)
    return as_number(primitive(Op.WHERE, condition, a, b))


def erf(a: Any) -> Any:
    """Return the error function, which NumPy lacks."""
    return primitive(Op.ERF, a)


def _power(a: Any, b: Any) -> Any:
    if type(b) is Symbol or type(a) is not Symbol:
        return primitive(Op.POWER, *(each if type(each) is Symbol else float(each) for each in (a, b)))
    if b == 0.5:
        return primitive(Op.SQRT, a)
    if not (abs(b) <= LARGEST_UNROLLED_POWER and b == int(b)):
        return primitive(Op.POWER, a, b)
    if b < 1:
        return 1.0 / _power(a, -b) if b else np.float64(1)
    half = _power(a, b // 2)
    return primitive(Op.MULTIPLY, primitive(Op.MULTIPLY, half, half), a if b % 2 else 1)


def _remainder(a: Any, b: Any) -> Any:
    rest = primitive(Op.FMOD, a, b)
    return where((rest != 0) & ((rest < 0) != (b < 0)), rest + b, rest)


def _floor_divide(a: Any, b: Any) -> Any:
    rest = primitive(Op.FMOD, a, b)
    quotient = np.rint(np.divide(a - rest, b))
    return where(b == 0, np.divide(a, b), where((rest != 0) & ((rest < 0) != (b < 0)), quotient - 1, quotient))


def _logaddexp(a: Any, b: Any) -> Any:
    high, low = where(a < b, b, a), where(a < b, a, b)
    return where((a == b) & (abs(a) == math.inf), a, high + np.log1p(np.exp(low - high)))


def _invert(a: Any) -> Any:
    return primitive(Op.LOGICAL_NOT, a) if is_truth(a) and not _all_native((a,)) else -1 - a


def _bitwise(logical: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def operation(a: Any, b: Any) -> Any:
        # In a filter's own code a flag is a number once it has been through a loop, and there are no bits.
        if active().in_model and not (is_truth(a) and is_truth(b)):
            refuse("it works on the bits of a traced whole number; compare it, or use // and %")
        return logical(a, b)

    return operation


def _recording(op: Op) -> Callable[..., Any]:
    return lambda *operands: primitive(op, *operands)


OPERATIONS: dict[Any, Callable[..., Any]] = {
    function: _recording(op) for op, function in PRIMITIVES.items() if isinstance(function, np.ufunc)
}
OPERATIONS |= {
    np.add: add,
    np.multiply: multiply,
    np.power: _power,
    np.float_power: _power,
    np.square: lambda a: primitive(Op.MULTIPLY, a, a),
    np.fabs: OPERATIONS[np.absolute],
    np.positive: lambda a: a,
    np.conjugate: lambda a: a,
    np.reciprocal: lambda a: primitive(Op.DIVIDE, 1.0, a),
    np.greater: lambda a, b: primitive(Op.LESS, b, a),
    np.greater_equal: lambda a, b: primitive(Op.LESS_EQUAL, b, a),
    np.logical_xor: lambda a, b: primitive(Op.NOT_EQUAL, primitive(Op.LOGICAL_NOT, a), primitive(Op.LOGICAL_NOT, b)),
    np.isnan: lambda a: a != a,
    np.isinf: lambda a: abs(a) == math.inf,
    np.isfinite: lambda a: abs(a) < math.inf,
    np.signbit: lambda a: primitive(Op.COPYSIGN, 1.0, a) < 0,
    np.maximum: lambda a, b: where((a < b) | (b != b), b, a),
    np.minimum: lambda a, b: where((b < a) | (b != b), b, a),
    np.floor_divide: _floor_divide,
    np.remainder: _remainder,
    np.heaviside: lambda a, at_zero: where(a == 0, at_zero, (np.sign(a) + 1) / 2),
    np.logaddexp: _logaddexp,
    np.deg2rad: lambda a: a * (math.pi / 180),
    np.rad2deg: lambda a: a * (180 / math.pi),
}
OPERATIONS |= {
    np.bitwise_and: _bitwise(OPERATIONS[np.logical_and]),
    np.bitwise_or: _bitwise(OPERATIONS[np.logical_or]),
    np.bitwise_xor: _bitwise(OPERATIONS[np.logical_xor]),
    np.invert: lambda a: _invert(a) if active().in_model else primitive(Op.LOGICAL_NOT, a),
    np.radians: OPERATIONS[np.deg2rad],
    np.degrees: OPERATIONS[np.rad2deg],
}


def _operator(ufunc: Any, reflected: bool = False) -> Callable[[Any, Any], Any]:
    operation, divides = OPERATIONS[ufunc], ufunc in (np.divide, np.floor_divide, np.remainder)

    def method(self: Symbol, other: Any) -> Any:
        if divides and _all_native((self, other)):  # Python's own numbers raise where NumPy's give infinity.
            offer_to_handlers(lambda: (self if reflected else other) == 0, "a division")
        function = operation if type(other) is Symbol or isinstance(other, NUMBERS) else ufunc
        return function(other, self) if reflected else function(self, other)

    return method


def _install_operators() -> None:
    arithmetic = {
        "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power,
        "floordiv": np.floor_divide, "mod": np.remainder,
        "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
    }  # fmt: skip
    for name, ufunc in arithmetic.items():
        setattr(Symbol, f"__{name}__", _operator(ufunc))
        setattr(Symbol, f"__r{name}__", _operator(ufunc, reflected=True))
    for name, opposite, comparison in (("lt", "gt", np.less), ("le", "ge", np.less_equal)):
        setattr(Symbol, f"__{name}__", _operator(comparison))
        setattr(Symbol, f"__{opposite}__", _operator(comparison, reflected=True))
    for name, equality in (("eq", np.equal), ("ne", np.not_equal)):
        setattr(Symbol, f"__{name}__", _operator(equality))
    for name, unary in (("neg", np.negative), ("pos", np.positive), ("abs", np.absolute), ("invert", np.invert)):
        setattr(Symbol, f"__{name}__", OPERATIONS[unary])
    # On a plain object array, np.sin calls each element's sin method.
    for each, operation in OPERATIONS.items():
        setattr(Symbol, each.__name__, operation)


_install_operators()
