"""The attitude system on simulated motions that its own model does not describe."""

import attrs
import numpy as np
import pytest
from probe_navigation import Attitude
from scipy.spatial.transform import Rotation

import probe_estimation as pe

EKF = pe.Pipeline.preset("F0", "ekf")
DT = 0.01
TIMES = DT * np.arange(4000)
FIELD, BIAS = np.array([0.0, 16.0, -41.0]), np.array([0.004, -0.003, 0.005])


@pe.testing.parametrize("attitude")
def test_conforms(check):
    check()


def between(start, end):
    """Rise smoothly from 0 to 1 in the second after `start`, and fall back in that before `end`."""
    return np.sin(np.pi / 2 * np.clip(np.minimum(TIMES - start, end - TIMES), 0, 1))[:, None] ** 2


def waves(rates):
    return np.sin(np.outer(TIMES, rates) + np.array([0.0, 1.0, 2.0]))


def simulate(moving=None, acceleration=0.0, disturbance=0.0, offset=0.0, delay=0):
    """Tumble a sensor after 5 s of rest. Return its true attitude, its gyro and its other readings."""
    rng, moving = np.random.default_rng(0), between(5, 99) if moving is None else moving
    truth = Rotation.from_rotvec([2.0, -1.0, 1.5]) * Rotation.from_rotvec(moving * waves([1.3, 0.9, 2.1]))
    rates = np.vstack([np.zeros(3), (truth[:-1].inv() * truth[1:]).as_rotvec() / DT])
    accel = truth.inv().apply(np.add(acceleration, [0, 0, 9.81]))
    mag = truth.inv().apply(FIELD + disturbance)[np.maximum(np.arange(len(TIMES)) - delay, 0)] + offset
    mag[0] = np.nan  # With a gap in every log, all the tests share one compiled filter.
    gyro = rng.normal(1.002 * rates + BIAS, 0.002)
    return truth, gyro, np.hstack([rng.normal(accel, 0.05), rng.normal(mag, 0.7)])


def follow(gyro, readings, **fields):
    system, times = Attitude(**fields), TIMES[: len(gyro)]
    return EKF.run(system.model(), readings, system.prior(readings, gyro, times), inputs=gyro, times=times)


def errors(result, truth):
    """Return the error about east, north and up at each row, in degrees."""
    return (Rotation.from_rotvec(result.estimate.values[1:, :3]) * truth.inv()).as_rotvec(degrees=True)


def worst(result, truth):
    return np.linalg.norm(errors(result, truth), axis=1)[500:].max()


