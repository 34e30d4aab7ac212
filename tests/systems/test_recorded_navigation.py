"""Attitude and inertial navigation on recorded logs, against filters that share no code with ours."""

import numpy as np
import pytest
from error_state_filter import error_state_filter
from probe_navigation import Attitude, Inertial
from recorded_navigation import (
    FIX_STD,
    GRAVITY,
    START_ANGLES,
    TRIALS,
    drive,
    drive_error,
    drive_prior,
    drive_tables,
    in_outage,
    invariant_drive_model,
    trial,
)
from scipy.spatial.transform import Rotation

import probe_estimation as pe

EKF = pe.Pipeline.preset("F0", "ekf")
both_filters = pytest.mark.parametrize("pipeline", [EKF, pe.Pipeline.preset("F4", "ckf")], ids=["F0 EKF", "F4 CKF"])

# The RMS errors of a hand-written multiplicative EKF and of vqf 2.1.2's online filter, in degrees.
MULTIPLICATIVE_EKF = {"02_slow_rotation": 1.78, "21_fast_combined": 5.54}
VQF = dict(zip(TRIALS, [1.38, 2.31, 4.08, 7.67], strict=True))
# Those of `error_state_filter` in the outages, in m.
ERROR_STATE_EKF = {1: 0.727, 2: 2.150}

VECTORS = pe.Model(
    lambda x, u, w, dt: {
        "attitude": x.attitude * pe.Rotation.from_rotvec(dt * (u - x.bias + w[:3])),
        "bias": x.bias + w[3:],
    },
    lambda x, p: np.concatenate([x.attitude.inv().apply([0, 0, 9.81]), x.attitude.inv().apply(p.field)]),
    process_noise=lambda dt: np.repeat([0.01**2, 1e-10 * dt], 3),
    measurement_noise=np.repeat([1.0, 9.0], 3),
    states={"attitude": "rotation", "bias": 3},
    parameters={"field": np.zeros(3)},
)


@both_filters
@pytest.mark.parametrize("name", MULTIPLICATIVE_EKF)
def test_the_textbook_attitude_model_matches_the_multiplicative_ekf(recorded, name, pipeline):
    log = trial(recorded, name)
    up, field = log.readings[:286].mean(axis=0).reshape(2, 3)
    start, _ = Rotation.align_vectors([[0, 0, 1], [0, 1, 0]], [up, field], weights=[np.inf, 1])
    prior = pe.Gaussian([*start.as_rotvec(), 0, 0, 0], std=np.repeat([np.radians(5), 0.01], 3))
    model = VECTORS.with_parameters(field=start.apply(field))
    result = pipeline.run(model, log.readings, prior, inputs=log.gyro, times=log.times, keep=[])
    assert log.errors(result.estimate.values[1:, :3])[0] < 1.05 * MULTIPLICATIVE_EKF[name]


def followed(log, pipeline):
    prior = Attitude().prior(log.readings, log.gyro, log.times)
    return pipeline.run(Attitude().model(), log.readings, prior, inputs=log.gyro, times=log.times)


def attitude_error(log, pipeline):
    return log.errors(followed(log, pipeline).estimate.values[1:, :3])[0]


@pytest.mark.parametrize("name", TRIALS)
def test_the_attitude_system_beats_vqf_and_its_band_holds(recorded, name):
    log = trial(recorded, name)
    result = followed(log, EKF)
    assert log.errors(result.estimate.values[1:, :3])[0] < VQF[name]
    assert log.coverage(result) > 0.85


def test_the_attitude_system_is_as_good_with_cubature_points(recorded):
    log = trial(recorded, "21_fast_combined")
    log = log.rows((log.times > 30) & (log.times < 60))
    assert attitude_error(log, pe.Pipeline.preset("F4", "ckf")) == pytest.approx(attitude_error(log, EKF), rel=0.05)


def test_the_attitude_system_starts_in_the_middle_of_fast_movement(recorded):
    log = trial(recorded, "21_fast_combined")
    assert attitude_error(log.rows(log.times >= 60), EKF) < 13.2 / 2  # VQF has 13.2° from there.


@both_filters
@pytest.mark.parametrize("number", [1, 2])
def test_the_textbook_navigation_model_matches_the_error_state_ekf(recorded, number, pipeline):
    log = drive(recorded, number)
    assert drive_error(pipeline, log, drive_prior(log, number)) < 1.05 * ERROR_STATE_EKF[number]


def test_the_invariant_filter_recovers_from_a_reversed_heading(recorded):
    log = drive(recorded, 2)
    prior = drive_prior(log, 2, heading_error=170, heading_std=170)
    assert drive_error(EKF, log, prior, invariant_drive_model()) < 1.05 * ERROR_STATE_EKF[2]
    assert drive_error(EKF, log, prior) > 3 * ERROR_STATE_EKF[2]


@pytest.mark.parametrize(("number", "rule"), [(1, "ekf"), (2, "ckf")])
def test_robust_finds_an_unknown_heading(recorded, number, rule):
    log, robust = drive(recorded, number), pe.Pipeline.preset("robust", rule)
    for wrong_by in (90, 180):
        assert drive_error(robust, log, drive_prior(log, number, wrong_by, 104)) < 1.1 * ERROR_STATE_EKF[number]


def test_the_error_state_ekf_has_the_error_quoted(recorded):
    log = drive(recorded, 1)
    prior = drive_prior(log, 1)
    positions, _ = error_state_filter(log.times, log.imu, log.given, prior.mean, prior.covariance)
    assert log.outage_error(positions) == pytest.approx(ERROR_STATE_EKF[1], abs=5e-4)


@pytest.mark.parametrize("number", [1, 2])
def test_the_inertial_system_takes_the_two_tables_as_they_are(recorded, number):
    system = Inertial(position_std=FIX_STD, gravity=GRAVITY, heading=np.radians(START_ANGLES[number][2]))
    model, (imu, gnss) = system.model(), drive_tables(recorded, number)
    imu = imu.set_axis(["time_s", *model.inputs], axis=1)
    gnss = gnss.iloc[:, :4].set_axis(["time_s", *model.outputs], axis=1)
    given, withheld = gnss.copy(), in_outage(gnss.time_s)
    given.loc[withheld, list(model.outputs)] = np.nan
    result = EKF.run(model, given, system.prior(given, imu, "time_s"), inputs=imu, times="time_s", keep=[])
    rows = np.searchsorted(result.time.values[1:], gnss.time_s[withheld])
    errors = result.estimate.values[1:, :3][rows] - gnss[withheld].to_numpy()[:, 1:]
    assert np.sqrt(np.mean(np.sum(errors**2, axis=1))) < 1.05 * ERROR_STATE_EKF[number]
