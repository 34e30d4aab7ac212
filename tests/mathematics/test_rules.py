"""The moment rules against closed forms and against FilterPy."""

import attrs
import numpy as np
import pytest
from common import ranging
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import probe_estimation as pe
from probe_estimation.core.linalg import _gram_schmidt, cholesky, triangularize


def predicted(rule, function, prior, engine="numpy"):
    live = pe.Pipeline(rule).start(pe.Model(function, lambda x: x[0], 0, 1), prior, engine=engine)
    live.predict()
    return live.mean, live.covariance


@pytest.mark.parametrize("rule", ["ekf3", pe.rules.GaussHermite(order=4)])
def test_cubics_are_exact(rule, engine):
    # For independent standard normals a and b: Var a^3 = 15, Var a^2 b = 3, Var (a + 1)^2 = 6, E a^3 a = 3.
    cubic = lambda x: [x[0] ** 3 + x[0] ** 2 * x[1], (x[0] + 1) ** 2]
    mean, covariance = predicted(rule, cubic, pe.Gaussian([0, 0], 1), engine)
    assert_allclose(mean, [0, 2], atol=1e-12)
    assert_allclose(covariance, [[18, 6], [6, 6]], atol=1e-12)


@given(st.integers(0, 999), st.integers(1, 6), st.sampled_from(["ekf2", "ekf3", "gh", "ckf5"]))
def test_quadratics_are_exact(seed, n, rule):
    rng = np.random.default_rng(seed)
    root, H, center = rng.normal(size=(n, n)), rng.normal(size=(n, n, n)), rng.normal(size=n)
    P, H = root @ root.T, H + H.mT
    mean, covariance = predicted(rule, lambda x: (H @ x) @ x / 2, pe.Gaussian(center, P))
    G = H @ center
    assert_allclose(mean, G @ center / 2 + np.trace(H @ P, axis1=1, axis2=2) / 2, atol=1e-9)
    assert_allclose(covariance, G @ P @ G.T + np.einsum("aij,bji->ab", H @ P, H @ P) / 2, atol=1e-8)


@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1.0, 2.0, 0.0), (0.3, 2.0, 1.0), (1.0, 0.0, 1.0)])
def test_the_ukf_is_filterpys(alpha, beta, kappa, engine):
    model, prior, ranges = ranging()
    result = pe.Pipeline(pe.rules.Unscented(alpha, beta, kappa)).run(model, ranges, prior, engine=engine)
    points = MerweScaledSigmaPoints(2, alpha, beta, kappa)
    peer = UnscentedKalmanFilter(2, 1, 1.0, lambda x: [np.hypot(x[0], 30)], model.transition, points)
    peer.x, peer.P, peer.Q, peer.R = prior.mean.copy(), prior.covariance.copy(), model.process_noise, 0.25
    for step, z in enumerate(ranges, 1):
        peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # The paper draws new points, with Q included.
        peer.update([z])
        assert_allclose(result.estimate[step], peer.x, rtol=1e-9)
        assert_allclose(result.covariance[step], peer.P, rtol=1e-8)


def test_the_ekf_update_is_filterpys(engine):
    model, prior, ranges = ranging()
    live, peer = pe.Pipeline("ekf").start(model, prior, engine=engine), ExtendedKalmanFilter(2, 1)
    peer.x, peer.P, peer.R = prior.mean.copy(), prior.covariance.copy(), np.array([[0.25]])
    for z in ranges:
        live.update(z)
        peer.update(np.array([z]), lambda x: np.array([[x[0] / np.hypot(x[0], 30), 0]]), lambda x: np.hypot(x[:1], 30))
    assert_allclose(live.mean, peer.x, atol=1e-10)
    assert_allclose(live.covariance, peer.P, atol=1e-10)


@given(st.integers(0, 999), st.integers(1, 5), st.integers(0, 7))
def test_factorisations_of_any_rank(seed, n, rank):
    wide = np.random.default_rng(seed).normal(size=(n, rank))
    factor = triangularize(wide)
    assert_allclose(factor, _gram_schmidt(wide, n), atol=1e-10)
    again, indefinite = cholesky(wide @ wide.T)
    assert not indefinite
    for each in (factor, again):
        assert_allclose(each @ each.T, wide @ wide.T, atol=1e-10)
        assert not np.triu(each, 1).any()
        assert (np.diag(each) >= 0).all()


@pytest.mark.parametrize("n", range(1, 8))
@pytest.mark.parametrize("turn", [0, 0.7])
def test_the_simplex_is_centred_with_unit_covariance(n, turn):
    points = pe.stages.Simplex(turn).points(n)
    assert_allclose(points.sum(axis=0), 0, atol=1e-14)
    assert_allclose(points.T @ points, (n + 1) * np.eye(n), atol=1e-13)


def test_badly_scaled_nodes_are_refused():
    @attrs.frozen
    class Unscaled(pe.SigmaPointRule):
        def nodes(self, n):
            return np.vstack([np.eye(n), -np.eye(n)]), np.full(2 * n, 0.5 / n)

    with pytest.raises(ValueError, match=r"Unscaled.nodes\(2\).*unit covariance"):
        predicted(Unscaled(), lambda x: x, pe.Gaussian([0, 0], 1))
