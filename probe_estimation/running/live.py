"""Filtering one step at a time."""

import copy
import itertools
from collections.abc import Iterator
from math import inf
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from probe_estimation.config.base import FilterConfig
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.core.gaussian import Belief, Gaussian
from probe_estimation.core.switching import AnyModel
from probe_estimation.results.health import LONG_STREAK, warn_of_status, warn_of_streak
from probe_estimation.results.plausibility import warn_of_range
from probe_estimation.running import forecast
from probe_estimation.running.arguments import first_state
from probe_estimation.running.clock import Epoch, duration
from probe_estimation.running.noise import reading_noise
from probe_estimation.running.readings import reading
from probe_estimation.running.readout import Readout
from probe_estimation.running.recursions import traces
from probe_estimation.running.schedule import step_without_times
from probe_estimation.running.smoothing import smoothable
from probe_estimation.running.stepper import FINDINGS, PREDICT, UPDATE, Stepper
from probe_estimation.running.vector import read_vector
from probe_estimation.running.window import Call, Window, is_later

SETTLING = 32  # updates, for which a filter may overshoot while it recovers from a poor prior
_USUAL_STEP = float("1")  # An object of its own, so that predict can tell whether dt was given.
_NUMBERS = (float, int)
# A shortcut whose code always counts as changed is never taken.
_CLOSED: Any = (None, SimpleNamespace(suspect=lambda: True, confirm=lambda: True), None, None)


