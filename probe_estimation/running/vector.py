"""The buffer through which a live filter takes a measurement or an input."""

import struct
from math import isfinite
from typing import Any

import numpy as np

from probe_estimation.core.checks import real_array
from probe_estimation.running.labels import in_model_order


class Vector:
    """A row entry that takes the usual forms of a vector without the cost of a NumPy call."""

    def __init__(self, name: str, size: int, labels: tuple[str, ...] | None) -> None:
        self.array = np.zeros((1, size, 1))
        self._name, self._size, self._memory = name, size, self.array.reshape(-1).data
        self._labels = labels
        self._pack = struct.Struct(f"{size}d").pack_into

    def set(self, given: Any) -> None:
        """Take new values, or raise ValueError and keep the old."""
        values = given.tolist() if type(given) is np.ndarray else (given,) if isinstance(given, float) else given
        try:
            if type(values) in (list, tuple) and len(values) == self._size and isfinite(sum(values)):
                self._pack(self._memory, 0, *values)
                return
        except (TypeError, struct.error):
            pass
        vector = real_array(in_model_order(given, self._labels, self._name), self._name, missing=self._name == "z")
        if vector.size != self._size or max(vector.shape, default=1) != vector.size:
            raise ValueError(
                f"{self._name} has shape {vector.shape}. Give {self._size} value(s), in the model's order."
            )
        self.array[0, :, 0] = vector.ravel()
