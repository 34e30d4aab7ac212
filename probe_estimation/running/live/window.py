"""The recent past of a live filter, with which it takes late readings and smooths with a fixed lag."""

import collections
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.data.log import Log
from probe_estimation.model.source import counts_steps
from probe_estimation.model.switching import AnyModel
from probe_estimation.running.live.stepper import EXPECTED_STEPS, PREDICT, Prepared, Stepper, Task
from probe_estimation.running.smoothing import smoothable, smoothed

SPLIT_STEP = (
    "A late reading falls inside a prediction, and splits it in two. The model takes each part for a whole step. "
    "Let both the transition and the process noise use dt, or give the reading the time of a step."
)
CHANGED_MODEL = (
    "Something that the model reads has changed since the time of a late reading, and the steps since then are "
    "repeated with its present value. Pass that value as u, or make it a parameter and call set_parameters."
)


class Call(NamedTuple):
    """A prediction by `dt`, or an update with `z`, which ended at the time `t`."""

    model: AnyModel
    t: float
    u: Array
    dt: float = 0.0
    z: Array | None = None
    noise: Array | None = None
    gated: bool = False  # What became of the reading when the call was last made.
    timed: bool = False  # Whether the reading came with its time.
    prepared: Prepared | None = None  # What made the call. It makes it again, though the model's code may have changed.
    u_before: Array = np.zeros(0)  # The input from which a prediction started.

    def make(self, stepper: Stepper) -> "Call":
        """Make the call, or make it again, and return what is to be remembered of it."""
        prepared = self.prepared
        if prepared is None and (self.dt or self.z is not None):
            stepper.use_model(self.model)
            prepared = stepper.ready(PREDICT if self.z is None else Task("measurement", self.noise is not None), self.u)
        if self.z is None or prepared is None:
            stepper.predict(self.dt, self.t, self.u, prepared)
            return self._replace(prepared=prepared, u_before=stepper.u_before.values.copy())
        stepper.update(self.z, self.u, self.noise, prepared, timed=self.timed)
        return self._replace(prepared=prepared, gated=bool(stepper.findings["gated"][0]))

    def input_at(self, t: float) -> Array:
        """Return the input at a time within a prediction."""
        if (hold := self.model.hold) == "backward" or len(self.u_before) != len(self.u):
            return self.u
        return self.u_before if hold == "forward" else self.u + (self.u_before - self.u) * ((self.t - t) / self.dt)


def is_later(time: float, other: float, step: float = 0.0) -> bool:
    """Tell whether a time is after another by more than rounding, so that 3 * 0.1 and 0.3 are one instant.

    A clock that adds up its steps drifts further, so a millionth of a `step` does not count either.
    """
    return time - other > max(8 * math.ulp(max(abs(time), abs(other))), 1e-6 * step)


