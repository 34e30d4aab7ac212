"""Splitting and merging the components of a mixture, against their moments and a search of all pairs."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

from probe_estimation.core.belief import Belief
from probe_estimation.estimators.mixture.components import Component, packed, reduced
from probe_estimation.estimators.mixture.splitting import split
from probe_estimation.spaces.product import ProductSpace


def flat(n, angles=()):
    return ProductSpace(tuple(f"x{k}" for k in range(n)), angles)


def moments(weights, means, factors):
    offsets = means - weights @ means
    return weights @ means, np.tensordot(weights, factors @ factors.mT, 1) + (offsets.T * weights) @ offsets


def random_components(rng, count, n):
    factors = np.tril(rng.normal(size=(count, n, n)), -1) + np.eye(n) * rng.uniform(0.3, 1, (count, 1, n))
    return Component(rng.dirichlet(np.ones(count)), 3 * rng.normal(size=(count, n)), factors, np.zeros(count))


@given(st.integers(0, 999), st.integers(1, 6))
def test_splitting_keeps_the_moments(seed, n):
    rng = np.random.default_rng(seed)
    belief, direction = Belief(rng.normal(size=n), np.tril(rng.normal(size=(n, n)))), rng.normal(size=n)
    weights, means, factor = split(flat(n), belief, direction / np.linalg.norm(direction))
    mean, covariance = moments(weights, means, np.stack([factor] * len(weights)))
    assert_allclose(mean, belief.mean, atol=1e-12)
    assert_allclose(covariance, belief.factor @ belief.factor.T, atol=1e-12)


def test_the_pieces_add_up_to_the_bell_far_into_its_tails():
    weights, means, factor = split(flat(1), Belief(np.zeros(1), np.eye(1)), np.ones(1))
    x = np.linspace(-3.5, 3.5, 141)
    assert_allclose(norm.pdf(x[:, None], means[:, 0], factor.item()) @ weights, norm.pdf(x), rtol=0.08)


@pytest.mark.parametrize("deviation", [0.8, 1.0, 1.8, np.pi, 30.0])
def test_a_wide_angle_becomes_the_wrapped_gaussian(deviation):
    """E exp(i k angle) is exp(i k mean - (k deviation)^2 / 2). A state tied to the angle keeps its variance."""
    belief = Belief(np.array([3.0, 5.0]), np.array([[deviation, 0], [2, 1.0]]))
    weights, means, factor = split(flat(2, ("x0",)), belief, np.array([1.0, 0]))
    assert factor[0, 0] < np.radians(23)
    for k in (1, 2):
        found = weights @ np.exp(1j * k * means[:, 0]) * np.exp(-((k * factor[0, 0]) ** 2) / 2)
        assert found == pytest.approx(np.exp(3j * k - (k * deviation) ** 2 / 2), abs=0.01)
    assert moments(weights, means, np.stack([factor] * len(weights)))[1][1, 1] == pytest.approx(5)


@given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 8))
def test_merging_keeps_the_moments(seed, n, most):
    before = random_components(np.random.default_rng(seed), 12, n)
    after = packed(reduced(flat(n), before, most, negligible=0.0))
    assert np.flatnonzero(after.weight).tolist() == list(range(most))
    for found, expected in zip(moments(*after[:3]), moments(*before[:3]), strict=True):
        assert_allclose(found, expected, atol=1e-10)


@given(st.integers(0, 999))
def test_the_pair_that_loses_least_is_merged(seed):
    weights, means, factors, _ = before = random_components(np.random.default_rng(seed), 6, 2)

    def loss(pair):
        guest, host = sorted(pair, key=lambda k: weights[k])
        squared = np.square(np.linalg.solve(factors[host], means[guest] - means[host])).sum()
        return squared * min(squared / 4, 1) ** 2 / np.sqrt(1 / weights[host] + 1 / weights[guest])

    changed = np.flatnonzero(reduced(flat(2), before, 5, negligible=0.0).weight != weights)
    assert tuple(changed) == min(itertools.combinations(range(6), 2), key=loss)


def test_angles_merge_the_short_way_round():
    pair = Component(np.full(2, 0.5), np.array([[3.1], [-3.1]]), np.full((2, 1, 1), 0.1), np.zeros(2))
    merged = packed(reduced(flat(1, ("x0",)), pair, 2, negligible=0.01))
    assert merged.weight.tolist() == [1, 0]
    assert abs(merged.mean[0, 0]) == pytest.approx(np.pi)
