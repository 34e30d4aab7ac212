"""Sine, cosine, exp and tanh of a whole register, as straight-line code."""

import math
from collections.abc import Sequence

import attrs
from numpy.polynomial import Chebyshev, Polynomial

from probe_estimation.compiler.graph.nodes import Op
from probe_estimation.compiler.lowering.arithmetic import Arithmetic

# Adding this leaves no bits for a fraction, so it rounds, and leaves the whole number in the last bits.
ROUNDER = 1.5 * 2**52


def economized(taylor: Sequence[float], terms: int, domain: tuple[float, float]) -> list[float]:
    """Return so many coefficients of a Taylor series, with its tail folded in by Chebyshev economisation."""
    head = Polynomial(taylor).truncate(terms)
    tail = (Polynomial(taylor) - head).convert(kind=Chebyshev, domain=domain).truncate(terms)
    return (head + tail.convert(kind=Polynomial)).coef.astype(float).tolist()


@attrs.frozen
class Instructions:
    """Emits instructions that the graph has no primitive for."""

    numbers: Arithmetic

    def fused(self, a: str, b: str, c: str) -> str:
        """Return a b + c, rounded once."""
        return self.numbers.intrinsic("fma", a, b, c)

    def horner(self, coefficients: Sequence[float], at: str) -> str:
        """Evaluate a polynomial, whose constant comes first."""
        first, rest = self.numbers.number(coefficients[0]), coefficients[1:]
        return self.fused(self.horner(rest, at), at, first) if rest else first

    def within(self, x: str, low: float | None, high: float) -> str:
        """Hold a value between two limits. NaN stays NaN."""
        for comparison, limit in (("ogt", high), ("olt", low)):
            if limit is not None:
                bound = self.numbers.number(limit)
                x = self.numbers.select(self.numbers.plain(f"fcmp {comparison}", x, bound), bound, x)
        return x

    def bits(self, value: str) -> str:
        """Read a real's bits as a whole number."""
        return self.numbers.code.pure(f"bitcast {self.numbers.kind} {value} to {self.numbers.vector_of('i64')}")

    def real(self, bits: str) -> str:
        """Undo `bits`."""
        return self.numbers.code.pure(f"bitcast {self.numbers.vector_of('i64')} {bits} to {self.numbers.kind}")

    def bitwise(self, operation: str, a: str, b: str | int) -> str:
        """Emit an instruction of two whole numbers."""
        b = self.numbers.literal("i64", b) if isinstance(b, int) else b
        return self.numbers.code.pure(f"{operation} {self.numbers.vector_of('i64')} {a}, {b}")


# Sine and cosine as straight-line code. A call would first have to save every live vector register.
#
# With fused multiply-add, the absolute error is below 4e-16 for arguments up to 1e13. The sine and the
# cosine of one angle share all but their last three instructions.

QUARTER_TURN, TURN_REMAINDER = math.pi / 2, math.cos(math.pi / 2)  # the nearest double, and what that leaves
# Past this, quarter turns can no longer be counted, and neighbouring doubles are half a radian apart. The sine is NaN.
LARGEST_ANGLE = 2.0**51


def _series(first_power: int, terms: int) -> list[float]:
    """Return the coefficients, in r^2, of what is left of a sine's or cosine's series from this power on."""
    taylor = [(-1) ** (k + 1) / math.factorial(first_power + 2 * k) for k in range(terms + 3)]
    return economized(taylor, terms, (0, (QUARTER_TURN / 2) ** 2))


# sin r = r + r^3 SINE(r^2) and cos r = 1 + r^2 COSINE(r^2), for r within an eighth of a turn.
SINE, COSINE = _series(3, 6), _series(2, 7)


