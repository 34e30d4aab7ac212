"""What a filter expects: the optional variables, readings with their own noise, and forecasts."""

import numpy as np
import pandas as pd
import pytest
from common import ranging
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal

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
    ):
        with pytest.raises(ValueError, match=message):
            FILTER.forecast(LINEAR, result, steps)
