"""Sine and cosine as straight-line code. A call would first have to save every live vector register.

With fused multiply-add, the absolute error is below 4e-16 for arguments up to 1e13. The sine and the
cosine of one angle share all but their last three instructions.
"""

import math

from probe_estimation.engines.lowering.arithmetic import Arithmetic
from probe_estimation.engines.lowering.series import ROUNDER, Steps, economized

QUARTER_TURN, ITS_REMAINDER = math.pi / 2, math.cos(math.pi / 2)  # the nearest double, and what that leaves


def _series(first_power: int, terms: int) -> list[float]:
    """Return the coefficients, in r^2, of what is left of a sine's or cosine's series from this power on."""
    taylor = [(-1) ** (k + 1) / math.factorial(first_power + 2 * k) for k in range(terms + 3)]
    return economized(taylor, terms, (0, (QUARTER_TURN / 2) ** 2))


# sin r = r + r^3 SINE(r^2) and cos r = 1 + r^2 COSINE(r^2), for r within an eighth of a turn.
SINE, COSINE = _series(3, 6), _series(2, 7)


def sine(numbers: Arithmetic, x: str, quarter_turns: int) -> str:
    """Emit the sine of x plus so many quarter turns."""
    steps, number, plain = Steps(numbers), numbers.number, numbers.plain
    fused, horner, bitwise = steps.fused, steps.horner, steps.bitwise
    rounded = fused(x, number(1 / QUARTER_TURN), number(ROUNDER))
    multiple = plain("fsub", rounded, number(ROUNDER))
    r = fused(multiple, number(-ITS_REMAINDER), fused(multiple, number(-QUARTER_TURN), x))
    # Past 1e15 an angle has no digits left within a turn, but its sine must still lie between -1 and 1.
    r = steps.within(r, -1.0, 1.0)
    square = plain("fmul", r, r)
    pair = [fused(plain("fmul", r, square), horner(SINE, square), r), fused(square, horner(COSINE, square), number(1))]

    # In successive quadrants the result is sin r, cos r, -sin r and -cos r.
    even = bitwise("icmp eq", bitwise("and", steps.bits(rounded), 1), 0)
    value = numbers.select(even, pair[quarter_turns % 2], pair[1 - quarter_turns % 2])
    quadrant = bitwise("add", bitwise("shl", steps.bits(rounded), 62), quarter_turns << 62)
    return steps.real(bitwise("xor", steps.bits(value), bitwise("and", quadrant, -(2**63))))
