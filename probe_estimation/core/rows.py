"""A constant array that traced code can index: the one primitive behind every look-up table."""

import functools
import hashlib
from typing import Any

import attrs
import numpy as np

from probe_estimation.core.checks import frozen
from probe_estimation.core.control import Array, is_traced, recorder


def _contiguous(values: Array) -> Array:
    return frozen(np.ascontiguousarray(values, dtype=float))


@attrs.frozen(eq=False, repr=False, slots=False)
class Rows:
    """Finite numbers of shape (row, column)."""

    values: Array = attrs.field(converter=_contiguous)

    @functools.cached_property
    def digest(self) -> str:
        """A name that only equal contents share."""
        return hashlib.sha256(repr(self.values.shape).encode() + self.values.data).hexdigest()[:24]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rows) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"<Rows {self.digest}>"

    def read(self, index: Any) -> Array:
        """Return the row at each whole-numbered index, held within the array. NaN reads the first row."""
        if is_traced(index) and (tracer := recorder.get()) is not None:
            return tracer.read(self, index)
        return self.values[np.fmin(np.fmax(index, 0), len(self.values) - 1).astype(int)]
