import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import probe_estimation as pe
from probe_estimation.systems import Battery, Cell, Robot, TerrainMap

EKF = pe.Pipeline(rule="ekf")
CELL = Cell(
    ocv=pe.Table([0, 1], [3.0, 4.2]),
    capacity=2.0,
    series_resistance=0.03,
    rc_resistance=0.05,
    time_constant=100.0,
    measurement_std=0.01,
)
PLANE = TerrainMap(elevation=pe.Table(([0, 10], [0, 10]), [[0, 30], [20, 50]]), measurement_std=1, position_noise=0.5)
ROBOT = Robot(
    landmarks=[[40, 5, 4], [7, -2, 0], [-3, 1, 1]],
    range_std=0.1,
    bearing_std=0.1,
    forward_noise=0.2,
    sideways_noise=0.05,
    heading_noise=0,
    sensor_offset=1.0,
)


def coast(system, start, u, times):
    """Predict from a known start, with one input throughout and no measurement."""
    model = system.model()
    gaps, inputs = np.full((len(times), len(model.outputs)), np.nan), np.tile(u, (len(times), 1))
    result = EKF.run(model, gaps, pe.Gaussian(start, 0), inputs=inputs, times=times, start_time=0, engine="numpy")
    return result.estimate.values[-1], result.covariance.values[-1]


def sight(robot, pose, landmark, reading, engine):
    inputs = [[0, 0, landmark]]
    return EKF.run(robot.model(), [reading], pe.Gaussian(pose, 0.01), inputs=inputs, times=[0], engine=engine)


@given(cuts=st.lists(st.floats(0, 100), max_size=4))
def test_how_time_is_cut_changes_no_prediction(cuts):
    times = [*sorted(cuts), 100]
    mean, covariance = coast(CELL, [1, 0], [-3.6], times)
    np.testing.assert_allclose(mean, [0.95, -0.18 * (1 - np.exp(-1))])
    np.testing.assert_allclose(covariance, np.diag([1e-8, 5e-5 * (1 - np.exp(-2))]), atol=1e-18)
    mean, covariance = coast(PLANE, [1, 2], [0.03, -0.01], times)
    np.testing.assert_allclose([*mean, *covariance.ravel()], [4, 1, 25, 0, 0, 25], atol=1e-12)
    mean, covariance = coast(ROBOT, [0, 0, np.pi / 2], [2, 0, 0], times)
    np.testing.assert_allclose(mean, [0, 200, np.pi / 2], atol=1e-12)
    np.testing.assert_allclose(covariance, np.diag([0.25, 4, 0]), atol=1e-12)


def test_the_robot_drives_round_a_circle():
    mean, _ = coast(ROBOT, [0, 0, 0], [2, 1, 0], np.linspace(0, 1.5 * np.pi, 100))
    np.testing.assert_allclose(mean, [-2, 2, -np.pi / 2], atol=1e-3)


def test_outputs_of_the_cell_and_the_map(engine):
    cell = EKF.run(CELL.model(), [3.5], pe.Gaussian([0.5, -0.1], 1), inputs=[-2.0], times=[0], engine=engine)
    plane = EKF.run(PLANE.model(), [0.0], pe.Gaussian([1, 2], 1), inputs=[[0, 0]], times=[0], engine=engine)
    assert 3.5 - cell.innovation[1, 0] == pytest.approx(3.6 - 0.1 - 0.06)
    assert -plane.innovation[1, 0] == pytest.approx(2 + 6)


@pytest.mark.parametrize(
    ("landmark", "reading"), [(40, [5, np.arctan2(4, 3)]), (7, [4, -np.pi]), (-3, [np.sqrt(2), 0.75 * np.pi])]
)
def test_a_sighting_is_made_from_the_sensor(engine, landmark, reading):
    result = sight(ROBOT, [1, 0, 0], landmark, reading, engine)
    assert result.engine == engine
    np.testing.assert_allclose(result.innovation[1], 0, atol=1e-12)


def test_one_landmark_is_enough(engine):
    result = sight(attrs.evolve(ROBOT, landmarks=[[2, 0, 3]]), [0, 0, np.pi / 2], 2, [2, 0], engine)
    np.testing.assert_allclose(result.innovation[1], 0, atol=1e-12)


@pytest.mark.parametrize("landmark", [-4, 0, 7.01, 39, 41, 1e9])
def test_an_unknown_landmark_fails_only_if_it_is_sighted(engine, landmark):
    assert sight(ROBOT, [1, 0, 0], landmark, [np.nan, np.nan], engine).status[1] == pe.Status.OK
    with pytest.warns(pe.EstimationWarning, match="non-finite"):
        assert np.isnan(sight(ROBOT, [1, 0, 0], landmark, [3, np.nan], engine).estimate[1]).all()


@pytest.mark.parametrize(
    ("system", "change", "complaint"),
    [
        (CELL, {"ocv": pe.Table([0, 100], [3, 4])}, "not percentages"),
        (CELL, {"ocv": [3, 4]}, "Give a table"),
        (CELL, {"time_constant": 0}, "above zero"),
        (Battery(), {"initial_soh": 0}, "above zero"),
        (PLANE, {"elevation": CELL.ocv}, "along 2"),
        (ROBOT, {"landmarks": [[1, 2]]}, "id, x, y"),
        (ROBOT, {"landmarks": [[1, 0, 0], [1, 2, 2]]}, "repeats the id 1"),
        (ROBOT, {"landmarks": [[0.5, 0, 1]]}, "whole numbers"),
    ],
)
def test_bad_fields(system, change, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        attrs.evolve(system, **change)
