"""Blocks of three numbers that are named after their axes."""

import attrs
import numpy as np

import probe_estimation as pe


@attrs.frozen
class Axes(pe.spaces.Vectors):
    """Ordinary vectors, whose components have these labels."""

    labels: tuple[str, ...] = attrs.field(converter=tuple, kw_only=True)


XYZ = Axes(3, labels=("x", "y", "z"))
ENU = Axes(3, labels=("east", "north", "up"))
UP = np.array([0.0, 0.0, 1.0])
