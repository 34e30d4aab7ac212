"""Stating a property of a part, and wording its failure."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import attrs
import numpy as np

from probe_estimation.core.control import Array

# The kit's problems are of order one. The paper's UKF, with alpha = 1e-3, loses six of the sixteen digits.
TOLERANCE = 1e-7


@attrs.frozen
class Claim:
    """A property of a part. Failures are raised rather than asserted, so that ``python -O`` keeps them."""

    part: Any
    statement: str

    def fail(self, evidence: str) -> NoReturn:
        """Report that the property does not hold."""
        raise AssertionError(f"{type(self.part).__name__} fails '{self.statement}': {evidence}.")

    def finite(self, found: Mapping[str, Any]) -> None:
        """Require that no entry is NaN or infinite."""
        for name, values in found.items():
            if bad := np.count_nonzero(~np.isfinite(values)):
                self.fail(f"the {name} is not finite in {bad} of {np.size(values)} entries")

    def close(self, found: Mapping[str, Any], expected: Mapping[str, Any], tolerance: float = TOLERANCE) -> None:
        """Require each expected entry, relative to its largest element if that exceeds one."""
        for name, target in expected.items():
            values, target = np.asarray(found[name], dtype=float), np.asarray(target, dtype=float)
            if values.shape != target.shape:
                self.fail(f"the {name} has shape {values.shape}, not {target.shape}")
            self.finite({name: values})
            gap, allowed = np.abs(values - target).max(), tolerance * max(np.abs(target).max(), 1.0)
            if not gap <= allowed:
                self.fail(f"the {name} is off by {gap:.3g}, where {allowed:.1g} is allowed")

    def semidefinite(self, name: str, matrix: Array) -> None:
        """Require a symmetric matrix without a negative eigenvalue."""
        self.close({f"symmetry of {name}": matrix}, {f"symmetry of {name}": matrix.T})
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < -TOLERANCE * max(np.abs(matrix).max(), 1.0):
            self.fail(f"{name} has the negative eigenvalue {lowest:.3g}")


@contextlib.contextmanager
def claim(part: Any, statement: str) -> Iterator[Claim]:
    """Test a property. An error raised meanwhile counts as its failure, and stays attached as the cause."""
    stated = Claim(part, statement)
    try:
        with np.errstate(all="ignore"):
            yield stated
    except AssertionError:
        raise
    except Exception as error:
        stated.fail(f"it raised {type(error).__name__}: {str(error).rstrip('.')}")
