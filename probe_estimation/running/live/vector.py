"""The buffer through which a live filter takes a measurement or an input."""

import struct
from math import inf, isfinite
from typing import Any

import numpy as np

_MASKED = np.ma.masked


class Vector:
    """A row entry that takes the usual forms of a vector without the cost of a NumPy call."""

    def __init__(self, size: int, *, gaps: bool) -> None:
        self.array = np.zeros((1, size, 1))
        self.values = self.array.reshape(-1)
        self._size, self._gaps, self._memory = size, gaps, self.values.data
        self._pack = struct.Struct(f"{size}d").pack_into

    def take(self, given: Any) -> bool:
        """Store a float, list or array that is plainly right, and say whether it was. `read_vector` reads the rest."""
        values = given.tolist() if type(given) is np.ndarray else (given,) if isinstance(given, float) else given
        try:
            if type(values) not in (list, tuple) or len(values) != self._size or (total := sum(values)) is _MASKED:
                return False
            if isfinite(total) or (self._gaps and inf not in values and -inf not in values):
                self._pack(self._memory, 0, *values)
                return True
        except (TypeError, OverflowError, struct.error):
            pass
        return False
