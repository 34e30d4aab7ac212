"""The mixture against Bayes' rule on a grid, and the Cramer-Rao bound against closed forms."""

import itertools

import numpy as np
import pytest
from common import kalman
from numpy.testing import assert_allclose

import probe_estimation as pe

ROBUST = pe.Pipeline.preset("robust", rule="ekf2")


def test_two_candidates_are_held_until_the_data_decides(engine):
    """The state is 1.5. Its square is measured first, which allows -1.5 too; the last row tells them apart."""
    model = pe.Model(lambda x: x, lambda x: [x[0] ** 2, x[0]], 0, [0.04, 0.25])
    rows = np.array([[2.25, np.nan]] * 4 + [[np.nan, 1.5]])
    result = ROBUST.run(model, rows, pe.Gaussian(0.2, 1), components=True, engine=engine)

    grid = np.linspace(-4, 4, 8001)
    density = np.exp(-((grid - 0.2) ** 2) / 2 - 4 * (grid**2 - 2.25) ** 2 / 0.08)
    density /= density.sum()
    weights, means = result.component_weight[4].values, result.component_estimate[4, :, 0].values
    assert weights[np.abs(means - 1.5) < 0.1].sum() == pytest.approx(density @ (grid > 0), abs=0.1)
    assert weights[np.abs(means + 1.5) < 0.1].sum() == pytest.approx(density @ (grid < 0), abs=0.1)
    weights, means = result.component_weight[5].values, result.component_estimate[5, :, 0].values
    assert weights[np.abs(means - 1.5) < 0.1].sum() == pytest.approx(1, abs=0.1)
    assert_allclose((result.component_weight * result.component_estimate).sum("component"), result.estimate)


@pytest.mark.parametrize("row", [0, 1, 4])
def test_a_gated_row_is_an_empty_row(engine, row):
    model, z = pe.Model(lambda x: x, lambda x: np.hypot(x, 1), 1e-6, 0.01), np.full(7, 3.0)
    gating = pe.Pipeline.preset("robust", gate=0.999)
    gated, empty = (
        gating.run(model, np.where(np.arange(7) == row, value, z), pe.Gaussian(1, 9), components=True, engine=engine)
        for value in (50, np.nan)
    )
    assert np.flatnonzero(gated.gated).tolist() == [row + 1]
    for name in ("estimate", "covariance", "component_weight"):
        assert_allclose(gated[name], empty[name], rtol=1e-12)


def test_only_the_nonlinear_directions_are_split():
    model = pe.Model(lambda x: x, lambda x: np.sin(x[3]), 0, 1e-4)
    result = ROBUST.run(model, [0.3], pe.Gaussian(np.zeros(6), 1), components=True, engine="numpy").isel(step=1)
    assert result.sizes["component"] == 16
    assert (result.component_estimate.std("component") > 1e-9).values.tolist() == [False] * 3 + [True] + [False] * 2


def test_a_long_log_comes_down_to_one_gaussian():
    model = pe.Model(lambda x: x, lambda x: x + x**3 / 4, 1e-6, 0.01)
    z = 1.25 + 0.1 * np.random.default_rng(0).standard_normal(200)
    alive = (ROBUST.run(model, z, pe.Gaussian(0, 1), components=True).component_weight > 0).sum("component")
    assert alive[1] > 4
    assert (alive[20:] == 1).all()


def test_robust_is_consistent_where_f4_is_not():
    pipelines = {"F4": pe.Pipeline.preset("F4", rule="ekf2"), "robust": ROBUST}
    summary = pe.summarize(
        pe.Study("terrain", pipelines, [{"prior_scale": 2}], 4000, seed=5).run(keep="scores", bound=True)
    ).squeeze()
    assert summary.anees.sel(pipeline="F4") > 2
    assert summary.anees.sel(pipeline="robust").item() == pytest.approx(1, abs=0.2)
    assert summary.rmse_rms.sel(pipeline="robust").item() == pytest.approx(summary.bound_rmse.item(), rel=0.15)


def test_on_a_linear_model_the_bound_is_the_kalman_covariance(engine):
    A, H, Q, P = np.array([[1, 1], [0, 1.0]]), np.array([[1, 0.0]]), np.diag([0.1, 0]), np.diag([0, 2.0])
    scenario = pe.Scenario(pe.Model(lambda x: A @ x, lambda x: H @ x, Q, 0.5), [0, 1], P, steps=4)
    result = pe.Study(scenario, {"F0": pe.Pipeline()}, runs=1).run(bound=True, engine=engine)
    expected = kalman(A, H, Q, np.array([[0.5]]), np.zeros(2), P, np.zeros((4, 1)))["covariance"]
    assert_allclose(result.bound[0], expected, atol=1e-12)


def test_the_bound_is_tichavskys_recursion():
    """With f = h = x^2 / 2 both Jacobians are the state, so the expectations are moments of the truths."""
    Q, R, start = 0.04, 0.09, pe.Gaussian(1.2, 0.25)
    scenario = pe.Scenario(pe.Model(lambda x: x**2 / 2, lambda x: x**2 / 2, Q, R), start, start, steps=3)
    result = pe.Study(scenario, {"F0": pe.Pipeline()}, runs=128).run(bound=True).squeeze()
    truth, information = result.truth.values.T, [1 / 0.25]
    for before, after in itertools.pairwise(truth):
        passed_on = (before.mean() / Q) ** 2 / (information[-1] + np.mean(before**2) / Q)
        information.append(1 / Q + np.mean(after**2) / R - passed_on)
    assert_allclose(1 / result.bound, information, rtol=1e-10)


def test_weights_do_not_drain_with_a_very_precise_sensor():
    """The battery rests for 15 steps, so one nonlinear reading repeats. Raw likelihoods made this diverge."""
    study = pe.Study("battery", {"robust": ROBUST}, [{"measurement_std": 1e-6}], 1000, seed=3)
    assert pe.summarize(study.run(keep="scores")).anees.item() == pytest.approx(1, abs=0.2)
