"""The iterated smoother against SciPy's least squares, on the whole track at once."""

import numpy as np
import pytest
from common import RULES, kalman, ranging
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import probe_estimation as pe

EKF = pe.Pipeline("ekf")
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "cs"}


def swing(x):
    return np.array([x[0] + 0.1 * x[1], x[1] - 0.981 * np.sin(x[0] + 0.1 * x[1])])


def simulated(f, h, q, r, start, steps, seed=0):
    rng, x, z = np.random.default_rng(seed), np.array(start, float), []
    for _ in range(steps):
        x = f(x) + np.sqrt(q) * rng.standard_normal(len(x))
        z.append(h(x) + np.sqrt(r) * rng.standard_normal())
    return np.array(z)


def residuals(f, h, q, r, prior, z):
    def of(flat):
        track = flat.reshape(-1, len(prior.mean))
        moves = (track[1:] - f(track[:-1].T).T) / np.sqrt(q)
        readings = ((h(track[1:].T) - z) / np.sqrt(r))[~np.isnan(z)]
        return np.concatenate([np.linalg.solve(prior.factor, track[0] - prior.mean), moves.ravel(), readings])

    return of


PROBLEMS = {
    "pendulum": (swing, lambda x: np.sin(x[0]), np.array([1e-4, 1e-2]), 0.01, pe.Gaussian([1.0, 0], 0.3), [1.4, 0]),
    # Undamped steps overshoot an arctangent ever further from so poor a start.
    "saturating": (lambda x: x, lambda x: np.arctan(x[0]), np.array([1e-3]), 1e-3, pe.Gaussian(4, 100), [0.0]),
}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_with_the_ekf_it_finds_the_most_probable_track(problem, engine):
    f, h, q, r, prior, start = PROBLEMS[problem]
    z = simulated(f, h, q, r, start, 25)
    z[[3, 4, -2, -1]] = np.nan
    once, result = (EKF.run(pe.Model(f, h, q, r), z, prior, smooth=how, engine=engine) for how in (True, "iterated"))
    best = least_squares(residuals(f, h, q, r, prior, z), np.tile(start, 26), **TIGHT)
    assert_allclose(result.smoothed_estimate.values.ravel(), best.x, atol=1e-6)
    assert np.abs(once.smoothed_estimate.values.ravel() - best.x).max() > 1e-3
    variances = np.einsum("sii->si", result.smoothed_covariance.values).ravel()
    assert_allclose(variances, np.diag(np.linalg.inv(best.jac.T @ best.jac)), rtol=1e-5)
    assert_allclose(result.estimate, once.estimate)


def test_it_settles_where_plain_gauss_newton_steps_zigzag():
    """The growth model leaves large residuals, whose curvature Gauss-Newton does not see."""
    f, h = lambda x, t: x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * t), lambda x: x[0] ** 2 / 20
    rng, prior = np.random.default_rng(0), pe.Gaussian(0.1, 5)
    x, z = 0.1 + 5**0.5 * rng.normal(size=1), np.empty(30)
    for k in range(30):
        x = f(x, k + 1) + 10**0.5 * rng.normal()
        z[k] = h(x) + rng.normal()
    track = EKF.run(pe.Model(f, h, 10, 1), z, prior, smooth="iterated").smoothed_estimate.values.ravel()
    of = residuals(lambda x: f(x, np.arange(1, 31)), h, 10, 1, prior, z)
    gradient = [(of(track + step) @ of(track + step)).imag / 2e-20 for step in 1e-20j * np.eye(len(track))]
    assert_allclose(gradient, 0, atol=1e-5)


def test_without_process_noise_it_fits_the_start():
    _, h, _, r, prior, start = PROBLEMS["pendulum"]
    z = simulated(swing, h, 0, r, start, 30)

    def track(x):
        return np.array([x] + [x := swing(x) for _ in z])

    best = least_squares(lambda x: [*(x - prior.mean) / 0.3**0.5, *(h(track(x)[1:].T) - z) / 0.1], start, **TIGHT)
    result = EKF.run(pe.Model(swing, h, 0, r), z, prior, smooth="iterated")
    assert_allclose(result.smoothed_estimate, track(best.x), atol=1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_on_a_linear_model_it_is_the_textbook_smoother(rule):
    A, H, Q, R = np.array([[1, 0.5], [0, 0.9]]), np.array([[1, 0], [1, 1.0]]), np.diag([0, 0.1]), np.diag([0.5, 0.2])
    z = np.random.default_rng(2).standard_normal((8, 2))
    z[2, 0] = z[5] = z[7] = np.nan
    model = pe.Model(lambda x: A @ x, lambda x: H @ x, Q, R)
    result = pe.Pipeline(rule).run(model, z, pe.Gaussian([1, 0], 2), smooth="iterated", engine="numpy")
    expected = kalman(A, H, Q, R, np.array([1.0, 0]), 2 * np.eye(2), z)
    for name in ("smoothed_estimate", "smoothed_covariance"):
        assert_allclose(result[name], expected[name], atol=1e-7)


@pytest.mark.parametrize("rule", ["ekf", "ckf"])
def test_each_run_of_a_batch_is_smoothed_as_if_alone(rule):
    model, prior, z = ranging()
    logs, times = np.stack([z, z[::-1], np.where(np.arange(12) > 7, np.nan, z)])[..., None], np.arange(12) // 2
    run = lambda z: pe.Pipeline(rule).run(model, z, prior, times=times, smooth="iterated").smoothed_estimate
    assert_allclose(run(logs), [run(log) for log in logs], atol=1e-6)


def test_an_exact_sensor_holds_on_the_whole_track():
    model = pe.Model(lambda x: x, lambda x: [x[0], np.hypot(*x)], 0.05, [0.01, 0])
    z = np.column_stack([np.cos(0.5 + 0.1 * np.arange(10)), np.ones(10)])
    track = EKF.run(model, z, pe.Gaussian([1, 1], 1), smooth="iterated").smoothed_estimate.values
    assert_allclose(np.hypot(*track[1:].T), 1, atol=1e-7)


def test_angles_are_smoothed_across_the_cut():
    def track(offset):
        model = pe.Model(lambda x: x + 0.1, lambda x: x, 0.01, 0.1, states=["a"], outputs=["b"], angles=["a", "b"])
        z = (offset + 0.1 * np.arange(10) + 0.3 * np.sin(np.arange(10) * 2) + np.pi) % (2 * np.pi) - np.pi
        return np.exp(1j * (EKF.run(model, z, pe.Gaussian(offset, 1), smooth="iterated").smoothed_estimate - offset))

    assert_allclose(track(2.7), track(0.0), atol=1e-9)


def test_a_steady_rotation_is_smoothed_to_the_mean_of_its_readings():
    from scipy.spatial.transform import Rotation

    rotations = {"states": {"attitude": "rotation"}, "outputs": {"seen": "rotation"}}
    model = pe.Model(lambda x: {}, lambda x: {"seen": x.attitude}, 0, 0.04, **rotations)
    seen = Rotation.from_rotvec([0, 0.3, 3]) * Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.2, (8, 3)))
    result = EKF.run(model, seen.as_rotvec(), pe.Gaussian([0.5, 0, 2.5], 1e6), smooth="iterated", engine="numpy")
    for estimate in Rotation.from_rotvec(np.array(result.smoothed_estimate)):
        assert_allclose((estimate.inv() * seen).as_rotvec().mean(axis=0), 0, atol=1e-6)
