"""The paper's four propositions, and its counts of moment-map calls.

The library supplies the gains and the reports. The true moments come from closed forms or quadrature.
"""

import attrs
import numpy as np
import pytest
from common import updated
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import probe_estimation as pe

problems = given(seed=st.integers(0, 9999), rule=st.sampled_from(["ekf", "ekf2", "ckf", "gh"]))


class Quadratic:
    """h_a(x) = g_a' x + x' H_a x / 2, with three states and two outputs, under N(0, P)."""

    def __init__(self, seed, noise=0.3):
        rng = np.random.default_rng(seed)
        root, bends = rng.normal(size=(3, 3)), rng.normal(size=(2, 3, 3))
        self.P, self.G, self.H = root @ root.T + 0.2 * np.eye(3), rng.normal(size=(2, 3)), bends + bends.mT
        self.R = noise * np.eye(2)
        self.curvature = np.einsum("aij,jk,bkl,li->ab", self.H, self.P, self.H, self.P) / 2
        self.model = pe.Model(lambda x: x, lambda x: self.G @ x + (self.H @ x) @ x / 2, 0, self.R)

    def true_pair(self, scale=1.0):
        P = scale * self.P
        return P @ self.G.T, self.G @ P @ self.G.T + scale**2 * self.curvature + self.R

    def true_covariance(self, K, scale=1.0):
        return joseph(scale * self.P, *self.true_pair(scale), K)

    def update_with(self, rule):
        """Return the update that the stages are given."""
        seen = []

        class Spy:
            def correct(self, update):
                seen.append(update)
                return update.correction(update.center)

        updated(pe.Pipeline(rule, gain=Spy()), self.model, pe.Gaussian(np.zeros(3), self.P), [1.0, -1.0])
        return seen[0]


def joseph(P, C, S, K):
    return P - K @ C.T - C @ K.T + K @ S @ K.T


def pair_of(update, moments):
    root = update.innovation_factor(moments)
    return update.prior.factor @ moments.slope.T, root @ root.T


def gains(update):
    return [
        update.prior.factor @ stage.correct(update).gain for stage in (pe.stages.CenterGain(), pe.stages.ProbeGain())
    ]


def assert_semidefinite(matrix):
    assert np.linalg.eigvalsh(matrix)[0] > -1e-9


@problems
def test_1_the_cost_of_a_gain_error_is_quadratic_in_the_moment_error(seed, rule):
    problem = Quadratic(seed)
    update = problem.update_with(rule)
    (C, S), (C_true, S_true), K = pair_of(update, update.center), problem.true_pair(), gains(update)[0]
    best = C_true @ np.linalg.inv(S_true)
    regret = problem.true_covariance(K) - problem.true_covariance(best)
    effective_error = (C - C_true) - K @ (S - S_true)
    assert_allclose(regret, effective_error @ np.linalg.inv(S_true) @ effective_error.T, rtol=1e-8, atol=1e-9)


@problems
def test_2_the_probe_gain_minimises_the_average_report(seed, rule):
    problem = Quadratic(seed)
    update = problem.update_with(rule)
    members = pe.stages.Simplex().points(3) @ update.prior.factor.T
    pairs = [pair_of(update, update.moments_at(member)) for member in members]
    average = lambda K: np.mean([joseph(problem.P, C, S, K) for C, S in pairs], axis=0)
    mean_S, (center, probe) = np.mean([S for _, S in pairs], axis=0), gains(update)
    for K in (center, np.random.default_rng(seed).normal(size=(3, 2))):
        assert_allclose(average(K) - average(probe), (K - probe) @ mean_S @ (K - probe).T, rtol=1e-8, atol=1e-9)


@problems
def test_3_the_probe_report_bounds_the_true_covariance(seed, rule):
    problem = Quadratic(seed)
    update = problem.update_with(rule)
    correction = pe.stages.ProbeGain().correct(update)
    K, factor = gains(update)[1], update.outcome(correction).belief.factor
    report, residual = factor @ factor.T, update.center.residual @ update.center.residual.T
    assert_allclose(report - problem.true_covariance(K), K @ (problem.curvature + residual) @ K.T, atol=1e-9)
    assert_semidefinite(problem.P - report)


@given(seed=st.integers(0, 9999), rule=st.sampled_from(["ekf", "ekf2"]), excess=st.floats(0, 5))
def test_4_probing_wins_when_the_covariance_is_understated(seed, rule, excess):
    problem = Quadratic(seed, noise=0)
    scale = {"ekf": 1, "ekf2": 2}[rule] + excess
    center, probe = (
        np.trace(np.linalg.solve(problem.P, problem.true_covariance(K, scale)))
        for K in gains(problem.update_with(rule))
    )
    assert probe < center


@attrs.define
class Counting:
    calls: int = 0

    def moments(self, g, mean, factor):
        self.calls += 1
        return pe.rules.Cubature().moments(g, mean, factor)


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_moment_map_calls(n):
    model = pe.Model(lambda x: x, lambda x: np.sin(x).sum(), 0.1, 1)
    for preset, calls in {"F0": 1, "F1": 2, "F2": n + 2, "F3": n + 3, "F4": 2 * n + 3, "control": 2}.items():
        rule = Counting()
        pipeline = pe.Pipeline.preset(preset, rule=rule, predictor="ckf")
        pipeline.run(model, [0.1, 0.2, 0.3], pe.Gaussian(np.zeros(n), 1), engine="numpy")
        assert rule.calls == 3 * calls, preset
