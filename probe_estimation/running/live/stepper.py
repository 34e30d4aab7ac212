"""The machinery of a live filter: its buffers, and the two halves of a step prepared on them."""

import functools
import struct
from collections.abc import Callable, Sequence
from math import inf, isfinite, isnan
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy import ndarray, zeros  # Looking these up in numpy at each call would slow a step measurably.
from numpy.ma import masked

from probe_estimation.compiler.layout import Arrays, Buffers
from probe_estimation.config.base import FilterConfig
from probe_estimation.core.belief import Belief
from probe_estimation.core.control import Array
from probe_estimation.core.errors import warn
from probe_estimation.data.missing_inputs import unread_inputs
from probe_estimation.estimators.recursion import EXPECTED, ExpectStep
from probe_estimation.model.equation import Context
from probe_estimation.model.signature import NOISE_OF
from probe_estimation.model.source import names_argument
from probe_estimation.model.switching import AnyModel
from probe_estimation.problem.binding import Notices
from probe_estimation.problem.problem import Problem
from probe_estimation.problem.scan import prepare
from probe_estimation.problem.traces.staleness import Watch, engine_for


class Vector:
    """A row entry that takes the usual forms of a vector without the cost of a NumPy call."""

    def __init__(self, size: int, *, gaps: bool) -> None:
        self.array = zeros((1, size, 1))
        self.values = self.array.reshape(-1)
        self._size, self._gaps = size, gaps
        self._memory: Any = self.values.data
        self._pack = functools.partial(struct.Struct(f"{size}d").pack_into, self._memory, 0)

    def take(self, given: Any) -> bool:
        """Store a float, list or array that is plainly right, and say whether it was. `read_vector` reads the rest."""
        kind = type(given)
        if kind is ndarray:
            given = given.tolist()
        elif kind is not list and kind is not tuple:
            if not (
                isinstance(given, float) and self._size == 1 and (isfinite(given) or (self._gaps and isnan(given)))
            ):
                return False
            self._memory[0] = given
            return True
        try:
            total = sum(given)
            if total is not masked and (isfinite(total) or (self._gaps and inf not in given and -inf not in given)):
                self._pack(*given)  # It counts the numbers before it writes any.
                return True
        except (TypeError, ValueError, OverflowError, struct.error):
            pass
        return False


EXPECTED_STEPS = 6000  # what "auto" assumes when it weighs the cost of compiling
RECOMPILATIONS = 3
PATTERNS_KEPT = 4096


class Task(NamedTuple):
    """A kind of call. Each is prepared when it is first needed."""

    equation: str
    own_noise: bool = False
    only_expects: bool = False


PREDICT, UPDATE = Task("transition"), Task("measurement")


class Prepared(NamedTuple):
    """A task that is ready to launch, unless its watch says that its code has changed."""

    launch: Callable[[], object]
    watch: Watch
    problem: Problem
    sealed: bool  # whether it is all machine code, and so does the same whatever has since become of the model's code


