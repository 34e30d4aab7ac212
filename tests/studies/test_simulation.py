import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from study_cases import PIPELINES, cart, drift, small_study

import probe_estimation as pe
from probe_estimation.studies.simulator import standard_normals

EKF = {"F0": PIPELINES["F0"]}


@pytest.mark.parametrize(
    ("system", "start", "measured"),
    [
        ("battery", [0.45001398, 0.01176508, 0.84239012], [3.62956692, 3.62859989]),
        ("terrain", [5.37004183, 4.69009233], [-50.81212352, -46.47343139]),
    ],
)
def test_the_papers_draws(system, start, measured, engine):
    run = pe.Study(system, EKF, runs=1, seed="paper").run(engine=engine).isel(pipeline=0, setup=0, run=0)
    np.testing.assert_allclose(run.estimate[0], start, rtol=0, atol=5e-9)
    np.testing.assert_allclose(run.measurement[1:3, 0], measured, rtol=0, atol=5e-9)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("battery", {"measurement_std": 7.64236e-05, "prior_scale": 2.47939, "process_scale": 3.21378,
                     "initial_soh": 0.870893, "peak_current": 2.14046, "initial_soc": 0.661954}),
        ("terrain", {"measurement_std": 11.8249, "prior_scale": 1.35764, "process_scale": 0.369869,
                     "hurst": 0.922043, "amplitude": 134.837, "phases": 1.05484, "directions": 1.67431}),
    ],
)  # fmt: skip
def test_the_papers_setups(system, expected):
    results = pe.Study(system, EKF, setups=2, runs=1, seed="paper").run(keep="scores")
    assert {name: float(f"{results[name].values.flat[0]:.6g}") for name in expected} == expected


@given(st.integers(0, 200), st.integers(1, 150))
def test_a_runs_draws_do_not_depend_on_its_piece(start, length):
    whole = standard_normals(3, 1, range(350), 4)
    np.testing.assert_array_equal(standard_normals(3, 1, range(start, start + length), 4), whole[:, start:][:, :length])


def test_seeds_and_setups_share_no_draws():
    draws = [standard_normals(seed, setup, range(130), 5) for seed in (0, 1, 2**70) for setup in (0, 1)]
    assert len(np.unique(draws)) == np.size(draws)


def test_scores_follow_from_the_trajectories():
    study = pe.Study("battery", PIPELINES, setups=2, runs=9, seed=1)
    results = study.run()
    key = results.sel(state=["soc", "soh"], state_other=["soc", "soh"])
    error = key.estimate.values - key.truth.values
    nees = (error * np.linalg.solve(key.covariance.values, error[..., None])[..., 0]).sum(-1)
    rmse = np.sqrt((error[..., 46:, :] ** 2).mean(-2)).mean(-1)
    np.testing.assert_allclose(results.nees, nees, rtol=1e-6)  # Solving with P squares the condition number.
    np.testing.assert_allclose(results.mean_nees, results.nees.mean("step") / 2, rtol=1e-12)
    np.testing.assert_allclose(results.rmse, rmse, rtol=1e-12)
    np.testing.assert_array_equal(results.back_outs, results.backed_out.sum("step"))
    assert results.back_outs.any()

    scores = study.run(keep="scores")
    assert set(scores) == {"rmse", "mean_nees", "back_outs", "worst_status"}
    for name in scores:
        xr.testing.assert_identical(scores[name], results[name])


def test_each_run_is_what_the_pipeline_gives_on_its_measurements():
    results = small_study().run().isel(setup=1, run=3)
    for label, pipeline in PIPELINES.items():
        run = results.sel(pipeline=label)
        alone = pipeline.run(drift(), run.measurement.values[1:], pe.Gaussian(run.estimate[0], [25, 1]), engine="numpy")
        np.testing.assert_allclose(run.estimate, alone.estimate, rtol=1e-10)


def walk(**changes):
    return pe.Model(lambda x: x, lambda x: x, **{"process_noise": 0.0, "measurement_noise": 1.0} | changes)


@pytest.mark.parametrize("true_start", [[0.0], pe.Gaussian([0.0], 1.0)], ids=["fixed", "drawn"])
def test_mismatch_gives_the_closed_form(true_start):
    # The estimate is the mean of the prior's and k readings, so its variance is (1 + k r) / (1 + k)^2 for a true r.
    prior = true_start if isinstance(true_start, pe.Gaussian) else 1.0
    scenario = pe.Scenario(walk(), true_start, prior, 8, true_model=walk(measurement_noise=9.0))
    results = pe.Study(scenario, EKF, setups=[{}, {"true_measurement_noise": 1.0}], runs=20_000).run()
    k, r = np.arange(9), np.array([[9.0], [1.0]])
    np.testing.assert_allclose(results.nees.mean("run")[0], (1 + k * r) / (1 + k), rtol=0.04)  # four standard errors


def test_an_override_changes_the_truth_too_unless_it_is_separate():
    setups = [{"measurement_noise": 4.0}, {"true_measurement_noise": 4.0}]
    results = pe.Study(pe.Scenario(walk(), [0.0], 1.0, 8), EKF, setups=setups, runs=2000).run().isel(pipeline=0)
    np.testing.assert_allclose(results.measurement.var(["run", "step", "output"]), [4, 4], rtol=0.05)
    np.testing.assert_allclose(results.covariance[:, 0, -1, 0, 0], [1 / 3, 1 / 9])
    np.testing.assert_array_equal(results.measurement_noise, [4, np.nan])


