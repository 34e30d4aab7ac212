"""What the functions that are printed as straight-line code share: polynomials, and the bits of a real."""

from collections.abc import Sequence

import attrs
from numpy.polynomial import Chebyshev, Polynomial

from probe_estimation.engines.lowering.arithmetic import Arithmetic

# Adding this leaves no bits for a fraction, so it rounds, and leaves the whole number in the last bits.
ROUNDER = 1.5 * 2**52


def economized(taylor: Sequence[float], terms: int, domain: tuple[float, float]) -> list[float]:
    """Return so many coefficients of a Taylor series, with its tail folded in by Chebyshev economisation."""
    head = Polynomial(taylor).truncate(terms)
    tail = (Polynomial(taylor) - head).convert(kind=Chebyshev, domain=domain).truncate(terms)
    return (head + tail.convert(kind=Polynomial)).coef.astype(float).tolist()


@attrs.frozen
class Steps:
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
