"""Tables, continuous time, angles, bounds and noise functions."""

import numpy as np
import pytest
from common import identity_model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, RectBivariateSpline, RegularGridInterpolator
from scipy.linalg import expm

import probe_estimation as pe


def through_filter(function, points, engine):
    """Return a function's values and gradients as the EKF finds them."""
    model, prior = pe.Model(lambda x: x, function, 0, 1e16), pe.Gaussian(points, 1)
    run = lambda z: pe.Pipeline("ekf").run(model, np.full((len(points), 1, 1), z), prior, engine=engine).isel(step=1)
    return -run(0.0).innovation.values[:, 0], run(1e16).estimate.values - points


@pytest.mark.parametrize("knots", [np.linspace(-1, 2, 9), np.array([-1, -0.9, 0, 0.2, 0.9, 1.0, 2])])
def test_a_cubic_table_is_scipys_spline(knots, engine):
    table, spline = pe.Table(knots, np.sin(3 * knots), method="cubic"), CubicSpline(knots, np.sin(3 * knots))
    x = np.append(np.linspace(-1, 2, 23), knots)
    values, slopes = through_filter(lambda x: table(x[0]), x[:, None], engine)
    assert_allclose(values, spline(x), atol=1e-13)
    assert_allclose(slopes[:, 0], spline(x, 1), atol=1e-12)


def test_two_dimensions_are_scipys(engine):
    rng = np.random.default_rng(0)
    grid, heights = (np.linspace(0, 3, 7), np.array([0, 0.5, 0.7, 2, 3])), rng.normal(size=(7, 5))
    points = rng.uniform(0, 3, (20, 2))
    linear, cubic = pe.Table(grid, heights), pe.Table((grid[0][::-1], grid[1]), heights[::-1], method="cubic")
    assert_allclose(
        through_filter(lambda x: linear(*x), points, engine)[0], RegularGridInterpolator(grid, heights)(points)
    )
    values, slopes = through_filter(lambda x: cubic(*x), points, engine)
    spline = RectBivariateSpline(*grid, heights)
    assert_allclose(values, spline.ev(*points.T))
    assert_allclose(slopes.T, [spline.ev(*points.T, dx=1), spline.ev(*points.T, dy=1)])


@given(st.lists(st.integers(-50, 50), min_size=2, max_size=40, unique=True), st.floats(-60, 60))
def test_a_held_linear_table_is_np_interp(knots, x):
    knots = np.sort(knots)
    assert pe.Table(knots, np.cos(knots), beyond="hold")(x) == pytest.approx(
        np.interp(x, knots, np.cos(knots)), abs=1e-12
    )


@pytest.mark.parametrize(("beyond", "value", "slope"), [("extend", 9 + 2 * 6, 6), ("hold", 9, 0)])
def test_beyond_the_edge(beyond, value, slope, engine):
    table = pe.Table([0, 1, 2, 3], [0, 1, 4, 9], method="cubic", beyond=beyond)
    values, slopes = through_filter(lambda x: table(x[0]), np.array([[5.0]]), engine)
    assert_allclose([values[0], slopes[0, 0]], [value, slope])


def test_leaving_a_strict_table_fails_the_run(engine):
    table = pe.Table([0, 1], [0, 1], beyond="nan")
    with pytest.warns(pe.EstimationWarning, match="non-finite"):
        result = pe.Pipeline("ekf").run(
            pe.Model(lambda x: x + 0.3, table, 0, 1), [0.8, 1], pe.Gaussian(0.5, 1), engine=engine
        )
    assert result.status.values.tolist() == [0, 0, 2]


def test_tables_may_feed_tables(engine):
    inner, outer = pe.Table([0, 1, 3], [0, 2, 3]), pe.Table([0, 2.5, 4], [0, 5, 20])
    values, slopes = through_filter(lambda x: outer(inner(x[0])), np.array([[0.5], [2.5]]), engine)
    assert_allclose([values, slopes[:, 0]], [[2, 7.5], [4, 5]])


