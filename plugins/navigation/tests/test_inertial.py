import attrs
import numpy as np
import pandas as pd
import pytest
from probe_navigation import Geodetic, Inertial
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import probe_estimation as pe

EKF = pe.Pipeline.preset("F0", "ekf")
FULL = Inertial(position_std=(0.3, 0.6, 1.0), velocity_std=0.1, lever_arm=(1.0, -0.5, 1.5), heading=2.0)
IMU = ["gyro_x", "gyro_y", "gyro_z", "accel_x", "accel_y", "accel_z"]


@pe.testing.parametrize("inertial")
def test_conforms(check):
    check()


def circle(system, seconds=20.0):
    """Return exact tables for a level drive round a circle of 20 m at 5 m/s, and the IMU's own track."""
    times = np.arange(0, seconds + 0.01, 0.02)
    turn = np.exp(1j * (system.heading + 0.25 * times))
    track, arm = -20j * turn, complex(*system.lever_arm[:2]) * turn
    columns = lambda plane, up: np.column_stack([plane.real, plane.imag, up + 0 * times])
    fixes = np.hstack([columns(track + arm, system.lever_arm[2]), columns(0.25j * (track + arm), 0.0)])
    names = [f"{block}_{axis}" for block in ("position", "velocity") for axis in ("east", "north", "up")]
    imu = pd.DataFrame(np.tile([0, 0, 0.25, 0, 1.25, system.gravity], (len(times), 1)), columns=IMU)
    return pd.DataFrame(fixes, columns=names).assign(t=times)[::10], imu.assign(t=times), columns(track, 0.0)


def test_the_lever_arm_separates_the_imu_from_the_antenna():
    fixes, imu, track = circle(FULL)
    start = [*track[0], 5 * np.cos(2.0), 5 * np.sin(2.0), 0, 0, 0, 2.0, *np.zeros(6)]
    result = EKF.run(FULL.model(), fixes, pe.Gaussian(start, 1e-4), inputs=imu, times="t")
    np.testing.assert_allclose(result.estimate.values[1:, :3], track, atol=0.02)
    assert np.nanmax(np.abs(result.innovation.values)) < 0.02


def test_latitude_and_longitude_give_the_track_that_metres_give():
    fixes, imu, _ = circle(FULL, 10.0)
    origin, places, system = np.array([-33.9, 151.2, 0.0]), Geodetic(), attrs.evolve(FULL, geodetic=True)
    degrees = fixes.rename(columns=dict(zip(FULL.model().outputs, system.model().outputs, strict=True)))
    degrees.iloc[:, :3] = [places.plus(origin, fix[[1, 0, 2]]) for fix in fixes.to_numpy()]
    flat, curved = (
        EKF.run(each.model(), table, each.prior(table, imu, "t"), inputs=imu, times="t").isel(step=-1)
        for each, table in [(FULL, fixes), (system, degrees)]
    )
    np.testing.assert_allclose(places.minus(curved.estimate.values[:3], origin), flat.estimate[[1, 0, 2]], atol=0.01)
    np.testing.assert_allclose(np.diag(curved.covariance)[:3], np.diag(flat.covariance)[[1, 0, 2]], rtol=0.01)


@pytest.mark.parametrize(("preset", "rule"), [("F0", "ekf"), ("F4", "ckf")])
def test_small_initial_errors_give_an_anees_near_one(preset, rule):
    scenario = attrs.evolve(FULL, heading_std=0.02).scenario()
    scenario = attrs.evolve(scenario, steps=200, times=scenario.times[:200], inputs=scenario.inputs[:200])
    results = pe.Study(scenario, {preset: pe.Pipeline.preset(preset, rule)}, runs=60).run(workers=1)
    assert 0.85 < pe.summarize(results).anees.item() < 1.2


