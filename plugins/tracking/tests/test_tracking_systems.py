import numpy as np
import pytest
from probe_tracking import BearingsOnly, Reentry

import probe_estimation as pe


@pe.testing.parametrize("bearings_only", "reentry")
def test_conforms(check):
    check()


def simulate(system, runs=1):
    return pe.Study(system, {"CKF": pe.Pipeline()}, runs=runs).run().isel(pipeline=0, setup=0)


def test_the_fall_follows_the_closed_form():
    altitude, speed, _ = simulate(Reentry(speed=7.0, drag=2.0)).truth.values[0].T
    air_passed = 6.1 * (np.exp(-altitude / 6.1) - np.exp(-90 / 6.1))
    np.testing.assert_allclose(speed, 7.0 * np.exp(-2.0 * air_passed), rtol=1e-3)
    assert speed[-1] < 0.1 * speed[0]


def test_range_is_the_distance_from_the_radar():
    model = Reentry(radar_distance=40.0).model()
    assert model.measurement(np.array([60.0, 1.0, 0.0]), model.parameters) == pytest.approx(50.0)


@pytest.mark.parametrize(("target", "degrees"), [((1, 5), 0), ((4, 2), 90), ((0, 1), -135)])
def test_bearings_run_clockwise_from_north(target, degrees):
    bearing = BearingsOnly().model().measurement(np.array([*target, 0.0, 0.0]), np.array([1.0, 2.0]))
    assert np.degrees(bearing) == pytest.approx(degrees)


def test_the_target_spreads_as_integrated_white_noise_does():
    end = simulate(BearingsOnly(acceleration_density=1e-5), runs=2000).truth.isel(step=-1)
    np.testing.assert_allclose(end.var("run"), 1e-5 * np.repeat([40**3 / 3, 40], 2), rtol=0.1)


def test_the_turn_makes_the_range_observable():
    def gain_from_the_prior(turn):
        setups = [{"prior_scale": 3.0}, {"prior_scale": 30.0}]
        system = BearingsOnly(measurement_std=0.002, turn=turn, acceleration_density=1e-14)
        narrow, wide = pe.Study(system, {"CKF": pe.Pipeline()}, setups, runs=1).run(bound=True).bound_rmse.values
        return wide / narrow

    # What is observable does not depend on the prior. What is not has a Cramer-Rao bound that grows with it.
    assert gain_from_the_prior(turn=2.0) < 1.1
    assert gain_from_the_prior(turn=1e-9) > 5


@pytest.mark.parametrize("system", ["bearings_only", "reentry"])
def test_sampled_setups_run_by_name_and_record_the_package(system):
    results = pe.Study(system, {"F4": pe.Pipeline.preset("F4")}, setups=5, runs=50).run(keep="scores")
    assert not pe.summarize(results).failed_runs.any()
    assert len(set(results.measurement_std.values)) == 5
    assert "probe-tracking" in results.attrs["plugins"]


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan, np.inf])
def test_a_bad_noise_level_is_named(value):
    with pytest.raises(ValueError, match="measurement_std"):
        Reentry(measurement_std=value)
