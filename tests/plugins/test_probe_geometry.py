"""The probe set as an option, against the paper's formulas for the EKF's pairs."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import probe_estimation as pe
from probe_estimation.stages import ProbeGain, ProbeRecalibration, Simplex

SQUARE = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
MODEL = pe.Model(lambda x: x, lambda x: np.sin(x[0]) * x[1], 0.0, 0.1)
PRIOR = pe.Gaussian([0.4, 1.0], [[0.5, 0.1], [0.1, 0.3]])


def probing(geometry):
    return pe.Pipeline("ekf", ProbeGain(geometry), ProbeRecalibration(geometry))


def average_pair(center, points):
    a, b = (center + points @ PRIOR.factor.T).T
    slopes = np.column_stack([np.cos(a) * b, np.sin(a)])
    return PRIOR.covariance @ slopes.mean(axis=0), np.mean([h @ PRIOR.covariance @ h for h in slopes]) + 0.1


@pytest.mark.parametrize("geometry", [Simplex(), Simplex(turn=0.7), SQUARE])
def test_both_stages_average_over_the_given_set(geometry, engine):
    points = geometry.points(2) if isinstance(geometry, Simplex) else np.array(geometry)
    cross, variance = average_pair(PRIOR.mean, points)
    gain = cross / variance
    mean = PRIOR.mean + gain * (0.9 - np.sin(0.4))
    cross, variance = average_pair(mean, points)
    report = PRIOR.covariance - np.outer(gain, cross) - np.outer(cross, gain) + variance * np.outer(gain, gain)

    result = probing(geometry).run(MODEL, [0.9], PRIOR, engine=engine).isel(step=1)
    np.testing.assert_allclose(result.estimate, mean)
    np.testing.assert_allclose(result.covariance, report)


@given(st.integers(2, 8), st.floats(0.01, 1.0))
def test_a_turned_simplex_is_another_centred_set_with_unit_covariance(n, turn):
    points = Simplex(turn).points(n)
    np.testing.assert_allclose(points.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(points.T @ points / (n + 1), np.eye(n), atol=1e-12)
    assert not np.allclose(points, Simplex().points(n))


@pytest.mark.parametrize("geometry", [Simplex(turn=0.7), SQUARE])
def test_a_geometry_survives_plain_data(geometry):
    assert pe.Pipeline.from_dict(json.loads(json.dumps(probing(geometry).to_dict()))) == probing(geometry)


@pytest.mark.parametrize("points", [np.add(SQUARE, 0.1), np.multiply(SQUARE, 2), [1, -1]])
def test_a_set_that_is_off_center_or_off_scale_is_refused(points):
    with pytest.raises(ValueError, match="geometry"):
        ProbeGain(points)
