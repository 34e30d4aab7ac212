"""The kit passes every built-in system, and catches systems that are wrong in one small way."""

import math

import attrs
import numpy as np
import pytest

import probe_estimation as pe
from probe_estimation.testing import check_system

AXIS = np.linspace(0, 1, 6)
CELL = {"capacity": 2.0, "series_resistance": 0.05, "rc_resistance": 0.02, "time_constant": 30.0}
ROBOT = dict.fromkeys(["range_std", "bearing_std", "forward_noise", "sideways_noise", "heading_noise"], 0.05)


@pe.testing.parametrize(
    "battery",
    "terrain",
    pe.systems.Cell(ocv=pe.Table(AXIS, 3 + np.sqrt(AXIS)), measurement_std=0.01, **CELL),
    pe.systems.TerrainMap(
        elevation=pe.Table((10 * AXIS, 10 * AXIS), np.outer(AXIS, AXIS**2)), measurement_std=0.1, position_noise=0.01
    ),
)
def test_built_in_systems_conform(check):
    check()


def test_the_robot_conforms_given_sightings_of_its_landmarks():
    robot = pe.systems.Robot(landmarks=[[1, 4.0, 0.0], [2, 0.0, 5.0]], **ROBOT)
    assert check_system(robot, inputs=[[0.5, 0.1, 1], [0.5, 0.1, 2]] * 5) is None


@attrs.frozen
class Sound:
    measurement_std: float = 0.1

    def model(self):
        return pe.Model(lambda x: 0.9 * x, lambda x: np.sin(x[0]), 0.01, self.measurement_std**2, states=["a", "b"])

    def scenario(self):
        return pe.Scenario(self.model(), [1.0, 2.0], 0.1, steps=20)

    def sample_setup(self, rng):
        return {"measurement_std": rng.uniform(0.1, 1)}


def with_model(changes):
    return type("System", (Sound,), {"model": lambda self: attrs.evolve(Sound.model(self), **changes(self))})


def with_method(**methods):
    return type("System", (Sound,), methods)


UNSEEDED = np.random.default_rng(1)
UNTRACEABLE = with_model(lambda _: {"measurement": lambda x: math.gamma(2 + x[0] ** 2)})


def test_a_sound_system_passes():
    assert check_system(Sound) is None
    assert check_system(UNTRACEABLE, compiled=False) is None


@pytest.mark.parametrize(
    ("system", "complaint"),
    [
        (with_model(lambda self: {"measurement_noise": self.measurement_std}), r"standard deviation by 1.41"),
        (with_model(lambda _: {"measurement_noise": 0.01}), r"standard deviation by 1\."),
        (with_model(lambda _: {"transition": lambda x: x[:1]}), r"fits its states.*returned 1 value"),
        (with_model(lambda _: {"measurement": lambda x: np.log(x[1] - 1)}), r"stays finite.* of 20 entries"),
        (with_model(lambda _: {"process_noise": UNSEEDED.uniform(0.01, 0.02)}), r"rebuilt from its fields.*off by"),
        (UNTRACEABLE, r"both engines.*compiled=False"),
        (with_method(scenario=Sound.model), r"scenario\(\) returned Model"),
        (with_method(sample_setup=lambda self, rng: {"measurement_std": UNSEEDED.random()}), r"one seed gave"),
        (with_method(sample_setup=lambda self, rng: {"measurement_sd": 1.0}), r"Did you mean 'measurement_std'"),
    ],
)
def test_a_broken_system_is_caught(system, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_system(system)


def test_sampled_setups_are_tried_at_the_given_prior():
    @attrs.frozen
    class Unnamed:
        gain: float = 1.0

        def model(self):
            return pe.Model(lambda x: x, lambda x: self.gain * x[1], 0.01, 0.01)

        def sample_setup(self, rng):
            return {"gain": rng.uniform(1, 2)}

    assert check_system(Unnamed, prior=pe.Gaussian([1.0, 2.0], 0.1), compiled=False) is None


def test_a_system_that_needs_options_is_refused_rather_than_passed():
    with pytest.raises(ValueError, match="cannot be made without options"):
        check_system("cell")
