"""Whatever a model or a plugin reads, and however that changes, no old answer is given."""

import collections
import dataclasses
import functools
import os
import sys
import time
import types

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import probe_estimation as pe
from probe_estimation.compiler.purity import Snapshot, constant_key

LEVEL = 1.0


def module_from(source, **names):
    module = types.ModuleType("users_module")
    vars(module).update(names, np=np)
    exec(source, vars(module))
    return module


def holder(make, read, write):
    """Return a case: a function that reads 1, and one that makes it read 5."""

    def case(_):
        held = make()
        return lambda: read(held), lambda: write(held)

    return case


def item(make, key):
    return holder(make, lambda held: held[key], lambda held: held.__setitem__(key, 5.0))


def attribute(make):
    return holder(make, lambda held: held.level, lambda held: setattr(held, "level", 5.0))


def in_module(source, change, call="module.read()"):
    def case(_):
        module = module_from(source)
        return eval(f"lambda: {call}", {"module": module}), lambda: exec(change, vars(module))

    return case


def closure(_):
    level = 1.0

    def change():
        nonlocal level
        level = 5.0

    return lambda: level, change


def read_only_view(_):
    base = np.ones(3)
    view = base[:]
    view.flags.writeable = False
    return lambda: view[1], lambda: base.fill(5)


def environment(monkeypatch):
    monkeypatch.setenv("BEACON_LEVEL", "1")
    return lambda: len(os.environ["BEACON_LEVEL"]), lambda: monkeypatch.setenv("BEACON_LEVEL", "12345")


def imported_inside(monkeypatch):
    monkeypatch.setitem(sys.modules, "users_module", module := module_from("LEVEL = 1.0"))

    def read():
        from users_module import LEVEL

        return LEVEL

    return read, lambda: setattr(module, "LEVEL", 5.0)


def imported_from_the_package(statement):
    def case(monkeypatch):
        constants = module_from("LEVEL = 1.0")
        monkeypatch.setitem(sys.modules, "users", module_from("", __path__=[], math=constants))
        monkeypatch.setitem(sys.modules, "users.math", constants)
        module = module_from(f"def read():\n {statement}", __package__="users")
        return module.read, lambda: setattr(constants, "LEVEL", 5.0)

    return case


def stale_cache(size):
    def case(_):
        module = module_from(f"import functools\nLEVEL = 1.0\n@functools.lru_cache({size})\ndef read(): return LEVEL")
        module.read()
        module.LEVEL = 5.0
        return module.read, lambda: (module.read.cache_clear(), module.read())

    return case


@dataclasses.dataclass(slots=True)
class Slotted:
    level: float = 1.0


@attrs.frozen
class Frozen:
    levels: list


