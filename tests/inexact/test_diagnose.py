"""`diagnose` on simulated logs of right and wrong models, and on the recorded cell."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from recorded_cell import cell_and_log

import probe_estimation as pe

EKF = pe.Pipeline(rule="ekf")
ROWS = 600
PRIOR = pe.Gaussian([0.0, 0.0], [25.0, 1.0])
# A cart that is pushed. One sensor reads its place, and one a mix of place and speed in far smaller numbers.
CART = pe.Model(
    lambda x, u, p: [x[0] + 0.1 * x[1], 0.9 * x[1] + p.gain * u[0]],
    lambda x: [x[0], 1e-3 * (x[1] + 0.5 * x[0])],
    lambda p: [0.01, 0.04],
    lambda p: [p.place_std**2, p.mix_std**2],
    states=["position", "speed"],
    outputs=["place", "mix"],
    inputs=["push"],
    parameters={"gain": 0.2, "place_std": 0.5, "mix_std": 4e-4},
)


def simulated(runs=1, seed=0, gain=0.2):
    """Return the pushes, the true states and the readings, each as (run, row, component)."""
    rng = np.random.default_rng(seed)
    push, truth = rng.standard_normal((runs, ROWS, 1)), np.empty((runs, ROWS, 2))
    x = PRIOR.std * rng.standard_normal((runs, 2))
    for k in range(ROWS):
        x = truth[:, k] = x @ [[1, 0], [0.1, 0.9]] + [0, gain] * push[:, k] + [0.1, 0.2] * rng.standard_normal(x.shape)
    return push, truth, truth @ [[1, 5e-4], [0, 1e-3]] + [0.5, 4e-4] * rng.standard_normal(truth.shape)


def one_log(**options):
    columns = ["push", "position", "speed", "place", "mix"]
    return pd.DataFrame(np.concatenate(simulated(**options), axis=-1)[0], columns=columns)


def run(log, model=CART, pipeline=EKF, **options):
    return pipeline.run(model, log, PRIOR, inputs=log, **options)


def problems(log, *arguments, **options):
    return pe.diagnose(run(log, *arguments, **options), inputs=log, reference=log).problems


@pytest.mark.parametrize(("gaps", "gate"), [(0.0, None), (0.3, 0.99)])
def test_few_logs_of_a_right_model_are_given_a_problem(gaps, gate):
    push, truth, z = simulated(runs=40)
    z[np.random.default_rng(1).random(z.shape) < gaps] = np.nan
    batch = pe.Pipeline(rule="ekf", gate=gate).run(CART, z, PRIOR, inputs=push)
    assert sum(bool(pe.diagnose(batch.isel(run=k), push[k], truth[k]).problems) for k in range(40)) <= 2
    pooled = pe.diagnose(batch, push, truth)
    assert pooled.problems == []
    np.testing.assert_allclose(pooled.outputs["size"], 1, atol=0.02)
    np.testing.assert_allclose(pooled.states.coverage, 0.95, atol=0.01)


def test_one_log_from_many_priors_counts_once():
    log = one_log().head(40)
    priors = pe.Gaussian(np.linspace(-1, 1, 200)[:, None] * [1, 0], PRIOR.covariance)
    assert pe.diagnose(EKF.run(CART, log, priors, inputs=log), log, log).problems == []


@pytest.mark.parametrize(("parameter", "value", "name"), [("place_std", 0.25, "place"), ("mix_std", 1.6e-3, "mix")])
def test_a_wrong_noise_is_laid_at_its_own_output(parameter, value, name):
    log, model = one_log(), CART.with_parameters(**{parameter: value})
    found, exact = (pe.diagnose(run(log, model, keep=keep)) for keep in ("covariance", "innovation_covariance"))
    (sentence,) = (each for each in found.problems if "expected size" in each)
    assert f"of {name!r} are" in sentence
    assert ("raise" if name == "place" else "lower") in sentence
    np.testing.assert_allclose(found.outputs["size"], exact.outputs["size"], rtol=0.02)  # less the first row


def test_outputs_whose_noise_keeps_changing_are_judged_together():
    push, truth, _ = (each[0] for each in simulated())
    rng = np.random.default_rng(2)
    std = [0.5, 4e-4] * np.exp(rng.standard_normal((ROWS, 2)))
    z = truth @ [[1, 5e-4], [0, 1e-3]] + std * rng.standard_normal((ROWS, 2))

    def found(claimed, **options):
        noise = claimed[:, :, None] ** 2 * np.eye(2)
        return pe.diagnose(EKF.run(CART, z, PRIOR, inputs=push, noise=noise, **options)).problems

    assert found(std) == []
    assert any("'place', 'mix', taken together" in each for each in found(std * [0.4, 1]))
    assert "of 'place' are 2." in found(std * [0.4, 1], keep="innovation_covariance")[0]


def test_a_drifting_sensor_is_coloured_even_if_it_reads_seldom():
    log = one_log()
    log["place"] = (log.place + np.sin(np.arange(ROWS) / 15)).where(log.index % 3 == 0)
    assert any("'place' are coloured" in each and "pe.Uncertain" in each for each in problems(log))


def test_a_wrong_gain_names_the_input():
    assert any("'mix' have a correlation of 0.4" in each and "'push'" in each for each in problems(one_log(gain=0.5)))


def test_of_a_whole_log_only_the_models_inputs_are_read():
    log = one_log()
    assert problems(log.assign(copy_of_a_reading=log.mix.diff())) == []


def test_a_constant_error_is_a_bias():
    log = one_log()
    log["mix"] += 1e-3
    assert any("'mix' are biased: on average the readings lie above" in each for each in problems(log))


def test_outliers_are_heavy_tails_until_a_gate_removes_them():
    log = one_log()
    log.loc[50::100, "place"] += 5
    assert ["'place' have heavy tails" in each for each in problems(log)] == [True]
    gated = pe.Pipeline(rule="ekf", gate=0.99)
    assert problems(log, CART, gated) == []
    log.loc[::4, "place"] += 5
    assert "The gate rejected 2" in problems(log, CART, gated)[0]


def test_gating_by_output_leaves_out_only_the_rejected_readings():
    log = one_log()
    log.loc[50::100, "place"] += 5
    result = run(log, CART, pe.Pipeline(rule="ekf", gate=0.99, gating="output"))
    found = pe.diagnose(result, log, log)
    assert found.problems == []
    assert found.outputs.readings.tolist() == (ROWS - result.rejected.sum("step")).values.tolist()


def test_heavy_tails_are_no_problem_for_a_model_that_expects_them():
    z, start = np.random.default_rng(0).standard_t(3, 200), pe.Gaussian([0.0], 1e-4)
    gaussian = pe.Model(lambda x: x, lambda x: x, 0.0, 1.0)
    assert any("heavy tails" in each for each in pe.diagnose(EKF.run(gaussian, z, start, engine="numpy")).problems)
    student = gaussian.with_parameters(measurement_noise=pe.noise.StudentT(1.0, 3))
    assert pe.diagnose(EKF.run(student, z, start)).problems == []


def test_a_reference_shows_what_the_innovations_cannot():
    log = one_log()
    shifted = log.assign(place=log.place + 1, mix=log.mix + 5e-4)  # Both sensors agree on a wrong position.
    assert pe.diagnose(run(shifted), log).problems == []
    (sentence,) = problems(shifted)
    assert "reference of 'position' lies inside" in sentence


def test_an_error_that_lasts_all_through_a_log_counts_once():
    model = pe.Model(lambda x: x, lambda x: x[0], [1.0, 0.0], 1.0, ["seen", "unseen"])
    result = EKF.run(model, np.zeros(50), pe.Gaussian([0.0, 0.0], 1.0), engine="numpy")
    for error, reported in ((2.2, False), (4.0, True)):
        found = pe.diagnose(result, reference={"unseen": np.full(50, error)})
        assert found.states.coverage.item() == 0
        assert any("unseen" in each for each in found.problems) == reported


def test_every_form_of_a_reference_gives_the_same_scores():
    log = one_log().assign(time_s=0.1 * np.arange(ROWS))
    result, states = run(log, times="time_s"), log[["position", "speed"]]
    error = pe.to_frame(result).estimate_speed - log.speed
    with_prior = xr.DataArray(np.vstack([[0, 0], states]), {"state": list(states)}, ("step", "state"))
    stamped = log.rename(columns={"time_s": "stamp"})[::-1]
    forms = [states.values, log.speed, states.to_xarray(), with_prior, [log.position, log.speed], {"speed": log.speed}]
    for options in [*({"reference": each} for each in forms), {"reference": stamped, "times": "stamp"}]:
        assert pe.diagnose(result, **options).states.rmse["speed"] == pytest.approx(np.sqrt(np.mean(error**2)))
    sparse = pe.diagnose(result, reference=log[::7]).states
    assert sparse.rmse["speed"] == pytest.approx(np.sqrt(np.mean(error[::7] ** 2)))
    late = pe.diagnose(result.isel(step=slice(101, None)), reference=log).states
    assert late.rmse["speed"] == pytest.approx(np.sqrt(np.mean(error[100:] ** 2)))


def test_sensors_in_tables_of_their_own_and_logs_of_different_lengths():
    log = one_log(gain=0.5).assign(time=np.arange(ROWS) + 1.0)
    tables = {"slow": log[["time", "place"]][::2], "fast": log[["time", "mix"]]}
    found = pe.diagnose(EKF.run(CART, tables, PRIOR, inputs=log[["time", "push"]], times="time"), log, log)
    assert found.outputs.readings.tolist() == [300, 600]
    assert any("'push'" in each for each in found.problems)
    logs = [one_log(), one_log(seed=1).head(200)]
    found = pe.diagnose(EKF.run(CART, logs, PRIOR, inputs=logs), logs, logs)
    assert (found.problems, found.series.error.count()) == ([], 1600)


def test_an_angle_is_compared_the_short_way():
    model = pe.Model(
        lambda x: x, lambda x: x, 0.01, 0.01, ["heading"], outputs=["compass"], angles=["heading", "compass"]
    )
    rng = np.random.default_rng(0)
    truth = np.pi + np.cumsum(0.1 * rng.standard_normal(100))
    result = EKF.run(model, truth + 0.1 * rng.standard_normal(100), pe.Gaussian([np.pi], 0.01), engine="numpy")
    found = pe.diagnose(result, reference={"heading": truth + 4 * np.pi})
    assert found.problems == []
    assert found.states.rmse.item() < 0.1


@pytest.mark.filterwarnings("ignore::probe_estimation.EstimationWarning")
@given(st.lists(st.tuples(*[st.sampled_from([np.nan, 0.0, 1.0, -1e9])] * 2), min_size=1, max_size=30))
def test_any_short_log_gets_a_verdict_without_a_warning(z):
    push = np.zeros(len(z))
    found = pe.diagnose(EKF.run(CART, np.array(z), PRIOR, inputs=push), push, np.zeros((len(z), 2)))
    assert found.outputs.readings.sum() == np.isfinite(z).sum()
    assert "nan" not in " ".join(found.problems)
    assert ("No reading" in str(found)) == np.isnan(z).all()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"reference": pd.DataFrame({"Position": np.zeros(ROWS)})}, "named after one of the states"),
        ({"reference": np.zeros(ROWS)}, "1 unnamed column"),
        ({"inputs": np.zeros(7)}, "inputs has 7 rows, and result has 600"),
        ({"inputs": np.zeros((3, ROWS, 1))}, "inputs has 3 runs"),
    ],
)
def test_tables_that_do_not_fit_are_refused(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        pe.diagnose(run(one_log()), **options)


def test_the_figure_has_a_row_for_each_output_and_state():
    log = one_log()
    figure = pe.plots.diagnosis(found := pe.diagnose(run(log), reference=log.speed))
    assert len(figure.axes) == 7
    assert [bar.get_height() for bar in figure.axes[1].containers[0]] == found.series.autocorrelation[
        :, 0
    ].values.tolist()


def test_the_recorded_cells_innovations_have_the_right_size_but_are_coloured(recorded):
    model, log = cell_and_log(recorded, "drive2_us06")
    result = pe.Pipeline().run(model, log.voltage_V, pe.Gaussian([0.7, 0], std=[0.2, 0.03]), inputs=log.current_A)
    found = pe.diagnose(result, log.current_A, {"soc": log.soc_ref_fraction})
    assert found.outputs["size"].item() == pytest.approx(1, abs=0.05)
    assert "coloured" in found.problems[0]
    assert "'current_A'" in found.problems[1]
    assert "'soc'" in found.problems[-1]