TROUBLES = {
    "none": {},
    "shaking": {"acceleration": 12 * between(5, 99) * waves([7.0, 9.0, 8.0])},
    "vibration": {"acceleration": 5 * waves([230.0, 250.0, 270.0])},
    "tapping": {"acceleration": np.outer(np.diff(1.0 * (np.arange(4001) % 70 == 35)), [60.0, -30.0, 20.0])},
    "a passing magnet": {"disturbance": between(15, 25) * [25.0, 10.0, -10.0]},
    "an attached magnet": {"offset": between(15, 35) * [15.0, -20.0, 10.0]},
    "no rest": {"moving": 1.0},
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_the_error_stays_within_two_degrees(trouble):
    truth, gyro, readings = simulate(**TROUBLES[trouble])
    assert worst(follow(gyro, readings), truth) < 2


def test_without_the_growth_of_disturbances_a_magnet_turns_the_heading():
    truth, gyro, readings = simulate(**TROUBLES["a passing magnet"])
    assert worst(follow(gyro, readings, disturbance_growth=0), truth) > 10


def test_the_magnetometers_delay_and_offset_are_found():
    _, gyro, readings = simulate(delay=2, offset=[1.0, -0.5, 0.0])
    end = follow(gyro, readings, mag_offset_std=0.02).estimate.isel(step=-1)
    assert end.sel(state="mag_delay") == pytest.approx(2 * DT, abs=0.002)
    np.testing.assert_allclose(end.sel(state=[f"mag_offset_{axis}" for axis in "xyz"]), [1, -0.5, 0], atol=0.3)


def test_a_field_that_changes_along_an_arms_swing_is_not_taken_for_an_offset():
    moving, rng = between(5, 99), np.random.default_rng(0)
    swing = moving * np.sin(5 * TIMES)[:, None]
    place = swing * [0.4, 0, 0] + moving * [0, 0, 0.3]  # m
    acceleration = np.gradient(np.gradient(place, DT, axis=0), DT, axis=0)
    truth = Rotation.from_rotvec(swing * [0, 0, -0.5])
    field = FIELD + place @ [[0, 2, 1], [0, 0, 0], [0, 8, -6]]  # It always points north.
    gyro = rng.normal(np.vstack([np.zeros(3), np.diff(truth.as_rotvec(), axis=0) / DT]) + BIAS, 0.002)
    accel, mag = truth.inv().apply(np.add(acceleration, [0, 0, 9.81])), truth.inv().apply(field)
    mag[0] = np.nan
    assert worst(follow(gyro, np.hstack([rng.normal(accel, 0.05), rng.normal(mag, 0.7)])), truth) < 2


def test_rest_shows_the_bias_about_the_vertical_without_a_magnetometer():
    truth, gyro, readings = simulate(moving=0.0)
    drift = lambda **fields: np.ptp(errors(follow(gyro, readings[:, :3], magnetometer=False, **fields), truth)[500:, 2])
    assert drift() < 0.3 < 3 < drift(rest_rate=0)


def test_the_magnetometers_unit_does_not_matter():
    _, gyro, readings = (each[:700] for each in simulate())
    in_microtesla, in_tesla = follow(gyro, readings), follow(gyro, readings * np.repeat([1, 1e-6], 3))
    np.testing.assert_allclose(in_tesla.estimate[:, :6], in_microtesla.estimate[:, :6], atol=1e-9)


def test_a_slower_magnetometer_may_leave_gaps():
    truth, gyro, readings = simulate()
    readings[np.arange(len(TIMES)) % 10 != 7, 3:] = np.nan
    assert worst(follow(gyro, readings), truth) < 2


def test_zeros_between_a_slow_magnetometers_readings_are_warned_of_and_left_out_of_the_start():
    _, gyro, readings = simulate()
    readings[np.arange(len(TIMES)) % 10 != 7, 3:] = np.nan
    with pytest.warns(pe.EstimationWarning, match="3,600 of 4,000 rows.*NaN"):
        start = Attitude().prior(np.nan_to_num(readings), gyro, TIMES)
    np.testing.assert_allclose(start.mean, Attitude().prior(readings, gyro, TIMES).mean)


def test_the_scenario_gives_an_anees_near_one():
    scenario = Attitude(disturbance_growth=0).scenario()
    scenario = attrs.evolve(scenario, steps=100, times=scenario.times[:100], inputs=scenario.inputs[:100])
    results = pe.Study(scenario, {"F4 CKF": pe.Pipeline()}, runs=100).run(workers=1)
    assert 0.85 < pe.summarize(results).anees.item() < 1.2


def test_a_magnetometer_that_shows_no_north_is_refused():
    _, gyro, readings = simulate()
    with pytest.raises(ValueError, match="magnetometer=False"):
        Attitude().prior(readings * np.repeat([1, 0], 3), gyro, dt=DT)


def test_a_run_warns_of_those_zeros_whatever_its_prior():
    _, gyro, readings = simulate()
    start, slow = Attitude().prior(readings, gyro, TIMES), readings[:300].copy()
    slow[np.arange(300) % 10 != 7, 3:] = 0.0
    with pytest.warns(pe.EstimationWarning, match="mag is zero on all its axes in 270 of 300 rows.*NaN"):
        pe.Pipeline().run(Attitude().model(), slow, start, inputs=gyro[:300], times=TIMES[:300])
