"""Derivatives of a function that cannot be traced."""

from collections.abc import Callable

import numpy as np

from probe_estimation.core.angles import wrap
from probe_estimation.core.control import Array


def differentiate(
    function: Callable[[Array], Array], x: Array, order: int, scale: Array, angles: Array | None = None
) -> Array:
    """Nest central differences `order` times, each adding a last axis.

    `scale` is a distance over which the function is smooth. `angles` marks outputs that wrap.
    """
    # This step balances rounding, which grows as step^-order, against truncation, which grows as step^2.
    steps = scale * (np.finfo(float).eps * np.maximum(np.abs(x) / scale, 1)) ** (1 / (order + 2))
    steps = (x + steps) - x

    def nested(point: Array, depth: int) -> Array:
        if depth == 0:
            return function(point)
        changes = [nested(point + move, depth - 1) - nested(point - move, depth - 1) for move in np.diag(steps)]
        return np.stack([wrap(change, angles if depth == 1 else None) for change in changes], axis=-1) / (2 * steps)

    return nested(x, order)
