"""The recent past of a live filter, with which it takes late readings and smooths with a fixed lag."""

import collections
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from probe_estimation.compiler.layout import Arrays
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.data.schedule import Schedule
from probe_estimation.model.switching import AnyModel
from probe_estimation.running.live.stepper import EXPECTED_STEPS, FINDINGS, Stepper
from probe_estimation.running.smoothing import smoothable, smoothed


class Call(NamedTuple):
    """A prediction by `dt`, or an update with `z`, which ended at the time `t`."""

    model: AnyModel
    t: float
    u: Array
    dt: float = 0.0
    z: Array | None = None
    noise: Array | None = None
    gated: bool = False  # What became of the reading when the call was last made.

    def make(self, stepper: Stepper) -> None:
        """Make the call, or make it again."""
        stepper.use_model(self.model)
        if self.z is None:
            stepper.predict(self.dt, self.t, self.u)
        else:
            stepper.update(self.z, self.u, self.noise)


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
        twin = Window(self.span)
        twin.calls.extend(self.calls)
        return twin

    def make(self, stepper: Stepper, call: Call) -> None:
        """Make a call and remember it, and forget those that no late reading can precede."""
        before = stepper.snapshot()
        call.make(stepper)
        gated = call.z is not None and bool(stepper.findings["gated"][0])
        self.calls.append((call._replace(gated=gated), before))
        while is_later(call.t, self.calls[0][0].t + self.span):
            self.calls.popleft()

    def earliest(self, now: float) -> float:
        """Return the time of the oldest reading that can still be taken."""
        return max(now - self.span, self.calls[0][1]["clock"][1]) if self.calls else now

    def insert(self, stepper: Stepper, late: Call) -> None:
        """Go back to a late reading's time, take it, and repeat the calls since. Its findings stay on view."""
        calls, present, model, u = list(self.calls), stepper.snapshot(), stepper.model, stepper.latest_input
        k = next((k for k, (call, _) in enumerate(calls) if call.dt and is_later(call.t, late.t, call.dt)), None)
        if k is None:  # No prediction has gone past the reading's time, so nothing needs to be done again.
            self.make(stepper, late._replace(t=stepper.time, u=late.u if len(late.u) else u))
            return
        (across, before), since = calls[k], calls[k][1]["clock"][1]
        # As in a sorted log, the reading gets a row of its own, which splits the prediction across its time.
        splits = is_later(late.t, since, across.dt)
        t, held = (late.t, across) if splits else (since, calls[max(k - 1, 0)][0])
        late = late._replace(model=held.model, t=t, u=late.u if len(late.u) else held.u)
        rest = [across._replace(dt=across.t - t) if splits else across, *(call for call, _ in calls[k + 1 :])]
        try:
            self.calls = collections.deque(calls[:k])
            stepper.restore(before)
            self.make(stepper, Call(late.model, t, late.u, dt=t - since))
            self.make(stepper, late)
            found = {name: stepper.findings[name].copy() for name in FINDINGS}
            for call in rest:
                self.make(stepper, call)
            stepper.restore(found | {"clock": present["clock"]})
        except BaseException:
            self.calls = collections.deque(calls)
            stepper.restore(present)
            raise
        finally:
            stepper.use_model(model)
            stepper.set_input(u)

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
                steps.append(_Step(call, before, informed))
        for model, stretch in itertools.groupby(steps, lambda step: step.call.model):
            belief = _smoothed_back(stepper, model, list(stretch)[::-1], belief)
        return belief


class _Step(NamedTuple):
    """A prediction, the filter before it, and whether any reading has been used since."""

    call: Call
    before: Arrays
    informed: bool


def _smoothed_back(stepper: Stepper, model: AnyModel, steps: list[_Step], last: Belief) -> Belief:
    """Smooth from the end of some predictions by one model back to their start."""
    calls, befores, informed = zip(*steps, strict=True)
    rows = {name: np.array([getattr(call, name) for call in calls])[:, None] for name in ("dt", "t")}
    rows["u"] = np.array([call.u if stepper.wants_input["transition"] else () for call in calls])[..., None]
    equations = stepper.bind(model, "transition", Schedule(rows, len(steps), None, False).contexts())
    rows["z"] = np.where(informed, 0.0, np.nan)[:, None, None]  # The smoother asks only whether there was a reading.
    filtered = {
        name: np.array([*(before[name] for before in befores), end[..., None]]) for name, end in last._asdict().items()
    }
    filtered["gated"] = np.zeros((len(steps) + 1, 1))
    options: dict[str, Any] = {"steps": len(steps), "runs": 1, "engine": stepper.engine, "whole": (EXPECTED_STEPS, 1)}
    history = smoothed(smoothable(stepper.pipeline), equations, rows, filtered, wanted=Belief._fields, **options)
    return Belief(*(history[name][0, ..., 0] for name in Belief._fields))
