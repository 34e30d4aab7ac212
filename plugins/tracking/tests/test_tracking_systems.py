import attrs
import numpy as np
import pytest
from probe_tracking import BearingsOnly, Manoeuvring, Reentry, coordinated_turn
from scipy.linalg import expm

import probe_estimation as pe


@pe.testing.parametrize("bearings_only", "manoeuvring", "reentry")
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


@pytest.mark.parametrize("rate", [0.0, 1e-14, 1e-7, -0.05, 2.0])
def test_the_coordinated_turn_solves_its_differential_equation(rate):
    motion, x = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, -rate], [0, 0, rate, 0]]), np.array([5.0, -7, 100, 30])
    expected = [*(expm(2 * motion) @ x), rate]
    np.testing.assert_allclose(coordinated_turn(np.append(x, rate), 2.0), expected, rtol=1e-12)


@pytest.mark.parametrize(("rule", "along"), [("ekf", 100), ("ekf2", 100 * (1 - 0.01 / 6))])
@pytest.mark.parametrize("rate", [0.0, 1e-12])
def test_its_derivatives_are_exact_at_a_rate_of_zero(rule, along, rate):
    """In one second at speed v and rate w, the target moves v (1 - w^2 / 6) ahead and v w / 2 aside."""
    model, prior = pe.Model(coordinated_turn, lambda x: x[0], 0, 1), pe.Gaussian([0, 0, 100, 0, rate], [0] * 4 + [0.01])
    result = pe.Pipeline(rule).run(model, [np.nan], prior)
    assert result.estimate[1, 0] == pytest.approx(along, rel=1e-12)
    assert result.covariance[1, 1, 1] == pytest.approx(25, rel=1e-12)


def test_the_modes_together_beat_the_turn_model_alone():
    both = Manoeuvring().scenario()
    turning = attrs.evolve(both.model.modes["turn"], process_noise=[0, 0, 10, 10, 1e-4])
    alone = attrs.evolve(both, model=turning, true_model=both.model)
    imm, one = (pe.summarize(pe.Study(each, {"CKF": pe.Pipeline()}, runs=200).run()) for each in (both, alone))
    assert imm.rmse_rms.item() < 0.9 * one.rmse_rms.item()
    assert 0.7 < imm.anees.item() < 1.3


@pytest.mark.parametrize("system", ["bearings_only", "manoeuvring", "reentry"])
def test_sampled_setups_run_by_name_and_record_the_package(system):
    results = pe.Study(system, {"F4": pe.Pipeline.preset("F4")}, setups=5, runs=50).run(keep="scores")
    assert not pe.summarize(results).failed_runs.any()
    assert len(set(results.measurement_std.values)) == 5
    assert "probe-tracking" in results.attrs["plugins"]


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan, np.inf])
def test_a_bad_noise_level_is_named(value):
    with pytest.raises(ValueError, match="measurement_std"):
        Reentry(measurement_std=value)
