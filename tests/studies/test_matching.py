"""Priors, truths and references reach the runs, the steps and the states that they belong to."""

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import probe_estimation as pe

CKF, NUMPY, PRIOR = pe.Pipeline(), {"engine": "numpy"}, pe.Gaussian([0, 1], 1)
CART = pe.Model(lambda x: [x[0] + x[1], x[1]], lambda x: x, 0.1, 0.5, states=["position", "speed"])
HEADING = pe.Model(lambda x: x, lambda x: x, 0.01, 0.01, states=["a"], outputs=["y"], angles=["a", "y"])


def biased(value, std):
    bias = {"bias": pe.Uncertain(value, std)}
    return pe.Model(lambda x: x, lambda x, p: x + p.bias, 0.1, 0.5, states=["level"], parameters=bias)


def studied(scenario, **options):
    return pe.Study(scenario, {"a": CKF}, runs=2, **options).run(**NUMPY).isel(pipeline=0)


@pytest.fixture(scope="module")
def world():
    world = pe.simulate(CART, PRIOR, 8, runs=3, **NUMPY)
    return world.assign(CKF.run(CART, world.measurement[:, 1:], PRIOR, times=np.arange(1, 9), start_time=0, **NUMPY))


@pytest.mark.parametrize(
    ("start", "prior", "mean", "variance"), [([0], 1, -1, 0.01), ([0, 2], pe.Gaussian([0, 3], [1, 4]), 3, 4)]
)
def test_a_filters_own_doubt_counts_unless_the_scenario_gives_a_prior_for_it(start, prior, mean, variance):
    first = studied(pe.Scenario(biased(0.5, 1), start, prior, 2), models={"a": biased(-1, 0.1)}).sel(step=0)
    assert_allclose(first.estimate.sel(state="bias"), mean)
    assert_allclose(first.covariance.sel(state="bias", state_other="bias"), variance)


def test_a_filters_own_model_keeps_its_hold():
    model = lambda hold: pe.Model.continuous(lambda x, u: u, lambda x: x, 0, 1, hold=hold)
    scenario = pe.Scenario(model("backward"), [0], pe.Gaussian(0, 0), inputs=[1, 2, 4])
    assert_allclose(studied(scenario, models={"a": model("forward")}).estimate[0, 0, :, 0], [0, 1, 2, 4])


def test_a_filters_own_model_must_agree_on_the_angles():
    with pytest.raises(ValueError, match="same angles"):
        studied(pe.Scenario(HEADING, [0], 1, 2), models={"a": attrs.evolve(HEADING, angles=["y"])})


def test_a_start_or_a_prior_may_be_a_function_of_the_parameters():
    model, start = biased(0.5, 1), lambda p: pe.Gaussian(p.bias, 0)
    assert_allclose(pe.simulate(model, start, 1, **NUMPY).truth[0, 0, 0], 0.5)
    result = studied(pe.Scenario(model, [0], start, 1), setups=[{"bias": pe.Uncertain(each, 1)} for each in (2, 3)])
    assert_allclose(result.estimate[:, 0, 0], [[2, 2], [3, 3]])


def test_a_simulation_takes_its_times_from_a_column():
    model, table = pe.Model(lambda x, u, dt: x + u * dt, lambda x: x, 0, 1), pd.DataFrame({"time": [1, 3], "u": 2})
    assert_allclose(pe.simulate(model, [0], inputs=table, times="time", **NUMPY).truth[0, :, 0], [0, 0, 4])


def test_a_forecast_goes_on_from_a_studys_clock():
    model = pe.Model(lambda x, t: 0 * x + t, lambda x: x, 0, 1)
    result = studied(pe.Scenario(model, [0], 1, 3, start_time=10)).isel(setup=0, run=0)
    assert_allclose(CKF.forecast(model, result, 1, **NUMPY).estimate[:, 0], [13, 14])


