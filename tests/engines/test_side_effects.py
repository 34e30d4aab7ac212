"""Tracing leaves no mark on the user's objects, and code that changes them runs in Python, with a warning."""

import abc
import collections
import contextlib
import copy
import dataclasses
import functools
import itertools
import math
import sys
import types
import typing
import warnings

import attrs
import numpy as np
import pytest
import scipy.linalg

import probe_estimation as pe
from probe_estimation.core.belief import Belief
from probe_estimation.model.equation import Context
from probe_estimation.problem.binding import BoundEquation, Notices

EKF, PRIOR, ROW = pe.Pipeline("ekf"), pe.Gaussian(0, 1), Context(np.zeros(0), np.float64(1), np.float64(0))


def trace_of(function, std=1.0):
    model = pe.Model(lambda x: x, function, 0, 1)
    return BoundEquation(model, "measurement", Belief(np.full(1, 2.0), std * np.eye(1)), [ROW], Notices()).trace


class Fuse:
    blown = False

    def read(self, x):
        if x[0] > 1000:
            self.blown = True
        return 0 if self.blown else x


def test_a_flag_on_a_path_that_is_never_taken(engine):
    fuse = Fuse()
    with pytest.warns(pe.EstimationWarning, match="changes the attribute blown of a Fuse"):
        result = EKF.run(pe.Model(lambda x: x, fuse.read, 0, 1), [2, 2, 2], PRIOR, engine=engine)
    assert result.estimate[-1].item() == pytest.approx(1.5)
    assert vars(fuse) == {}


def test_a_flag_that_is_set_is_remembered():
    model = pe.Model(lambda x, u: x + u, Fuse().read, 0, 1)
    with pytest.warns(pe.EstimationWarning, match="Calling the model in Python"):
        result = pe.Pipeline().run(model, [0, 0, 0], pe.Gaussian(2, 0), inputs=[0, 2000, -2000])
    assert result.innovation[1:, 0].values.tolist() == [-2, 0, 0]


BOX = "class Box:\n n = 0\n log = []\n def bump(self): {}\nheld = Box()"
# Each has the code that makes `held`, a statement that changes something, and an expression of what it changes.
MARKS = {
    "global": ("held = 0", "global held; held = 1", "held"),
    "closure": (
        "def make():\n n = 0\n def bump():\n  nonlocal n; n += 1\n return bump, lambda: n\nbump, held = make()",
        "bump()",
        "held()",
    ),
    "attribute": (BOX.format("self.n = 1"), "held.bump()", "vars(held)"),
    "symbol": (BOX.format("pass"), "held.last = x[0]", "vars(held)"),
    "deleted": (BOX.format("del self.k") + "\nheld.k = 1", "held.bump()", "vars(held)"),
    "through vars": (BOX.format("vars(self)['n'] = 1"), "held.bump()", "vars(held)"),
    "class": (BOX.format("type(self).n += 1"), "held.bump()", "Box.n"),
    "list of a class": (BOX.format("self.log.append(1)"), "Box().bump()", "Box.log"),
    "list of a copy": (BOX.format("pass") + "\nheld.own = []", "copy.copy(held).own.append(1)", "held.own"),
    "slot": ("class S: __slots__ = 'n',\nheld = S(); held.n = 0", "held.n = 1", "held.n"),
    "frozen": (BOX.format("object.__setattr__(self, 'n', 1)"), "held.bump()", "vars(held)"),
    "function": ("def held(): pass", "held.n = 1", "vars(held)"),
    "default": ("def held(log=[]): log.append(1)", "held()", "held.__defaults__"),
    "module": ("held = types.ModuleType('other')", "held.n = 1", "hasattr(held, 'n')"),
    "namespace": ("held = types.SimpleNamespace(n=0)", "held.n = 1", "vars(held)"),
    "list": ("held = []", "held.append(x)", "held"),
    "sorted list": ("held = [2, 1]", "held.sort()", "held"),
    "bound append": ("held = []; note = held.append", "note(1)", "held"),
    "nested": ("held = ({'a': [0]},)", "held[0]['a'][0] = 1", "held"),
    "set": ("held = set()", "held.add(1)", "held"),
    "deque": ("held = collections.deque([0], 1)", "held.append(1)", "held"),
    "defaultdict": ("held = collections.defaultdict(int)", "held['a'] += 1", "held"),
    "counter": ("held = collections.Counter()", "held.update('a')", "held"),
    "chain of dicts": ("held = collections.ChainMap({})", "held['a'] = 1", "held"),
    "own dict": ("class D(dict): pass\nheld = D(a=0)", "held.update(a=1)", "held"),
    "array": ("held = np.zeros(2)", "held[0] = 1", "held.tolist()"),
    "array as out": ("held = np.zeros(2)", "np.add(held, 1, out=held)", "held.tolist()"),
    "large array": ("held = np.zeros(200_000)", "held[0] = 1", "held[0]"),
    "array of objects": ("held = np.zeros(2, object)", "held[0] = x[0]", "held.tolist()"),
}


