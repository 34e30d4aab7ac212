"""A live filter: its calls, what can be read from it, and what its pickle holds."""

import copy
from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from probe_estimation.config.base import FilterConfig
from probe_estimation.core import checks
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.core.listing import Listed, Listing, of_estimate
from probe_estimation.data.arguments import Prior, one_run_posed
from probe_estimation.data.clock import Epoch, duration
from probe_estimation.data.schedule import step_without_times
from probe_estimation.estimators.recursion import Status, typed_state
from probe_estimation.model.augmented import augmented
from probe_estimation.model.gaussian import Gaussian, named_gaussian
from probe_estimation.model.switching import AnyModel
from probe_estimation.results.health import LONG_STREAK, warn_of_streak
from probe_estimation.running import forecast
from probe_estimation.running.live.calls import Calls
from probe_estimation.running.live.monitor import Monitor
from probe_estimation.running.live.stepper import PREDICT, UPDATE, Stepper
from probe_estimation.running.live.window import Window
from probe_estimation.running.smoothing import smoothable

_USUAL_STEP = float("1")  # An object of its own, so that predict can tell whether dt was given.
LIVE = "A live filter"
_NUMBERS = (float, int)
# This stands in for a shortcut that must not be taken. It always reports that the model's code has changed.
_CLOSED: Any = (None, SimpleNamespace(suspect=lambda: True, confirm=lambda: True), None, None)