def test_a_selection_is_scored_against_its_own_truth(world):
    one = world.sel(run=1)
    expected = np.sqrt(((one.estimate - one.truth)[7:] ** 2).mean("step")).mean()
    for truth in (world.truth, one.truth.to_pandas().iloc[:, ::-1]):
        assert_allclose(pe.score(one, truth).rmse, [expected])
    with pytest.raises(ValueError, match="3 entries along run"):
        pe.score(one.drop_vars("run"), world.truth)
    result = studied(pe.Scenario(CART, [0, 1], 1, 4), setups=[{"process_noise": each} for each in (0.1, 2)])
    for setup in (1, [1]):
        assert_allclose(pe.score(result.isel(setup=setup), result.truth).rmse, result.rmse[setup])


def test_a_bare_estimate_of_an_angle_errs_the_short_way_round():
    truth = pe.simulate(HEADING, [3.1], 4, **NUMPY).truth
    assert_allclose(pe.score((truth - 2 * np.pi + 0.1).drop_attrs(), truth).rmse, 0.1)


def test_a_block_may_be_a_key_state():
    model = pe.Model(lambda x: {"q": x.q, "b": x.b}, lambda x: x.b, 0.01, 1, states={"q": "rotation", "b": 1})
    truth = pe.simulate(model, np.zeros(4), 2, **NUMPY).truth
    assert_allclose(pe.score(truth + np.array([0, 0, 0, 4]), truth, key_states=["q"]).rmse, 0, atol=1e-12)


def test_dates_that_differ_are_warned_of():
    times = pd.date_range("2024-01-01", periods=3, freq="s")
    world = pe.simulate(CART, PRIOR, times=times, start_time=times[0] - times.freq, **NUMPY)
    with pytest.warns(pe.EstimationWarning, match="differ in the times"):
        pe.score(CKF.run(CART, world.measurement[:, 1:], PRIOR, times=times, **NUMPY), world.truth)


@pytest.mark.parametrize("part", [{}, {"step": slice(2, 6)}, {"run": 1}])
def test_a_reference_is_matched_by_its_labels(world, part):
    squares = ((world.estimate - world.truth)[:, 1:].sel(part) ** 2).transpose("state", ...).values.reshape(2, -1)
    found = pe.diagnose(world.sel(part), reference=world.truth.drop_vars("time")[::-1, ::-1])
    assert_allclose(found.states.rmse, np.sqrt(squares.mean(axis=1)))


def test_rows_that_are_paired_against_their_labels_are_warned_of(world):
    one = world.sel(run=0)
    with pytest.warns(pe.EstimationWarning, match="its times differ"):
        pe.diagnose(one, reference=one.truth[1:].to_pandas().assign(time=np.arange(4, 12)))
    with pytest.warns(pe.EstimationWarning, match="different step labels"):
        CKF.run(CART, one.measurement[1:4], PRIOR, times=one.time[5:8], **NUMPY)


def test_tables_agree_on_their_columns_where_the_model_names_none():
    z, noise = pd.DataFrame({"a": [3], "b": [8]}), pd.DataFrame({"b": [3], "a": [2]})
    still, prior = attrs.evolve(CART, transition=lambda x: x, process_noise=0), pe.Gaussian([0, 0], 1)
    assert_allclose(CKF.run(still, z, prior, noise=noise, **NUMPY).estimate[1], [1, 2])
    assert_allclose(CKF.run(still, [z, z[["b", "a"]]], prior, noise=2, **NUMPY).estimate[:, 1], [[1, 8 / 3]] * 2)


def test_a_store_knows_how_far_the_truth_draws_a_parameter(tmp_path):
    def run(std):
        # A parameter that is a size cannot be a symbol, so the graphs hold none of the parameters.
        functions = lambda x, p: x * np.ones(p.size), lambda x, p: x * np.ones(p.size) + p.bias
        model = pe.Model(*functions, 0.1, 0.5, states=["level"], parameters={"size": 1, "bias": 0.0})
        scenario = pe.Scenario(model, [0], 1, 2, true_model=model.with_parameters(bias=pe.Uncertain(0, std)))
        return pe.Study(scenario, {"a": CKF}, runs=2).run(store=tmp_path / "store", **NUMPY)

    assert_allclose(run(0.1).rmse, run(0.1).rmse)
    with pytest.raises(ValueError, match="another study"):
        run(3)
