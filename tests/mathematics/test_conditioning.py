"""Problems on which rounding decides unless the linear algebra is arranged with care."""

import numpy as np
import pytest
from common import constant_velocity, updated
from numpy.testing import assert_allclose

import probe_estimation as pe

rules = pytest.mark.parametrize("rule", ["ekf", "ckf"])


@rules
def test_two_precise_sensors_under_a_huge_prior(rule, engine):
    model = pe.Model(lambda x: x, lambda x: [x[0], x[0]], 0, [1e-8, 3e-8])
    live = updated(pe.Pipeline(rule), model, pe.Gaussian(0, 0.7e8), [1, 1.0004], engine=engine)
    assert_allclose([live.mean[0] - 1, live.covariance[0, 0]], [1e-4, 0.75e-8], rtol=1e-6)


@rules
@pytest.mark.parametrize("target", [0.0, 1.0])
def test_an_exact_constraint_may_be_repeated(rule, target, engine):
    h, P = np.array([0.3, 0.7]), np.array([[2, 0.3], [0.3, 1]])
    model = pe.Model(lambda x: x, lambda x: [x[0], h @ x], 0, [1, 0])
    result = pe.Pipeline(rule).run(model, [[1, target]] * 5, pe.Gaussian([0.2, 0.1], P), engine=engine)
    H = np.array([[1, 0], h])
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag([1 / 5, 0]))
    assert_allclose(result.estimate[-1], [0.2, 0.1] + gain @ ([1, target] - H @ [0.2, 0.1]), atol=1e-4)
    assert_allclose(result.covariance[-1], P - gain @ H @ P, atol=1e-6)


@rules
def test_smoothing_under_a_huge_prior(rule, engine):
    result = pe.Pipeline(rule).run(
        constant_velocity(0, 1e-8), [1, 2, 3], pe.Gaussian([0, 0], 1e8), smooth=True, engine=engine
    )
    assert_allclose(result.smoothed_covariance[1], 1e-8 * np.array([[5 / 6, -1 / 2], [-1 / 2, 1 / 2]]), rtol=1e-5)


@rules
@pytest.mark.parametrize(("F", "root"), [([[0.7, 0.3], [0.3, 0.7]], np.eye(2)), ([[1, 0.1], [-0.2, 0.9]], [[1], [2]])])
def test_smoothing_without_process_noise_is_least_squares_for_the_start(rule, F, root, engine):
    """The first model has a mode that decays below rounding, and the second a singular prior."""
    F, root, z = np.array(F), np.array(root), np.sin(np.arange(60.0)) + 3
    seen = np.array([np.linalg.matrix_power(F, k)[0] for k in range(1, 61)]) @ root
    posterior = root @ np.linalg.inv(np.eye(root.shape[1]) + seen.T @ seen)
    model, prior = pe.Model(lambda x: F @ x, lambda x: x[0], 0, 1), pe.Gaussian([0, 0], root @ root.T)
    result = pe.Pipeline(rule).run(model, z, prior, smooth=True, engine=engine)
    assert_allclose(result.smoothed_estimate[0], posterior @ seen.T @ z, atol=1e-4)
    assert_allclose(result.smoothed_covariance[0], posterior @ root.T, atol=1e-4)


def test_drag_has_a_derivative_at_rest(engine):
    model = pe.Model(lambda x: x - 0.1 * np.linalg.norm(x) * x, lambda x: x[0], 0, 1)
    result = pe.Pipeline("ekf").run(model, [np.nan], pe.Gaussian([0, 0], 1), engine=engine)
    assert_allclose(result.covariance[1], np.eye(2))