class LiveFilter(Listed):
    """A filter that is driven one step at a time. Get one from `Pipeline.start`.

    It keeps no history beyond its window, so its size does not grow. It pickles, models made of lambdas
    included. A call that raises for bad input leaves it as it was. Use each one from one thread at a time.
    Each array that it gives is a copy.
    """

    def __init__(
        self, pipeline: FilterConfig, model: AnyModel, prior: Prior, engine: str, start_time: Any, window: Any = None
    ) -> None:
        epoch = Epoch.of(start_time)
        stepper = Stepper(pipeline, *one_run_posed(model, prior, LIVE), engine, epoch.seconds(start_time, "start_time"))
        stepper.declared = model
        self._attach(Calls(stepper, epoch, None if window is None else Window(duration(window, "window"))))

    def _attach(self, calls: Calls) -> None:
        stepper = calls.stepper
        self._calls, self._stepper, self._monitor = calls, stepper, Monitor(stepper)
        self._usual_step = step_without_times(stepper.model)
        # Memory views read and write single numbers several times as fast as arrays do.
        self._clock: Any = stepper.clock.data
        self._streak, self._worst = stepper.state["streak"].data, stepper.state["worst_status"].data
        for task in (PREDICT, UPDATE):
            # A function that takes an input is compiled at its first call, when the input's size is known.
            if not stepper.wants_input[task.equation]:
                stepper.ready(task, stepper.latest_input)
        self._open_shortcuts()

    @property
    def mean(self) -> Array:
        """The current estimate, shape (n,)."""
        return self._stepper.state["mean"][:, 0].copy()

    @property
    def covariance(self) -> Array:
        """The current covariance, shape (n, n)."""
        factor = self._stepper.state["factor"][..., 0]
        return factor @ factor.T

    @property
    def model(self) -> AnyModel:
        """The model, with its current parameters."""
        return self._stepper.declared

    @property
    def time(self) -> float:
        """The start time plus every ``dt`` so far. After a start at a date, the seconds since then."""
        return self._stepper.time

    @property
    def status(self) -> Status:
        """How the latest call went."""
        return Status(int(self._stepper.state["status"][0]))

    @property
    def innovation(self) -> Array:
        """The latest measurement less its prediction, shape (output,)."""
        return self.report("innovation")

    @property
    def nis(self) -> float:
        """The latest update's normalised innovation squared."""
        return float(self.report("nis"))

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the latest measurement."""
        return float(self.report("log_likelihood"))

    @property
    def backed_out(self) -> bool:
        """Whether the latest update was withdrawn."""
        return bool(self.report("backed_out"))

    @property
    def gated(self) -> bool:
        """Whether the latest measurement was rejected as an outlier."""
        return bool(self.report("gated"))

    @property
    def rejected(self) -> Array:
        """Which of the latest readings a gate by output rejected, shape (output,)."""
        return self._own("rejected", "a Pipeline with a gate and gating='output'")

    @property
    def mode_probability(self) -> Array:
        """The probability of each mode of a switching model, shape (mode,)."""
        return self._own("mode_probability", "a SwitchingModel")

    @property
    def effective_sample_size(self) -> float:
        """A particle filter's effective number of particles."""
        return float(self._own("effective_sample_size", "a ParticleFilter"))

    def report(self, name: str) -> Any:
        """Return the present value of anything that the estimator declares, such as a plugin's own report.

        Parameters
        ----------
        name : str
            As the variable is called in a result of ``run``.
        """
        stepper, problem = self._stepper, self._stepper.problem
        checks.choice(name, "report", [*problem.findings, *problem.estimator.reports])
        report, held = problem.reports[name], stepper.state | stepper.findings
        if name in held:
            return held[name][..., 0].astype(report.dtype)[()]
        if report.of_reading:
            return report.blank(len(problem.states), 0).astype(report.dtype)[()]
        state = typed_state(problem.estimator, {name: values[..., 0].copy() for name, values in held.items()})
        return problem.estimator.report(state)[name]

    def _listing(self) -> Listing:
        notes = [f"LiveFilter at t = {self.time:.12g}", f"status {self.status.name}"]
        notes += [f"NIS {self.nis:.3g}"] * bool(np.isfinite(self.nis))
        notes += ["gated"] * self.gated + ["backed out"] * self.backed_out
        title = f"{', '.join(notes)}, from {self._stepper.problem.config!r}"
        std = np.sqrt(self.covariance.diagonal())
        return of_estimate(title, self._stepper.problem.states.names, self.mean, std, self.model.units)

    def _own(self, name: str, owner: str) -> Array:
        if name not in self._stepper.problem.reports:
            raise AttributeError(f"This live filter has no {name}. Only one started with {owner} has.")
        return self.report(name)

    def predict(self, dt: Any = _USUAL_STEP, u: Any = None) -> None:
        """Advance the belief in time.

        Parameters
        ----------
        dt : float or duration, optional
            The length of the step; a duration counts in seconds. Zero leaves the belief as it is.
            By default it is that of the transition's ``dt`` if that has a default, and otherwise 1.
        u : array_like, shape (input,), optional
            Required if the transition or the process noise names ``u``. As in a log, this is the input
            at the step's end. Under a forward or a linear hold the step starts from the latest input
            given before, which is also the default.
        """
        launch, watch, take_input, needs_input = self._predicting
        if dt is _USUAL_STEP:
            dt = self._usual_step
        monitor = self._monitor
        plain = isinstance(dt, _NUMBERS) and 0.0 < dt < monitor.long_step and not (watch.suspect() and watch.confirm())
        if plain and (not needs_input if u is None else take_input(u)):
            # Kahan's summation, so that a clock which starts at 1.7e9 does not drift.
            clock = self._clock
            step, before = dt + clock[2], clock[1]
            clock[0] = dt
            clock[1] = after = before + step
            clock[2] = step - (after - before)
            launch()
        else:
            self._the_long_way(self._calls.predict, duration(dt, "dt"), u)
            monitor.check_step()
        if self._worst[0] > monitor.status:
            monitor.report_status()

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
        elif noise is not None or time is not None or not self._updated_with_gaps(z, u):
            self._the_long_way(self._calls.update, z, u, noise, time)
            self._monitor.check_step()
        monitor = self._monitor
        if self._worst[0] > monitor.status:
            monitor.report_status()
        if self._streak[0] == LONG_STREAK and (self.backed_out or self.gated):
            warn_of_streak(LONG_STREAK, self._stepper.problem.config.gate)
        if updates := next(monitor.due):
            monitor.check(updates)

    def expect(self, u: Any = None, *, noise: Any = None) -> Gaussian:
        """Return the distribution of a reading taken now, measurement noise included. This changes nothing.

        Parameters
        ----------
        u, noise
            As for `update`.
        """
        mean, covariance = self._the_long_way(self._calls.expect, u, noise)
        return _finite_gaussian(mean, covariance, self._stepper.outputs)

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
            As for `Pipeline.forecast`. A filter that is given its ``dt`` needs `dt` or `times` here too.
        """
        stepper, options = self._stepper, {"inputs": inputs, "times": times, "dt": dt, "confidence": confidence}
        if times is None and dt is None and stepper.clock[0] not in (1.0, self._usual_step):
            raise ValueError(f"dt is not given, and the latest step was {stepper.clock[0]:g} long. Give dt, or times.")
        state = stepper.state | {name: np.zeros(1) for name in ("streak", "longest_streak", "worst_status")}
        present = forecast.Present(state, self._calls.epoch.label(self.time), self.time)
        if stepper.model.hold != "backward":
            present = present._replace(held=stepper.held_input[:, None])
        return forecast.forecast(
            stepper.problem.config, [stepper.model], present, steps, engine=stepper.engine, **options
        )

    def smoothed(self, lag: Any = None) -> Gaussian:
        """Return the belief about the state a while ago, given all readings so far. This changes nothing.

        Parameters
        ----------
        lag : float or duration, optional
            How long ago; by default the whole window. The belief is that of the latest step which is
            at least so old, or of the start if none is.
        """
        smoothable(self._stepper.problem.config, self.model)
        if (window := self._calls.window) is None:
            raise ValueError("This filter keeps no past to smooth. Start it with pipeline.start(..., window=...).")
        mean, factor = window.smoothed(self._stepper, window.span if lag is None else duration(lag, "lag"))
        return _finite_gaussian(mean, factor @ factor.T, self._stepper.problem.states.names)

    def reset(self, prior: Prior) -> None:
        """Replace the belief, and forget the past. The time, the model and the latest input stay.

        Parameters
        ----------
        prior : Gaussian
            With a mean of shape (n,).
        """
        self._stepper.restart(one_run_posed(self.model, prior, LIVE)[1])
        self._monitor = Monitor(self._stepper)
        if self._calls.window is not None:
            self._calls.window.calls.clear()

    def set_parameters(self, **changes: Any) -> None:
        """Change some of the model's parameters from now on. The belief stays.

        Parameters
        ----------
        **changes
            As for `Model.with_parameters`. A new number needs no new compilation. An uncertain parameter must
            stay so, and its present estimate is part of the belief.
        """
        stepper, declared = self._stepper, self.model.with_parameters(**changes)
        model = augmented(declared, stepper.problem.states.names)
        if model.states != stepper.model.states:
            raise ValueError(
                "A live filter cannot gain or lose states, so an uncertain parameter must stay uncertain, and a known "
                "one known. Give pe.Uncertain(...) to change how one drifts, or use reset to change its estimate."
            )
        self._the_long_way(stepper.use_model, model)
        stepper.declared = declared

    def _updated_with_gaps(self, z: Any, u: Any) -> bool:
        """Update with inputs that hold NaN, if that needs no new check."""
        stepper = self._stepper
        known = stepper.prepared.get(UPDATE) if self._calls.window is None else None
        if known is None or known.watch.suspect() or not stepper.take_with_gaps(z, u):
            return False
        if self._updating is not _CLOSED:
            self._open_shortcuts()
        known.launch()
        return True

    def _the_long_way(self, call: Callable[..., Any], *arguments: Any) -> Any:
        """Make a call that may prepare a task or replace a buffer, and then bring the shortcuts up to date."""
        try:
            return call(*arguments)
        finally:
            self._open_shortcuts()

    def _open_shortcuts(self) -> None:
        """Let plain arguments go straight into the buffers, unless a call has to be remembered or checked."""
        stepper = self._stepper
        remembers = self._calls.window is not None or stepper.model.hold != "backward"
        ready, gaps = {} if remembers else stepper.prepared, stepper.absent.any()
        take, needs_input = (lambda _: False) if gaps else stepper.u.take, stepper.wants_input["transition"]
        self._predicting = (*ready[PREDICT][:2], take, needs_input) if PREDICT in ready else _CLOSED
        self._updating = (*ready[UPDATE][:2], take, stepper.z.take) if UPDATE in ready and not gaps else _CLOSED

    if not TYPE_CHECKING:  # A type checker would take this method to allow every name.

        def __setattr__(self, name: str, value: Any) -> None:
            if not name.startswith("_") and not callable(getattr(type(self), name, None)):
                raise AttributeError(
                    f"A live filter's {name!r} cannot be assigned. Use reset(pe.Gaussian(mean, covariance)) for the "
                    "belief, set_parameters(name=value) for the model, or update(z, noise=...) for one reading."
                )
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the kernels out. The entries that release 0.1.0 wrote keep their form."""
        calls = self._calls
        stepper, (mean, factor) = calls.stepper, calls.stepper.problem.prior
        prior = Gaussian(mean, factor @ factor.T)
        return {
            "arguments": (stepper.problem.config, stepper.model, prior, stepper.engine, stepper.time),
            "declared": stepper.declared,
            "state": stepper.state | {"clock": stepper.clock},
            "findings": stepper.findings,
            "dt": stepper.clock[0],
            "u": stepper.latest_input,
            "held": stepper.held_input,
            "epoch": calls.epoch,
            "window": copy.copy(calls.window),
        }

    def __setstate__(self, entries: dict[str, Any]) -> None:
        (pipeline, model, prior, engine, time), state = entries["arguments"], entries["state"]
        stepper = Stepper(pipeline, model, Belief(prior.mean, prior.factor), engine, time)
        stepper.declared = entries.get("declared", model)
        stepper.findings = {
            name: np.array(values) for name, values in entries["findings"].items() if name in stepper.problem.findings
        }
        stepper.restore(state)  # What an earlier release did not store keeps its initial value.
        stepper.clock[0] = entries["dt"]
        stepper.set_input(np.zeros(0) if entries["u"] is None else entries["u"], after=entries.get("held"))
        self._attach(Calls(stepper, entries.get("epoch", Epoch.of(0.0)), entries.get("window")))


def _finite_gaussian(mean: Array, covariance: Array, names: tuple[str, ...]) -> Gaussian:
    if not np.isfinite(mean.sum() + covariance.sum()):
        raise ValueError("The filter's belief, or the model's value at it, is not finite. Start again with reset().")
    return named_gaussian(mean, covariance, names)
