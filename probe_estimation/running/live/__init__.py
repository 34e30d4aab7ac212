"""Filtering one step at a time.

A `LiveFilter` writes plain arguments straight into the buffers of its `Stepper`, and launches a prepared task.
Any other argument goes through `Calls`, which checks it and has the `Window` remember it.
"""

from probe_estimation.running.live.live_filter import LiveFilter

__all__ = ["LiveFilter"]
