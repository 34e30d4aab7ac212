"""Blocks of three numbers that are named after their axes."""

import attrs
import numpy as np

import probe_estimation as pe


@attrs.frozen
class Axes(pe.spaces.Vectors):
    """Ordinary vectors, whose components have these labels."""

    labels: tuple[str, ...] = attrs.field(kw_only=True)


XYZ = Axes(3, labels=("x", "y", "z"))
ENU = Axes(3, labels=("east", "north", "up"))
GYRO = {f"gyro_{axis}": "rad/s" for axis in XYZ.labels}  # the columns of an IMU, with their units
ACCEL = {f"accel_{axis}": "m/s^2" for axis in XYZ.labels}
UP = np.array([0.0, 0.0, 1.0])
