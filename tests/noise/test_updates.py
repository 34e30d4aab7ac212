"""One update with a distribution, against integrals and sums that are worked out apart from the library."""

import numpy as np
import pytest
from common import PRESETS, RULES, identity_model, ranging, updated
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import probe_estimation as pe
from probe_estimation.compiler.tracing.stand_ins import special as stand_ins

EKF = pe.Pipeline(rule="ekf")
powers_of_ten = lambda low, high: st.floats(low, high).map(lambda power: 10.0**power)


def one_update(noise, mean, std, z):
    live = updated(EKF, identity_model(measurement_noise=noise), pe.Gaussian(mean, std=std), z)
    return live.mean[0], live.covariance[0, 0], live.log_likelihood


def by_brute_force(log_density, mean, std, z):
    """Sum over many thousands of points, dense about the prior's mean, about the reading, and all the way between."""
    fan = np.sinh(np.linspace(-22, 22, 10_001))
    y = np.unique(np.concatenate([mean + 1e-3 * std * fan, z + 1e-3 * fan, np.linspace(mean, z, 20_001)]))
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(log_density(z, y), nan=-np.inf, neginf=-np.inf) + stats.norm.logpdf(y, mean, std)
    density = np.exp(logs - logs.max())
    mass = np.trapezoid(density, y)
    center = np.trapezoid(density * (y - mean), y) / mass
    return mean + center, np.trapezoid(density * (y - mean - center) ** 2, y) / mass, np.log(mass) + logs.max()


def assert_same_posterior(found, expected, tolerance):
    assert abs(found[0] - expected[0]) < tolerance * expected[1] ** 0.5
    assert found[1] == pytest.approx(expected[1], rel=tolerance)
    assert found[2] == pytest.approx(expected[2], abs=tolerance, rel=1e-9)


@given(powers_of_ten(-0.3, 2), powers_of_ten(-4, 4), powers_of_ten(-1, 4), st.sampled_from([-1, 1]))
def test_student_t_under_any_prior_and_for_any_reading(degrees, std, distance, side):
    z = side * distance * np.hypot(std, 1)
    expected = by_brute_force(lambda z, y: stats.t.logpdf(z - y, degrees), 0.0, std, z)
    assert_same_posterior(one_update(pe.noise.StudentT(1.0, degrees), 0.0, std, z), expected, 0.01)


@given(powers_of_ten(-6, 6), powers_of_ten(-1, 3), st.floats(0.3, 3))
def test_a_gaussian_density_gives_the_kalman_update_even_with_a_rough_std(std, distance, rough):
    noise = pe.noise.Density(lambda z, y: -((z - y) ** 2 + np.log(2 * np.pi)) / 2, std=rough)
    z, S = distance * np.hypot(std, 1), std**2 + 1
    expected = z * std**2 / S, std**2 / S, stats.norm.logpdf(z, 0, S**0.5)
    found = one_update(noise, 0.0, std, z)
    assert_same_posterior((*found[:2], expected[2]), expected, 1e-3)
    assert found[2] == pytest.approx(expected[2], rel=1e-4, abs=1e-3)


def counts(z, y):
    return z * np.log(y) - y - special.gammaln(z + 1)


def saturating(z, y):
    return np.where(z >= 5, special.log_ndtr(y - 5), -((z - y) ** 2 + np.log(2 * np.pi)) / 2)


@pytest.mark.parametrize(
    ("log_density", "rough", "mean", "std", "z", "tolerance"),
    [
        (counts, 2.0, 4.0, 0.5, 7, 1e-5),
        (counts, 2.0, 4.0, 100.0, 900, 1e-3),
        (counts, 2.0, 4.0, 1.0, 300, 1e-4),
        (counts, 1.0, 1.0, 1.0, 0, 0.05),  # The density ends abruptly, at a rate of zero.
        (lambda z, y: counts(z, np.exp(y)), 7.0, 4.0, 0.5, 5, 1e-4),
        (saturating, 1.0, 0.0, 1000.0, 5, 0.01),
        (saturating, 1.0, -30.0, 1.0, 5, 1e-4),
        (saturating, 1.0, 300.0, 2.0, 5, 1e-5),
        (lambda z, y: -np.abs(z - y) - np.log(2), 1.4, 0.0, 3.0, 4, 0.01),
    ],
)
def test_users_own_densities(log_density, rough, mean, std, z, tolerance):
    found = one_update(pe.noise.Density(log_density, std=rough), mean, std, z)
    assert_same_posterior(found, by_brute_force(log_density, mean, std, z), tolerance)


def textbook(mean, P, h, z, weights, means, variances):
    """Make a Kalman update for each part of a mixture, and match their moments."""
    S, e = h @ P @ h + np.array(variances), z - h @ mean - np.array(means)
    chances = weights * stats.norm.pdf(e, 0, np.sqrt(S))
    gains, total = np.outer(1 / S, P @ h), chances.sum()
    centers = mean + gains * e[:, None]
    mean = chances @ centers / total
    parts = [P - s * np.outer(k, k) + np.outer(c - mean, c - mean) for s, k, c in zip(S, gains, centers, strict=True)]
    return mean, np.tensordot(chances / total, parts, 1), np.log(total)


