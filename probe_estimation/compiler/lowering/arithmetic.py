"""The graph's primitives as LLVM instructions, on values of so many lanes."""

import struct

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.lowering.assembly import Assembly
from probe_estimation.compiler.lowering.machine import Machine

_INTRINSICS = {Op.ABSOLUTE: "fabs", Op.FMIN: "minnum", Op.FMAX: "maxnum"}
_INTRINSICS |= {op: op.value for op in (Op.SQRT, Op.FLOOR, Op.CEIL, Op.RINT, Op.TRUNC, Op.COPYSIGN)}
_COMPARISONS = {Op.LESS: "olt", Op.LESS_EQUAL: "ole", Op.EQUAL: "oeq", Op.NOT_EQUAL: "une"}
# These never use a vector maths library, which can be a few units in the last place off. A model may compute
# floor(log2(8)), and that must be 3.
_EXACT_AT_WHOLE_NUMBERS = frozenset({Op.LOG2, Op.LOG10, Op.EXP2, Op.CBRT})


def libm_name(op: Op) -> str:
    """Return what the C library calls a primitive."""
    return {Op.ABSOLUTE: "fabs", Op.POWER: "pow"}.get(op, op.replace("arc", "a"))


class Arithmetic:
    """Emits arithmetic. No fast-math flag is set, and every product that feeds a sum is fused with it.

    Fusing by that fixed rule, rather than at LLVM's discretion, makes an expression round the same
    way in every kernel that holds it.
    """

    def __init__(self, code: Assembly, machine: Machine, lanes: int) -> None:
        self.code, self.machine, self.lanes = code, machine, lanes
        self.kind, self.bits = self.vector_of("double"), self.vector_of("i1")
        self.suffix = "f64" if lanes == 1 else f"v{lanes}f64"
        self._zero, self._one = self.number(0.0), self.number(1.0)
        # Every value is a real. These remember which of them are products, and which are truths.
        self._factors: dict[str, tuple[str, str]] = {}
        self._masks: dict[str, str] = {}

    def vector_of(self, element: str) -> str:
        """Return the type that holds one such element in each lane."""
        return element if self.lanes == 1 else f"<{self.lanes} x {element}>"

    def literal(self, element: str, text: object) -> str:
        """Return a constant that is the same in every lane."""
        return str(text) if self.lanes == 1 else f"splat ({element} {text})"

    def listed(self, element: str, texts: list[object]) -> str:
        """Return a constant with its own entry in each lane."""
        return str(texts[0]) if len(texts) == 1 else "<" + ", ".join(f"{element} {text}" for text in texts) + ">"

    def number(self, value: float) -> str:
        """Return a real constant."""
        return self.literal("double", "0x" + struct.pack(">d", value).hex().upper())

    def broadcast(self, element: str, scalar: str) -> str:
        """Copy a scalar into every lane."""
        if self.lanes == 1 or not scalar.startswith("%"):
            return self.literal(element, scalar)
        vector = self.vector_of(element)
        first = self.code.pure(f"insertelement {vector} poison, {element} {scalar}, i32 0")
        return self.code.pure(
            f"shufflevector {vector} {first}, {vector} poison, {self.vector_of('i32')} zeroinitializer"
        )

    def apply(self, op: Op, *operands: str) -> str:
        """Emit one primitive."""
        if (method := getattr(self, f"_{op}", None)) is not None:
            return method(*operands)
        if op in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[op], *operands)
        if op in _COMPARISONS:
            return self._truth(self.plain(f"fcmp {_COMPARISONS[op]}", *operands))
        return self._libm(libm_name(op), *operands)

    def plain(self, instruction: str, a: str, b: str) -> str:
        """Emit an instruction of two reals, as it is."""
        return self.code.pure(f"{instruction} {self.kind} {a}, {b}")

    def intrinsic(self, name: str, *operands: str) -> str:
        """Call one of LLVM's functions of reals."""
        return self.code.call(self.kind, f"llvm.{name}.{self.suffix}", *((self.kind, each) for each in operands))

    def select(self, mask: str, a: str, b: str) -> str:
        """Take `a` in the lanes of the mask, and `b` in the others."""
        return self.code.pure(f"select {self.bits} {mask}, {self.kind} {a}, {self.kind} {b}")

    def any(self, value: str) -> str:
        """Return the bit that tells whether a value is not zero in any lane."""
        if self.lanes == 1:
            return self._mask(value)
        packed = self.code.pure(f"bitcast {self.bits} {self._mask(value)} to i{self.lanes}")
        return self.code.pure(f"icmp ne i{self.lanes} {packed}, 0")

    def shuffle(self, kind: str, a: str, b: str, lanes: range) -> str:
        """Pick lanes out of two values of one type."""
        return self.code.pure(
            f"shufflevector {kind} {a}, {kind} {b}, <{len(lanes)} x i32> {self.listed('i32', [*lanes])}"
        )

    def _mask(self, value: str) -> str:
        return self._masks.get(value) or self.plain("fcmp une", value, self._zero)

    def _truth(self, mask: str) -> str:
        value = self.select(mask, self._one, self._zero)
        self._masks[value] = mask
        return value

    def _multiply(self, a: str, b: str) -> str:
        product = self.plain("fmul", a, b)
        self._factors[product] = (a, b)
        return product

    def _divide(self, a: str, b: str) -> str:
        return self.plain("fdiv", a, b)

    def _negative(self, a: str) -> str:
        return self.code.pure(f"fneg {self.kind} {a}")

    def _add(self, a: str, b: str) -> str:
        for product, addend in ((b, a), (a, b)):
            if product in self._factors:
                return self.intrinsic("fmuladd", *self._factors[product], addend)
        return self.plain("fadd", a, b)

    def _subtract(self, a: str, b: str) -> str:
        # Fusing one of two products would keep equal ones from cancelling exactly.
        if (a in self._factors) == (b in self._factors):
            return self.plain("fsub", a, b)
        if a in self._factors:
            return self.intrinsic("fmuladd", *self._factors[a], self._negative(b))
        first, second = self._factors[b]
        return self.intrinsic("fmuladd", self._negative(first), second, a)

    def _where(self, condition: str, a: str, b: str) -> str:
        return self.select(self._mask(condition), a, b)

    def _logical_and(self, a: str, b: str) -> str:
        return self._truth(self.code.pure(f"and {self.bits} {self._mask(a)}, {self._mask(b)}"))

    def _logical_or(self, a: str, b: str) -> str:
        return self._truth(self.code.pure(f"or {self.bits} {self._mask(a)}, {self._mask(b)}"))

    def _logical_not(self, a: str) -> str:
        return self._truth(self.code.pure(f"xor {self.bits} {self._mask(a)}, {self.literal('i1', 'true')}"))

    def _sign(self, a: str) -> str:
        unit, rest = self.intrinsic("copysign", self._one, a), self.intrinsic("fabs", a)
        return self.select(self.plain("fcmp one", a, self._zero), unit, rest)

    def _libm(self, name: str, *operands: str) -> str:
        """Call libm: a register at a time through libmvec if it has the function, else lane by lane."""
        code, kind, width = self.code, self.kind, min(self.lanes, self.machine.width)
        if self.lanes == 1:
            return code.call("double", name, *(("double", each) for each in operands))
        symbol = None if name in _EXACT_AT_WHOLE_NUMBERS else self.machine.vector_function(name, len(operands), width)
        if symbol is None:
            result = "poison"
            for lane in range(self.lanes):
                scalars = [code.pure(f"extractelement {kind} {each}, i32 {lane}") for each in operands]
                value = code.call("double", name, *(("double", each) for each in scalars))
                result = code.pure(f"insertelement {kind} {result}, double {value}, i32 {lane}")
            return result
        if self.lanes == width:
            return code.call(kind, symbol, *((kind, each) for each in operands))
        register = f"<{width} x double>"
        halves = [
            code.call(register, symbol, *((register, self.shuffle(kind, each, "poison", lanes)) for each in operands))
            for lanes in (range(width), range(width, 2 * width))
        ]
        return self.shuffle(register, halves[0], halves[1], range(2 * width))
