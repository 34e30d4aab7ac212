"""Noise that a function takes as w or v."""

import inertial_flight as inertial
import numpy as np
import pytest
from numpy.testing import assert_allclose

import probe_estimation as pe

RULES = ["ekf", "ekf2", "ekf3", "ukf", "ckf", "gh", "ckf5"]
GAIN = np.array([[0.5, 0.0, 0.1], [1.0, 0.3, 0.0]])
Q, R = np.array([[0.02, 0.01, 0], [0.01, 0.03, 0], [0, 0, 0.01]]), np.array([0.04, 0.01])


def move(x):
    return np.array([x[0] + x[1], 0.9 * x[1]])


@pytest.mark.parametrize("rule", ["ekf2", "gh", "ckf5"])
def test_multiplicative_noise_has_its_closed_form(rule, engine):
    """Var x (1 + w) = P + (m^2 + P) Q, and likewise for the measurement."""
    model = pe.Model(lambda x, w: x * (1 + w), lambda x, v: x * (1 + v), 0.09, 0.04)
    live = pe.Pipeline(rule).start(model, pe.Gaussian(2, 0.5), engine=engine)
    live.predict()
    spread = 0.5 + (4 + 0.5) * 0.09
    assert_allclose([live.mean[0], live.covariance[0, 0]], [2, spread])
    live.update(3.0)
    innovation = spread + (4 + spread) * 0.04
    assert_allclose([live.mean[0], live.covariance[0, 0]], [2 + spread / innovation, spread - spread**2 / innovation])
    assert live.nis == pytest.approx(1 / innovation)


def test_a_rule_sees_the_noise_bend():
    model = pe.Model(lambda x, w: x + w**2, lambda x: x, 0.25, 1)
    result = pe.Pipeline("gh").run(model, [np.nan], pe.Gaussian(0, 1), engine="numpy")
    assert_allclose([result.estimate[1, 0], result.covariance[1, 0, 0]], [0.25, 1 + 2 * 0.25**2])


def assert_same_as_added(pipeline, sense, engine):
    inner = pe.Model(lambda x, w: move(x) + GAIN @ w, lambda x, v: sense(x) + v[::-1], Q, lambda: R[::-1])
    added = pe.Model(move, sense, GAIN @ Q @ GAIN.T, R)
    z, prior = [[1.2, 0.4], [np.nan, 0.5], [9.0, 0.3]], pe.Gaussian([0.5, 0.5], 0.1)
    found, expected = (
        pipeline.run(inner, z, prior, smooth=True, engine=engine),
        pipeline.run(added, z, prior, smooth=True),
    )
    for name in ("estimate", "covariance", "log_likelihood", "smoothed_estimate", "smoothed_covariance"):
        assert_allclose(found[name], expected[name], atol=1e-7)


@pytest.mark.parametrize("rule", RULES)
def test_noise_that_is_only_added_gives_the_additive_filter(rule):
    assert_same_as_added(pe.Pipeline.preset("F4", rule), lambda x: x * [1, 2], "numpy")


@pytest.mark.parametrize("preset", ["F4", "IPLF", "robust"])
def test_stages_take_inner_noise_for_noise(preset):
    few = {"mixture": pe.Mixture(components=3)} if preset == "robust" else {}
    assert_same_as_added(pe.Pipeline.preset(preset, "ekf", **few), lambda x: x + 0.2 * x**2, "auto")


def test_a_released_robust_gain_still_finds_the_noise():
    tracking = pytest.importorskip("probe_tracking")
    assert_same_as_added(pe.Pipeline("ekf", tracking.HuberGain()), lambda x: x, "auto")


@pytest.mark.parametrize(
    ("transition", "expected"),
    [
        (lambda x, w: [x[0] + w[0], x[1] + 2 * w[0]], [[1, 2], [2, 4]]),
        (lambda x, w: x + np.array([[1], [2]]) @ w, [[1, 2], [2, 4]]),
        (lambda x, w: [x[0] + w[0], x[1] + 2 * w[1]], [[1, 0], [0, 4]]),
    ],
)
def test_one_number_serves_as_many_components_as_the_function_needs(transition, expected):
    result = pe.Pipeline().run(pe.Model(transition, lambda x: x[0], 1, 1), [np.nan], pe.Gaussian([0, 0], 0))
    assert_allclose(result.covariance[1], expected, atol=1e-12)


def test_one_number_that_could_mean_either_is_warned_of():
    with pytest.warns(pe.EstimationWarning, match="w is given 2 independent components"):
        result = pe.Pipeline().run(pe.Model(lambda x, w: x + w, lambda x: x[0], 1, 1), [np.nan], pe.Gaussian([0, 0], 0))
    assert_allclose(result.covariance[1], np.eye(2), atol=1e-12)


def test_a_study_draws_the_noise_inside_the_model():
    model = pe.Model(lambda x, w: x * np.exp(w[0] + w[1]), lambda x, v: x * (1 + v), [0.01, 0.03], 0.01)
    run = pe.Study(pe.Scenario(model, [2.0], 1e-4, 1), {"gh": pe.Pipeline("gh")}, runs=4000).run().isel(step=1)
    assert np.log(run.truth / 2).std() == pytest.approx(0.2, rel=0.05)
    assert (run.measurement.values / run.truth.values).std() == pytest.approx(0.1, rel=0.05)
    assert run.nees.mean() == pytest.approx(1, abs=0.1)


def test_noise_of_the_wrong_size_is_named():
    run = lambda model: pe.Pipeline().run(model, [[0, 0, 0]], pe.Gaussian(np.zeros(15), 0.01), inputs=np.ones((1, 6)))
    with pytest.raises(ValueError, match=r'(?s)"gyro_bias".*w has 15 component.*the size of process_noise'):
        run(inertial.model().with_parameters(process_noise=np.ones(15)))
    with pytest.warns(pe.EstimationWarning, match=r"does not read v\[3\]"):
        run(pe.Model(lambda x: x, lambda x, v: x[:3] * (1 + v[:3]), 0, np.ones(4)))


def test_a_missing_output_leaves_a_noise_unknown_only_if_no_other_uses_it():
    def run_and_live(measurement):
        model, ekf, prior = pe.Model(lambda x: x, measurement, 0.0, [1.0, 1.0]), pe.Pipeline("ekf"), pe.Gaussian(0, 1.0)
        live = ekf.start(model, prior)
        yield lambda: ekf.run(model, [[np.nan, 2.0]], prior, noise=[[np.nan, 0.25]]).estimate[-1].item()
        yield lambda: (live.update([np.nan, 2.0], noise=[np.nan, 0.25]), live.mean.item())[1]

    for estimate in run_and_live(lambda x, v: [x[0] + v[0], x[0] + 2 * v[1]]):
        assert estimate() == pytest.approx(1.0)
    for estimate in run_and_live(lambda x, v: [x[0] + v[0], x[0] + v[0] + v[1]]):
        with pytest.raises(ValueError, match="holds NaN for a component of v that the output 'z1' uses"):
            estimate()
