"""The buffer through which a live filter takes a measurement or an input."""

import struct
from math import inf, isfinite, isnan
from typing import Any

from numpy import ndarray, zeros  # Looking these up in numpy at each call would slow a step measurably.
from numpy.ma import masked


class Vector:
    """A row entry that takes the usual forms of a vector without the cost of a NumPy call."""

    def __init__(self, size: int, *, gaps: bool) -> None:
        self.array = zeros((1, size, 1))
        self.values = self.array.reshape(-1)
        self._size, self._gaps = size, gaps
        self._memory: Any = self.values.data
        self._pack = struct.Struct(f"{size}d").pack_into

    def take(self, given: Any) -> bool:
        """Store a float, list or array that is plainly right, and say whether it was. `read_vector` reads the rest."""
        kind = type(given)
        if kind is ndarray:
            given = given.tolist()
            kind = list
        elif isinstance(given, float) and self._size == 1 and (isfinite(given) or (self._gaps and isnan(given))):
            self._memory[0] = given
            return True
        try:
            if (kind is not list and kind is not tuple) or len(given) != self._size or (total := sum(given)) is masked:
                return False
            if isfinite(total) or (self._gaps and inf not in given and -inf not in given):
                self._pack(self._memory, 0, *given)
                return True
        except (TypeError, OverflowError, struct.error):
            pass
        return False
