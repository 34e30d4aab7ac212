"""The pieces of a study on their own, and what a study can vary: models, smoothing, lost readings, a wider truth."""

import numpy as np
import pytest
import xarray as xr
from common import identity_model, ranging
from numpy.testing import assert_allclose, assert_array_equal

import probe_estimation as pe

MODEL, PRIOR, _ = ranging()
EKF, SCENARIO, ROWS = pe.Pipeline("ekf"), pe.Scenario(MODEL, PRIOR, PRIOR, 12), {"step": slice(1, None)}
PLAIN = pe.Model(lambda x: 0.8 * x, lambda x, p: x + p.bias, 0.1, 0.04, states=["level"], parameters={"bias": 0.0})


def assert_same_scores(found, expected):
    for name in ("rmse", "mean_nees", "worst_status"):
        assert_allclose(found[name].squeeze(), expected[name].squeeze(), rtol=1e-8)


@pytest.mark.parametrize("smooth", [False, True, "iterated"])
def test_a_study_is_simulate_run_and_score(smooth):
    start = pe.Gaussian([40.0, 0.0], [9.0, 1.0])
    study = pe.Study(
        pe.Scenario(MODEL, start, start, 12), {"ekf": EKF}, runs=20, seed=3, smooth=smooth, dropout=0.3
    ).run()
    world = pe.simulate(MODEL, start, 12, runs=20, seed=3, dropout=0.3)
    assert_array_equal(world.measurement, study.measurement.isel(setup=0))
    assert_array_equal(world.truth, pe.simulate(MODEL, start, 12, runs=20, seed=3).truth)
    result = EKF.run(MODEL, world.measurement.sel(ROWS), start, smooth=smooth)
    assert_same_scores(pe.score(result, world.truth[::-1, :, ::-1], smoothed=bool(smooth)), study)
    assert_same_scores(pe.score(study, study.truth), study)
    assert_allclose(study.estimate.squeeze(), result["smoothed_estimate" if smooth else "estimate"], rtol=1e-7)


def test_a_simulated_walk_has_its_variance_and_loses_its_share_of_readings():
    model = pe.Model(lambda x: x, lambda x: [x[0], x[0]], lambda dt: 2 * dt, 1.0, outputs=["a", "b"])
    world = pe.simulate(model, [0.0], 10, dt=0.5, runs=4000, dropout={"b": 0.25})
    assert_allclose(world.truth.var("run").squeeze(), 2 * world.time, rtol=0.08)
    assert_allclose(world.measurement.sel(ROWS).isnull().mean(["run", "step"]), [0, 0.25], atol=0.01)


def test_an_estimate_made_elsewhere_is_scored_and_compared():
    truth = xr.DataArray(np.zeros((2, 9, 1)), {"state": ["a"]}, ("run", "step", "state"))
    ramp = truth + np.arange(9.0)[:, None]
    scores = pe.score({"bare": 2 * ramp, "with": xr.Dataset({"estimate": ramp, "variance": truth + 4})}, truth)
    assert_allclose(scores.rmse, np.sqrt((49 + 64) / 2) * np.array([[2, 2], [1, 1]]))
    assert_allclose(pe.summarize(scores).anees, [np.nan, 204 / 9 / 4])
    assert pe.paired_ratio(scores, "bare", "with").ratio == 2
    assert pe.summarize(pe.score(ramp.where(ramp < 8), truth.values)).failed_runs == 2


def test_scores_of_angles_short_logs_and_selections():
    model = identity_model(states=["a"], outputs=["b"], angles=["a", "b"])
    result = EKF.run(model, [[np.nan] * 4, [np.nan] * 8], pe.Gaussian(3.1, 0.01), engine="numpy")
    for part in (result, result.sel(step=slice(0, 3))):
        scores = pe.score(part, xr.full_like(result.estimate, -3.1))
        assert_allclose(scores.rmse, 2 * np.pi - 6.2)
        assert_allclose(scores.mean_nees, (2 * np.pi - 6.2) ** 2 / 0.01)


def test_simulated_readings_are_filtered_as_they_are():
    world = pe.simulate(MODEL, [40.0, 0.0], times=[1, 1.5, 3], start_time=0.5, engine="numpy")
    whole = EKF.run(MODEL, world.measurement, PRIOR, times="time", engine="numpy")
    rows = EKF.run(MODEL, world.measurement.values[:, 1:], PRIOR, times=[1, 1.5, 3], start_time=0.5, engine="numpy")
    xr.testing.assert_equal(whole, rows)


def test_a_result_with_a_row_too_many_is_refused():
    world = pe.simulate(MODEL, [40.0, 0.0], 3, engine="numpy")
    with pytest.raises(ValueError, match="Step 0 of a simulation has no reading"):
        pe.score(EKF.run(MODEL, world.measurement.values, PRIOR, engine="numpy"), world.truth)


def test_a_truth_with_a_drifting_bias_shows_which_model_is_honest():
    truth = pe.Model(
        lambda x: [0.99 * x[0], 0.8 * x[1]], lambda x: x[0] + x[1], [1 - 0.99**2, 0.1], 0.04, states=["drift", "level"]
    )
    start = pe.Gaussian({"level": 0.0, "drift": 0.0}, 1.0)
    scenario = pe.Scenario(PLAIN, start, pe.Gaussian(0, 1), 40, true_model=truth)
    doubting = lambda model: model.with_parameters(bias=pe.Uncertain(0.0, 1.0, time_constant=-1 / np.log(0.99)))
    results = pe.Study(scenario, {"plain": EKF, "doubting": EKF}, runs=600, models={"doubting": doubting}).run(
        bound=True
    )
    summary = pe.summarize(results).squeeze()
    assert results.state.values.tolist() == ["level"]
    assert summary.anees.sel(pipeline="plain") > 10
    assert summary.anees.sel(pipeline="doubting") == pytest.approx(1, abs=0.1)
    assert_allclose(results.bound.squeeze(), results.covariance.sel(pipeline="doubting", run=0).squeeze(), rtol=1e-6)


def test_a_pipelines_model_may_lack_states_and_is_part_of_a_stores_identity(tmp_path):
    scenario = pe.Scenario(PLAIN.with_parameters(bias=pe.Uncertain(0.0, 1.0)), [0.0], 1.0, 4)
    run = lambda model: pe.Study(scenario, {"full": EKF, "plain": EKF}, runs=2, models={"plain": model}).run(
        store=tmp_path, engine="numpy"
    )
    results = run(PLAIN).squeeze()
    plain = results.sel(pipeline="plain", run=1)
    assert plain.estimate.sel(state="bias").isnull().all()
    alone = EKF.run(PLAIN, plain.measurement.values[1:], pe.Gaussian(plain.estimate.values[0, 0], 1.0), engine="numpy")
    assert_allclose(plain.covariance[:, 0, 0], alone.covariance[:, 0, 0])
    assert_allclose(plain.estimate[:, 0], alone.estimate[:, 0])
    with pytest.raises(ValueError, match="holds another study"):
        run(PLAIN.with_parameters(measurement_noise=1.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": {"ukf": MODEL}}, "models: Unknown pipeline 'ukf'"),
        ({"models": {"ekf": PLAIN}}, "no prior for the state 'level'"),
        ({"models": {"ekf": identity_model()}}, "the scenario's inputs, and its outputs"),
        ({"smooth": "twice"}, "smooth is 'twice'"),
        ({"dropout": 1.5}, "dropout is 1.5"),
        ({"dropout": {"range": 0.5}}, "dropout: Unknown output 'range'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        pe.Study(SCENARIO, {"ekf": EKF}, runs=2, **options).run(engine="numpy")
