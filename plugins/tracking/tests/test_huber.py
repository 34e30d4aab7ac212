import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from probe_tracking import HuberGain, Reentry
from scipy.optimize import minimize
from scipy.special import huber

import probe_estimation as pe

SENSORS = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, -2.0]])
DEVIATIONS = np.array([0.5, 1.0, 0.7, 2.0])
MODEL = pe.Model(lambda x: x, lambda x: SENSORS @ x, 0.0, DEVIATIONS**2)
PRIOR = pe.Gaussian([0.5, -0.5], [[1.0, 0.3], [0.3, 0.5]])


@pe.testing.parametrize("huber", HuberGain(probe=False, threshold=2.0))
def test_conforms(check):
    check()


@pytest.mark.parametrize("engine", ["numpy", "compiled"])
@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(st.lists(st.floats(-30, 30), min_size=4, max_size=4))
def test_the_estimate_minimises_hubers_cost(engine, z):
    def cost(x):
        step = np.linalg.solve(PRIOR.factor, x - PRIOR.mean)
        return step @ step / 2 + huber(1.345, (z - SENSORS @ x) / DEVIATIONS).sum()

    found = pe.Pipeline(gain="huber").run(MODEL, [z], PRIOR, engine=engine).estimate.values[1]
    np.testing.assert_allclose(found, minimize(cost, PRIOR.mean, method="BFGS", jac="3-point", tol=1e-10).x, atol=1e-4)


@pytest.mark.parametrize("z", [50.0, 1e4, -1e8])
def test_the_pull_of_an_outlier_is_bounded(z):
    model = pe.Model(lambda x: x, lambda x: x, 0.0, 0.5**2)
    result = pe.Pipeline(gain="huber").run(model, [z], pe.Gaussian([0.0], 2.0))
    # Far out, the cost's slope x / P - threshold / deviation vanishes at one x, whatever z is.
    assert result.estimate.values[1, 0] == pytest.approx(np.sign(z) * 1.345 * 2.0 / 0.5, rel=1e-5)


def test_it_beats_f4_on_simulated_ranges_with_outliers():
    study = pe.Study("reentry", {"F4": pe.Pipeline.preset("F4")}, runs=100).run().isel(pipeline=0, setup=0)
    scenario, rng = Reentry().scenario(), np.random.default_rng(0)
    ranges = study.measurement.values[:, 1:]
    outliers = 3.0 * rng.standard_normal(ranges.shape) * (rng.random(ranges.shape) < 0.05)
    outliers[:, :5] = 0  # Until the prediction is as narrow as the noise, the M-estimate believes any reading.
    ranges = ranges + outliers
    prior = pe.Gaussian(study.estimate.values[:, 0], scenario.prior)

    def error(gain):
        pipeline = pe.Pipeline.preset("F4", gain=gain)
        result = pipeline.run(scenario.model, ranges, prior, times=scenario.times, start_time=0.0)
        return float(abs(result.estimate - study.truth).sel(state="altitude").isel(step=-1).median())

    with pytest.warns(pe.EstimationWarning, match="non-finite"):
        plain = error("probe")  # over the runs that survive, which favours it
    assert error("huber") < plain / 3
