"""What a filter expects: the optional variables, readings with their own noise, and forecasts."""

import functools
import tracemalloc

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from common import ranging
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import probe_estimation as pe

A, H, Q = np.array([[1, 0.5], [0, 0.9]]), np.array([[1, 0], [1, 1.0]]), np.diag([0.01, 0.2])
R, P = np.array([[1, 0.2], [0.2, 0.5]]), np.array([[4, 1], [1, 2.0]])
LINEAR, PRIOR = pe.Model(lambda x: A @ x, lambda x: H @ x, Q, R), pe.Gaussian([1, -1], P)
Z = np.random.default_rng(0).normal(size=(5, 2))
FILTER = pe.Pipeline.preset("F4")
EVERYTHING = {
    "covariance": "P",
    "predicted_estimate": "x_prior",
    "predicted_covariance": "P_prior",
    "innovation_covariance": "S",
    "gain": "K",
}


def test_the_optional_variables_and_own_noises_match_filterpy(engine):
    noises = np.array([R * k for k in range(1, 6)])
    keep = [*EVERYTHING, "variance", "predicted_measurement"]
    result = FILTER.run(LINEAR, Z, PRIOR, keep=keep, noise=noises, engine=engine)
    live, peer = FILTER.start(LINEAR, PRIOR, engine=engine), KalmanFilter(2, 2)
    peer.x, peer.P, peer.F, peer.H, peer.Q = np.array([1, -1.0]), P, A, H, Q
    for step, (z, noise) in enumerate(zip(Z, noises, strict=True), 1):
        for each in (peer, live):
            each.predict()
        expected = live.expect(noise=noise)
        peer.update(z, R=noise)
        live.update(z, noise=noise)
        for name, theirs in EVERYTHING.items():
            assert_allclose(result[name][step], getattr(peer, theirs), rtol=1e-9, err_msg=name)
        assert_allclose(result.variance[step], peer.P.diagonal())
        assert_allclose([result.predicted_measurement[step], expected.mean], [H @ peer.x_prior] * 2)
        assert_allclose(expected.covariance, peer.S)
        assert_allclose(live.mean, peer.x)


@pytest.mark.parametrize("keep", [[], ["variance"]])
def test_leaving_the_covariances_out_changes_no_number(keep, engine):
    model, prior, ranges = ranging()
    whole, lean = (FILTER.run(model, ranges, prior, keep=k, smooth=True, engine=engine) for k in ("covariance", keep))
    assert set(lean) - set(whole) == {prefix + name for prefix in ("", "smoothed_") for name in keep}
    assert set(whole) - set(lean) == {"covariance", "smoothed_covariance"}
    table = pe.to_frame(lean)
    assert ("smoothed_std_position" in table) == bool(keep)
    pd.testing.assert_frame_equal(table, pe.to_frame(whole)[table.columns], rtol=1e-12)


def test_noise_in_each_of_its_forms():
    z, variances = np.where([[0, 1], [0, 0], [1, 1], [0, 0], [0, 0]], np.nan, Z), np.arange(1, 6.0)
    diagonals = np.where(np.isnan(z), np.nan, variances[:, None])
    expected = FILTER.run(LINEAR, z, PRIOR, noise=variances[:, None, None] * np.eye(2), engine="numpy").estimate
    for noise in (variances, diagonals, diagonals[:, None] * np.eye(2), pd.Series(variances), diagonals[None]):
        assert_allclose(FILTER.run(LINEAR, z, PRIOR, noise=noise, engine="numpy").estimate, expected)
    live = FILTER.start(LINEAR, PRIOR, engine="numpy")
    live.predict()
    live.update(z[0], noise=diagonals[0])
    assert_allclose(live.mean, expected[1])


def test_a_forecast_matches_the_closed_form(engine):
    result, live = FILTER.run(LINEAR, Z, PRIOR, engine="numpy"), FILTER.start(LINEAR, PRIOR, engine=engine)
    live.reset(pe.Gaussian(result.estimate.values[-1], result.covariance.values[-1]))
    mean, covariance = live.mean, live.covariance
    forecasts = FILTER.forecast(LINEAR, result, 3, confidence=0.9, engine=engine), live.forecast(3, confidence=0.9)
    assert_array_equal(live.mean, mean)
    for step in (1, 2, 3):
        mean, covariance = A @ mean, A @ covariance @ A.T + Q
        for ahead in forecasts:
            assert_allclose(ahead.estimate_high[step], mean + 1.6448536 * np.sqrt(covariance.diagonal()))
            spread = np.sqrt((H @ covariance @ H.T + R).diagonal())
            assert_allclose(ahead.measurement_low[step], H @ mean - 1.6448536 * spread)