@pytest.mark.parametrize("name", MARKS)
def test_no_mark_is_left_and_no_trace_is_used(name):
    setup, change, look = MARKS[name]
    names = {"__name__": "users_module", "np": np, "collections": collections, "copy": copy, "types": types}
    exec(f"{setup}\ndef h(x):\n if x[0] > 1000:\n  {change}\n return x", names)
    before = repr(eval(look, names))
    # The prior is so wide that the points at which a trace is checked lie on the path too.
    assert trace_of(names["h"], std=1e6).changes
    assert repr(eval(look, names)) == before
    names["h"]([2000.0])
    assert repr(eval(look, names)) != before


def test_the_points_about_a_rotation_are_found_without_a_mark():
    seen = []

    def measurement(x):
        if x.speed > 1000:
            seen.append(x.speed)
        return {"attitude": pe.Rotation.from_rotvec([0, 0, 1e-9 * x.speed])}

    model = pe.Model(lambda x: x, measurement, 0, 1, states={"speed": 1}, outputs={"attitude": "rotation"})
    assert BoundEquation(model, "measurement", Belief(np.zeros(1), 1e6 * np.eye(1)), [ROW], Notices()).trace.changes
    assert not seen


def test_one_function_reads_what_the_other_writes(engine):
    class Cart:
        scale = 1.0

        def move(self, x, t):
            self.scale = float(t)
            return x

        def sense(self, x):
            return self.scale * x

    cart = Cart()
    with pytest.warns(pe.EstimationWarning, match="changes the attribute scale"):
        result = EKF.run(pe.Model(cart.move, cart.sense, 0, 1), [1, 2, 3], PRIOR, engine=engine)
    assert result.estimate[-1].item() == pytest.approx(14 / 15)


class Fading:
    """Divides the gain by the number of its calls."""

    def __init__(self):
        self.calls = 0

    def share(self, update):
        self.calls += 1
        return 1 / self.calls

    def correct(self, update):
        full = update.correction(update.center)
        return attrs.evolve(full, gain=self.share(update) * full.gain)


class Logging(Fading):
    calls: typing.ClassVar = []

    def __init__(self):
        self.calls.clear()

    def share(self, update):
        self.calls.append(update.innovation)
        return 1 / len(self.calls)


class RememberingTheFirst(Fading):
    def share(self, update):
        if type(self.calls) is int:
            self.calls = update.innovation[0]
        return update.innovation[0] / self.calls


@pytest.mark.parametrize("stage", [Fading, Logging, RememberingTheFirst])
def test_a_stage_with_a_memory_runs_in_python(stage):
    model, z = pe.Model(lambda x: x, lambda x: x, 1, 1), [3] * 5
    expected = pe.Pipeline("ekf", gain=(plain := stage())).run(model, z, PRIOR, engine="numpy").estimate[-1].item()
    calls, pipeline = repr(plain.calls), pe.Pipeline("ekf", gain=stage())
    with pytest.warns(pe.EstimationWarning, match="NumPy engine.*it changes"):
        assert pipeline.run(model, z, PRIOR).estimate[-1].item() == expected
    assert repr(pipeline.gain.calls) == calls
    with pytest.warns(pe.EstimationWarning, match="NumPy engine"):  # noqa: PT031
        live = pe.Pipeline("ekf", gain=stage()).start(model, PRIOR)
        for reading in z:
            live.predict()
            live.update(reading)
    assert live.mean[0] == pytest.approx(expected)


def test_a_stage_with_a_hidden_counter_is_found_out():
    counter = itertools.count(1)
    stage = type("Hidden", (Fading,), {"share": lambda *_: 1 / next(counter)})()
    with pytest.warns(pe.EstimationWarning, match="differs from call to call"):
        pe.Pipeline("ekf", gain=stage).run(pe.Model(lambda x: x, lambda x: x, 1, 1), [3], PRIOR)


def test_a_stage_may_fill_a_cache():
    shares = {}
    stage = type("Caching", (Fading,), {"share": lambda _, update: shares.setdefault(len(update.innovation), 0.5)})()
    result = pe.Pipeline("ekf", gain=stage).run(pe.Model(lambda x: x, lambda x: x, 0, 1), [4], PRIOR)
    assert (result.attrs["engine"], result.estimate[1].item(), shares) == ("compiled", pytest.approx(1), {})


class Point(typing.NamedTuple):
    east: float
    north: float = 1.0

    def length(self):
        return math.hypot(*self)


class Sensor(abc.ABC, typing.Generic[typing.AnyStr]):
    kinds: typing.ClassVar = []
    closed: typing.ClassVar = []

    def __init_subclass__(cls):
        cls.kinds.append(cls)

    def __del__(self):
        self.closed.append(1)

    @abc.abstractmethod
    def read(self, x): ...


