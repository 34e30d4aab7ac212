"""Small cases that break other Kalman filter libraries."""

import gc
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from common import constant_velocity, identity_model, pipelines_for, ranging, updated
from numpy.testing import assert_allclose, assert_array_equal

import probe_estimation as pe

STANDARD = pe.Gaussian(0.0, 1.0)


def assert_belief(live, mean, covariance):
    # The UKF at alpha = 1e-3 multiplies rounding by a million.
    assert_allclose(live.mean, mean, atol=1e-8)
    assert_allclose(live.covariance, np.atleast_2d(covariance), atol=1e-8)


def test_huge_prior_and_precise_sensor(engine):
    for pipeline in pipelines_for(engine):
        live = pipeline.start(constant_velocity(0, 1e-8), pe.Gaussian([0, 0], 1e8), engine=engine)
        for z in (1, 2, 3):
            live.predict()
            live.update(z)
        assert_allclose(live.mean, [3, 1], atol=1e-8)
        assert_allclose(live.covariance, 1e-8 * np.array([[5 / 6, 1 / 2], [1 / 2, 1 / 2]]), rtol=1e-6)


def test_singular_covariances(engine):
    for pipeline in pipelines_for(engine):
        live = updated(pipeline, constant_velocity(0, 0), pe.Gaussian([0, 0], [[2, 1], [1, 1]]), 2, engine=engine)
        assert_belief(live, [2, 1], np.diag([0, 0.5]))
        live.predict()
        assert_belief(live, [3, 1], np.full((2, 2), 0.5))


def test_linear_means_kalman(engine):
    for pipeline in pipelines_for(engine):
        live = pipeline.start(identity_model(1), STANDARD, engine=engine)
        live.predict()
        live.update(1)
        assert_belief(live, 2 / 3, 2 / 3)


def test_two_updates_in_a_row(engine):
    for pipeline in pipelines_for(engine):
        assert_belief(updated(pipeline, identity_model(1), STANDARD, 1, 2, engine=engine), 1, 1 / 3)


def test_a_negative_variance_is_repaired_and_reported(engine):
    model = pe.Model(lambda x: x, lambda x: x @ x, 0, 1)
    pipeline = pe.Pipeline(pe.rules.Unscented(alpha=1, beta=0, kappa=-1))
    with pytest.warns(pe.EstimationWarning, match="indefinite"):
        result = pipeline.run(model, [6.0], pe.Gaussian(np.zeros(4), 1), times=[0], engine=engine)
    assert result.status.values.tolist() == [pe.Status.OK, pe.Status.REPAIRED]
    assert result.nis[1] == pytest.approx(4)  # The variance of -4 became 0, leaving S = R.


def test_integer_arrays(engine):
    for pipeline in pipelines_for(engine):
        live = pipeline.start(identity_model(), pe.Gaussian(np.array([1, 2]), 0.25), engine=engine)
        live.predict()
        assert_belief(live, [1, 2], 0.25 * np.eye(2))


def test_column_vectors(engine):
    for pipeline in pipelines_for(engine):
        live = updated(pipeline, identity_model(), pe.Gaussian([[0], [0]], np.eye(2)), [[2], [4]], engine=engine)
        assert live.mean.shape == (2,)
        assert_belief(live, [1, 2], 0.5 * np.eye(2))


def test_angles(engine):
    model = identity_model(0, 0.01, states=["heading"], outputs=["heading"], angles=["heading"])
    for pipeline in pipelines_for(engine):
        live = updated(pipeline, model, pe.Gaussian(np.radians(179), 0.01), np.radians(-177), engine=engine)
        assert_belief(live, np.radians(-179), 0.005)


def test_part_of_a_row_missing(engine):
    prior = pe.Gaussian([0, 0], [[1, 0.5], [0.5, 1]])
    for pipeline in pipelines_for(engine):
        live = updated(pipeline, identity_model(), prior, [2, np.nan], engine=engine)
        assert_belief(live, [1, 0.5], [[0.5, 0.25], [0.25, 0.875]])
        assert live.log_likelihood == pytest.approx(-2.265512, abs=1e-6)