def test_runge_kutta_matches_the_matrix_exponential_and_sees_time(engine):
    A = np.array([[0, 1], [-2, -0.3]])
    rate = lambda x, u, t: [*(A @ x[:2]), u[0] * t**3]
    model = pe.Model(pe.runge_kutta(rate, substeps=40), lambda x: x[0], 0, 1)
    result = pe.Pipeline("ekf").run(
        model, [np.nan] * 2, pe.Gaussian([1, 0, 0], 1), inputs=[4, 8], times=[1, 2], start_time=0, engine=engine
    )
    flow = expm(2 * A)
    assert_allclose(result.estimate[-1], [*flow[:, 0], 1 + 2 * 15], atol=1e-7)
    assert_allclose(result.covariance[-1, :2, :2], flow @ flow.T, atol=1e-7)


def test_noise_may_depend_on_state_input_and_time(engine):
    model = identity_model(
        lambda x, dt, u: [[dt * u[0] * x[0] ** 2]], lambda x, t, p: p.k * t * x[0], parameters={"k": 0.5}
    )
    result = pe.Pipeline().run(model, [5.0], pe.Gaussian(2, 1), inputs=[3], times=[2.5], start_time=2, engine=engine)
    P, R = 1 + 0.5 * 3 * 4, 0.5 * 2.5 * 2
    assert_allclose([result.estimate[1, 0], result.covariance[1, 0, 0]], [2 + 3 * P / (P + R), P * R / (P + R)])


def test_a_noise_that_turns_indefinite_fails_the_run(engine):
    model = identity_model(lambda t: [[1, t / 2.5], [t / 2.5, 1]])
    with pytest.warns(pe.EstimationWarning, match="first at step 3"):
        pe.Pipeline().run(model, np.zeros((4, 2)), pe.Gaussian([0, 0], 1), engine=engine)


@pytest.mark.parametrize("preset", ["F0", "F4", "IPLF", "robust"])
def test_turning_the_whole_problem_turns_the_answer(preset, engine):
    """A heading that crosses pi is filtered and smoothed like one that stays near zero."""
    wrap = lambda angle: np.arctan2(np.sin(angle), np.cos(angle))
    model = pe.Model(
        lambda x: [wrap(x[0] + x[1]), x[1]],
        lambda x: [wrap(x[0] + x[1] ** 2)],
        1e-3,
        0.01,
        states=["heading", "rate"],
        outputs=["compass"],
        angles=["heading", "compass"],
    )
    z = 0.1 * np.arange(8) - 0.3 + 0.1 * np.random.default_rng(1).standard_normal(8)
    near_zero, near_pi = (
        pe.Pipeline.preset(preset).run(
            model, wrap(z + turn), pe.Gaussian([turn - 0.3, 0], 0.1), smooth=True, engine=engine
        )
        for turn in (0, np.pi)
    )
    assert np.ptp(near_pi.estimate[:, 0].values) > 5
    for name in ("estimate", "smoothed_estimate"):
        assert_allclose(wrap(near_pi[name] - near_zero[name] - [np.pi, 0]), 0, atol=1e-9)
    assert_allclose(near_pi.smoothed_covariance, near_zero.smoothed_covariance, atol=1e-9)


def test_a_very_uncertain_heading_keeps_its_variance(engine):
    live = pe.Pipeline().start(
        identity_model(states=["heading"], angles=["heading"]), pe.Gaussian(1, 16), engine=engine
    )
    live.predict()
    assert_allclose([live.mean[0], live.covariance[0, 0]], [1, 16])


def test_bounds_hold_in_the_filter_and_the_smoother(engine):
    model = identity_model(0.1, states=["level"], bounds={"level": (None, 1)})
    result = pe.Pipeline().run(model, [5, 5, -9], pe.Gaussian(0, 1), smooth=True, engine=engine)
    assert result.estimate[1:3, 0].values.tolist() == [1, 1]
    assert result.estimate[3] < 0
    assert result.smoothed_estimate.max() <= 1