@dataclasses.dataclass
class Ranger(Sensor[str]):
    gain: float = 3.0

    @functools.cached_property
    def offset(self):
        return np.ones(1)

    def read(self, x):
        self.gain = 3.0  # That changes nothing.
        match dataclasses.replace(self, gain=x[0]):
            case Ranger(gain=gain) if type(self) is Ranger and gain > 5:
                return Point(gain).length() + self.offset
        return self.gain * x


def test_twins_behave_as_the_objects_do():
    ranger = Ranger()
    trace = trace_of(ranger.read, std=0.1)
    assert [trace.at(0, np.array([x]), ROW)[0] for x in (1.0, 7.0)] == pytest.approx([3, 1 + 50**0.5])
    assert (vars(ranger), Sensor.kinds) == ({"gain": 3.0}, [Ranger])
    Sensor.closed.clear()
    assert trace.is_current()
    assert not Sensor.closed


def test_a_twin_of_a_subclass_of_an_abstract_class_can_be_a_key():
    @attrs.frozen
    class Halving(pe.SigmaPointRule):
        def nodes(self, n):
            return 0.5

    gains = {Halving(): 4.0}
    assert trace_of(lambda x: gains[Halving()] * next(iter(gains)).nodes(1) * x).at(1, np.ones(1), ROW) == 2


def with_a_class_inside(x):
    class Settings:
        gain = np.float64(2)

    return Settings.gain * x


@pytest.mark.parametrize("function", [with_a_class_inside, lambda x: eval("np.add(x, x)")])
def test_code_that_reads_its_globals_directly_traces(function):
    assert trace_of(function).at(1, np.ones(1), ROW) == 2


def suppressing(x):
    y = 0
    with contextlib.suppress(ValueError):
        y = math.sqrt(x[0])
    return y


def dividing(x):
    try:
        return 0 / (float(x[0]) + 1)
    except ZeroDivisionError:
        return 0


def asking_numpy_to_raise(x):
    try:
        with np.errstate(invalid="raise"):
            return np.sqrt(x[0])
    except FloatingPointError:
        return 0


@pytest.mark.parametrize("function", [suppressing, dividing, asking_numpy_to_raise])
def test_an_error_that_is_swallowed_gives_what_python_gives(function):
    model = pe.Model(lambda x, u: x + u, function, 0, 1)
    with pytest.warns(pe.EstimationWarning, match="test_side_effects.py.*test with if"):
        result = pe.Pipeline().run(model, [0, 0], pe.Gaussian(4, 0), inputs=[0, -5])
    assert result.innovation[2, 0] == 0


def test_a_handler_that_swallows_nothing_still_traces():
    def quiet(x):
        with np.errstate(all="ignore"), contextlib.suppress(TypeError):
            return math.sqrt(x[0]) + math.log(x[0])

    trace = trace_of(quiet, std=0.1)
    assert trace.at(0, np.ones(1), ROW) == 1
    assert trace.at(1, np.ones(1), ROW) == 1.5
    assert np.isnan(trace.at(0, -np.ones(1), ROW))


def test_scipys_linear_algebra_is_never_given_a_symbol():
    matrix, entered = np.array([[-1.0, 0], [1, -2]]), []

    def watch(frame, event, _):
        if event == "call" and frame.f_globals.get("__name__", "").startswith("scipy.linalg"):
            entered.extend(each for each in frame.f_locals.values() if getattr(each, "dtype", None) == np.dtype("O"))

    def function(x, dt):
        varying = scipy.linalg.toeplitz([x[0], dt], [9, 2]) + scipy.linalg.hankel([dt, 3 * x[0]])
        return scipy.linalg.solve_triangular(varying, scipy.linalg.expm(matrix * dt)[:, 0], lower=True)

    sys.setprofile(watch)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            traced, refused = trace_of(function), trace_of(lambda x: scipy.linalg.pinv(matrix * x)[0])
    finally:
        sys.setprofile(None)
    assert (entered, caught) == ([], [])
    assert traced.at(0, np.ones(1), ROW) == pytest.approx(function(np.ones(1), 1.0))
    assert "pinv has no traced form" in refused.reason


@attrs.frozen
class Mirrored(pe.stages.Simplex):
    def points(self, n):
        return -super().points(n)


class Tilted(pe.stages.Simplex):
    def __init__(self, degrees):
        super().__init__(math.radians(degrees))
        object.__setattr__(self, "degrees", degrees)


@pytest.mark.parametrize("geometry", [Mirrored(0.3), Tilted(20)])
def test_a_description_names_the_subclass_that_ran(geometry):
    pipeline = pe.Pipeline("ekf", gain={"name": "probe", "geometry": geometry})
    assert type(geometry).__name__ in pipeline.to_dict()["gain"]["geometry"]["name"]
    assert pe.Pipeline.from_dict(pipeline.to_dict()) == pipeline
    result = pipeline.run(pe.Model(lambda x: x, np.sin, 0, 1), [1], PRIOR, engine="numpy")
    assert type(geometry).__name__ in result.attrs["pipeline"]
