"""Exact sensors, large origins and skipped rows: changes that must not matter, or that must be told of."""

import attrs
import numpy as np
import pytest
from common import constant_velocity, identity_model, ranging
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import probe_estimation as pe

rules = pytest.mark.parametrize("rule", ["ekf", "ckf"])
BOTH = lambda x: [x[0], 0.7 * x[0] + 1.3 * x[1]]
READINGS = np.column_stack([np.tile([0.4, 0.2, 0.3, 0.1, 0.5, 0.2], 5), np.ones(30)])
EXACT = {
    "parameter": (BOTH, lambda p: p.r, {}),
    "input": (BOTH, lambda u: u, {"inputs": [[0.01, 0]] * 30}),
    "tiny": (BOTH, [0.01, 1e-40], {}),
    "own noise": (BOTH, 1.0, {"noise": [[0.01, 0]] * 30}),
    "inside": (lambda x, v: BOTH(x) + v, [0.01, 0], {}),
}


@rules
@pytest.mark.parametrize("form", EXACT)
def test_an_exact_sensor_reveals_nothing_else_however_its_zero_is_given(rule, form, engine):
    measurement, noise, options = EXACT[form]
    model = pe.Model(lambda x: x, measurement, 0, noise, parameters={"r": [0.01, 0]})
    result = pe.Pipeline(rule).run(model, READINGS, pe.Gaussian([0, 0], 1), engine=engine, **options)
    assert result.estimate[-1, 0] == pytest.approx(0.28335, abs=1e-5)
    assert result.covariance[-1, 0, 0] == pytest.approx(1 / (3000 + 2.18 / 1.69), rel=1e-4)


def test_an_exact_sensor_far_from_the_origin_is_believed(engine):
    result = pe.Pipeline("ekf").run(identity_model(0, 0), [1.7e9 + 2e-3], pe.Gaussian(1.7e9, 1e-6), engine=engine)
    assert result.estimate[1, 0] - 1.7e9 == pytest.approx(2e-3, rel=0.01)


@pytest.mark.parametrize(("rule", "tolerance"), [("ekf", 1e-4), ("ckf", 0.1)])
@pytest.mark.parametrize("smooth", [True, "iterated"])
def test_a_constant_far_from_the_origin_is_smoothed_to_its_mean(rule, tolerance, smooth, engine):
    """Floats lie 2.4e-7 apart there, so cubature points misplace a spread of 1e-5 by up to 1% at every step."""
    errors = 1e-4 * np.random.default_rng(0).standard_normal(100)
    model, prior = identity_model(0, 1e-8), pe.Gaussian(1.7e9, 1)
    result = pe.Pipeline(rule).run(model, 1.7e9 + errors, prior, smooth=smooth, engine=engine)
    assert_allclose(np.sqrt(result.smoothed_covariance[1, 0, 0]), 1e-5, rtol=tolerance)
    assert_allclose(result.smoothed_estimate[1, 0] - 1.7e9, errors.mean(), atol=3e-6)


def test_smoothing_is_not_blurred_by_a_vast_prior(engine):
    prior = pe.Gaussian(0, 1e18)
    result = pe.Pipeline("ekf").run(identity_model(0, 1e-8), [1, 1, 1, 1], prior, smooth=True, engine=engine)
    assert_allclose(result.smoothed_covariance[:, 0, 0], 0.25e-8, rtol=1e-3)


@rules
def test_a_state_that_decays_to_rounding_is_smoothed_as_least_squares(rule, engine):
    z, seen = np.sin(np.arange(80.0)), 0.4 ** np.arange(1, 81)
    model = pe.Model(lambda x: 0.4 * x + 1.9, lambda x: x, 0, 1)
    result = pe.Pipeline(rule).run(model, z + 19 / 6, pe.Gaussian(19 / 6, 1), smooth=True, engine=engine)
    assert result.smoothed_estimate[0, 0] - 19 / 6 == pytest.approx(seen @ z / (1 + seen @ seen), abs=1e-6)
    assert result.smoothed_covariance[0, 0, 0] == pytest.approx(1 / (1 + seen @ seen), rel=1e-4)


def far_away(origin):
    z = origin + np.arange(1.0, 201) + 2e-3 * np.random.default_rng(1).standard_normal(200)
    return constant_velocity(1e-10, 4e-6), z, pe.Gaussian([origin, 1], 1)


def test_rounding_that_swamps_a_rule_is_told_of(engine):
    with pytest.warns(pe.EstimationWarning, match=r"Rounding error swamps.*'x0' is near 6.4e\+06.*alpha=1"):
        pe.Pipeline("ukf").run(*far_away(6.4e6), engine=engine)


