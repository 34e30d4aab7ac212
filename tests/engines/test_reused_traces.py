"""A trace is the user's function for the present parameters, and also on a path that no sample takes."""

import dataclasses
import enum
import functools
import types
import weakref

import pytest

import probe_estimation as pe

EKF, PRIOR = pe.Pipeline("ekf"), pe.Gaussian(1, 1)


@pytest.mark.parametrize(
    ("transition", "gains"),
    [
        (lambda x, p: x * (0.9 if p.a is None else p.a), [(None, 0.9), (0.5, 0.5), (None, 0.9)]),
        (lambda x, p: x * (0.9 if isinstance(p.a, int) else 0.5), [(1, 0.9), (1.0, 0.5), (1, 0.9)]),
    ],
)
def test_a_parameter_that_changes_its_type_is_traced_again(transition, gains):
    for value, gain in gains:
        model = pe.Model(transition, lambda x: x, 0, 1, parameters={"a": value})
        assert EKF.run(model, [float("nan")], PRIOR, engine="numpy").covariance[1] == pytest.approx(gain**2)


class Wheel:
    pass


class Road:
    grip = functools.singledispatchmethod(lambda self, part: 9)
    grip.register(Wheel, lambda self, part: 2)


@functools.singledispatch
def grip(part):
    return 9


grip.register(Wheel, lambda part: 2)
WHEEL = Wheel()
DRIVEN, GRIPS = frozenset({WHEEL}), types.MappingProxyType({WHEEL: 2})
WEAR = weakref.WeakKeyDictionary(GRIPS)


@pytest.mark.parametrize(
    "gain",
    [
        lambda: 2 if WHEEL in DRIVEN else 9,
        lambda: GRIPS.get(WHEEL, 9),
        lambda: grip(WHEEL),
        lambda: Road().grip(WHEEL),
        lambda: WEAR.get(WHEEL, 9),
    ],
)
def test_an_object_is_found_by_its_identity_or_its_class_on_a_rare_path(gain):
    model = pe.Model(lambda x: x * gain() if x[0] > 50 else x + 99, lambda x: x, 0, 1)
    assert EKF.run(model, [float("nan")] * 2, PRIOR, engine="numpy").covariance[2] == pytest.approx(4)


def test_an_enums_value_still_equals_an_object_outside_it():
    @dataclasses.dataclass(frozen=True)
    class Gear:
        ratio: float

    class Gears(enum.Enum):
        LOW = Gear(2.0)

    chosen = Gear(2.0)
    model = pe.Model(lambda x: x + 100, lambda x: x * (2 if x[0] > 50 and Gears.LOW.value == chosen else 1), 0, 1)
    run = lambda model: pe.Pipeline("ckf").run(model, [float("nan")], pe.Gaussian(0, 1), keep="predicted_measurement")
    with pytest.warns(pe.EstimationWarning, match="inside an Enum"):
        assert run(model).predicted_measurement[1] == pytest.approx(200)
    reading_only = pe.Model(lambda x: x + 100, lambda x: x * Gears.LOW.value.ratio, 0, 1)
    assert run(reading_only).predicted_measurement[1] == pytest.approx(200)
