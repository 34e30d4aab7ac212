"""What `runge_kutta` says when its steps are too long."""

import numpy as np
import pytest

import probe_estimation as pe

EKF = pe.Pipeline("ekf")


def decay(substeps, rate=50.0):
    step = pe.runge_kutta(lambda x, p: -p.rate * x, substeps=substeps)
    return pe.Model(step, lambda x: x, 1e-6, 1.0, states=["x"], parameters={"rate": rate})


@pytest.mark.parametrize("prior", [pe.Gaussian(1, 0), pe.Gaussian(1, 1), pe.Gaussian(0, 1)])
def test_an_unstable_step_warns_and_keeps_its_numbers(prior):
    with pytest.warns(pe.EstimationWarning, match="too long for dt = 0.1.*Model.continuous"):
        result = EKF.run(decay(1), np.full(3, np.nan), prior, dt=0.1, engine="numpy")
    np.testing.assert_allclose(result.estimate[:, 0], prior.mean * (329 / 24) ** np.arange(4))
    EKF.run(decay(10), np.full(3, np.nan), prior, dt=0.1, engine="numpy")


def test_one_long_gap_is_found_beside_an_uncertain_parameter():
    times, model = np.array([0.01, 0.02, 0.03, 0.2, 0.21]), decay(1, pe.Uncertain(50.0, std=1.0))
    with pytest.warns(pe.EstimationWarning, match="dt = 0.17 at t = 0.2"):
        EKF.run(model, np.full(5, np.nan), pe.Gaussian(1, 0.01), times=times, keep="variance", engine="numpy")


def test_too_many_substeps_are_refused():
    with pytest.raises(ValueError, match="limit is 10,000"):
        decay(10**8)


def test_a_small_error_is_named_when_it_explains_a_reading_that_is_far_off():
    model = pe.Model(pe.runge_kutta(lambda x: [x[1], -x[0]]), lambda x: x[0], 0.0, 1e-12)
    with pytest.warns(pe.EstimationWarning, match="too long"):
        EKF.run(model, np.cos([0.5, 1.0]), pe.Gaussian([1, 0], 1e-12), dt=0.5, engine="numpy")
    EKF.run(model, [np.nan, np.nan], pe.Gaussian([1, 0], 1e-12), dt=0.5, engine="numpy")


def test_a_live_filter_that_only_predicts_checks_each_longer_step():
    live = EKF.start(decay(1), pe.Gaussian(1, 1), engine="numpy")
    for _ in range(5):
        live.predict(0.001)
    with pytest.warns(pe.EstimationWarning, match="too long for dt = 0.1"):
        live.predict(0.1)