def test_varying_number_of_readings(engine):
    for pipeline in pipelines_for(engine):
        result = pipeline.run(identity_model(), [1, np.nan, 2, 3, 4], STANDARD, times=[1, 2, 3, 3, 3], engine=engine)
        assert_allclose([result.estimate[-1, 0], result.covariance[-1, 0, 0]], [2, 0.2], atol=1e-8)


def test_uneven_steps_smoothed(engine):
    model = identity_model(lambda dt: dt)
    for pipeline in pipelines_for(engine):
        result = pipeline.run(model, [1, 4], STANDARD, times=[1, 5], start_time=0, smooth=True, engine=engine)
        assert_allclose(result.smoothed_estimate[1:, 0], [18 / 17, 58 / 17], atol=1e-8)
        assert_allclose(result.smoothed_covariance[1:, 0, 0], [10 / 17, 14 / 17], atol=1e-8)


def test_iteration_counts_the_measurement_once(engine):
    pipeline = pe.Pipeline("ekf", gain=pe.stages.IteratedGain(tolerance=1e-14, max_passes=100))
    live = updated(pipeline, pe.Model(lambda x: x, lambda x: x**2, 0, 1), pe.Gaussian(1, 1), 4, engine=engine)
    assert_allclose([live.mean[0], live.covariance[0, 0]], [1.938537, 0.062376], atol=1e-6)


RESUME = """
import pickle, sys
filters, rest = pickle.load(sys.stdin.buffer)
for live in filters:
    for z in rest:
        live.predict()
        live.update(z)
pickle.dump([(live.mean, live.covariance, live.time) for live in filters], sys.stdout.buffer)
"""


def test_a_pickled_filter_resumes_in_a_new_process(engine):
    model, prior, ranges = ranging()
    filters = [pipeline.start(model, prior, engine=engine) for pipeline in pipelines_for(engine)]

    def advance(measurements):
        for live in filters:
            for z in measurements:
                live.predict()
                live.update(z)

    advance(ranges[:5])
    saved = pickle.dumps((filters, ranges[5:10]))
    resumed = subprocess.run([sys.executable, "-c", RESUME], input=saved, capture_output=True, check=True)
    advance(ranges[5:10])
    for live, (mean, covariance, time) in zip(filters, pickle.loads(resumed.stdout), strict=True):
        assert_array_equal(mean, live.mean)
        assert_array_equal(covariance, live.covariance)
        assert time == 10


@pytest.mark.parametrize(("engine", "steps"), [("compiled", 100_000), ("numpy", 3000)])
def test_long_streams_do_not_grow(engine, steps):
    live = pe.Pipeline.preset("F4").start(identity_model(1), STANDARD, engine=engine)

    def sizes_after(count):
        for _ in range(count):
            live.predict()
            live.update(1.0)
        gc.collect()  # This empties Python's own stock of spare tuples.
        return tracemalloc.get_traced_memory()[0], len(pickle.dumps(live))

    tracemalloc.start()
    try:
        pickle.dumps(live)
        early, late = sizes_after(1000), sizes_after(steps - 1000)
    finally:
        tracemalloc.stop()
    assert late[0] - early[0] < 16_000  # less than one float kept for each step
    assert late[1] == early[1]


@pytest.mark.parametrize("engine", ["auto", "numpy"])
def test_large_states(engine):
    model, prior = pe.Model(lambda x: x + 0.01 * np.sin(x), lambda x: x[0], 0.01, 1), pe.Gaussian(np.zeros(40), 1)
    result = pe.Pipeline.preset("F4", rule="ukf").run(model, [1.0], prior, engine=engine)
    variance = 1.01**2 + 0.01
    assert_allclose(result.estimate[1], np.eye(40)[0] * variance / (variance + 1), atol=1e-7)
    with pytest.raises(ValueError, match=r"GaussHermite.*about 1e19 points for 40 states.*'ckf'"):
        pe.Pipeline("gh").start(model, prior, engine=engine)