CLASS = "class Base:\n level = 1.0\nclass Sensor(Base):\n def read(self): return self.level\nread = Sensor().read"
CHANGES = {
    "global": lambda patch: (lambda: LEVEL, lambda: patch.setitem(globals(), "LEVEL", 5.0)),
    "closure": closure,
    "dict": item(lambda: {"a": 1.0}, "a"),
    "long dict": item(lambda: dict.fromkeys(range(9000), 1.0), 8000),
    "list": item(lambda: [1.0], 0),
    "long list": item(lambda: [1.0] * 2000, 1500),
    "deque": holder(lambda: collections.deque([1.0], 1), lambda held: held[0], lambda held: held.append(5.0)),
    "set": holder(lambda: {1.0}, lambda held: sum(held), lambda held: (held.clear(), held.add(5.0))),
    "chain of dicts": item(lambda: collections.ChainMap({}, {"a": 1.0}), "a"),
    "array": item(lambda: np.ones(3), 1),
    "large array": item(lambda: np.ones((600, 600)), (300, 5)),
    "array of objects": item(lambda: np.ones(3, object), 1),
    "masked array": item(lambda: np.ma.ones(3), 1),
    "read-only view": read_only_view,
    "bytearray": holder(lambda: bytearray([1]), lambda held: held[0], lambda held: held.__setitem__(0, 5)),
    "series": item(lambda: pd.Series({"a": 1.0}), "a"),
    "frame": holder(
        lambda: pd.DataFrame({"a": [1.0]}), lambda held: held.at[0, "a"], lambda held: held.__setitem__("a", 5.0)
    ),
    "spline": holder(lambda: CubicSpline([0, 1], [1, 1]), lambda held: held(0.0), lambda held: held.c.fill(5)),
    "namespace": attribute(lambda: types.SimpleNamespace(level=1.0)),
    "slot": attribute(Slotted),
    "inside a frozen object": holder(
        lambda: Frozen([1.0]), lambda held: held.levels[0], lambda held: held.levels.insert(0, 5.0)
    ),
    "computed name": holder(
        Slotted, lambda held: getattr(held, "LEVEL".lower()), lambda held: setattr(held, "level", 5.0)
    ),
    "keyword of a partial": holder(
        lambda: functools.partial(lambda level: level, level=1.0), lambda f: f(), lambda f: f.keywords.update(level=5.0)
    ),
    "module's constant": in_module("LEVEL = 1.0", "LEVEL = 5.0", "module.LEVEL"),
    "module passed on": in_module("LEVEL = 1.0", "LEVEL = 5.0", "vars(module)['LEVEL']"),
    "helper's global": in_module("LEVEL = 1.0\ndef read(): return LEVEL", "LEVEL = 5.0"),
    "helper defined again": in_module("def read(): return 1.0", "def read(): return 5.0"),
    "helper reloaded in place": in_module("def read(): return 1.0", "read.__code__ = (lambda: 5.0).__code__"),
    "default": in_module("def read(level=1.0): return level", "read.__defaults__ = (5.0,)"),
    "function's attribute": in_module("def read(): return read.level\nread.level = 1.0", "read.level = 5.0"),
    "first attribute of a function": in_module("def read(): return getattr(read, 'level', 1.0)", "read.level = 5.0"),
    "shadowed built-in": in_module("def read(): return abs(1.0)", "abs = lambda _: 5.0"),
    "globals by name": in_module("LEVEL = 1.0\ndef read(): return globals()['LEVEL']", "LEVEL = 5.0"),
    "base class": in_module(CLASS, "Base.level = 5.0"),
    "shadowed in a subclass": in_module(CLASS, "Sensor.level = 5.0"),
    "shadowed in the instance": in_module(CLASS, "read.__self__.level = 5.0"),
    "another class": in_module(CLASS, "read.__self__.__class__ = type('Other', (Sensor,), {'level': 5.0})"),
    "cached helper": in_module(
        "import functools\nLEVEL = 1.0\n@functools.cache\ndef read(): return LEVEL", "LEVEL = 5.0; read.cache_clear()"
    ),
    "environment": environment,
    "imported inside": imported_inside,
    "relative import of a module": imported_from_the_package("from . import math; return math.LEVEL"),
    "relative import of a name": imported_from_the_package("from .math import LEVEL; return LEVEL"),
    "cache that is filled anew": stale_cache(None),
    "bounded cache that is filled anew": stale_cache(4),
    "array in a cache": in_module(
        "import functools\n@functools.lru_cache\ndef read(): return np.ones(1)", "read()[0] = 5", "module.read()[0]"
    ),
    "member of an enum": in_module(
        "import enum\nMode = enum.Enum('Mode', 'ON')\nMode.ON.level = 1.0",
        "Mode.ON.level = 5.0",
        "module.Mode.ON.level",
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_key_changes_with_what_is_read_or_there_is_none(name, monkeypatch):
    read, change = CHANGES[name](monkeypatch)
    assert read() == 1
    before = constant_key(read)
    assert before == constant_key(read)
    change()
    assert before is None or before != constant_key(read)
    assert read() == 5


@pytest.mark.parametrize("name", CHANGES)
def test_a_live_filter_follows_the_change(name, monkeypatch):
    read, change = CHANGES[name](monkeypatch)
    live = pe.Pipeline("ekf").start(pe.Model(lambda x: x, lambda x: x * read(), 0, 1), pe.Gaussian(1, 0))
    live.update(0.0)
    assert live.innovation[0] == -1
    change()
    live.update(0.0)
    assert live.innovation[0] == -5


def test_two_methods_of_one_object(engine):
    class Rover:
        beacon = 1.0

        def move(self, x):
            return x

        def sense(self, x):
            return x + self.beacon

    rover = Rover()
    live = pe.Pipeline().start(pe.Model(rover.move, rover.sense, 0, 1), pe.Gaussian(0, 1), engine=engine)
    rover.beacon = 5.0
    live.update(5)
    assert live.mean[0] == pytest.approx(0, abs=1e-9)


def test_a_stage_that_holds_a_callable_object(engine):
    class Scale:
        factor = 1.0

        def __call__(self, gain):
            return self.factor * gain

    @attrs.frozen
    class Scaled:
        scale: Scale

        def correct(self, update):
            full = update.correction(update.center)
            return attrs.evolve(full, gain=self.scale(full.gain))

    model, scale = pe.Model(lambda x: x, lambda x: x, 0, 1), Scale()
    pipeline = pe.Pipeline("ekf", gain=Scaled(scale))
    live = pipeline.start(model, pe.Gaussian(0, 1), engine=engine)
    for scale.factor in (1.0, 0.1):
        assert pipeline.run(model, [1], pe.Gaussian(0, 1), engine=engine).estimate[1] == pytest.approx(scale.factor / 2)
    live.update(1)
    assert live.mean[0] == pytest.approx(0.05)


def test_a_store_knows_a_table_that_only_a_later_setup_reads(tmp_path):
    gains = {"a": 1.0, "b": 2.0}
    model = pe.Model(lambda x: x, lambda x, p: gains[p.sensor] * x, 0, 1, parameters={"sensor": "a"})
    setups, pipelines = [{"sensor": "a"}, {"sensor": "b"}], {"ekf": pe.Pipeline("ekf")}
    study = pe.Study(pe.Scenario(model, [0.0], 1.0, 2), pipelines, setups=setups, runs=2)
    study.run(store=tmp_path, engine="numpy")
    gains["b"] = 3.0
    with pytest.raises(ValueError, match="holds another study"):
        study.run(store=tmp_path, engine="numpy")


def test_a_table_of_any_size_needs_no_watching():
    knots = np.arange(200_000.0)
    table, other = pe.Table(knots, knots), pe.Table(knots, knots + (knots == 5))
    assert Snapshot(table).conditions == []
    assert constant_key(table) != constant_key(other)


def test_clocks_files_and_random_numbers_have_no_key():
    rng = np.random.default_rng(0)
    for function in (lambda: time.time(), lambda: np.loadtxt("gain.txt"), lambda: rng.normal(), lambda: open("gain")):  # noqa: PTH123, SIM115
        assert constant_key(function) is None


@pytest.mark.parametrize("preset", ["F0", "F4", "IPLF", "robust"])
def test_equal_pipelines_share_a_key(preset):
    first, second, other = (constant_key(pe.Pipeline.preset(preset, rule)) for rule in ("ukf", "ukf", "ckf"))
    assert first is not None
    assert first == second != other
