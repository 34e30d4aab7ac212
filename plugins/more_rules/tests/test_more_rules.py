import itertools
import math

import numpy as np
import probe_more_rules
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from probe_more_rules import DividedDifference, SparseGrid, SphericalSimplex

import probe_estimation as pe


@pe.testing.parametrize(probe_more_rules)
def test_conforms(check):
    check()


def predicted(rule, function, mean, covariance):
    """The rule's mean and covariance of a function, read off one prediction."""
    model = pe.Model(function, lambda x: x[0], 0.0, 1.0)
    live = pe.Pipeline(rule=rule).start(model, pe.Gaussian(mean, covariance), engine="numpy")
    live.predict()
    return live.mean, live.covariance


def wavy(x):
    return np.sin(x) + 0.3 * x * x[::-1]


def test_installing_is_enough_to_use_the_names():
    rules = [pe.Pipeline(rule=name).rule for name in ("dd2", "spherical_simplex", "sparse_grid")]
    assert rules == [DividedDifference(), SphericalSimplex(), SparseGrid()]


def test_divided_difference_has_the_exact_variance_of_squares():
    mean, variance = np.array([1.0, -2.0, 0.5, 3.0]), np.array([0.5, 2.0, 1.0, 0.1])
    found = predicted("dd2", lambda x: x**2, mean, variance)
    np.testing.assert_allclose(found[0], mean**2 + variance)
    np.testing.assert_allclose(found[1], np.diag(4 * mean**2 * variance + 2 * variance**2), atol=1e-12)


def test_divided_difference_with_unit_step_is_the_two_point_rule():
    found = predicted(DividedDifference(step=1), np.exp, [0.2], 0.25)
    assert found[0][0] == pytest.approx(np.exp(0.2) * np.cosh(0.5))
    assert found[1][0, 0] == pytest.approx((np.exp(0.2) * np.sinh(0.5)) ** 2)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.integers(1, 12), st.floats(0, 0.95))
def test_simplex_is_regular_and_lies_on_a_sphere(n, center_weight):
    points, weights = SphericalSimplex(center_weight).nodes(n)
    radius_squared = n / (1 - center_weight)
    # Vertices of a regular simplex meet at the angle whose cosine is -1 / n.
    gram = radius_squared * ((1 + 1 / n) * np.eye(n + 1) - 1 / n)
    np.testing.assert_allclose(points[1:] @ points[1:].T, gram, atol=1e-9)
    np.testing.assert_allclose((points.T * weights) @ points, np.eye(n), atol=1e-12)
    assert not points[0].any()


@pytest.mark.parametrize(("n", "level"), [(1, 4), (2, 2), (2, 5), (3, 3), (4, 4)])
def test_sparse_grid_integrates_every_monomial_to_its_degree_and_no_further(n, level):
    points, weights = SparseGrid(level).nodes(n)
    worst = np.zeros(2 * level + 1)
    for powers in itertools.product(range(2 * level + 1), repeat=n):
        if sum(powers) <= 2 * level:
            exact = math.prod(0 if k % 2 else math.prod(range(1, k, 2)) for k in powers)
            gap = abs(weights @ np.prod(points**powers, axis=1) - exact)
            worst[sum(powers)] = max(worst[sum(powers)], gap)
    assert worst[:-1].max() < 1e-9
    assert n < level or worst[-1] > 0.1


def test_sparse_grid_of_level_two_is_the_unscented_transform():
    belief = ([0.3, -0.4], [[0.5, 0.2], [0.2, 0.4]])
    unscented = predicted(pe.rules.Unscented(alpha=1.0, beta=0.0, kappa=1.0), wavy, *belief)
    for found, expected in zip(predicted(SparseGrid(2), wavy, *belief), unscented, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_sparse_grid_of_level_two_is_admissible_only_up_to_three_states():
    pe.testing.check_rule(SparseGrid(2), dimensions=[1, 2, 3], compiled=False)
    with pytest.raises(AssertionError, match=r"admissible.*n = 4"):
        pe.testing.check_rule(SparseGrid(2), dimensions=[4], compiled=False)


@pytest.mark.parametrize("n", [3, 6, 20])
def test_sparse_grid_has_the_stated_number_of_points(n):
    assert len(SparseGrid().nodes(n)[1]) == 2 * n * n + 4 * n + 1


@pytest.mark.parametrize(
    ("rule", "option", "value"),
    [(DividedDifference, "step", 0.5), (SphericalSimplex, "center_weight", 1), (SparseGrid, "level", 1)],
)
def test_bad_options_are_named(rule, option, value):
    with pytest.raises(ValueError, match=option):
        rule(**{option: value})
