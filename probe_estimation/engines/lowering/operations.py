"""CasADi's scalar operations as LLVM instructions on vectors."""

import math
from collections.abc import Callable

import casadi as ca

from probe_estimation.core.rows import Rows
from probe_estimation.engines.lowering.builder import Builder
from probe_estimation.engines.lowering.machine import Machine
from probe_estimation.engines.lowering.sine import sine

_INTRINSICS = {
    ca.OP_SQRT: "sqrt", ca.OP_FABS: "fabs", ca.OP_FLOOR: "floor", ca.OP_CEIL: "ceil",
    ca.OP_FMIN: "minnum", ca.OP_COPYSIGN: "copysign",
}  # fmt: skip
_LIBM = {
    ca.OP_EXP: "exp", ca.OP_EXPM1: "expm1", ca.OP_LOG: "log", ca.OP_LOG1P: "log1p",
    ca.OP_SIN: "sin", ca.OP_COS: "cos", ca.OP_TAN: "tan",
    ca.OP_ASIN: "asin", ca.OP_ACOS: "acos", ca.OP_ATAN: "atan", ca.OP_ATAN2: "atan2",
    ca.OP_SINH: "sinh", ca.OP_COSH: "cosh", ca.OP_TANH: "tanh",
    ca.OP_ASINH: "asinh", ca.OP_ACOSH: "acosh", ca.OP_ATANH: "atanh",
    ca.OP_POW: "pow", ca.OP_CONSTPOW: "pow", ca.OP_HYPOT: "hypot", ca.OP_FMOD: "fmod",
}  # fmt: skip
_SINE_PHASES = {ca.OP_SIN: 0, ca.OP_COS: 1}  # in quarter turns
_COMPARISONS = {ca.OP_LT: "olt", ca.OP_LE: "ole", ca.OP_EQ: "oeq", ca.OP_NE: "une"}