class LiveFilter(Readout):
    """A filter that is driven one step at a time. Get one from `Pipeline.start`.

    It keeps no history beyond its window, so its size does not grow. It pickles, models made of lambdas
    included. A call that raises for bad input leaves it as it was. Use each one from one thread at a time.
    """

    def __init__(
        self, pipeline: FilterConfig, model: AnyModel, prior: Gaussian, engine: str, start_time: Any, window: Any = None
    ) -> None:
        self._epoch, self._usual_step = Epoch.of(start_time), step_without_times(model)
        self._window = None if window is None else Window(duration(window, "window"))
        time = self._epoch.seconds(start_time, "start_time")
        self._stepper = stepper = Stepper(pipeline, model, _one_belief(model, prior), engine, time)
        # Memory views read and write single numbers several times as fast as arrays do.
        self._clock: Any = stepper.clock.data
        self._streak, self._worst, self._told = stepper.state["streak"].data, stepper.state["worst_status"].data, 0.0
        # Beside a particle filter's step, a check costs nothing.
        self._checkups = _checkups() if traces(stepper.estimator) else itertools.count(1)
        self._warned_of: set[str] = set()
        for task in (PREDICT, UPDATE):
            if not stepper.wants_input[task.equation]:  # Otherwise it has to wait for the first input.
                stepper.ready(task, stepper.latest_input)
        self._open_shortcuts()

    def predict(self, dt: Any = _USUAL_STEP, u: Any = None) -> None:
        """Advance the belief in time.

        Parameters
        ----------
        dt : float or duration, optional
            The length of the step; a duration counts in seconds. Zero leaves the belief as it is.
            By default it is that of the transition's ``dt`` if that has a default, and otherwise 1.
        u : array_like, shape (input,), optional
            Required if the transition or the process noise names ``u``.
        """
        launch, watch, take_input, needs_input = self._predicting
        clock, dt = self._clock, self._usual_step if dt is _USUAL_STEP else dt
        plain = isinstance(dt, _NUMBERS) and 0 < dt < inf and not (watch.suspect() and watch.confirm())
        if not (plain and (not needs_input if u is None else take_input(u))):
            return self._checked_predict(duration(dt, "dt"), u)
        # Kahan's summation, so that a clock which starts at 1.7e9 does not drift.
        step, before = dt + clock[2], clock[1]
        clock[0] = dt
        clock[1] = after = before + step
        clock[2] = step - (after - before)
        launch()
        if self._worst[0] > self._told:
            self._report()
        return None

    def update(self, z: Any, u: Any = None, *, noise: Any = None, time: Any = None) -> None:
        """Condition the belief on a measurement. The model sees the ``dt`` and ``t`` of the latest prediction.

        Parameters
        ----------
        z : float or array_like, shape (output,)
            NaN marks a missing component.
        u : array_like, shape (input,), optional
            By default the latest input given.
        noise : float or array_like, shape (output,) or (output, output), optional
            This reading's covariance, in place of the model's `measurement_noise`.
        time : float or date, optional
            When the reading was taken; by default now. The filter first predicts up to a later time.
            It takes an earlier one inside its window as if the readings had come in order.
        """
        launch, watch, take_input, take_reading = self._updating
        plain = noise is None and time is None and not (watch.suspect() and watch.confirm())
        if plain and take_reading(z) and (u is None or take_input(u)):
            launch()
        else:
            self._checked_update(z, u, noise, time)
        if self._worst[0] > self._told:
            self._report()
        if self._streak[0] == LONG_STREAK and (self.backed_out or self.gated):
            warn_of_streak(LONG_STREAK, self._stepper.pipeline.gate)
        if updates := next(self._checkups):
            self._check_up(updates)

    def expect(self, u: Any = None, *, noise: Any = None) -> Gaussian:
        """Return the distribution of a reading taken now, measurement noise included. This changes nothing.

        Parameters
        ----------
        u, noise
            As for `update`.
        """
        stepper, inputs = self._stepper, self._input(u, "measurement", "expect(u=...)")
        stepper.ready(UPDATE, inputs)
        mean, covariance = stepper.expect(inputs, self._noise(noise, np.zeros(len(stepper.outputs))))
        self._open_shortcuts()
        return Gaussian(mean, covariance)

    def forecast(
        self,
        steps: int | None = None,
        *,
        inputs: Any = None,
        times: Any = None,
        dt: Any = None,
        confidence: float = 0.95,
    ) -> xr.Dataset:
        """Carry the belief ahead without readings, as `Pipeline.forecast` does. This changes nothing.

        Parameters
        ----------
        steps, inputs, times, dt, confidence
            As for `Pipeline.forecast`.
        """
        stepper, options = self._stepper, {"inputs": inputs, "times": times, "dt": dt, "confidence": confidence}
        state = stepper.state | {name: np.zeros(1) for name in ("streak", "longest_streak", "worst_status")}
        present = forecast.Present(state, self._epoch.label(self.time), self.time)
        return forecast.forecast(stepper.pipeline, [stepper.model], present, steps, engine=stepper.engine, **options)

    def smoothed(self, lag: Any = None) -> Gaussian:
        """Return the belief about the state a while ago, given all readings so far. This changes nothing.

        Parameters
        ----------
        lag : float or duration, optional
            How long ago; by default the whole window. The belief is that of the latest step which is
            at least so old, or of the start if none is.
        """
        smoothable(self._stepper.pipeline, self.model)
        if self._window is None:
            raise ValueError("This filter keeps no past to smooth. Start it with pipeline.start(..., window=...).")
        if is_later(lag := self._window.span if lag is None else duration(lag, "lag"), self._window.span):
            raise ValueError(f"lag is {lag:g}, but the window is {self._window.span:g}. Start with a longer window.")
        mean, factor = self._window.smoothed(self._stepper, self.time, lag)
        return Gaussian(mean, factor @ factor.T)

    def reset(self, prior: Gaussian) -> None:
        """Replace the belief, and forget the past. The time, the model and the latest input stay.

        Parameters
        ----------
        prior : Gaussian
            With a mean of shape (n,).
        """
        stepper = self._stepper
        belief = _one_belief(stepper.model, prior)
        if len(belief.mean) != len(stepper.prior.mean):
            raise ValueError(f"prior has {len(belief.mean)} state(s). Give all {len(stepper.prior.mean)}.")
        stepper.prior, self._told = belief, 0.0
        stepper.restore(stepper.blank(len(self.innovation), ("status", *FINDINGS)))
        if self._window is not None:
            self._window.calls.clear()

    def set_parameters(self, **changes: Any) -> None:
        """Change some of the model's parameters from now on. The belief stays.

        Parameters
        ----------
        **changes
            As for `Model.with_parameters`. A new number needs no new compilation.
        """
        self._stepper.use_model(self._stepper.model.with_parameters(**changes))
        self._open_shortcuts()

    def _open_shortcuts(self) -> None:
        """Let plain arguments go straight into the buffers, unless a call has to be remembered or checked."""
        stepper = self._stepper
        ready = stepper.prepared if self._window is None and not stepper.absent.any() else {}
        needs_input = stepper.wants_input["transition"]
        self._predicting = (*ready[PREDICT][:2], stepper.u.take, needs_input) if PREDICT in ready else _CLOSED
        self._updating = (*ready[UPDATE][:2], stepper.u.take, stepper.z.take) if UPDATE in ready else _CLOSED

    def _input(self, u: Any, equation: str, cure: str) -> Array:
        """Check an input, or return the latest. Its length is open until a function has used one."""
        stepper, names = self._stepper, self._stepper.model.inputs
        self._predicting = self._updating = _CLOSED  # What follows may replace the buffers that they write to.
        if u is None:
            if stepper.wants_input[equation] and (equation == "transition" or not len(stepper.u.values)):
                raise ValueError(f"u is not given, but the model's {equation} names it. Call {cure}.")
            return stepper.latest_input
        fixed = any(stepper.wants_input[task.equation] for task in stepper.prepared)
        return read_vector(u, "u", len(names) if names else len(stepper.u.values) if fixed else None, names)

    def _noise(self, noise: Any, z: Array) -> Array | None:
        stepper = self._stepper
        return None if noise is None else reading_noise(noise, z, stepper.noise_size, stepper.model.outputs)

    def _make(self, call: Call) -> None:
        try:
            if self._window is None:
                call.make(self._stepper)
            elif is_later(self.time, call.t):
                self._window.insert(self._stepper, call)
            else:
                self._window.make(self._stepper, call)
        finally:
            self._open_shortcuts()

    def _checked_predict(self, dt: float, u: Any) -> None:
        step, before = dt + self._clock[2], self.time
        after = before + step if dt else before
        self._make(Call(self.model, after, self._input(u, "transition", "predict(dt, u=...)"), dt=dt))
        self._clock[2] = step - (after - before)
        if self._worst[0] > self._told:
            self._report()

    def _checked_update(self, z: Any, u: Any, noise: Any, time: Any) -> None:
        stepper, now = self._stepper, self.time
        t = now if time is None else self._epoch.seconds(time, "time")
        if is_later(earliest := now if self._window is None else self._window.earliest(now), t):
            cure = "window=, to take late readings" if self._window is None else "a longer window"
            raise ValueError(
                f"time is {time}, but this filter goes back only to {self._epoch.label(earliest)}. "
                f"Drop the reading, or start the filter with {cure}."
            )
        inputs = self._input(u, "measurement", "update(z, u=...)")
        stepper.ready(UPDATE, inputs)
        z = reading(z, len(stepper.outputs), stepper.model.outputs)
        call = Call(self.model, t, inputs, z=z, noise=self._noise(noise, z))
        if is_later(t, now):
            stepper.check_gaps(UPDATE, inputs, ~np.isnan(z))
            self._make(Call(self.model, t, self._input(u, "transition", "update(z, u=..., time=...)"), dt=t - now))
            self._clock[2] = 0.0
        elif not is_later(now, t):
            call = call._replace(t=now)
        elif u is None:  # The window knows which input held at that time.
            call = call._replace(u=inputs[:0])
        self._make(call)

    def _check_up(self, updates: int) -> None:
        """Warn, once each, of the filter's own doubts and of an estimate far outside its physical range."""
        for kind, text in self._stepper.doubts().items():
            if kind not in self._warned_of:
                self._warned_of.add(kind)
                warn(text)
        is_due = updates >= SETTLING and "range" not in self._warned_of
        if is_due and warn_of_range(self.model, self._stepper.states.names, self.mean[None]):
            self._warned_of.add("range")

    def _report(self) -> None:
        self._told = self._worst[0]
        warn_of_status(self._stepper.state["worst_status"], f" (at t = {self.time:g})")

    if not TYPE_CHECKING:  # A type checker would take this method to allow every name.

        def __setattr__(self, name: str, value: Any) -> None:
            if not name.startswith("_") and not callable(getattr(type(self), name, None)):
                raise AttributeError(
                    f"A live filter's {name!r} cannot be assigned. Use reset(pe.Gaussian(mean, covariance)) for the "
                    "belief, set_parameters(name=value) for the model, or update(z, noise=...) for one reading."
                )
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        stepper = self._stepper
        prior = Gaussian(stepper.prior.mean, stepper.prior.factor @ stepper.prior.factor.T)
        return {
            "arguments": (stepper.pipeline, stepper.model, prior, stepper.engine, self.time),
            "state": stepper.state | {"clock": stepper.clock},
            "findings": stepper.findings,
            "dt": stepper.clock[0],
            "u": stepper.latest_input,
            "epoch": self._epoch,
            "window": copy.copy(self._window),
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        LiveFilter.__init__(self, *saved["arguments"])
        self._epoch, self._window = saved.get("epoch", self._epoch), saved.get("window")
        stepper, state = self._stepper, saved["state"]
        if any(name not in state or state[name].shape != values.shape for name, values in stepper.state.items()):
            # An earlier release laid its mixture out differently, so the mixture starts again from its moments.
            stepper.prior = Belief(state["mean"][:, 0], state["factor"][..., 0])
            state = stepper.blank(0, ()) | {name: state[name] for name in ("status", "worst_status")}
        stepper.findings |= {
            k: np.array(v) for k, v in saved["findings"].items() if k in FINDINGS - stepper.findings.keys()
        }
        stepper.restore(state | saved["findings"])
        stepper.clock[0], self._told = saved["dt"], self._worst[0]
        if saved["u"] is not None:
            stepper.set_input(saved["u"])
        self._open_shortcuts()


def _checkups() -> Iterator[int]:
    """Give each update its number if a check is due, and otherwise 0. Checks are slow, so they thin out."""
    due = itertools.pairwise(itertools.chain((0, 1, 4, 16, 32, 64, 128, 256, 512), itertools.count(1024, 2048)))
    return itertools.chain.from_iterable([0] * (later - earlier - 1) + [later] for earlier, later in due)


def _one_belief(model: AnyModel, prior: Gaussian) -> Belief:
    if not isinstance(prior, Gaussian):
        raise TypeError(f"prior is {type(prior).__name__}. Give pe.Gaussian(mean, covariance).")
    if prior.mean.ndim != 1 or prior.factor.ndim != 2:
        raise ValueError(
            f"prior has a mean of shape {prior.mean.shape} and a covariance of shape {prior.factor.shape}. "
            "A live filter is one run: give (state,) and (state, state)."
        )
    start = first_state(model, prior)
    return Belief(start["mean"][:, 0], start["factor"][..., 0])