def test_turning_the_world_changes_no_error():
    system, rng = attrs.evolve(FULL, position_std=0.5), np.random.default_rng(0)
    fixes, imu, _ = circle(system, 4.0)
    fixes.iloc[:, :6] += rng.normal(0, 0.2, (len(fixes), 6))
    prior, turn = system.prior(fixes, imu, "t"), Rotation.from_euler("z", 2.5)

    def turned(states):
        p, v, attitude, biases = np.split(np.array(states), [3, 6, 9], axis=-1)
        return np.hstack([turn.apply(p), turn.apply(v), (turn * Rotation.from_rotvec(attitude)).as_rotvec(), biases])

    axes = block_diag(turn.as_matrix(), turn.as_matrix(), np.eye(9))
    other_fixes = fixes.copy()
    other_fixes.iloc[:, :6] = fixes.to_numpy()[:, :6] @ axes[:6, :6].T
    other_prior = pe.Gaussian(turned(prior.mean), axes @ prior.covariance @ axes.T)
    first = EKF.run(system.model(), fixes, prior, inputs=imu, times="t")
    second = EKF.run(system.model(), other_fixes, other_prior, inputs=imu, times="t")
    np.testing.assert_allclose(second.estimate, turned(first.estimate), atol=1e-10)
    np.testing.assert_allclose(second.covariance, axes @ first.covariance.values @ axes.T, atol=1e-10)


@pytest.mark.parametrize("dates", [False, True])
def test_the_start_is_levelled_and_goes_back_to_the_first_row(dates):
    attitude, velocity = Rotation.from_euler("ZYX", [1.0, 0.3, -2.5]), np.array([3.0, -4.0, 0.5])
    imu = pd.DataFrame([[0, 0, 0, *attitude.inv().apply([0, 0, 9.8])]] * 30, columns=IMU).assign(t=np.arange(30) / 10)
    system, times = Inertial(heading=1.0, lever_arm=(0, 1, 0)), np.array([1.5, 2.0])
    antenna = np.outer(times, velocity) + attitude.apply([0, 1, 0])
    fixes = pd.DataFrame(antenna, columns=system.model().outputs).assign(t=times)
    if dates:
        imu, fixes = (table.assign(t=pd.to_datetime(table.t, unit="s")).set_index("t") for table in (imu, fixes))
    prior = system.prior(fixes, imu, "t")
    np.testing.assert_allclose(prior.mean, [0, 0, 0, *velocity, *attitude.as_rotvec(), *np.zeros(6)], atol=1e-9)
    in_world = attitude.as_matrix() @ prior.covariance[6:9, 6:9] @ attitude.as_matrix().T
    np.testing.assert_allclose(in_world, np.diag(np.radians([2, 2, 5]) ** 2), atol=1e-12)


def test_a_log_that_gives_no_start_is_refused():
    fixes, imu, _ = circle(FULL, 1.0)
    with pytest.raises(ValueError, match="No row has all three components of position"):
        Inertial().prior(fixes.assign(position_up=np.nan), imu, "t")
    with pytest.raises(ValueError, match="at least two"):
        Inertial().prior(fixes[:1], imu, "t")
    with pytest.raises(ValueError, match="accel_z"):
        Inertial().prior(fixes, imu.drop(columns="accel_z"), "t")
    with pytest.raises(ValueError, match="time"):
        Inertial().prior(fixes, imu, "seconds")
    with pytest.raises(ValueError, match="Neither times nor dt"):
        Inertial().prior(fixes, imu)
    with pytest.raises(ValueError, match="batch"):
        Inertial().prior(np.ones((2, 5, 3)), np.ones((5, 6)), dt=0.1)
    with pytest.raises(ValueError, match=r"accel averages 1\.01 .* m/s\^2"):
        Inertial().prior(fixes, imu.assign(accel_y=imu.accel_y / 9.8, accel_z=1.0), "t")
    with pytest.raises(ValueError, match="latitude before longitude"):
        Inertial(geodetic=True).prior([[-105.1, 40.1, 0.0]] * 2, imu[IMU][:2], dt=0.1)


@pytest.mark.parametrize(
    ("field", "value"),
    [("position_std", 0), ("velocity_std", [1, 2]), ("lever_arm", 1.0), ("heading", np.nan), ("gyro_noise", "0.1")],
)
def test_a_bad_field_is_named(field, value):
    with pytest.raises(ValueError, match=field):
        Inertial(**{field: value})
