"""Plots of results. Each takes a result and an optional Matplotlib axis, and returns the axis."""

from probe_estimation.plots.consistency import nees, nis
from probe_estimation.plots.study_scores import sweep, tail
from probe_estimation.plots.tracks import track
from probe_estimation.plots.trajectories import measurements, trajectory

__all__ = ["measurements", "nees", "nis", "sweep", "tail", "track", "trajectory"]
