"""Larger states: a single run with its matrices' rows in vector lanes, and graphs too large to compile."""

import numpy as np
import pytest
from common import assert_engines_agree, kalman
from numpy.testing import assert_allclose

import probe_estimation as pe


def ring(n, process_noise=1e-2):
    model = pe.Model(
        lambda x: 0.9 * x + 0.2 * np.sin(np.roll(x, 1)),
        lambda x: [np.linalg.norm(x - 2), x[0] * x[-1]],
        process_noise,
        0.1,
    )
    z = [1.5 * np.sqrt(n), 0.2] + 0.2 * np.random.default_rng(0).standard_normal((6, 2))
    z[1, 0] = z[3] = np.nan
    return model, z, pe.Gaussian(np.linspace(0, 1, n), 0.2 * np.eye(n) + 0.05)


@pytest.mark.parametrize("target", ["native", "avx2", "scalar"])
def test_a_linear_model_gives_the_kalman_filter_and_smoother(target, monkeypatch):
    monkeypatch.setenv("PROBE_ESTIMATION_TARGET", target)
    rng, n = np.random.default_rng(1), 10
    A, H, z = 0.25 * rng.standard_normal((n, n)), rng.standard_normal((3, n)), rng.standard_normal((5, 3))
    Q, R, P = np.diag(rng.uniform(0.1, 1, n)), np.diag([0.5, 1, 2]), np.eye(n) + 0.3
    z[2, 1] = np.nan
    model = pe.Model(lambda x: A @ x, lambda x: H @ x, Q, R)
    result = pe.Pipeline("ekf").run(model, z, pe.Gaussian(np.ones(n), P), engine="compiled", smooth=True)
    for name, expected in kalman(A, H, Q, R, np.ones(n), P, z).items():
        assert_allclose(result[name], expected, atol=1e-11, err_msg=name)


@pytest.mark.parametrize("preset", ["F1", "IPLF"])
def test_rows_in_lanes_inside_loops_and_gates(preset):
    assert_engines_agree(pe.Pipeline.preset(preset, "ekf", gate=0.9), *ring(9))


def test_rows_without_variance():
    model, z, prior = ring(9, process_noise=[0, 0, 0.1, 0, 0, 0, 0, 0.1, 0])
    direction = np.arange(9.0) % 3
    prior = pe.Gaussian(prior.mean, 0.1 * np.outer(direction, direction))
    assert_engines_agree(pe.Pipeline("ekf"), model, z, prior, tolerance=1e-7)