class Operations:
    """Emits arithmetic. No fast-math flag is set, and every product that feeds a sum is fused with it.

    Fusing by that fixed rule, rather than at LLVM's discretion, makes an expression round the same
    way in every kernel that holds it.
    """

    def __init__(self, builder: Builder, machine: Machine) -> None:
        self.builder, self.machine = builder, machine
        self._zero, self._one = builder.number(0.0), builder.number(1.0)
        # CasADi has only reals. These remember which of them are products, truths and guarded values.
        self._factors: dict[str, tuple[str, str]] = {}
        self._masks: dict[str, str] = {}
        self._opposites: dict[str, str] = {}
        self._guarded: dict[str, tuple[str, str]] = {}
        self._rules: dict[int, Callable[..., str]] = {
            ca.OP_ASSIGN: lambda a: a,
            ca.OP_ADD: self._add,
            ca.OP_SUB: self._subtract,
            ca.OP_MUL: self._multiply,
            ca.OP_DIV: self._divide,
            ca.OP_NEG: self._negate,
            ca.OP_SQ: lambda a: self._multiply(a, a),
            ca.OP_TWICE: lambda a: self._multiply(a, builder.number(2.0)),
            ca.OP_INV: lambda a: self._plain("fdiv", self._one, a),
            ca.OP_NOT: lambda a: self._truth(self.negation(self.mask_of(a))),
            ca.OP_AND: lambda a, b: self._truth(self.combine("and", self.mask_of(a), self.mask_of(b))),
            ca.OP_OR: lambda a, b: self._truth(self.combine("or", self.mask_of(a), self.mask_of(b))),
            ca.OP_IF_ELSE_ZERO: self._only_if,
            ca.OP_SIGN: self._sign,
            ca.OP_FMAX: lambda a, b: a if a == b else self.builder.intrinsic("maxnum", a, b),
        }

    def apply(self, code: int, *operands: str) -> str:
        """Emit one operation."""
        if code in self._rules:
            return self._rules[code](*operands)
        if code in _INTRINSICS:
            return self.builder.intrinsic(_INTRINSICS[code], *operands)
        if code in _COMPARISONS:
            return self._truth(self._plain(f"fcmp {_COMPARISONS[code]}", *operands))
        if code in _SINE_PHASES and self.machine.fuses:
            return sine(self.builder, operands[0], _SINE_PHASES[code])
        return self._libm(_LIBM[code], *operands)

    def mask_of(self, value: str) -> str:
        """Return the lanes in which a value is not zero."""
        return self._masks.get(value) or self._plain("fcmp une", value, self._zero)

    def negation(self, mask: str) -> str:
        """Return the other lanes."""
        if mask not in self._opposites:
            opposite = self.combine("xor", mask, self.builder.literal("i1", "true"))
            self._opposites[mask], self._opposites[opposite] = opposite, mask
        return self._opposites[mask]

    def combine(self, operation: str, a: str, b: str) -> str:
        """Combine two masks."""
        return self.builder.pure(f"{operation} {self.builder.mask} {a}, {b}", a, b)

    def gather(self, rows: Rows, index: str, column: int) -> str:
        """Read a table. The index is held inside it first, which also turns NaN into 0."""
        builder, (length, width) = self.builder, rows.values.shape
        held = self.builder.intrinsic(
            "minnum", self.builder.intrinsic("maxnum", index, self._zero), builder.number(length - 1.0)
        )
        whole = builder.vector_of("i32")
        row = builder.pure(f"fptosi {builder.real} {held} to {whole}", held)
        base = f"inttoptr (i64 {rows.values.ctypes.data + 8 * column} to ptr)"
        return builder.gather(builder.pure(f"getelementptr [{width} x double], ptr {base}, {whole} {row}", row))

    def _plain(self, operation: str, a: str, b: str) -> str:
        return self.builder.pure(f"{operation} {self.builder.real} {a}, {b}", a, b)

    def _negate(self, a: str) -> str:
        return self.builder.pure(f"fneg {self.builder.real} {a}", a)

    def _multiply(self, a: str, b: str) -> str:
        factors = (a, b) if a < b else (b, a)
        product = self._plain("fmul", *factors)
        self._factors[product] = factors
        return product

    def _divide(self, a: str, b: str) -> str:
        divisor = self.builder.numbers.get(b, 0.0)
        if abs(math.frexp(divisor)[0]) == 0.5 and 1e-300 < abs(divisor) < 1e300:  # a power of two: exact
            return self._multiply(a, self.builder.number(1 / divisor))
        return self._plain("fdiv", a, b)

    def _add(self, a: str, b: str) -> str:
        if a in self._guarded and b in self._guarded:
            (mask, chosen), (other_mask, other) = self._guarded[a], self._guarded[b]
            if self._opposites.get(mask) == other_mask:
                return self.builder.select(mask, chosen, other)
        if b in self._factors:
            return self.builder.intrinsic("fmuladd", *self._factors[b], a)
        if a in self._factors:
            return self.builder.intrinsic("fmuladd", *self._factors[a], b)
        return self._plain("fadd", *sorted((a, b)))

    def _subtract(self, a: str, b: str) -> str:
        if a in self._factors and b in self._factors:
            # Fusing one side would keep equal products from cancelling exactly.
            return self._plain("fsub", a, b)
        if b in self._factors:
            first, second = self._factors[b]
            return self.builder.intrinsic("fmuladd", self._negate(first), second, a)
        if a in self._factors:
            return self.builder.intrinsic("fmuladd", *self._factors[a], self._negate(b))
        return self._plain("fsub", a, b)

    def _truth(self, mask: str) -> str:
        value = self.builder.select(mask, self._one, self._zero)
        self._masks[value] = mask
        return value

    def _only_if(self, condition: str, a: str) -> str:
        mask = self.mask_of(condition)
        value = self.builder.select(mask, a, self._zero)
        self._guarded[value] = (mask, a)
        return value

    def _sign(self, a: str) -> str:
        return self.builder.select(
            self._plain("fcmp one", a, self._zero), self.builder.intrinsic("copysign", self._one, a), a
        )

    def _libm(self, name: str, *operands: str) -> str:
        """Call libm: a register at a time through libmvec if it has the function, else lane by lane."""
        builder = self.builder
        if builder.lanes == 1:
            return builder.call("double", name, *(("double", each) for each in operands))
        real, width = builder.real, self.machine.width
        symbol = self.machine.vector_function(name, len(operands))
        if symbol is None:
            result = "poison"
            for lane in range(builder.lanes):
                scalars = [builder.pure(f"extractelement {real} {each}, i32 {lane}", each) for each in operands]
                value = builder.call("double", name, *(("double", each) for each in scalars))
                result = builder.pure(f"insertelement {real} {result}, double {value}, i32 {lane}", result, value)
            return result
        if builder.lanes == width:
            return builder.call(real, symbol, *((real, each) for each in operands))
        register = f"<{width} x double>"
        halves = [
            builder.call(
                register, symbol, *((register, self._shuffle(real, each, "poison", lanes)) for each in operands)
            )
            for lanes in (range(width), range(width, 2 * width))
        ]
        return self._shuffle(register, halves[0], halves[1], range(2 * width))

    def _shuffle(self, kind: str, a: str, b: str, lanes: range) -> str:
        order = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.builder.pure(f"shufflevector {kind} {a}, {kind} {b}, <{len(lanes)} x i32> <{order}>", a, b)
