"""Sine and cosine as straight-line code. A call would first have to save every live vector register.

With fused multiply-add, the absolute error is below 4e-16 for arguments up to 1e13.
"""

import math

from probe_estimation.engines.lowering.builder import Builder

# Adding this leaves no bits for a fraction, so it rounds, and the last bit says whether the result is odd.
ROUNDER = 1.5 * 2**52
PI_REMAINDER = math.sin(math.pi)  # pi less the nearest double
TAYLOR = [(-1) ** (power // 2) / math.factorial(power) for power in range(21, 1, -2)]


def sine(builder: Builder, x: str, half_turns: float) -> str:
    """Emit sin(x + pi half_turns), for 0 or 0.5 half turns."""
    real, whole, number = builder.real, builder.vector_of("i64"), builder.number

    def plain(operation: str, a: str, b: str, kind: str = real) -> str:
        return builder.pure(f"{operation} {kind} {a}, {b}", a, b)

    def fused(*operands: str) -> str:
        return builder.intrinsic("fma", *operands)

    def bits(value: str) -> str:
        return builder.pure(f"bitcast {real} {value} to {whole}", value)

    # With k the nearest whole number of half turns, the result is (-1)^k sin(r), and |r| <= pi / 2.
    if half_turns:
        rounded = plain("fadd", fused(x, number(1 / math.pi), number(half_turns)), number(ROUNDER))
        multiple = plain("fsub", plain("fsub", rounded, number(ROUNDER)), number(half_turns))
    else:
        rounded = fused(x, number(1 / math.pi), number(ROUNDER))
        multiple = plain("fsub", rounded, number(ROUNDER))
    r = fused(multiple, number(-PI_REMAINDER), fused(multiple, number(-math.pi), x))
    square, series = plain("fmul", r, r), number(TAYLOR[0])
    for coefficient in TAYLOR[1:]:
        series = fused(series, square, number(coefficient))
    value = fused(plain("fmul", r, square), series, r)
    for comparison, limit in (("ogt", number(1.0)), ("olt", number(-1.0))):  # Rounding must not carry it past 1.
        value = builder.select(plain(f"fcmp {comparison}", value, limit), limit, value)
    signed = plain("xor", bits(value), plain("shl", bits(rounded), builder.literal("i64", 63), whole), whole)
    return builder.pure(f"bitcast {whole} {signed} to {real}", signed)