@pytest.mark.parametrize("times", [None, 5 + np.arange(8) / 2, pd.date_range("2024-01-01", periods=8, freq="2s")])
def test_a_forecast_continues_the_log(times):
    model = pe.Model(lambda x, u, t, dt: x + dt * u * np.sin(t), lambda x: x, lambda dt: dt, 1)
    z, u = [1, 2, 3, 4, 5, np.nan, np.nan, np.nan], np.arange(8.0)
    early, late = ({} if times is None else {"times": times[part]} for part in (slice(5), slice(5, None)))
    options = {"engine": "numpy", "start_time": 3.0 if times is None else None}
    whole = FILTER.run(model, z, pe.Gaussian(0, 1), inputs=u, times=times, **options)
    start = FILTER.run(model, z[:5], pe.Gaussian(0, 1), inputs=u[:5], **early, **options)
    ahead = FILTER.forecast(model, start, inputs=u[5:], engine="numpy", **late)
    assert_allclose(ahead.estimate, whole.estimate[5:])
    assert_allclose(ahead.covariance, whole.covariance[5:])


def test_each_log_of_a_list_is_forecast_from_its_own_end():
    model, prior, ranges = ranging()
    logs = [ranges[:4], ranges]
    batch = FILTER.forecast(model, FILTER.run(model, logs, prior, dt=0.5, engine="numpy"), 2, dt=2, engine="numpy")
    assert_array_equal(batch.time, [[2, 4, 6], [6, 8, 10]])
    for k, log in enumerate(logs):
        alone = FILTER.forecast(model, FILTER.run(model, log, prior, dt=0.5, engine="numpy"), 2, dt=2, engine="numpy")
        assert_allclose(batch.measurement_high[k], alone.measurement_high)


def test_what_a_forecast_lacks_is_named():
    run = lambda **options: FILTER.run(LINEAR, Z, PRIOR, engine="numpy", **options)
    for message, result, steps in (
        ("no covariance", run(keep=[]), 1),
        ("dt is not given", run(dt=2), 1),
        ("steps is not given", run(), None),
        (r"result has the states \['x1'\]", run().isel(state=[1]), 1),
    ):
        with pytest.raises(ValueError, match=message):
            FILTER.forecast(attrs.evolve(LINEAR, states=["x0", "x1"]), result, steps)


def test_a_live_forecast_does_not_guess_the_step():
    live = FILTER.start(LINEAR, PRIOR, engine="numpy")
    live.predict(0.1)
    with pytest.raises(ValueError, match="dt is not given"):
        live.forecast(3)


def test_a_forecast_goes_on_from_the_modes_that_the_log_ended_in():
    modes = {
        "up": pe.Model(lambda x: x + 1, lambda x: x, 0, 0.01),
        "down": pe.Model(lambda x: x - 1, lambda x: x, 0, 0.01),
    }
    model = pe.SwitchingModel(modes, switching=[[0.9, 0.1], [0.1, 0.9]], initial=[0.5, 0.5])
    result = FILTER.run(model, [[1, 2, 3], [-1, -2]], pe.Gaussian(0, 0), engine="numpy")
    ahead = FILTER.forecast(model, result, 1, engine="numpy")
    assert_allclose(ahead.estimate[:, 1, 0], [3.8, -2.8])


def test_the_band_of_a_rotation_is_that_of_its_rotation_vector():
    model = pe.Model(lambda x: {}, lambda x: x.attitude.apply([0, 0, 1.0]), 0, 1, states={"attitude": "rotation"})
    mean, std = np.array([0.3, -0.5, 2.2]), np.array([0.03, 0.001, 0.005])
    ahead = pe.Pipeline("ekf").start(model, pe.Gaussian(mean, std=std), engine="numpy").forecast(1)
    errors = Rotation.from_rotvec(np.random.default_rng(0).normal(0, std, (20_000, 3)))
    drawn = (Rotation.from_rotvec(mean) * errors).as_rotvec()
    inside = (ahead.estimate_low.values[1] < drawn) & (drawn < ahead.estimate_high.values[1])
    assert_allclose(inside.mean(axis=0), 0.95, atol=0.01)


