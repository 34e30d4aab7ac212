"""The growth, pendulum and Lorenz 63 systems against their equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import probe_estimation as pe


def noiseless_run(system):
    quiet = {"measurement_std": 1e-9, "process_scale": 0, "prior_scale": 0}
    return pe.Study(system, {"F0": pe.Pipeline()}, [quiet], runs=1).run(engine="numpy").isel(setup=0, run=0)


@pytest.mark.parametrize("system", ["growth", "pendulum", "lorenz63"])
def test_they_conform(system):
    pe.testing.check_system(system)


def test_growth_follows_its_recursion():
    run, x = noiseless_run("growth"), [0.0]
    for k in range(1, 11):
        x.append(x[-1] / 2 + 25 * x[-1] / (1 + x[-1] ** 2) + 8 * np.cos(1.2 * k))
    assert_allclose(run.truth[:11, 0], x, atol=1e-8)
    assert_allclose(run.measurement[1:11, 0], np.square(x[1:]) / 20, atol=1e-7)


@pytest.mark.parametrize(
    ("system", "rate", "start", "end", "steps", "tolerance"),
    [
        ("pendulum", lambda t, x: [x[1], -9.81 * np.sin(x[0])], [1.5, 0], 5, 100, 1e-3),
        (
            "lorenz63",
            lambda t, x: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
            [1.5, -1.5, 25],
            0.25,
            1,
            0.01,
        ),
    ],
)
def test_the_flows_follow_their_differential_equations(system, rate, start, end, steps, tolerance):
    expected = solve_ivp(rate, (0, end), start, rtol=1e-10).y[:, -1]
    assert_allclose(noiseless_run(system).truth[steps], expected, atol=tolerance)


@pytest.mark.filterwarnings("ignore:.*particle")
@pytest.mark.parametrize(("system", "margin"), [("growth", 1.15), ("pendulum", 1.05), ("lorenz63", 1.25)])
def test_robust_comes_close_to_a_particle_filter(system, margin):
    """ANEES has a heavy tail, so it needs many runs. In one dimension, two cubature points would see no curvature."""
    filters = {"robust": pe.Pipeline.preset("robust", "gh"), "particles": pe.ParticleFilter(2000)}
    result = pe.Study(system, filters, runs=200).run()
    squares = np.square(result.estimate - result.truth).mean(["setup", "run", "step", "state"], skipna=False)
    assert np.sqrt(squares.sel(pipeline="robust") / squares.sel(pipeline="particles")) < margin
    assert 0.75 < pe.summarize(result).anees.sel(pipeline="robust").item() < 1.35