@pytest.mark.parametrize("rule", ["ekf", "ckf", {"name": "ukf", "alpha": 1}])
def test_the_advised_rules_do_not_mind_that_origin(rule):
    there, here = (pe.Pipeline(rule).run(*far_away(origin)) for origin in (6.4e6, 0.0))
    assert_allclose(there.estimate - [6.4e6, 0], here.estimate, atol=1e-7)


def test_so_is_it_in_an_output_in_a_live_filter_and_in_a_study():
    model, prior = pe.Model(lambda x: x, lambda x: x + 2e7, 1e-2, 4e-6), pe.Gaussian(0, 1)
    live = pe.Pipeline("ukf").start(model, prior)
    with pytest.warns(pe.EstimationWarning, match="the output 'z0' is near 2e") as caught:
        [(live.predict(), live.update(2e7)) for _ in range(70)]
    assert len(caught) == 1
    with pytest.warns(pe.EstimationWarning, match="pipeline 'UKF'.*Rounding error swamps"):
        pe.Study(pe.Scenario(model, prior, prior, 5), {"UKF": pe.Pipeline("ukf"), "CKF": pe.Pipeline()}, runs=4).run()


def test_a_known_or_decayed_state_is_not_swamped():
    model = pe.Model(lambda x: [x[0], 0.4 * x[1] + 1.9, x[2]], lambda x: x[1] + x[2] * x[0] / 6.4e6, 0, 1e-2)
    result = pe.Pipeline("ukf").run(model, np.full(60, 4.0), pe.Gaussian([6.4e6, 0, 0], [0, 1, 1]))
    assert result.covariance[-1, 1, 1] < 1e-18


@pytest.mark.parametrize("smooth", [True, "iterated"])
def test_empty_rows_at_the_end_do_not_spoil_the_smoother(smooth, engine):
    model = pe.Model(lambda x: x - 0.2 * np.sqrt(x), lambda x: x, 0, 1)
    z, prior, options = [3.6, 3.2, 2.9, 2.5, 2.2], pe.Gaussian(4, 1), {"smooth": smooth, "engine": engine}
    with pytest.warns(pe.EstimationWarning, match="non-finite"):
        padded = pe.Pipeline().run(model, z + [np.nan] * 30, prior, **options)
    plain = pe.Pipeline().run(model, z, prior, **options)
    for name in ("smoothed_estimate", "smoothed_covariance"):
        assert_allclose(padded[name][:6], plain[name], rtol=1e-9)


@pytest.mark.parametrize("preset", ["F0", "F4", "robust"])
@given(row=st.integers(4, 11), smooth=st.sampled_from([True, "iterated"]))
def test_a_gated_row_is_an_empty_one(preset, row, smooth):
    model, prior, z = ranging()
    pipeline, where = pe.Pipeline.preset(preset, gate=0.9999), np.arange(len(z)) == row
    logs = np.stack([np.where(where, 500.0, z), np.where(where, np.nan, z)])[..., None]
    result = pipeline.run(model, logs, prior, smooth=smooth, engine="compiled")
    assert result.gated[0, row + 1]
    for name in ("estimate", "covariance", "smoothed_estimate", "smoothed_covariance"):
        assert_allclose(*result[name], rtol=1e-12)


@attrs.define
class Counting:
    calls: int = 0

    def moments(self, g, mean, factor):
        self.calls += 1
        return pe.rules.Unscented().moments(g, mean, factor)


def test_a_users_rule_is_judged_too_and_left_as_it_was():
    model, z, prior = far_away(6.4e6)
    with pytest.warns(pe.EstimationWarning, match="Rounding error swamps"):
        pe.Pipeline(rule := Counting()).run(model, z, prior, engine="numpy")
    assert rule.calls == 2 * len(z)


def test_looking_for_rounding_does_not_fail_where_the_filter_never_measured():
    def table(x):
        return [1.0, 2.0, 3.0][int(x[0])] + x[0]

    model = pe.Model(lambda x: x + 1, table, 0, 1)
    result = pe.Pipeline().run(model, [3.5] + [np.nan] * 4, pe.Gaussian(0.5, 1e-4), engine="numpy")
    assert result.estimate[-1, 0] == pytest.approx(5.5)


@pytest.mark.parametrize(
    ("rule", "needs"), [("ekf3", "4,590,551 Taylor terms"), ("gh", "about 1e143 points"), ("ckf5", "180,001 points")]
)
def test_a_rule_too_large_for_the_state_is_refused_before_the_model_is_called(rule, needs):
    model, prior = pe.Model(lambda x: 1 / 0, lambda x: 1 / 0, 1, 1), pe.Gaussian(np.zeros(300), 1)
    for attempt in (
        lambda: pe.Pipeline(rule).run(model, [1.0], prior),
        lambda: pe.Pipeline("ekf", predictor=rule).start(model, prior),
    ):
        with pytest.raises(ValueError, match=f"needs {needs} for 300 states.*Use a lower order"):
            attempt()
