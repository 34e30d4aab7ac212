"""On a linear model, every rule and preset is the Kalman filter."""

import itertools

import numpy as np
import pytest
from common import PRESETS, RULES, kalman
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import probe_estimation as pe


def random_problem(seed, n, q, gaps):
    rng = np.random.default_rng(seed)
    A, H = np.eye(n) + 0.2 * rng.normal(size=(n, n)), rng.normal(size=(q, n))
    Q, R, P = (root @ root.T + 0.1 * np.eye(len(root)) for root in (rng.normal(size=(k, k)) for k in (n, q, n)))
    mean, z = rng.normal(size=n), rng.normal(size=(5, q))
    z[rng.random(z.shape) < gaps] = np.nan
    return pe.Model(lambda x: A @ x, lambda x: H @ x, Q, R), z, pe.Gaussian(mean, P), kalman(A, H, Q, R, mean, P, z)


def assert_kalman(pipeline, problem, engine):
    model, z, prior, expected = problem
    result = pipeline.run(model, z, prior, smooth=True, engine=engine)
    assert result.attrs["engine"] == engine
    for name, values in expected.items():
        assert_allclose(result[name], values, atol=1e-7 if pipeline.rule == pe.rules.Unscented() else 1e-10)
    assert not result.backed_out.any()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("preset", PRESETS)
def test_every_rule_and_preset(preset, rule, engine):
    assert_kalman(pe.Pipeline.preset(preset, rule=rule), random_problem(0, 2, 2, gaps=0.3), engine)


def test_every_combination_of_stages():
    back_outs = ["none", "trace", "normalized_trace", "damped"]
    for stages in itertools.product(["center", "probe", "iterated"], ["none", "center", "probe"], back_outs):
        assert_kalman(pe.Pipeline("ckf", *stages, predictor="ekf"), random_problem(1, 3, 2, gaps=0.2), "numpy")


@given(st.integers(0, 999), st.integers(1, 5), st.integers(1, 4), st.sampled_from(RULES), st.sampled_from(PRESETS[:6]))
def test_any_size(seed, n, q, rule, preset):
    assert_kalman(pe.Pipeline.preset(preset, rule=rule), random_problem(seed, n, q, gaps=0.2), "numpy")