def sine(numbers: Arithmetic, x: str, quarter_turns: int) -> str:
    """Emit the sine of x plus so many quarter turns."""
    steps, number, plain = Instructions(numbers), numbers.number, numbers.plain
    fused, horner, bitwise = steps.fused, steps.horner, steps.bitwise
    rounded = fused(x, number(1 / QUARTER_TURN), number(ROUNDER))
    multiple = plain("fsub", rounded, number(ROUNDER))
    r = fused(multiple, number(-TURN_REMAINDER), fused(multiple, number(-QUARTER_TURN), x))
    r = numbers.select(plain("fcmp olt", numbers.intrinsic("fabs", x), number(LARGEST_ANGLE)), r, number(math.nan))
    square = plain("fmul", r, r)
    pair = [fused(plain("fmul", r, square), horner(SINE, square), r), fused(square, horner(COSINE, square), number(1))]

    # In successive quadrants the result is sin r, cos r, -sin r and -cos r.
    even = bitwise("icmp eq", bitwise("and", steps.bits(rounded), 1), 0)
    value = numbers.select(even, pair[quarter_turns % 2], pair[1 - quarter_turns % 2])
    quadrant = bitwise("add", bitwise("shl", steps.bits(rounded), 62), quarter_turns << 62)
    return steps.real(bitwise("xor", steps.bits(value), bitwise("and", quadrant, -(2**63))))


# exp and tanh of a whole register as straight-line code, within a few units in the last place.
#
# Both take a whole multiple k of a constant out of x, approximate what is left, and make 2^k from k's bits.

LOG_2, LOG_REMAINDER = math.log(2), 2.3190468138462996e-17  # the nearest double, and what that leaves
# exp r = 1 + r + r^2 SERIES(r), for r within half of log 2.
SERIES = economized([1 / math.factorial(k + 2) for k in range(14)], 10, (-LOG_2 / 2, LOG_2 / 2))
MANTISSA, BIAS = 52, 1023  # of a double


def _power_of_two(steps: Instructions, k: str) -> str:
    return steps.real(steps.bitwise("add", steps.bitwise("shl", k, MANTISSA), BIAS << MANTISSA))


def exp(numbers: Arithmetic, x: str) -> str:
    """Emit exp x. The power of two is applied in halves, so that it overflows and underflows as the result does."""
    steps, number, plain = Instructions(numbers), numbers.number, numbers.plain
    rounded = steps.fused(x := steps.within(x, -800.0, 800.0), number(1 / LOG_2), number(ROUNDER))
    multiple = plain("fsub", rounded, number(ROUNDER))
    r = steps.fused(multiple, number(-LOG_REMAINDER), steps.fused(multiple, number(-LOG_2), x))
    # The even and the odd terms are summed apart, which halves the time that each waits for the last.
    square = plain("fmul", r, r)
    series = steps.fused(steps.horner(SERIES[1::2], square), r, steps.horner(SERIES[::2], square))
    half = steps.bitwise("lshr", k := steps.bits(rounded), 1)
    first, second = _power_of_two(steps, half), _power_of_two(steps, steps.bitwise("sub", k, half))
    return plain("fmul", steps.fused(first, steps.fused(series, square, r), first), second)


# Six terms of Lambert's continued fraction give tanh r = r ODD(r^2) / EVEN(r^2), for r within a quarter of log 2.
ODD, EVEN = ([each / 10395 for each in terms] for terms in ((10395, 1260, 21), (10395, 4725, 210, 1)))


def tanh(numbers: Arithmetic, x: str) -> str:
    """Emit tanh x = (h (e + o) + o) / (h (e + o) + e), where |x| = k log 2 / 2 + r, tanh r = o / e and 2h = 2^k - 1."""
    steps, number, plain = Instructions(numbers), numbers.number, numbers.plain
    # This rounder leaves the exponent of 2^(k - 1) in the last bits.
    size, rounder = steps.within(numbers.intrinsic("fabs", x), None, 20.0), number(ROUNDER + BIAS - 1)
    rounded = steps.fused(size, number(2 / LOG_2), rounder)
    r = steps.fused(plain("fsub", rounded, rounder), number(-LOG_2 / 2), size)
    square = plain("fmul", r, r)
    odd, even = plain("fmul", r, steps.horner(ODD, square)), steps.horner(EVEN, square)
    h = plain("fsub", steps.real(steps.bitwise("shl", steps.bits(rounded), MANTISSA)), number(0.5))
    parts = (steps.fused(h, plain("fadd", even, odd), each) for each in (odd, even))
    return numbers.intrinsic("copysign", plain("fdiv", *parts), x)


EXPONENTIALS = {Op.EXP: exp, Op.TANH: tanh}