class Window:
    """The calls of the last `span` of time, each with a snapshot of the filter before it."""

    def __init__(self, span: float) -> None:
        self.span = span
        self.calls: collections.deque[tuple[Call, Arrays]] = collections.deque()

    def __copy__(self) -> "Window":
        """Leave out the kernels, which do not pickle."""
        twin = Window(self.span)
        twin.calls.extend((call._replace(prepared=None), before) for call, before in self.calls)
        return twin

    def make(self, stepper: Stepper, call: Call) -> None:
        """Make a call and remember it, and forget those that no late reading can precede."""
        before = stepper.snapshot()
        self.calls.append((call.make(stepper), before))
        while is_later(call.t, self.calls[0][0].t + self.span):
            self.calls.popleft()

    def earliest(self, now: float) -> float:
        """Return the time of the oldest reading that can still be taken."""
        return max(now - self.span, self.calls[0][1]["clock"][1]) if self.calls else now

    def insert(self, stepper: Stepper, late: Call) -> None:
        """Go back to a late reading's time, take it, and repeat the calls since. Its findings stay on view."""
        calls, present, model, u = list(self.calls), stepper.snapshot(), stepper.model, stepper.latest_input
        held_now = stepper.held_input
        k = next((k for k, (call, _) in enumerate(calls) if call.dt and is_later(call.t, late.t, call.dt)), None)
        if k is None:  # No prediction has gone past the reading's time, so nothing needs to be done again.
            self.make(stepper, late._replace(t=stepper.time, u=late.u if len(late.u) else u))
            return
        (across, before), since = calls[k], calls[k][1]["clock"][1]
        # As in a sorted log, the reading gets a row of its own, which splits the prediction across its time.
        splits = is_later(late.t, since, across.dt)
        t, held = (late.t, across) if splits else (since, calls[max(k - 1, 0)][0])
        then = across.input_at(t) if held is across else held.u
        late = late._replace(model=held.model, t=t, u=late.u if len(late.u) else then)
        rest = [across._replace(dt=across.t - t) if splits else across, *(call for call, _ in calls[k + 1 :])]
        if splits and counts_steps(across.model):
            stepper.notices.once("split", SPLIT_STEP)
        try:
            if not _would_repeat(stepper, calls[k:], present):
                stepper.notices.once("changed", CHANGED_MODEL)
            self.calls = collections.deque(calls[:k])
            _rewind(stepper, across, before)
            if splits:
                self.make(stepper, across._replace(t=t, u=late.u, dt=t - since))
            self.make(stepper, late)
            found = {name: values.copy() for name, values in stepper.findings.items()}
            for call in rest:
                self.make(stepper, call)
            stepper.restore(found | {"clock": present["clock"]})
        except BaseException:
            self.calls = collections.deque(calls)
            stepper.restore(present)
            raise
        finally:
            stepper.use_model(model)
            stepper.set_input(u, after=held_now)

    def smoothed(self, stepper: Stepper, lag: float) -> Belief:
        """Return the belief, given all readings so far, at the latest step that is at least `lag` old."""
        if is_later(lag, self.span):
            raise ValueError(f"lag is {lag:g}, but the window is {self.span:g}. Start with a longer window.")
        belief, informed = Belief(stepper.state["mean"][:, 0], stepper.state["factor"][..., 0]), False
        steps = []
        for call, before in reversed(self.calls):
            if not is_later(call.t + lag, stepper.time, call.dt):
                break
            if call.z is not None:
                informed |= not (np.isnan(call.z).all() or call.gated)
            elif call.dt:
                steps.append(_Prediction(call, before, informed))
        for _, stretch in itertools.groupby(steps, lambda step: step.call.prepared or step.call.model):
            belief = _smoothed_back(stepper, list(stretch)[::-1], belief)
        return belief


def _rewind(stepper: Stepper, prediction: Call, before: Arrays) -> None:
    stepper.restore(before)
    stepper.set_input(prediction.u_before, after=prediction.u_before)


def _would_repeat(stepper: Stepper, calls: list[tuple[Call, Arrays]], present: Arrays) -> bool:
    """Tell whether some calls still do what they did. Unless they are machine code, only making them again can show."""
    if all(call.prepared and call.prepared.sealed for call, _ in calls if call.dt or call.z is not None):
        return True
    _rewind(stepper, *calls[0])
    for call, _ in calls:
        call.make(stepper)
    slack = 1e-6 * np.abs(present["factor"]).max()
    return all(np.allclose(stepper.state[name], present[name], 1e-12, slack, equal_nan=True) for name in Belief._fields)


class _Prediction(NamedTuple):
    """A prediction, the filter before it, and whether any reading has been used since."""

    call: Call
    before: Arrays
    informed: bool


def _smoothed_back(stepper: Stepper, steps: list[_Prediction], last: Belief) -> Belief:
    """Smooth from the end of some predictions by one model back to their start."""
    calls, befores, informed = zip(*steps, strict=True)
    rows = {name: np.array([getattr(call, name) for call in calls])[:, None] for name in ("dt", "t")}
    rows["u"] = np.array([call.u if stepper.wants_input["transition"] else () for call in calls])[..., None]
    model, prepared = calls[0].model, calls[0].prepared
    if rows["u"].size and model.hold != "backward":
        rows["u_before"] = np.array([call.u_before for call in calls])[..., None]
    problem = prepared.problem if prepared else stepper.bind(model, "transition", Log(rows, len(steps)).contexts())
    rows["z"] = np.where(informed, 0.0, np.nan)[:, None, None]  # The smoother asks only whether there was a reading.
    filtered = {
        name: np.array([*(before[name] for before in befores), end[..., None]]) for name, end in last._asdict().items()
    }
    filtered["gated"] = np.zeros((len(steps) + 1, 1))
    options: dict[str, Any] = {"steps": len(steps), "runs": 1, "engine": stepper.engine, "whole": (EXPECTED_STEPS, 1)}
    history = smoothed(smoothable(problem.config), problem.equations, rows, filtered, Belief._fields, **options)
    return Belief(*(history[name][0, ..., 0] for name in Belief._fields))