class Stepper:
    """One run's state, advanced in place. Its methods take checked arrays.

    A prepared task holds the addresses of the buffers: `state` and `findings`, which it writes, and `clock`, `u` and
    `z`, which it reads as its one row. So a step is to fill those and launch, and a buffer that a task uses is
    written into but never replaced. The sizes of `u` and `z` are not known until the model has been called.
    """

    def __init__(self, pipeline: FilterConfig, model: AnyModel, prior: Belief, engine: str, time: float) -> None:
        self.notices, self.engine = Notices(), engine
        self.declared = model  # A live filter puts here the model as its user gave it, with what is uncertain in it.
        self.problem = Problem.bind(pipeline, model, prior, (), self.notices, only=())
        self.state = _buffers(self.problem, ("status", "moved"))
        self.findings: Arrays = {}
        self.clock = np.array([1.0, time, 0.0])  # dt, t, and what rounding has left out of t
        self.z, self.u = Vector(0, gaps=True), Vector(0, gaps=False)
        self.outputs: tuple[str, ...] = ()
        self.absent = np.zeros(0, bool)  # which of the latest inputs are NaN
        self.u_before = Vector(0, gaps=True)  # the latest numbers before those inputs, from which a hold starts
        self.wants_input = _wants_input(model)
        self.prepared: dict[Task, Prepared] = {}
        self._noise: Array = np.zeros(0)
        self._expected: Arrays = {}
        self._recompilations = 0
        self._unread: dict[tuple[Any, ...], Array] = {}  # for each pattern of gaps, the inputs that get a placeholder

    @property
    def model(self) -> AnyModel:
        """The model, with its current parameters."""
        return self.problem.model

    def restart(self, prior: Belief) -> None:
        """Start again from another belief, at the present time."""
        if len(prior.mean) != len(self.problem.states):
            raise ValueError(f"prior has {len(prior.mean)} state(s). Give all {len(self.problem.states)}.")
        self.problem = attrs.evolve(self.problem, prior=prior)
        self.restore(_buffers(self.problem, ("status", "moved")))
        self.restore({name: np.array(self.problem.reports[name].nothing) for name in self.findings})

    @property
    def time(self) -> float:
        """The present t."""
        return float(self.clock[1])

    @property
    def latest_input(self) -> Array:
        """A copy of the latest input, which is empty before the first."""
        return np.where(self.absent, np.nan, self.u.values)

    @property
    def held_input(self) -> Array:
        """The latest number that each input has had, or NaN."""
        return np.where(self.absent, self.u_before.values, self.u.values)

    def snapshot(self) -> Arrays:
        """Copy everything that a step changes."""
        return {name: values.copy() for name, values in self._changing().items()}

    def restore(self, snapshot: Arrays) -> None:
        """Write a snapshot, or a part of one, back."""
        for name, values in self._changing().items():
            values[...] = snapshot.get(name, values)

    def _changing(self) -> Arrays:
        return self.state | self.findings | {"clock": self.clock}

    def predict(self, dt: float, t: float, u: Array, prepared: Prepared | None) -> None:
        """Move by `dt`, to the time `t`. A step of no length needs nothing `prepared`."""
        if prepared:
            self.check_gaps(PREDICT, prepared, u, np.zeros(0, bool))
        self.set_input(u)
        np.copyto(self.u_before.values, self.u.values, where=np.isnan(self.u_before.values))
        self.clock[:2] = dt, t
        if prepared:
            prepared.launch()

    def update(self, z: Array, u: Array, noise: Array | None, prepared: Prepared, *, timed: bool) -> None:
        """Condition on a reading, with the factor of its own noise if it has one.

        A `timed` reading is a row of its own. As in a log, its dt is 0 unless a prediction has led up to it.
        """
        present, dt = ~np.isnan(z), self.clock[0]
        self.set_input(u, self.check_gaps(UPDATE, prepared, u, present))
        self.z.values[:] = z
        if noise is not None:
            self._noise[0, ..., 0] = noise
        self.clock[0] *= self.state["moved"][0] if timed else 1
        try:
            prepared.launch()
        finally:
            self.clock[0] = dt

    def expect(self, u: Array, noise: Array | None) -> tuple[Array, Array]:
        """Return the mean and the covariance of the next reading."""
        task, latest = Task("measurement", own_noise=noise is not None, only_expects=True), self.latest_input
        prepared = self.ready(task, u)
        held = self.held_input
        unread = self.check_gaps(task, prepared, u, np.ones(len(self.outputs), bool))
        if noise is not None:
            self._noise[0, ..., 0] = noise
        self.set_input(u, unread)
        try:
            prepared.launch()
        finally:
            self.set_input(latest, after=held)
        mean, covariance = (self._expected[name][..., 0].copy() for name in EXPECTED)
        return mean, covariance

    def set_input(self, u: Array, unread: Array | None = None, *, after: Array | None = None) -> None:
        """Make `u` the latest input, with a placeholder for each NaN that is proven `unread`.

        It comes `after` another, by default the `held_input`.
        """
        after = self.held_input if after is None else after
        if len(u) and len(u) != len(self.u.values):
            self.u, self.u_before = Vector(len(u), gaps=False), Vector(len(u), gaps=True)
        self.u_before.values[:] = after if len(after) == len(self.u.values) else np.nan
        u = u if len(u) else np.full(len(self.u.values), np.nan)
        self.absent = np.isnan(u)
        self.u.values[:] = u
        if unread is not None:
            self._stand_in(unread)

    def _stand_in(self, unread: Array) -> None:
        """Give some inputs the latest number that they had, which lies in the model's domain, or else 1."""
        self.u.values[unread] = 1.0
        np.copyto(self.u.values, held := self.u_before.values, where=unread & (held == held))

    def check_gaps(self, task: Task, prepared: Prepared, u: Array, present: Array) -> Array | None:
        """Refuse a NaN input that the task would use, and mark any that only missing outputs read."""
        if not self.wants_input[task.equation] or not (absent := np.isnan(u)).any():
            return None
        if (pattern := (absent.tobytes(), present.tobytes())) not in self._unread:
            context = self.context(task, u)
            row, problem = Context(u[None], np.array([context.dt]), np.array([context.t])), prepared.problem
            place = lambda _, column: f"u holds nan at index {column}"
            if len(self._unread) >= PATTERNS_KEPT:
                self._unread.clear()
            self._unread[pattern] = unread_inputs(problem.plain, problem.prior.mean, row, present[None], place)[0]
        return self._unread[pattern]

    def take_with_gaps(self, z: Any, u: Any) -> bool:
        """Store a reading and an array of inputs whose gaps have been checked before, and say whether they had."""
        if type(u) is not ndarray or u.shape != self.absent.shape or u.dtype != float or not self.z.take(z):
            return False
        absent, values = np.isnan(u), self.z.values
        unread = self._unread.get((absent.tobytes(), (values == values).tobytes()))
        if unread is None or np.count_nonzero(np.isinf(u)):
            return False
        np.copyto(self.u_before.values, self.u.values, where=~self.absent)
        self.absent, self.u.values[:] = absent, u
        self._stand_in(unread)
        return True

    def use_model(self, model: AnyModel) -> None:
        """Prepare every task afresh for a changed model. If that fails, the old one stays."""
        if model is self.model:
            return
        before = self.problem, self.wants_input, self.prepared
        self.problem, self.wants_input = attrs.evolve(self.problem, model=model), _wants_input(model)
        self.prepared = {}
        try:
            for task in before[-1]:
                if len(self.u.values) or not self.wants_input[task.equation]:
                    self.ready(task, self.latest_input)
        except BaseException:
            self.problem, self.wants_input, self.prepared = before
            raise

    def ready(self, task: Task, u: Array) -> Prepared:
        """Return a task that does what the model's code now says, preparing it if need be."""
        known = self.prepared.get(task)
        if known is not None and not (known.watch.suspect() and known.watch.confirm()):
            return known
        self._recompilations += known is not None
        if self._recompilations > RECOMPILATIONS and self.engine != "numpy":
            self.engine = "numpy"
            warn(
                "A global that the model reads keeps changing, so it now runs on the slower NumPy engine. "
                "Pass that value as u, or make it a parameter and call set_parameters."
            )
        self._unread.clear()
        self.prepared[task] = self._prepare(task, self.context(task, u))
        return self.prepared[task]

    def context(self, task: Task, u: Array) -> Context:
        """Return a row at which to check the model. No prediction is made with dt = 0 or with NaN for an input."""
        u = u if self.wants_input[task.equation] else u[:0]
        return Context(np.nan_to_num(u, nan=1.0), self.clock[0] or 1.0, self.clock[1])

    def bind(self, model: AnyModel, name: str, contexts: Sequence[Context]) -> Problem:
        """Bind a model's transition or its measurement."""
        return Problem.bind(self.problem.config, model, self.problem.prior, contexts, self.notices, only=[name])

    def _prepare(self, task: Task, context: Context) -> Prepared:
        problem, u, state = self.bind(self.model, task.equation, [context]), context.u, self.state
        if len(u) and len(u) != len(self.u.values):  # The model has accepted an input of this length.
            self.set_input(np.full(len(u), np.nan))
        rows = problem.own_rows | {"u": self.u.array if len(u) else np.zeros((1, 0, 1))}
        rows |= {"dt": self.clock[None, :1], "t": self.clock[None, 1:2]}
        if task == PREDICT and len(u) and self.model.hold != "backward":
            rows |= {"u_before": self.u_before.array}
        if task.equation == "measurement":
            self._make_room(problem)
            state = state | (self._expected if task.only_expects else self.findings)
            rows |= {"z": self.z.array} | ({"noise": self._noise} if task.own_noise else {})
        step = ExpectStep(problem.step().estimator) if task.only_expects else problem.step()
        runner = prepare(
            step, problem.equations, state, rows, {}, engine=engine_for(step, self.engine), work=EXPECTED_STEPS
        )
        watch = Watch(step, problem.equations.values(), compiled=runner.name == "compiled")
        return Prepared(runner.launcher(Buffers(state, rows, {}), range(1), range(1)), watch, problem, runner.cost > 0)

    def _make_room(self, problem: Problem) -> None:
        """Allocate what depends on the outputs, once the model has shown how many there are."""
        outputs = problem.outputs.names
        if self.outputs and outputs != self.outputs:
            raise ValueError(f"measurement now returns {len(outputs)} output(s), not {len(self.outputs)}. Start anew.")
        if not self.outputs:
            blank = _buffers(problem, (*problem.findings, *EXPECTED))
            size = next(iter(problem.plain.values())).noise_size
            self.outputs, self.z, self._noise = outputs, Vector(len(outputs), gaps=True), np.zeros((1, size, size, 1))
            self.findings = {name: self.findings.get(name, blank[name]) for name in problem.findings}
            self._expected = {name: blank[name] for name in EXPECTED}

    @property
    def noise_size(self) -> int:
        """The size of the measurement noise, once the measurement has been prepared."""
        return self._noise.shape[1]


def _buffers(problem: Problem, wanted: Sequence[str]) -> Arrays:
    return {name: np.array(values, float, order="C") for name, values in problem.initial(wanted).items()}


def _wants_input(model: AnyModel) -> dict[str, bool]:
    return {name: names_argument(model, "u", [name]) for name in NOISE_OF}
