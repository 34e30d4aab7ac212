"""A live filter's window, and changing it as it runs."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released_live
from common import identity_model, ranging
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import probe_estimation as pe

MODEL, PRIOR, RANGES = ranging()
FILTER = pe.Pipeline.preset("F4")
PUSHED = pe.Model(
    lambda x, u, dt, t: [x[0] + dt * x[1], x[1] + dt * u[0] * np.cos(t)],
    lambda x: np.hypot(x[0], 30),
    lambda dt: 0.01 * dt,
    0.25,
)


@settings(max_examples=settings.default.max_examples // 3)
@given(
    order=st.permutations(range(8)),
    gaps=st.lists(st.sampled_from([0, 0.1, 0.7]), min_size=8, max_size=8),
    preset=st.sampled_from(["F4", "robust"]),
)
def test_late_readings_give_the_numbers_of_the_sorted_log(order, gaps, preset):
    pipeline, times = pe.Pipeline.preset(preset), np.cumsum(gaps)
    inputs, noises = np.sin(times), 0.2 + np.arange(8) / 10
    engine = "numpy" if preset == "robust" else "compiled"
    live = pipeline.start(PUSHED, PRIOR, window=10, engine=engine)
    for k in order:
        live.update(RANGES[k], inputs[k], time=times[k], noise=noises[k])
    rows = sorted(order, key=lambda k: times[k])
    options = {"inputs": inputs[rows], "times": times[rows], "noise": noises[rows], "start_time": 0, "engine": engine}
    result = pipeline.run(PUSHED, RANGES[rows], PRIOR, smooth=True, **options)
    assert_allclose(live.mean, result.estimate[-1], rtol=1e-8)
    assert_allclose(live.covariance, result.covariance[-1], rtol=1e-7)
    assert live.nis == pytest.approx(result.nis.values[rows.index(order[-1]) + 1], rel=1e-7)
    assert_allclose(live.smoothed(times[-1] - times[3]).mean, result.smoothed_estimate[4], rtol=1e-7)


def test_a_fixed_lag_is_the_smoother_of_the_log_so_far(engine):
    live = FILTER.start(MODEL, PRIOR, window=0.3, engine=engine)
    for z in RANGES:
        live.predict(0.1)
        live.update(z)
    result = FILTER.run(MODEL, RANGES, PRIOR, dt=0.1, smooth=True, engine="numpy")
    for lag, step in ((None, -4), (0.2, -3), (0.15, -3), (0, -1)):
        assert_allclose(live.smoothed(lag).mean, result.smoothed_estimate[step], rtol=1e-9)
        assert_allclose(live.smoothed(lag).covariance, result.smoothed_covariance[step], rtol=1e-8)


def test_the_window_is_bounded_and_refuses_what_is_older():
    live, sizes = FILTER.start(identity_model(1), pe.Gaussian(0, 1), window=2, start_time=1.7e9), []
    for _ in range(3):
        for _ in range(300):
            live.predict(0.1)
            live.update(0.0)
        sizes.append(len(pickle.dumps(live)))
    assert sizes[2] == pytest.approx(sizes[0], rel=0.01)
    assert live.time == 1.7e9 + 90
    twin = pickle.loads(pickle.dumps(live))
    with pytest.raises(ValueError, match="goes back only to 1700000088"):
        live.update(5.0, time=1.7e9 + 87.9)
    with pytest.raises(ValueError, match="z holds inf"):
        live.update(np.inf, time=1.7e9 + 89)
    with pytest.raises(ValueError, match="lag is 3"):
        live.smoothed(3)
    for each in (live, twin):
        each.update(5.0, time=1.7e9 + 88)
    assert live.mean == twin.mean > 0


def test_without_a_window_the_past_is_refused():
    live = FILTER.start(MODEL, PRIOR, engine="numpy", start_time=pd.Timestamp("2024-01-01", tz="UTC"))
    live.update(50.0, time=pd.Timestamp("2024-01-01 01:00:02", tz="Europe/Berlin"))
    assert live.time == 2
    for call in (lambda: live.update(50.0, time=np.datetime64("2024-01-01T00:00:01")), live.smoothed):
        with pytest.raises(ValueError, match="window="):
            call()


def test_a_late_reading_meets_the_parameters_of_its_time():
    model = pe.Model(lambda x, p, dt: x + p.rate * dt, lambda x: x, 0, 1, parameters={"rate": 1.0})
    live = FILTER.start(model, pe.Gaussian(0, 1), window=5)
    live.predict(2)
    live.set_parameters(rate=10.0)
    live.predict(1)
    live.update(3.0, time=1)  # It was expected to be 1.
    assert (live.mean, live.model.parameters.rate) == (pytest.approx(13), 10)
    assert live.smoothed().mean == pytest.approx(1)


def test_parameters_can_be_set(engine):
    live = FILTER.start(MODEL, PRIOR, engine=engine)
    live.update(50.0)
    changes = {"height": 20.0, "measurement_noise": 4.0}
    fresh = FILTER.start(MODEL.with_parameters(**changes), pe.Gaussian(live.mean, live.covariance), engine=engine)
    live.set_parameters(**changes)
    for bad in ({"hieght": 1.0}, {"height": [1.0, 2.0]}):
        with pytest.raises(ValueError, match=r"Did you mean 'height'|2 output"):
            live.set_parameters(**bad)
    for each in (live, fresh):
        each.predict()
        each.update(45.0)
    assert_allclose(live.mean, fresh.mean)


@pytest.mark.parametrize("preset", ["F4", "robust"])
def test_reset_is_a_fresh_start_and_expect_changes_nothing(preset):
    live, fresh = (pe.Pipeline.preset(preset).start(MODEL, PRIOR, engine="numpy") for _ in range(2))
    live.update(60.0)
    live.reset(pe.Gaussian({"velocity": 0.0, "position": 40.0}, {"velocity": 4.0, "position": 400.0}))
    assert np.isnan(live.nis)
    for z in RANGES[:3]:
        live.expect()
        for each in (live, fresh):
            each.predict()
            each.update(z)
    assert_array_equal(live.mean, fresh.mean)


def test_expect_leaves_the_latest_input():
    live = FILTER.start(pe.Model(lambda x: x, lambda x, u: x + u, 0, 1), pe.Gaussian(0, 1), engine="numpy")
    live.predict(u=2)
    assert [live.expect(u).mean for u in (None, 5, None)] == pytest.approx([2, 5, 2])


@pytest.mark.parametrize("name", ["x", "mean", "measurement_noise", "parameters"])
def test_assignment_is_an_error(name):
    with pytest.raises(AttributeError, match=f"{name}.*reset.*set_parameters"):
        setattr(FILTER.start(MODEL, PRIOR, engine="numpy"), name, 1)


def test_a_copy_goes_its_own_way():
    live = FILTER.start(MODEL, PRIOR, engine="numpy", window=3)
    live.predict()
    twin = copy.copy(live)
    twin.predict()
    with pytest.warns(pe.EstimationWarning, match="splits it in two"):
        twin.update(50.0, time=0.5)
    assert_allclose(live.smoothed().mean, PRIOR.mean)


@pytest.mark.parametrize("name", released_live.PIPELINES)
def test_a_filter_that_the_first_release_pickled_goes_on(name):
    old = pickle.loads((Path(__file__).parents[1] / "fixtures" / "live-0.1" / f"{name}.pickle").read_bytes())
    new = released_live.PIPELINES["F4"].start(released_live.MODEL, released_live.PRIOR, start_time=5.0, engine="numpy")
    for z in released_live.BEFORE:
        new.predict(0.5, u=[0.1])
        new.update(z)
    assert old.time == 6
    if name == "robust":  # The method has changed, but the stored components still make up the stored belief.
        assert_allclose(old.mean, new.mean, atol=0.3)
        stored = old.covariance.copy()
        old.update(np.nan)
        assert_allclose(old.covariance, stored, rtol=1e-9)
        return
    assert old.nis == pytest.approx(new.nis)
    for live in (old, new):
        live.update(3.0)  # with the latest input
    assert_allclose(old.covariance, new.covariance, rtol=1e-9)


def test_a_particle_filter_takes_a_late_reading_as_in_the_sorted_log():
    particles, prior = pe.ParticleFilter(particles=200, seed=1), pe.Gaussian([25, 1], 1)
    live = particles.start(MODEL, prior, window=9, engine="numpy")
    for k in (0, 2):
        live.update(RANGES[k], time=k + 1.0)
    with pytest.warns(pe.EstimationWarning, match="splits it in two"):
        live.update(RANGES[1], time=2.0)
    assert_allclose(live.mean, particles.run(MODEL, RANGES[:3], prior, engine="numpy").estimate[-1])


def test_a_failed_filter_expects_nothing():
    live = FILTER.start(pe.Model(lambda x: np.sqrt(x - 3), lambda x: x, 0, 1), pe.Gaussian(4, 9), engine="numpy")
    with pytest.warns(pe.EstimationWarning, match="non-finite"):
        live.predict()
    with pytest.raises(ValueError, match=r"not finite.*reset"):
        live.expect()
