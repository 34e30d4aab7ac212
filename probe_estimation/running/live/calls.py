"""Checking a live filter's arguments in all their forms, and making each call at its place in time."""

from typing import Any

import numpy as np

from probe_estimation.core.control import Array
from probe_estimation.data.clock import Epoch
from probe_estimation.data.labels import read_vector, reading
from probe_estimation.data.noise import reading_noise, refuse_needed_gaps
from probe_estimation.running.live.stepper import UPDATE, Stepper
from probe_estimation.running.live.window import Call, Window, is_later


class Calls:
    """The general way from a user's call to the stepper. Nothing changes until every argument has passed."""

    def __init__(self, stepper: Stepper, epoch: Epoch, window: Window | None) -> None:
        self.stepper, self.epoch, self.window = stepper, epoch, window
        self._start = stepper.time

    def predict(self, dt: float, u: Any) -> None:
        """Predict, with the same compensated sum for the time as `LiveFilter.predict` has."""
        stepper = self.stepper
        step, before = dt + stepper.clock[2], stepper.time
        after = before + step if dt else before
        self._make(Call(stepper.model, after, self._input(u, "transition", "predict(dt, u=...)"), dt=dt))
        stepper.clock[2] = step - (after - before)

    def update(self, z: Any, u: Any, noise: Any, time: Any) -> None:
        """Update now, after predicting up to a later time, or back at an earlier one."""
        stepper, now = self.stepper, self.stepper.time
        t, inputs = now if time is None else self._within_reach(time), self._input(u, "measurement", "update(z, u=...)")
        prepared = stepper.ready(UPDATE, inputs)
        z = reading(z, len(stepper.outputs), stepper.model.outputs)
        call = Call(stepper.model, t, inputs, z=z, noise=self._noise(noise, z, inputs), timed=time is not None)
        if t > now:
            stepper.check_gaps(UPDATE, prepared, inputs, ~np.isnan(z))
            self._make(Call(stepper.model, t, self._input(u, "transition", "update(z, u=..., time=...)"), dt=t - now))
            stepper.clock[2] = 0.0
        if t < now and self.window is not None:
            # Without an input of its own, a late reading gets the one that held at its time.
            self.window.insert(stepper, call._replace(u=inputs[:0]) if u is None else call)
        else:
            self._make(call)

    def expect(self, u: Any, noise: Any) -> tuple[Array, Array]:
        """Return the mean and the covariance of a reading."""
        stepper, inputs = self.stepper, self._input(u, "measurement", "expect(u=...)")
        stepper.ready(UPDATE, inputs)
        return stepper.expect(inputs, self._noise(noise, np.zeros(len(stepper.outputs)), inputs))

    def _make(self, call: Call) -> None:
        if self.window is None:
            call.make(self.stepper)
        else:
            self.window.make(self.stepper, call)

    def _within_reach(self, time: Any) -> float:
        """Check a reading's time, and return it on the filter's clock."""
        t, now = self.epoch.seconds(time, "time"), self.stepper.time
        step = 0.0 if now == self._start else self.stepper.clock[0]
        if not is_later(t, now, step) and not is_later(now, t, step):
            return now
        earliest = now if self.window is None else self.window.earliest(now)
        if is_later(earliest, t, step):
            cure = "window=, to take late readings" if self.window is None else "a longer window"
            raise ValueError(
                f"time is {time}, but this filter goes back only to {self.epoch.label(earliest)}. "
                f"Drop the reading, or start the filter with {cure}."
            )
        return max(t, earliest)

    def _input(self, u: Any, equation: str, cure: str) -> Array:
        """Check an input, or return the latest. Its length is open until a function has used one."""
        stepper, names = self.stepper, self.stepper.model.inputs
        if u is None:
            lasts = equation == "measurement" or stepper.model.hold != "backward"
            if stepper.wants_input[equation] and not (lasts and len(stepper.u.values)):
                raise ValueError(f"u is not given, but the model's {equation} names it. Call {cure}.")
            return stepper.latest_input if equation == "measurement" or not lasts else stepper.held_input
        fixed = any(stepper.wants_input[task.equation] for task in stepper.prepared)
        return read_vector(u, "u", len(names) if names else len(stepper.u.values) if fixed else None, names)

    def _noise(self, noise: Any, z: Array, u: Array) -> Array | None:
        if noise is None:
            return None
        stepper, size = self.stepper, self.stepper.noise_size  # That of v if the measurement names it, and else of z.
        factor = reading_noise(noise, z, size, stepper.model.outputs if size == len(z) else None)
        if not np.isnan(factor).any():
            return factor
        plain, context = stepper.prepared[UPDATE].problem.plain, stepper.context(UPDATE, u)
        refuse_needed_gaps(
            plain, stepper.problem.prior.mean, context, factor[None, ..., None], np.isnan(z)[None, :, None]
        )
        return np.nan_to_num(factor)