def test_errors_of_angles_go_the_short_way_round():
    model = walk(measurement_noise=0.01, states=["heading"], outputs=["compass"], angles=["heading", "compass"])
    summary = pe.summarize(pe.Study(pe.Scenario(model, [np.pi - 0.01], 0.01, 8), EKF, runs=2000).run())
    assert summary.anees.item() == pytest.approx(1, abs=0.1)


def test_dates_and_repeated_times():
    times = pd.Timestamp("2024-03-01") + pd.to_timedelta([2, 2, 3, 7], "s")
    dated = pe.Study(cart(steps=None, times=times, start_time="2024-03-01"), EKF, runs=4).run()
    plain = pe.Study(cart(steps=None, times=[2, 2, 3, 7], start_time=0), EKF, runs=4).run()
    np.testing.assert_array_equal(dated.estimate, plain.estimate)
    np.testing.assert_array_equal(dated.time[1:], times)
    np.testing.assert_array_equal(dated.truth.sel(step=1), dated.truth.sel(step=2))


@pytest.mark.parametrize(
    "labelled", [lambda frame: frame, xr.Dataset, xr.DataArray, lambda frame: xr.DataArray(frame.T)]
)
def test_labelled_inputs_are_matched_by_name(labelled):
    frame = pd.DataFrame({"brake": [1.0, 2, 3], "push": [4.0, 5, 6]})
    scenario = cart(drift(inputs=["push", "brake"]), None, inputs=labelled(frame))
    np.testing.assert_array_equal(scenario.inputs, [[4, 1], [5, 2], [6, 3]])


def test_a_non_finite_run_is_never_left_out(engine):
    scenario = pe.Scenario(attrs.evolve(walk(), measurement=lambda x: np.sqrt(x)), [4.0], 9.0, 4)
    with pytest.warns(pe.EstimationWarning, match="of 40 runs turned non-finite in the pipeline 'F0'"):
        results = pe.Study(scenario, EKF, runs=40).run(engine=engine)
    failed = ~np.isfinite(results.estimate).all(["step", "state"])
    assert 2 < failed.sum() < 20
    np.testing.assert_array_equal(np.isposinf(results.rmse), failed)
    summary = pe.summarize(results).squeeze()
    assert summary.failed_runs == failed.sum()
    assert summary.rmse_rms == summary.anees == summary.rmse_p95 == np.inf
    assert summary.rmse_median == pytest.approx(np.sort(results.rmse.values.ravel())[19:21].mean())


def test_a_parameter_may_have_the_name_of_a_result():
    model = drift(parameters={"height": 30.0, "run": 1, "ratio": 2, "rmse_rms": 3})
    results = small_study(system=cart(model)).run(keep="scores")
    assert pe.summarize(results).parameter_rmse_rms.values.tolist() == [3, 3]
    assert pe.paired_ratio(results, "F4", "F0", resamples=20).parameter_ratio.values.tolist() == [2, 2]


def test_setups_with_different_numbers_of_unnamed_outputs_are_refused():
    @attrs.frozen
    class Redundant:
        sensors: int = 2

        def model(self):
            return attrs.evolve(walk(), measurement=lambda x: [x[0]] * self.sensors)

        def scenario(self):
            return pe.Scenario(self.model(), [0.0], 1.0, 3)

    with pytest.raises(ValueError, match="setups differ in their steps, states, outputs"):
        pe.Study(Redundant(), EKF, setups=[{}, {"sensors": 1}], runs=1).run()


def test_too_large_a_study_is_refused_with_its_size_and_the_cure(monkeypatch, tmp_path):
    with pytest.raises(MemoryError, match="use fewer runs"):
        pe.Study("terrain", EKF, setups=10**9, runs=10**9).run(store=tmp_path / "store")
    assert not list(tmp_path.iterdir())
    one_run = sum(each.nbytes for each in pe.Study("terrain", EKF, runs=1).run().values())
    monkeypatch.setattr("probe_estimation.studies.study.physical_memory", lambda: 8e9)
    with pytest.raises(MemoryError, match=rf"needs {one_run * 3e6 / 1e9:.1f} GB.*keep='scores' \(0.06 GB\), or store="):
        pe.Study("terrain", EKF, setups=300, runs=10_000).run()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cart(true_model=drift(states=["velocity", "position"])), "same order"),
        (lambda: cart(key_states=["speed"]), "key_states"),
        (lambda: cart(steps=None), "steps is not given"),
        (lambda: small_study(setups=3).run(), "no sample_setup"),
        (lambda: small_study(setups=[{"hieght": 1}]).run(), "height"),
        (lambda: small_study(seed=-1), "seed"),
        (lambda: small_study(pipelines={"F4": "F4"}), "Give a Pipeline"),
        (lambda: small_study().run(keep="all"), "keep="),
        (lambda: small_study().run(executor="threads"), "executor"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_too_many_steps_are_refused_before_any_memory_is_taken(monkeypatch):
    model = pe.Model(lambda x: x, lambda x: x, 1, 1)
    with pytest.raises(ValueError, match="steps is 10,000,000,000, and the limit"):
        pe.Scenario(model, [0], 1, steps=10**10)
    monkeypatch.setattr("probe_estimation.core.capacity.physical_memory", lambda: 8e9)
    with pytest.raises(MemoryError, match=r"1,000,000,000 steps.*Use fewer steps"):
        pe.Study(pe.Scenario(model, [0], 1, steps=10**9), {"F0": pe.Pipeline()}).run(keep="scores")