def test_a_labelled_noise_is_matched_by_name():
    model, backwards = attrs.evolve(LINEAR, outputs=["a", "b"]), {"output": ["b", "a"], "output_other": ["b", "a"]}
    matrices = xr.DataArray([R[::-1, ::-1]] * 5, backwards, ("step", *backwards))
    variances = xr.DataArray([R.diagonal()[::-1]] * 5, {"channel": ["b", "a"]}, ("row", "channel"))
    run = lambda noise: FILTER.run(model, Z, PRIOR, noise=noise, engine="numpy").estimate
    assert_allclose(run(matrices.T), run([R] * 5))
    assert_allclose(run(variances), run([R.diagonal()] * 5))
    live = FILTER.start(model, PRIOR, engine="numpy")
    for labelled, plain in ((matrices[0], R), (matrices[0].to_pandas(), R), ({"b": 0.5, "a": 1}, R.diagonal())):
        assert_allclose(live.expect(noise=labelled).covariance, live.expect(noise=plain).covariance)
    with pytest.raises(ValueError, match="noise"):
        live.update([1, 2], noise={"a": 4})
    live.update([5, np.nan], noise={"a": 4})
    assert live.mean[0] == pytest.approx(3)


def test_covariances_that_are_not_kept_are_never_written():
    n, steps, engine = 10, 20_000, "compiled"
    model, prior, z = pe.Model(lambda x: x, lambda x: x[0], 1, 1), pe.Gaussian(np.zeros(n), 1), np.zeros(steps)
    pe.Pipeline("ekf").run(model, z[:1], prior, keep="variance", engine=engine)
    tracemalloc.start()
    try:
        pe.Pipeline("ekf").run(model, z, prior, keep="variance", engine=engine)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 8 * steps * 2 * n < peak < 8 * steps * n * n / 2


def test_nothing_is_predicted_from_a_noise_or_an_input_that_is_missing(engine):
    model, keep = (
        pe.Model(lambda x: x, lambda x, u: [x[0], x[0] + u[0]], 0, 1),
        ["predicted_measurement", "innovation_covariance"],
    )
    z, run = (
        [[2, np.nan], [1, 1]],
        functools.partial(FILTER.run, model, prior=pe.Gaussian(0, 1), keep=keep, engine=engine),
    )
    without_input, without_noise = run(z, inputs=[np.nan, 5]), run(z, inputs=[3, 5], noise=[[1, np.nan], [1, 1]])
    assert_allclose(without_input.predicted_measurement[1:], [[0, np.nan], [1, 6]], atol=1e-12)
    assert_allclose(without_noise.predicted_measurement[1:], [[0, 3], [1, 6]], atol=1e-12)
    for result in (without_input, without_noise):
        assert_allclose(result.innovation_covariance[1:], [[[2, np.nan], [np.nan] * 2], [[1.5, 0.5], [0.5, 1.5]]])


def test_a_forecast_counts_t_from_the_priors_date_or_refuses():
    timed, ekf = pe.Model(lambda x: x, lambda x, t: x[0] + t, 0.0, 1.0), pe.Pipeline("ekf")
    dates = np.datetime64("2024-01-01T00:00:00") + np.arange(0, 40, 10).astype("timedelta64[s]")
    result = ekf.run(timed, [0.0, 10, 20, 30], pe.Gaussian(0.0, 1.0), times=dates)
    ahead = lambda model, steps: ekf.forecast(model, result.isel(step=steps), 1, dt=10.0).predicted_measurement[-1]
    assert ahead(timed, [0, -1]) == pytest.approx(40)
    assert ahead(pe.Model(lambda x: x, lambda x: x + 5, 0.0, 1.0), [-1]) == pytest.approx(5)
    assert ahead(timed, [-1]) == pytest.approx(40)
    with pytest.raises(ValueError, match="lacks step 0"):  # An earlier release did not store the prior's date.
        ekf.forecast(timed, result.drop_vars("epoch").isel(step=[-1]), 1, dt=10.0)
