"""Sine and cosine as straight-line code. A call would first have to save every live vector register.

With fused multiply-add, the absolute error is below 4e-16 for arguments up to 1e13. The sine and the
cosine of one angle share all but their last three instructions.
"""

import math

from numpy.polynomial import Chebyshev, Polynomial

from probe_estimation.engines.lowering.arithmetic import Arithmetic

# Adding this leaves no bits for a fraction, so it rounds, and leaves the whole number in the last bits.
ROUNDER = 1.5 * 2**52
QUARTER_TURN, ITS_REMAINDER = math.pi / 2, math.cos(math.pi / 2)  # the nearest double, and what that leaves


def _series(first_power: int, terms: int) -> list[float]:
    """Return a Taylor series' coefficients in r^2, with its tail folded in by Chebyshev economisation."""
    taylor = Polynomial([(-1) ** (k + 1) / math.factorial(first_power + 2 * k) for k in range(terms + 3)])
    head = taylor.truncate(terms)
    tail = (taylor - head).convert(kind=Chebyshev, domain=[0, (QUARTER_TURN / 2) ** 2]).truncate(terms)
    return (head + tail.convert(kind=Polynomial)).coef.astype(float).tolist()


# sin r = r + r^3 SINE(r^2) and cos r = 1 + r^2 COSINE(r^2), for r within an eighth of a turn.
SINE, COSINE = _series(3, 6), _series(2, 7)


def sine(numbers: Arithmetic, x: str, quarter_turns: int) -> str:
    """Emit the sine of x plus so many quarter turns."""
    real, whole, number, plain, code = (
        numbers.kind,
        numbers.vector_of("i64"),
        numbers.number,
        numbers.plain,
        numbers.code,
    )

    def bitwise(operation: str, a: str, b: str | int) -> str:
        return code.pure(f"{operation} {whole} {a}, {numbers.literal('i64', b) if isinstance(b, int) else b}")

    def fused(*operands: str) -> str:
        return numbers.intrinsic("fma", *operands)

    def bits(value: str) -> str:
        return code.pure(f"bitcast {real} {value} to {whole}")

    def horner(coefficients: list[float], at: str) -> str:
        first, *rest = coefficients
        return fused(horner(rest, at), at, number(first)) if rest else number(first)

    rounded = fused(x, number(1 / QUARTER_TURN), number(ROUNDER))
    multiple = plain("fsub", rounded, number(ROUNDER))
    r = fused(multiple, number(-ITS_REMAINDER), fused(multiple, number(-QUARTER_TURN), x))
    # Past 1e15 an angle has no digits left within a turn, but its sine must still lie between -1 and 1.
    for comparison, limit in (("ogt", number(1.0)), ("olt", number(-1.0))):
        r = numbers.select(plain(f"fcmp {comparison}", r, limit), limit, r)
    square = plain("fmul", r, r)
    pair = [fused(plain("fmul", r, square), horner(SINE, square), r), fused(square, horner(COSINE, square), number(1))]

    # In successive quadrants the result is sin r, cos r, -sin r and -cos r.
    even = bitwise("icmp eq", bitwise("and", bits(rounded), 1), 0)
    value = numbers.select(even, pair[quarter_turns % 2], pair[1 - quarter_turns % 2])
    quadrant = bitwise("add", bitwise("shl", bits(rounded), 62), quarter_turns << 62)
    signed = bitwise("xor", bits(value), bitwise("and", quadrant, -(2**63)))
    return code.pure(f"bitcast {whole} {signed} to {real}")
