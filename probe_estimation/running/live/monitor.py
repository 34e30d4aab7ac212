"""The warnings that a live filter owes its caller."""

import itertools
from collections.abc import Iterator

import numpy as np

from probe_estimation.core.errors import warn
from probe_estimation.model.runge_kutta import is_runge_kutta
from probe_estimation.model.switching import modes_of
from probe_estimation.results.health import long_steps, warn_of_range, warn_of_status
from probe_estimation.running.live.stepper import Stepper

SETTLING = 32  # updates, for which a filter may overshoot while it recovers from a poor prior


class Monitor:
    """Gives each kind of warning once. `due` yields each update's number if a check is due, and otherwise 0."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._given = stepper, set[str]()
        self._start = stepper.time
        self.status = float(stepper.state["worst_status"][0])  # the worst that has been reported
        # A prediction of this length or more is checked, in case it is too long for `runge_kutta`.
        fixed = any(is_runge_kutta(mode.transition) for mode in modes_of(stepper.model).values())
        self.long_step = 0.0 if fixed else np.inf
        # Beside the step of a particle filter, a check costs nothing.
        self.due = itertools.count(1) if stepper.problem.estimator.bulky else _thinning_out()

    def report_status(self) -> None:
        """Warn that the status has become worse than ever before."""
        worst = self._stepper.state["worst_status"]
        self.status = float(worst[0])
        warn_of_status(worst, f" (at t = {self._stepper.time:g})", self._stepper.model)

    def check_step(self) -> None:
        """Check after a prediction that is far longer than any before it."""
        if (dt := float(self._stepper.clock[0])) >= self.long_step and self._stepper.time != self._start:
            self.long_step = 1.5 * dt
            self.check(0)

    def check(self, updates: int) -> None:
        """Warn of the filter's own doubts, and of an estimate far outside its physical range."""
        stepper = self._stepper
        mean, spread = stepper.state["mean"][:, 0], np.linalg.norm(stepper.state["factor"][..., 0], axis=1)
        moved = stepper.time != self._start
        for task, prepared in list(stepper.prepared.items()):
            context = stepper.context(task, stepper.latest_input)
            doubts = prepared.problem.doubts(stepper.state, context, stepper.problem.prior)
            for kind, text in (doubts | long_steps(prepared.problem, [(mean, spread, context, 0.0)] * moved)).items():
                if kind not in self._given:
                    self._given.add(kind)
                    warn(text)
        is_due = updates >= SETTLING and "range" not in self._given
        if is_due and warn_of_range(stepper.model, stepper.problem.states.names, stepper.state["mean"].T):
            self._given.add("range")


def _thinning_out() -> Iterator[int]:
    """Check often at first, and then seldom enough that it does not slow the filter."""
    due = itertools.chain((0, 1, 4, 16, 32, 64, 128, 256, 512), itertools.count(1024, 4096))
    return itertools.chain.from_iterable(
        itertools.chain(itertools.repeat(0, later - last - 1), [later]) for last, later in itertools.pairwise(due)
    )