@given(st.integers(0, 10_000), st.sampled_from(PRESETS))
def test_several_outputs_some_gaussian_and_some_missing(seed, preset):
    rng = np.random.default_rng(seed)
    H, root, z = rng.normal(size=(5, 3)), rng.normal(size=(3, 3)), 4 * rng.normal(size=5)
    z[rng.random(5) < 0.2] = np.nan
    parts, R = ([0.7, 0.3], [0, 3.0], [0.1, 30.0]), np.array([[4.0, 1.0], [1.0, 9.0]])
    mixture = pe.noise.GaussianMixture(*parts)
    outputs = {"a": 1, "b": 2, "c": 2}
    model = pe.Model(lambda x: x, lambda x: H @ x, 0.0, {"c": mixture, "b": R, "a": mixture}, outputs=outputs)
    live = updated(pe.Pipeline.preset(preset, rule="ckf"), model, pe.Gaussian(np.zeros(3), root @ root.T), z)

    mean, P, total = np.zeros(3), root @ root.T, 0.0
    if (seen := ~np.isnan(z[1:3])).any():
        G, S = H[1:3][seen], (H[1:3] @ P @ H[1:3].T + R)[np.ix_(seen, seen)]
        K, total = P @ G.T @ np.linalg.inv(S), stats.multivariate_normal.logpdf(z[1:3][seen], cov=S)
        mean, P = K @ z[1:3][seen], P - K @ S @ K.T
    for k in (k for k in (0, 3, 4) if not np.isnan(z[k])):
        mean, P, log_likelihood = textbook(mean, P, H[k], z[k], *parts)
        total += log_likelihood
    np.testing.assert_allclose(live.mean, mean, atol=1e-7)
    np.testing.assert_allclose(live.covariance, P, atol=1e-7)
    assert live.log_likelihood == pytest.approx(total)


def test_a_reading_that_may_be_an_outlier_widens_the_belief_and_is_not_backed_out():
    parts = [0.9, 0.1], [0, 0], [0.01, 1e4]
    model = identity_model(measurement_noise=pe.noise.GaussianMixture(*parts))
    live = updated(pe.Pipeline.preset("F4"), model, pe.Gaussian(0.0, 1.0), 3.7)
    expected = textbook(np.zeros(1), np.eye(1), np.ones(1), 3.7, *parts)[1]
    assert live.covariance[0, 0] == pytest.approx(expected[0, 0])
    assert expected[0, 0] > 3
    assert not live.backed_out


def test_only_the_second_of_four_readings_at_one_instant_is_bad():
    noise = pe.noise.GaussianMixture([0.9, 0.1], 0, [1, 100**2])
    prior, z = pe.Gaussian(0.0, 100.0), [0.0, 100.0, 0.0, 0.0]
    in_turn = updated(EKF, identity_model(measurement_noise=noise), prior, *z)
    at_once = updated(EKF, pe.Model(lambda x: x, lambda x: np.repeat(x, 4), 0.0, noise), prior, z)
    for live in (in_turn, at_once):
        assert abs(live.mean[0]) < 0.01
        assert live.covariance[0, 0] == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize(("preset", "rule"), list(zip(PRESETS[:-1], RULES, strict=True)))
def test_a_mixture_of_one_part_is_the_gaussian_for_every_rule_and_stage(preset, rule):
    model, prior, z = ranging()
    shifted = model.with_parameters(measurement_noise=pe.noise.GaussianMixture([1.0], 2.0, 0.25))
    pipeline, options = pe.Pipeline.preset(preset, rule=rule), {"engine": "numpy", "smooth": True}
    expected, found = pipeline.run(model, z, prior, **options), pipeline.run(shifted, z + 2, prior, **options)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-7, err_msg=name)


def test_an_angle_is_judged_the_short_way_round():
    noise = pe.noise.StudentT(0.05, 4)
    model = identity_model(measurement_noise=noise, states=["a"], outputs=["b"], angles=["a", "b"])
    live = updated(pe.Pipeline.preset("IPLF"), model, pe.Gaussian(3.0, std=0.1), 3.5 - 2 * np.pi)
    assert (live.mean[0] % (2 * np.pi), live.covariance[0, 0]) == pytest.approx(one_update(noise, 3.0, 0.1, 3.5)[:2])


@given(powers_of_ten(-3, 6), st.sampled_from([-1, 1]))
@np.errstate(all="ignore")
def test_the_traced_forms_of_gammaln_and_log_ndtr(size, sign):
    x = np.float64(sign * size)
    assert stand_ins.gammaln(x) == pytest.approx(special.gammaln(x), rel=1e-12, abs=1e-11)
    assert stand_ins.log_ndtr(x) == pytest.approx(special.log_ndtr(x), rel=1e-11, abs=1e-300)


@pytest.mark.parametrize("error", [-0.3, 0.3])
def test_a_part_of_a_mixture_may_lie_half_a_turn_away(error):
    flips = pe.noise.GaussianMixture([0.95, 0.05], [0, np.pi], 0.04)
    model = identity_model(measurement_noise=flips, states=["x"], outputs=["z"], angles=["x", "z"])
    result = EKF.run(
        model, [error - np.copysign(np.pi, error)], pe.Gaussian(0, 0.04), smooth="iterated", engine="numpy"
    )
    assert (result.estimate[1].item(), result.smoothed_estimate[1].item()) == pytest.approx((error / 2, error / 2))


def test_an_absent_sensors_nan_stays_in_its_own_entry_of_a_dict():
    model = identity_model(measurement_noise=lambda u: {"b": u[1], "a": float(str(u[0]))}, outputs=["a", "b"])
    rows = np.array([[1.0, np.nan], [np.nan, 2.0], [1.0, 2.0]])
    with pytest.warns(pe.EstimationWarning, match="cannot be traced"):  # So no placeholder can stand in for a NaN.
        result = EKF.run(model, rows, pe.Gaussian([0, 0], 1.0), inputs=rows, engine="numpy")
    assert result.estimate[-1].values == pytest.approx([2 / 3, 1])
