"""Moved to `schedule`."""

from probe_estimation.running.schedule import schedule

__all__ = ["schedule"]
