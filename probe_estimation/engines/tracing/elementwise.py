"""NumPy's element-wise functions, and Python's operators, on traced scalars."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from probe_estimation.core.control import recorder
from probe_estimation.engines.tracing.symbol import Symbol, refuse

_SX, _unary, _binary = ca.SX, ca.SX.unary, ca.SX.binary
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)


def _new(node: ca.SX) -> Symbol:
    recorder.get().spend(1)  # type: ignore[union-attr]
    return Symbol(node)


def _of_one(code: int, ufunc: Any) -> Callable[[Any], Any]:
    return lambda a: _new(_unary(code, a.node)) if type(a) is Symbol else ufunc(a)


def _of_two(code: int, ufunc: Any) -> Callable[[Any, Any], Any]:
    def apply(a: Any, b: Any) -> Any:
        if type(a) is Symbol:
            return _new(_binary(code, a.node, b.node if type(b) is Symbol else _SX(float(b))))
        return _new(_binary(code, _SX(float(a)), b.node)) if type(b) is Symbol else ufunc(a, b)

    return apply


_UNARY = {
    np.negative: ca.OP_NEG, np.sqrt: ca.OP_SQRT, np.square: ca.OP_SQ, np.absolute: ca.OP_FABS,
    np.fabs: ca.OP_FABS, np.sign: ca.OP_SIGN, np.floor: ca.OP_FLOOR, np.ceil: ca.OP_CEIL,
    np.exp: ca.OP_EXP, np.expm1: ca.OP_EXPM1, np.log: ca.OP_LOG, np.log1p: ca.OP_LOG1P,
    np.sin: ca.OP_SIN, np.cos: ca.OP_COS, np.tan: ca.OP_TAN,
    np.arcsin: ca.OP_ASIN, np.arccos: ca.OP_ACOS, np.arctan: ca.OP_ATAN,
    np.sinh: ca.OP_SINH, np.cosh: ca.OP_COSH, np.tanh: ca.OP_TANH,
    np.arcsinh: ca.OP_ASINH, np.arccosh: ca.OP_ACOSH, np.arctanh: ca.OP_ATANH,
    np.logical_not: ca.OP_NOT,
}  # fmt: skip
_BINARY = {
    np.add: ca.OP_ADD, np.subtract: ca.OP_SUB, np.multiply: ca.OP_MUL, np.divide: ca.OP_DIV,
    np.float_power: ca.OP_POW, np.fmod: ca.OP_FMOD, np.hypot: ca.OP_HYPOT, np.arctan2: ca.OP_ATAN2,
    np.copysign: ca.OP_COPYSIGN, np.fmax: ca.OP_FMAX, np.fmin: ca.OP_FMIN,
    np.less: ca.OP_LT, np.less_equal: ca.OP_LE, np.equal: ca.OP_EQ, np.not_equal: ca.OP_NE,
    np.logical_and: ca.OP_AND, np.logical_or: ca.OP_OR,
}  # fmt: skip
_PRIMITIVE: dict[Any, Any] = {ufunc: _of_one(code, ufunc) for ufunc, code in _UNARY.items()}
_PRIMITIVE |= {ufunc: _of_two(code, ufunc) for ufunc, code in _BINARY.items()}
_add, _multiply, _not = _PRIMITIVE[np.add], _PRIMITIVE[np.multiply], _PRIMITIVE[np.logical_not]
_TRUTHS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT}
_only_if = _of_two(ca.OP_IF_ELSE_ZERO, None)


def add(a: Any, b: Any) -> Any:
    """Add, recording nothing for a constant zero: this is how sparse and triangular matrices stay cheap."""
    if type(a) is not Symbol:
        return b if a == 0 else _add(a, b) if type(b) is Symbol else float(a) + b
    if type(b) is not Symbol:
        return a if b == 0 else _add(a, b)
    if _in_model() and a.node.op() in _TRUTHS and b.node.op() in _TRUTHS:
        refuse("it adds two comparisons, which NumPy takes as 'or'; use |, or np.where(condition, 1.0, 0.0)")
    return _add(a, b)


def _in_model() -> bool:
    return recorder.get().in_model  # type: ignore[union-attr]


def multiply(a: Any, b: Any) -> Any:
    """Multiply, recording nothing for a constant zero or one."""
    if type(a) is not Symbol:
        a, b = b, a
    if type(b) is Symbol:
        return _multiply(a, b)
    return a * b if type(a) is not Symbol else 0.0 if b == 0 else a if b == 1 else _multiply(a, b)


def where(condition: Any, a: Any, b: Any) -> Any:
    """Choose. NaN on the side that is not chosen does no harm."""
    if type(condition) is not Symbol:
        return a if condition else b
    if a is b or (type(a) is not Symbol and type(b) is not Symbol and a == b):
        return a
    sides = [_only_if(c, v) for c, v in ((condition, a), (_not(condition), b)) if type(v) is Symbol or v != 0]
    if len(sides) == 2:
        return _add(*sides)
    # CasADi would move a lone guard onto every product that uses it. max(v, v) hides it, and lowers to nothing.
    return sides[0] if _in_model() and sides[0].node.op() not in _TRUTHS else _PRIMITIVE[np.fmax](sides[0], sides[0])


def _is_nan(a: Any) -> Any:
    return _not(abs(a) <= math.inf)  # CasADi would fold a != a to false.


def _remainder(a: Any, b: Any) -> Any:
    rest = np.fmod(a, b)
    return where(rest * b < 0, rest + b, rest)


def _rint(a: Any) -> Any:
    up = np.floor(a + 0.5)
    return where((up - a == 0.5) & (np.fmod(up, 2) != 0), up - 1, up)


_COMPOSITE: dict[Any, Any] = {
    np.add: add,
    np.multiply: multiply,
    np.subtract: lambda a, b: a if type(b) is not Symbol and b == 0 else _PRIMITIVE[np.subtract](a, b),
    np.power: _PRIMITIVE[np.float_power],
    np.positive: lambda a: a,
    np.conjugate: lambda a: a,
    np.reciprocal: lambda a: 1.0 / a,
    np.greater: lambda a, b: b < a,
    np.greater_equal: lambda a, b: b <= a,
    np.equal: lambda a, b: _not(_is_nan(a)) if a is b else _PRIMITIVE[np.equal](a, b),
    np.not_equal: lambda a, b: _is_nan(a) if a is b else _PRIMITIVE[np.not_equal](a, b),
    np.logical_xor: lambda a, b: _PRIMITIVE[np.not_equal](_not(a), _not(b)),
    np.isnan: _is_nan,
    np.isinf: lambda a: abs(a) == math.inf,
    np.isfinite: lambda a: abs(a) < math.inf,
    np.maximum: lambda a, b: where((a < b) | _is_nan(b), b, a),
    np.minimum: lambda a, b: where((b < a) | _is_nan(b), b, a),
    np.floor_divide: lambda a, b: np.floor((a - _remainder(a, b)) / b + 0.5),
    np.remainder: _remainder,
    np.trunc: lambda a: np.copysign(np.floor(abs(a)), a),
    np.rint: _rint,
    np.heaviside: lambda a, at_zero: where(a == 0, at_zero, (np.sign(a) + 1) / 2),
    np.cbrt: lambda a: np.sign(a) * abs(a) ** (1 / 3),
    np.exp2: lambda a: np.exp(a * math.log(2)),
    np.log2: lambda a: np.log(a) / math.log(2),
    np.log10: lambda a: np.log(a) / math.log(10),
    np.logaddexp: lambda a, b: where(a < b, b + np.log1p(np.exp(a - b)), a + np.log1p(np.exp(b - a))),
    np.deg2rad: lambda a: a * (math.pi / 180),
    np.rad2deg: lambda a: a * (180 / math.pi),
}
OPERATIONS: dict[Any, Callable[..., Any]] = _PRIMITIVE | _COMPOSITE
OPERATIONS |= {
    alias: OPERATIONS[ufunc]
    for alias, ufunc in {
        np.bitwise_and: np.logical_and, np.bitwise_or: np.logical_or, np.bitwise_xor: np.logical_xor,
        np.invert: np.logical_not, np.radians: np.deg2rad, np.degrees: np.rad2deg,
    }.items()
}  # fmt: skip


def _operator(ufunc: Any, reflected: bool = False) -> Callable[[Any, Any], Any]:
    operation = OPERATIONS[ufunc]

    def method(self: Symbol, other: Any) -> Any:
        function = operation if type(other) is Symbol or isinstance(other, _NUMBERS) else ufunc
        return function(other, self) if reflected else function(self, other)

    return method


def _install_operators() -> None:
    arithmetic = {
        "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power,
        "floordiv": np.floor_divide, "mod": np.remainder,
        "and": np.logical_and, "or": np.logical_or, "xor": np.logical_xor,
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
