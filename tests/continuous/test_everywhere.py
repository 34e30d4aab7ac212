"""A continuous model with the other estimators, in studies, in C and in a job, and what is said when it fails."""

import numpy as np
import pytest
from c_filter import CFilter, history, needs_gcc

import probe_estimation as pe

EKF = pe.Pipeline("ekf")
PENDULUM = pe.Model.continuous(lambda x: [x[1], -9.81 * np.sin(x[0])], lambda x: np.sin(x[0]), [0, 0.01], 1e-3)
START = pe.Gaussian([1.0, 0.0], 1e-3)
TIMES = np.cumsum(np.random.default_rng(0).exponential(0.3, 30))


def cloud(model, start, time, particles):
    result = pe.ParticleFilter(particles).run(model, [np.nan], pe.Gaussian(start, 0), times=[time], start_time=0.0)
    return result.estimate.values[-1], result.covariance.values[-1]


def test_particles_follow_a_geometric_brownian_motion_in_ito_s_sense():
    (mean,), ((variance,),) = cloud(pe.Model.continuous(lambda x, w: x * w, lambda x: x, [0.25], 1.0), 1.0, 2.0, 20_000)
    # One Gaussian draw about the path without noise would give a variance of 0.5.
    assert (mean, variance) == pytest.approx((1.0, np.expm1(0.5)), rel=0.07)


def test_particles_settle_in_both_wells():
    x = np.linspace(-4, 4, 801)
    density = np.exp(2 * x**2 - x**4)
    _, variance = cloud(pe.Model.continuous(lambda x: x - x**3, lambda x: x, 0.5, 1.0), 0.0, 6.0, 1000)
    assert variance == pytest.approx(x**2 @ density / density.sum(), rel=0.08)


def test_a_simulated_pendulum_with_uneven_steps_is_filtered_honestly_and_meets_its_bound():
    scenario = pe.Scenario(PENDULUM, START, START, times=TIMES, start_time=0.0)
    study = pe.Study(scenario, {"EKF": EKF}, runs=200).run(bound=True)
    assert float(study.mean_nees.mean()) == pytest.approx(1, abs=0.1)
    ratio = np.diag(study.bound.values[0, -1]) / np.square(study.estimate - study.truth).values[0, 0, :, -1].mean(
        axis=0
    )
    assert ratio == pytest.approx([1, 1], abs=0.3)


def walk(density):
    exact = lambda dt: density * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    continuous = pe.Model.continuous(lambda x: [x[1], 0], lambda x: x[0], [0, density], 0.1)
    return continuous, pe.Model(lambda x, dt: [x[0] + dt * x[1], x[1]], lambda x: x[0], exact, 0.1)


@pytest.mark.parametrize("estimator", [pe.Pipeline.preset("F4"), pe.ParticleFilter(20)], ids=["F4", "particles"])
@pytest.mark.parametrize("timing", [{"times": TIMES[:8]}, {"dt": 0.3}], ids=["uneven", "even"])
def test_switching_modes_equal_their_discrete_twins(estimator, timing):
    models = (
        pe.SwitchingModel({"calm": a, "wild": b}, [[0.9, 0.1], [0.2, 0.8]])
        for a, b in zip(walk(0.1), walk(3.0), strict=True)
    )
    engines = ("compiled" if "dt" in timing else "numpy", "numpy")
    ours, theirs = (
        estimator.run(m, np.sin(TIMES[:8]), START, engine=e, **timing) for m, e in zip(models, engines, strict=True)
    )
    np.testing.assert_allclose(ours.estimate, theirs.estimate, atol=1e-9)


def test_an_uncertain_parameter_drifts_alongside():
    drifting = {"push": pe.Uncertain(0.0, std=2.0, time_constant=3.0)}
    model = pe.Model.continuous(lambda x, p: p.push + 0 * x, lambda x: x, 0.0, 1.0, states=["x"], parameters=drifting)
    result = EKF.run(model, [np.nan], pe.Gaussian(0, 0), dt=6.0, engine="numpy")
    np.testing.assert_allclose(np.diag(result.covariance[-1]), [2 * 4 * 9 * (2 - 1 + np.exp(-2)), 4], rtol=1e-12)


@needs_gcc
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("single", 1e-3)])
def test_the_export_integrates_and_states_its_work(precision, tolerance, tmp_path):
    z, exported = 0.8 * np.cos(3 * TIMES[:5]), CFilter(tmp_path, EKF, PENDULUM, START, precision=precision)
    wanted = EKF.run(PENDULUM, z, START, times=TIMES[:5], start_time=0.0, engine="numpy").estimate[1:]
    np.testing.assert_allclose(history(exported, z, dts=np.diff(TIMES, prepend=0))["mean"], wanted, atol=tolerance)
    assert "at most step_limit = 10000 steps" in (tmp_path / "f.h").read_text()


def test_a_solution_that_blows_up_marks_its_run_alone():
    model, starts = pe.Model.continuous(lambda x: x**2, lambda x: x, 0.0, 1.0), pe.Gaussian([[1.0], [-1.0]], 0)
    with pytest.warns(pe.EstimationWarning, match="step 2 of run 0, on the way to the time 1.5.*does not blow up"):
        result = EKF.run(model, np.full(3, np.nan), starts, times=[0.5, 1.5, 2.0], start_time=0.0)
    assert result.status.values.tolist() == [[0, 0, 2, 2], [0, 0, 0, 0]]
    np.testing.assert_allclose(result.estimate[1, -1], -1 / 3, rtol=1e-6)


def test_a_live_filter_says_when_the_steps_ran_out():
    model = pe.Model.continuous(PENDULUM.transition, PENDULUM.measurement, 0.0, 1.0, step_limit=5)
    live = EKF.start(model, START, engine="numpy")
    with pytest.warns(pe.EstimationWarning, match="t = 50.*raise step_limit"):
        live.predict(50.0)
    assert np.isnan(live.mean).all()


@pytest.mark.parametrize("bend", [0.0, 1.0], ids=["affine", "bent"])
def test_the_likelihood_s_gradient_passes_through_the_integration(bend):
    rate = lambda x, u, p: u - p.decay * x - (x**3 if bend else 0)
    model = pe.Model.continuous(rate, lambda x: x, 0.3, 0.1, hold="linear", parameters={"decay": 40.0}, tolerance=1e-9)
    data, values = {"inputs": 30 * np.cos(TIMES), "times": TIMES}, {"decay": 40.0, "process_noise": 0.3}
    likelihood = pe.log_likelihood(EKF, model, np.sin(TIMES), pe.Gaussian(0, 1), parameters=[*values], **data)
    _, gradient = likelihood.value_and_gradient(values)
    for name, value in values.items():
        ahead, behind = (likelihood(values | {name: value * factor}) for factor in (1.001, 0.999))
        assert gradient[name] == pytest.approx((ahead - behind) / (0.002 * value), rel=1e-4)


@pytest.mark.parametrize("position", [lambda x: x[0], lambda x: np.minimum(x[0], 1e9)], ids=["affine", "integrated"])
def test_robust_probes_the_flow_and_so_finds_no_bend_in_a_linear_one(position):
    spring = pe.Model.continuous(lambda x: [x[1], -4 * position(x)], lambda x: x[0], [0, 0.2], 0.1)
    run = lambda pipeline: pipeline.run(spring, [0.4, 0.1], pe.Gaussian([0.2, 0], 0.5), dt=0.5, engine="numpy")
    np.testing.assert_allclose(run(pe.Pipeline.preset("robust")).covariance, run(EKF).covariance, atol=1e-6)
