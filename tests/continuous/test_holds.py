"""What an input does between rows, by every way of running a model."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from c_filter import CFilter, history, needs_gcc
from typer.testing import CliRunner

import probe_estimation as pe
from probe_estimation.cli import app

EKF, PRIOR, DECAY = pe.Pipeline("ekf"), pe.Gaussian(0.5, 0.2), 0.7
TIMES = np.array([0.0, 0.4, 1.5, 1.5, 1.9, 3.4, 3.5, 4.6])
INPUTS = np.array([1.0, -2.0, 0.5, 3.0, 0.0, -1.0, 2.0, 1.5])
READINGS = np.array([1.4, -1.0, np.nan, 2.0, 1.1, 0.2, 1.7, 2.5])
holds = pytest.mark.parametrize("hold", ["backward", "forward", "linear"])
new_holds = pytest.mark.parametrize("hold", ["forward", "linear"])


def lag(hold, affine=True):
    """A first-order lag whose output sees the input too. Its rate can hide from the trace that it is affine."""
    rate = (lambda x, u: u - DECAY * x) if affine else (lambda x, u: u - DECAY * np.minimum(x, 1e9))
    return pe.Model.continuous(rate, lambda x, u: x + u / 2, 0.3, 0.1, hold=hold, inputs=["u"], outputs=["z"])


def by_hand(hold, times=TIMES, inputs=INPUTS, readings=READINGS, **options):
    """Filter with the closed form as a discrete model, whose inputs are those at both ends of a step."""

    def transition(x, u, dt):
        gain = -np.expm1(-DECAY * dt) / DECAY
        return x * np.exp(-DECAY * dt) + gain * u[1] + (u[2] - u[1]) * (1 - gain / dt) / DECAY

    noise, before = lambda dt: -0.15 / DECAY * np.expm1(-2 * DECAY * dt), np.append(inputs[0], inputs[:-1])
    ends = {"backward": (inputs, inputs), "forward": (before, before), "linear": (before, inputs)}[hold]
    model = pe.Model(transition, lambda x, u: x + u[0] / 2, noise, 0.1)
    return EKF.run(
        model, readings, PRIOR, inputs=np.column_stack([inputs, *ends]), times=times, engine="numpy", **options
    )


def assert_same(found, wanted, names=("estimate", "covariance"), tolerance=1e-10):
    for name in names:
        np.testing.assert_allclose(found[name].values, wanted[name].values, atol=tolerance)


@holds
@pytest.mark.parametrize(("affine", "engine", "smooth"), [(True, "compiled", True), (False, "numpy", "iterated")])
def test_a_log_is_filtered_and_smoothed_as_by_the_closed_form(hold, affine, engine, smooth):
    readings = np.append(READINGS[:-1], np.nan)
    result = EKF.run(lag(hold, affine), readings, PRIOR, inputs=INPUTS, times=TIMES, smooth=smooth, engine=engine)
    names = ("estimate", "covariance", "smoothed_estimate", "smoothed_covariance")
    assert_same(result, by_hand(hold, readings=readings, smooth=True), names, 1e-10 if affine else 1e-6)


def test_even_times_are_taken_for_one_length():
    times = 7 + 0.1 * np.arange(8)
    assert len(set(np.diff(times))) > 1
    assert_same(EKF.run(lag("linear"), READINGS, PRIOR, inputs=INPUTS, times=times), by_hand("linear", times))


@new_holds
def test_logs_of_several_lengths_each_start_from_their_own_input(hold):
    cut = lambda values: [values, values[4:]]
    result = EKF.run(lag(hold), cut(READINGS), PRIOR, inputs=cut(INPUTS), times=cut(TIMES), engine="numpy")
    assert_same(result.isel(run=1, step=slice(5)), by_hand(hold, TIMES[4:], INPUTS[4:], READINGS[4:]))
    ahead = EKF.forecast(lag(hold), result, inputs=[4.0], dt=1.0, engine="numpy")
    longer = by_hand(
        hold, *(np.append(each[4:], last) for each, last in ((TIMES, 5.6), (INPUTS, 4), (READINGS, np.nan)))
    )
    assert_same(ahead.isel(run=1, step=-1), longer.isel(step=-1))


@holds
def test_a_forecast_goes_on_from_the_last_input(hold, tmp_path):
    wanted = by_hand(hold, readings=np.where(TIMES < 3, READINGS, np.nan)).isel(step=slice(5, None))
    result = EKF.run(lag(hold), READINGS, PRIOR, inputs=INPUTS, times=TIMES)
    pe.save(result, tmp_path / "result.nc")
    live = EKF.start(lag(hold), PRIOR, engine="numpy")
    history(live, READINGS[:5], INPUTS, np.diff(TIMES, prepend=0))
    future = {"inputs": INPUTS[5:], "times": TIMES[5:]}
    assert_same(EKF.forecast(lag(hold), pe.load(tmp_path / "result.nc").sel(step=slice(5)), **future), wanted)
    assert_same(pickle.loads(pickle.dumps(live)).forecast(**future), wanted)


@holds
@pytest.mark.parametrize("kind", ["live", "window", pytest.param("c", marks=needs_gcc)])
def test_row_by_row_gives_the_numbers_of_run(hold, kind, tmp_path):
    window = 9.0 if kind == "window" else None
    live = CFilter(tmp_path, EKF, lag(hold), PRIOR) if kind == "c" else EKF.start(lag(hold), PRIOR, window=window)
    found, wanted = history(live, READINGS, INPUTS, np.diff(TIMES, prepend=0)), by_hand(hold, smooth=True)
    np.testing.assert_allclose(found["mean"], wanted.estimate[1:], atol=1e-12)
    if window:
        np.testing.assert_allclose(live.smoothed(4.6).mean, wanted.smoothed_estimate[0], atol=1e-10)


@pytest.mark.parametrize("kind", ["live", pytest.param("c", marks=needs_gcc)])
def test_a_controller_sets_its_output_after_the_reading(kind, tmp_path):
    model = pe.Model.continuous(lambda x, u: u + 0 * x, lambda x: x, 0.0, 1.0, hold="forward", inputs=["u"])
    live = CFilter(tmp_path, EKF, model, pe.Gaussian(0, 0)) if kind == "c" else EKF.start(model, pe.Gaussian(0, 0))
    for u in (1.0, 10.0, 100.0):
        live.predict(0.0, u)
        live.predict(2.0)
    assert live.mean == pytest.approx([222.0])


def between(hold, times, sampled, values):
    side = {"backward": np.searchsorted(sampled, times), "forward": np.searchsorted(sampled, times, "right") - 1}
    return np.interp(times, sampled, values) if hold == "linear" else values[side[hold]]


@holds
@pytest.mark.parametrize("own_input", [False, True])
def test_a_late_reading_splits_the_hold(hold, own_input):
    live, kept = EKF.start(lag(hold), PRIOR, window=9.0), TIMES != 1.5
    times, inputs, readings = TIMES[kept], INPUTS[kept], READINGS[kept]
    history(live, readings, inputs, np.diff(times, prepend=0))
    live.update(0.8, 5.0 if own_input else None, time=1.0)
    live.predict(1.0, 0.0)
    u = 5.0 if own_input else between(hold, 1.0, times, inputs)
    rows = (np.append(np.insert(a, 2, b), c) for a, b, c in ((times, 1, 5.6), (inputs, u, 0), (readings, 0.8, np.nan)))
    np.testing.assert_allclose(live.mean, by_hand(hold, *rows).estimate[-1], atol=1e-12)


@holds
def test_tables_with_their_own_times_are_merged_by_the_hold(hold):
    sampled, values = np.array([-1.0, 1.0, 2.0, 4.0]), np.array([1.0, -2.0, 3.0, 0.5])
    z, u = pd.DataFrame({"t": [0.5, 2.0, 3.5], "z": [1.0, 0.0, 2.0]}), pd.DataFrame({"t": sampled, "u": values})
    result = EKF.run(lag(hold), z, PRIOR, inputs=u, times="t", start_time=0.0, engine="numpy")
    times, readings = np.array([0, 0.5, 1, 2, 3.5, 4]), np.array([np.nan, 1, np.nan, 0, 2, np.nan])
    wanted = by_hand(hold, times, between(hold, times, sampled, values), readings)
    assert_same(result.isel(step=slice(-5, None)), wanted.isel(step=slice(-5, None)))


@holds
def test_a_study_s_truth_follows_the_hold(hold):
    model = lag(hold).with_parameters(process_noise=0.0)
    scenario = pe.Scenario(model, [0.5], 0.1, inputs=INPUTS, times=TIMES)
    truth = pe.Study(scenario, {"EKF": EKF}, runs=1).run(engine="numpy").truth
    np.testing.assert_allclose(
        truth.values.ravel(), by_hand(hold, readings=np.nan * READINGS).estimate[:, 0], atol=1e-12
    )


def test_the_models_of_a_list_share_one_hold():
    with pytest.raises(ValueError, match="mode_names, hold"):
        EKF.run([lag("backward"), lag("forward")], [READINGS] * 2, PRIOR, inputs=INPUTS, times=TIMES)


def test_modes_share_one_hold():
    with pytest.raises(ValueError, match="has the hold linear"):
        pe.SwitchingModel({"a": lag("forward"), "b": lag("linear")}, np.eye(2))


@holds
def test_a_job_fills_in_an_input_that_shares_a_file_with_readings(hold, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(
        "import probe_estimation as pe\n"
        f"model = pe.Model.continuous(lambda x, u: u + 0 * x, lambda x: [x, x], 0, 1, hold={hold!r}, "
        "inputs=['u'], outputs=['a', 'b'])"
    )
    logs = '[[log]]\ntime = "t"\nmeasurements = { a = "a" }\ninputs = ["u"]\n'
    logs += '[[log]]\ntime = "t"\nmeasurements = { b = "b" }'
    Path("job.toml").write_text('model = "mine.py:model"\nengine = "numpy"\nprior = { mean = 0, std = 0 }\n' + logs)
    Path("a.csv").write_text("t,a,u\n0,0,1\n4,0,5\n")
    Path("b.csv").write_text("t,b\n1,0\n")
    outcome = CliRunner().invoke(app, ["filter", "job.toml", "a.csv", "b.csv", "--out", "out.nc"])
    assert outcome.exit_code == 0, outcome.output
    wanted = {"backward": [5, 20], "forward": [1, 4], "linear": [1.5, 12]}[hold]
    np.testing.assert_allclose(pe.load("out.nc").estimate[-2:, 0], wanted)
