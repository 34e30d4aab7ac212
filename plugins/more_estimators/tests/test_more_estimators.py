import json

import numpy as np
import probe_more_estimators
import pytest
from numpy.testing import assert_allclose
from probe_more_estimators import AdaptiveFilter, EnsembleFilter

import probe_estimation as pe

WALK = pe.Model(lambda x: x, lambda x: [x[0], x[0]], 0.01, 1.0, outputs=["steady", "failing"])


@pe.testing.parametrize(probe_more_estimators)
def test_conforms(check):
    check()


@pytest.fixture(scope="module")
def failing_sensor():
    """A simulated walk, one of whose sensors becomes five times as noisy half way."""
    rng = np.random.default_rng(0)
    truth, sizes = np.cumsum(0.1 * rng.standard_normal(4000)), np.repeat([[1, 1], [1, 5]], 2000, axis=0)
    return truth, truth[:, None] + sizes * rng.standard_normal((4000, 2))


def test_the_adaptive_filter_finds_a_change_of_noise_and_stays_honest(failing_sensor):
    truth, z = failing_sensor
    pipeline = pe.Pipeline.preset("F4", "ekf")
    adaptive, fixed = (each.run(WALK, z, pe.Gaussian(0, 1)) for each in (AdaptiveFilter(pipeline), pipeline))
    assert adaptive.attrs["engine"] == "compiled"
    assert_allclose(adaptive.noise_scale[500:2000].mean("step"), [1, 1], rtol=0.1)
    assert_allclose(adaptive.noise_scale[2500:].mean("step"), [1, 25], rtol=0.1)
    nees = lambda result: ((result.estimate[2501:, 0] - truth[2500:]) ** 2 / result.covariance[2501:, 0, 0]).mean()
    assert 0.7 < nees(adaptive) < 1.4
    assert nees(fixed) > 4


def test_what_it_has_learnt_goes_on_in_a_forecast_and_shows_live(failing_sensor):
    adaptive, z = AdaptiveFilter(memory=10), failing_sensor[1][2000:2040]
    result, live = (
        adaptive.run(WALK, z, pe.Gaussian(0, 9), engine="numpy"),
        adaptive.start(WALK, pe.Gaussian(0, 9), engine="numpy"),
    )
    for row in z:
        live.predict()
        live.update(row)
    assert_allclose(live.report("noise_scale"), result.noise_scale[-1])
    assert_allclose(
        adaptive.forecast(WALK, result, 2, engine="numpy").measurement_high, live.forecast(2).measurement_high
    )
    assert json.loads(result.attrs["pipeline"])["estimator"] == "adaptive"
    assert set(json.loads(result.attrs["plugins"])) == {"probe-estimation", "probe-more-estimators"}


def test_a_study_stores_an_estimators_own_report(tmp_path):
    scenario = pe.Scenario(WALK, [0.0], 1.0, 6, true_model=WALK.with_parameters(measurement_noise=9.0))
    study = pe.Study(scenario, {"plain": pe.Pipeline(), "adaptive": {"estimator": "adaptive", "memory": 3}}, runs=4)
    study.run(store=tmp_path, engine="numpy")
    scales = pe.load(tmp_path).noise_scale
    assert scales.dims == ("pipeline", "setup", "run", "step", "output")
    assert scales.sel(pipeline="plain").isnull().all()
    assert scales.sel(pipeline="adaptive", step=6).mean() > 3


def test_forty_members_track_lorenz_96():
    """The standard case: 40 states, all observed with unit noise every 0.05, and no process noise."""
    rate = lambda x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8
    model, rng = pe.Model(pe.runge_kutta(rate), lambda x: x, 0.0, 1.0), np.random.default_rng(0)
    truth = [8 + rng.standard_normal(40)]
    for _ in range(3300):
        truth.append(model.transition(truth[-1], dt=0.05, t=0.0))
    truth = np.array(truth[300:])
    z = truth + rng.standard_normal(truth.shape)
    result = EnsembleFilter(40, inflation=1.015).run(model, z[1:], pe.Gaussian(z[0], 1.0), dt=0.05, keep="variance")
    assert result.attrs["engine"] == "compiled"
    error = np.sqrt(((result.estimate - truth)[500:] ** 2).mean("state")).mean()
    assert 0.16 < error < 0.2
    assert np.sqrt(result.variance[500:].mean()) == pytest.approx(error, rel=0.25)


def test_an_ensemble_averages_angles_across_the_seam():
    model = pe.Model(lambda x: x, lambda x: x, 0.0, 0.01, states=["a"], outputs=["b"], angles=["a", "b"])
    result = EnsembleFilter(200).run(model, [-3.1], pe.Gaussian(3.1, 0.01), engine="numpy")
    assert abs(result.estimate[-1].item()) == pytest.approx(np.pi, abs=0.01)
