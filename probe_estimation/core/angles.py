"""Arithmetic for components that live on a circle."""

from typing import Any

import numpy as np

from probe_estimation.core.control import Array


def wrap(values: Array, angles: Array | None) -> Array:
    """Bring the components marked in `angles`, along the last axis, into [-pi, pi)."""
    return values if angles is None else values - whole_turns(values, angles)


def whole_turns(values: Array, angles: Array) -> Any:
    """Return the nearest multiple of 2 pi for the marked components, and 0 for the others."""
    return np.where(angles, 2 * np.pi * np.floor(values / (2 * np.pi) + 0.5), 0.0)
