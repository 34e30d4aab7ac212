"""Plots of results. Most take a result and an optional Matplotlib axis, and return the axis."""

from probe_estimation.plots.consistency import nees, nis
from probe_estimation.plots.diagnoses import diagnosis
from probe_estimation.plots.study_scores import sweep, tail
from probe_estimation.plots.tracks import track
from probe_estimation.plots.trajectories import measurements, trajectory

__all__ = ["diagnosis", "measurements", "nees", "nis", "sweep", "tail", "track", "trajectory"]
