import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import probe_estimation as pe
from probe_estimation.spaces.product import ProductSpace


@pytest.mark.parametrize(("bounding", "expected"), [("project", [0, 1]), ("clip", [0, 1.95])])
def test_projecting_keeps_a_measured_sum_and_clipping_does_not(bounding, expected, engine):
    bounds = {"a": (0, None), "b": (0, None)}
    model = pe.Model(lambda x: x, lambda x: x[0] + x[1], 0, 0.001**2, ["a", "b"], bounds=bounds, bounding=bounding)
    result = pe.Pipeline().run(model, [1.0, np.nan], pe.Gaussian([0.1, 3], 1), smooth=True, engine=engine)
    assert_allclose(result.estimate[1:], [expected] * 2, atol=1e-5)
    assert_allclose(result.smoothed_estimate[1:], [expected] * 2, atol=1e-5)


@given(st.integers(0, 10**6), st.integers(1, 7))
def test_the_projection_is_the_most_probable_state_within_the_bounds(seed, n):
    rng = np.random.default_rng(seed)
    factor = np.linalg.cholesky(np.cov(rng.standard_normal((n + 1, n + 2)))[:n, :n]) * 10.0 ** rng.integers(-3, 3)
    lower, upper = rng.choice([-np.inf, -0.5, 0], n), rng.choice([np.inf, 0.1, 1], n)
    x, names = 2 * rng.standard_normal(n), tuple("abcdefg"[:n])
    space = ProductSpace(names, limits=tuple(zip(names, zip(lower, upper, strict=True), strict=True)), projects=True)
    whiten = np.linalg.inv(factor / np.abs(factor).max())
    expected = lsq_linear(whiten, whiten @ x, (lower, upper), method="bvls", tol=1e-14, max_iter=100).x
    assert_allclose(space.confine(x, factor), expected, atol=1e-7)


def test_what_the_covariance_cannot_move_is_still_clipped():
    space = ProductSpace(("a", "b", "c"), limits=(("a", (0, 1)), ("b", (0, 1))), projects=True)
    assert_allclose(space.confine(np.array([-1.0, 2, 5]), np.array([[0.0, 0, 0], [0, 1, 0], [0, 1, 1]])), [0, 1, 4])
    together = np.array([[1.0, 0, 0], [1, 0, 0], [0, 0, 1]])
    assert_allclose(space.confine(np.array([-1.0, -2, 5]), together), [1, 0, 5], atol=1e-9)


def test_an_unknown_way_of_bounding_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'project'"):
        pe.Model(lambda x: x, lambda x: x, 0, 1, bounding="projection")


@pytest.mark.parametrize("bounding", ["clip", "project"])
@pytest.mark.parametrize(
    ("limits", "start", "turn", "end"),
    [((0, 3), 2.9, 0.4, 3), ((-3, 0), -2.9, -0.4, -3), ((0, None), 2.9, 0.4, np.pi), ((0, 3), 0.1, -0.4, 0)],
)
def test_an_angle_stops_at_the_bound_that_it_crossed(limits, start, turn, end, bounding):
    options = {"angles": ["a", "free"], "bounds": {"a": limits}, "bounding": bounding}
    model = pe.Model(lambda x: x + turn, lambda x: x[0], 0, 1, ["a", "free"], **options)
    for estimator in (pe.Pipeline(), pe.ParticleFilter(10)):
        result = estimator.run(model, [np.nan], pe.Gaussian([start, start], 1e-12), engine="numpy")
        assert_allclose(np.exp(1j * result.estimate[1]), np.exp(1j * np.array([end, start + turn])), atol=1e-5)


@given(st.floats(-20, 20), st.floats(-3.1, 3.1), st.floats(-3.1, 3.1))
def test_a_bounded_angle_goes_to_the_nearest_point_of_its_arc(angle, one, other):
    arc = np.linspace(*sorted((one, other)), 10_001)
    (found,) = ProductSpace(("a",), ("a",), (("a", (arc[0], arc[-1])),)).confine(np.array([angle]))
    assert arc[0] <= found <= arc[-1]
    assert np.cos(found - angle) >= np.cos(arc - angle).max() - 1e-12
