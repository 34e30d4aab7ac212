"""exp and tanh of a whole register as straight-line code, within a few units in the last place.

Both write x = k log 2 + r, and take a polynomial in r and 2^k from k's bits.
"""

import math

from probe_estimation.engines.lowering.arithmetic import Arithmetic
from probe_estimation.engines.lowering.series import ROUNDER, Steps, economized

LOG_2, ITS_REMAINDER = math.log(2), 2.3190468138462996e-17  # the nearest double, and what that leaves
# exp r = 1 + r + r^2 SERIES(r), for r within half of log 2.
SERIES = economized([1 / math.factorial(k + 2) for k in range(14)], 10, (-LOG_2 / 2, LOG_2 / 2))
MANTISSA, BIAS = 52, 1023  # of a double


def _reduced(steps: Steps, x: str) -> tuple[str, str]:
    """Return exp r - 1, and a whole number whose last bits hold k."""
    number, plain = steps.numbers.number, steps.numbers.plain
    rounded = steps.fused(x, number(1 / LOG_2), number(ROUNDER))
    k = plain("fsub", rounded, number(ROUNDER))
    r = steps.fused(k, number(-ITS_REMAINDER), steps.fused(k, number(-LOG_2), x))
    # The even and the odd terms are summed apart, which halves the time that each waits for the last.
    square = plain("fmul", r, r)
    series = steps.fused(steps.horner(SERIES[1::2], square), r, steps.horner(SERIES[::2], square))
    return steps.fused(series, square, r), steps.bits(rounded)


def _power_of_two(steps: Steps, k: str) -> str:
    return steps.real(steps.bitwise("add", steps.bitwise("shl", k, MANTISSA), BIAS << MANTISSA))


def exp(numbers: Arithmetic, x: str) -> str:
    """Emit exp x. The power of two is applied in halves, so that it overflows and underflows as the result does."""
    steps = Steps(numbers)
    change, k = _reduced(steps, steps.within(x, -800.0, 800.0))
    half = steps.bitwise("lshr", k, 1)
    first, second = _power_of_two(steps, half), _power_of_two(steps, steps.bitwise("sub", k, half))
    return numbers.plain("fmul", steps.fused(first, change, first), second)


def tanh(numbers: Arithmetic, x: str) -> str:
    """Emit tanh x = t / (t + 2), where t = exp 2x - 1 keeps its relative precision near zero."""
    steps, size = Steps(numbers), numbers.intrinsic("fabs", x)
    change, k = _reduced(steps, steps.within(numbers.plain("fadd", size, size), None, 40.0))
    scale = _power_of_two(steps, k)
    t = steps.fused(scale, change, numbers.plain("fsub", scale, numbers.number(1.0)))
    return numbers.intrinsic("copysign", numbers.plain("fdiv", t, numbers.plain("fadd", t, numbers.number(2.0))), x)


EXPONENTIALS = {"exp": exp, "tanh": tanh}
