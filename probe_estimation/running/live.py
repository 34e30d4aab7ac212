"""Filtering one step at a time."""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np

from probe_estimation.config.recipe import Recipe
from probe_estimation.core.checks import number, real_array
from probe_estimation.core.control import Array
from probe_estimation.core.equation import Context
from probe_estimation.core.errors import warn
from probe_estimation.core.gaussian import Belief, Gaussian
from probe_estimation.core.model import Model
from probe_estimation.engines.binding import NOISE_OF, BoundEquation, Notices, state_space, wants_input
from probe_estimation.engines.layout import Arrays, Buffers
from probe_estimation.engines.scan import prepare
from probe_estimation.engines.watch import Watch
from probe_estimation.filtering.recursion import FilterStep, Status, findings, initial_state
from probe_estimation.results.health import LONG_STREAK, warn_of_status, warn_of_streak
from probe_estimation.running.vector import Vector

EXPECTED_STEPS = 6000  # what "auto" assumes when it weighs the cost of compiling
RECOMPILATIONS = 3


class LiveFilter:
    """A filter that is driven one step at a time. Get one from `Pipeline.start`.

    It keeps no history, so its size never grows. It pickles, models made of lambdas included. A call
    that raises for bad input leaves it as it was. Use each one from one thread at a time.
    """

    def __init__(self, pipeline: Recipe, model: Model, prior: Gaussian, engine: str, start_time: float) -> None:
        if prior.mean.ndim != 1:
            raise ValueError(f"prior has a mean of shape {prior.mean.shape}. A live filter is one run: give (state,).")
        state_space(model, len(prior.mean))
        self._pipeline, self._model, self._prior, self._engine = pipeline, model, prior, engine
        state = initial_state(pipeline, prior.mean[:, None], prior.factor, 0, ("status",))
        self._state: Arrays = {name: np.array(values, float, order="C") for name, values in state.items()}
        self._findings: Arrays = {}
        self._times = np.array([1.0, number(start_time, "start_time")])
        self._clock: Any = self._times.data
        self._streak = self._state["streak"].data
        self._worst, self._told = self._state["worst_status"].data, 0.0
        self._wants = {name: wants_input(model, name) for name in NOISE_OF}
        self._u: Any = None
        self._z: Any = None
        self._notices, self._recompilations = Notices(), 0
        self._bound: dict[str, BoundEquation] = {}
        self._launch: dict[str, Callable[[], object]] = {}
        # A half that takes an input has to wait for the first one.
        for name in NOISE_OF:
            if not self._wants[name]:
                self._prepare(name)
        self._watch_model()

    def predict(self, dt: float = 1.0, u: Any = None) -> None:
        """Advance the belief in time.

        Parameters
        ----------
        dt : float, optional
            The length of the step. Zero leaves the belief as it is.
        u : array_like, shape (input,), optional
            Required if the transition or the process noise names ``u``.
        """
        if type(dt) is not float or not 0.0 <= dt < inf:
            dt = number(dt, "dt", minimum=0)
        if u is not None:
            (self._u or self._first_input(u)).set(u)
        elif self._wants["transition"]:
            raise ValueError("u is not given, but the model's transition names it. Call predict(dt, u=...).")
        if self._changed():
            self._refresh()
        launch = self._launch.get("transition") or self._prepare("transition")
        clock = self._clock
        clock[0] = dt
        if dt:
            clock[1] += dt
            launch()
            if self._worst[0] != self._told:
                self._report()

    def update(self, z: Any, u: Any = None) -> None:
        """Condition the belief on a measurement. The model sees the ``dt`` and ``t`` of the latest prediction.

        Parameters
        ----------
        z : float or array_like, shape (output,)
            NaN marks a missing component.
        u : array_like, shape (input,), optional
            By default the latest input given.
        """
        if self._z is not None:
            self._z.set(z)  # first, so that a refused z leaves the latest input as it was
        if u is not None:
            (self._u or self._first_input(u)).set(u)
        if self._changed():
            self._refresh()
        if (launch := self._launch.get("measurement")) is None:
            launch = self._prepare("measurement")
            self._z.set(z)
        launch()
        if self._worst[0] != self._told:
            self._report()
        if self._streak[0] == LONG_STREAK and (self.backed_out or self.gated):
            warn_of_streak(LONG_STREAK, self._pipeline.gate)

    @property
    def mean(self) -> Array:
        """The current estimate, shape (n,)."""
        return self._state["mean"][:, 0].copy()

    @property
    def covariance(self) -> Array:
        """The current covariance, shape (n, n)."""
        factor = self._state["factor"][..., 0]
        return factor @ factor.T

    @property
    def time(self) -> float:
        """The start time plus every ``dt`` so far."""
        return float(self._times[1])

    @property
    def status(self) -> Status:
        """How the latest call went."""
        return Status(int(self._state["status"][0]))

    @property
    def innovation(self) -> Array:
        """The latest measurement less its prediction, shape (output,)."""
        return self._finding("innovation")

    @property
    def nis(self) -> float:
        """The latest update's normalised innovation squared."""
        return float(self._finding("nis"))

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the latest measurement."""
        return float(self._finding("log_likelihood"))

    @property
    def backed_out(self) -> bool:
        """Whether the latest update was withdrawn."""
        return bool(self._finding("backed_out"))

    @property
    def gated(self) -> bool:
        """Whether the latest measurement was rejected as an outlier."""
        return bool(self._finding("gated"))

    def _finding(self, name: str) -> Any:
        return self._findings[name][..., 0].copy() if self._findings else findings(0)[name]

    def _first_input(self, u: Any) -> Vector:
        vector = Vector(
            "u", len(self._model.inputs) if self._model.inputs else real_array(u, "u").size, self._model.inputs
        )
        vector.set(u)
        self._u = vector
        return vector

    def _bind(self, name: str) -> tuple[BoundEquation, Arrays]:
        if self._wants[name] and self._u is None:
            raise ValueError(f"u is not given, but the model's {name} names it. Call update(z, u=...).")
        u = self._u.array if self._wants[name] else np.zeros((1, 0, 1))
        rows = {"u": u, "dt": self._times[None, :1], "t": self._times[None, 1:]}
        context = Context(u[0, :, 0].copy(), self._times[0] or 1.0, self._times[1])
        try:
            return BoundEquation(
                self._model, name, Belief(self._prior.mean, self._prior.factor), [context], self._notices
            ), rows
        except ValueError:
            if not any(self._wants[half] for half in self._launch):
                self._u = None  # The first input may have had the wrong length, and must not fix it for good.
            raise

    def _prepare(self, name: str) -> Callable[[], object]:
        bound, rows = self._bind(name)
        state = self._state
        if name == "measurement":
            self._z = self._z or Vector("z", len(bound.source.results), self._model.outputs)
            blank = findings(len(bound.source.results))
            self._findings = self._findings or {key: np.array(value)[..., None] for key, value in blank.items()}
            state, rows = state | self._findings, rows | {"z": self._z.array}
        step = FilterStep(self._pipeline, gaps=True, instants=False)
        runner = prepare(step, {name: bound}, state, rows, {}, engine=self._engine, work=EXPECTED_STEPS, vectors=False)
        self._bound[name], self._launch[name] = (bound, runner.launcher(Buffers(state, rows, {}), range(1), range(1)))
        return self._launch[name]

    def _watch_model(self) -> None:
        model = self._model
        roots = (model.transition, model.measurement, model.process_noise, model.measurement_noise, model.parameters)
        self._changed = Watch(roots).changed

    def _refresh(self) -> None:
        """Trace again where a trace is in use, and compile again if it has changed."""
        stale = [
            name for name, bound in self._bound.items() if bound.differs_from(lambda name=name: self._bind(name)[0])
        ]
        self._recompilations += bool(stale)
        if self._recompilations > RECOMPILATIONS and self._engine != "numpy":
            self._engine = "numpy"
            warn(
                "A global that the model reads keeps changing, so it now runs on the slower NumPy engine. "
                "Pass that value as u."
            )
        for name in stale:
            self._prepare(name)
        self._watch_model()

    def _report(self) -> None:
        self._told = self._worst[0]
        warn_of_status(self._state["worst_status"], f" (at t = {self.time:g})")

    def __getstate__(self) -> dict[str, Any]:
        return {
            "arguments": (self._pipeline, self._model, self._prior, self._engine, self.time),
            "state": self._state,
            "findings": self._findings,
            "dt": self._times[0],
            "u": None if self._u is None else self._u.array.ravel(),
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        LiveFilter.__init__(self, *saved["arguments"])
        for name, values in saved["state"].items():
            self._state[name][...] = values
        for name, values in saved["findings"].items():
            self._findings.setdefault(name, np.array(values))[...] = values
        self._times[0], self._told = saved["dt"], self._worst[0]
        if saved["u"] is not None:
            self._first_input(saved["u"])
