"""Uncertain parameters, against the same states written by hand and against closed forms."""

import math
import pickle

import attrs
import numpy as np
import pytest
import xarray as xr
from c_filter import CFilter, needs_gcc
from common import kalman
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import probe_estimation as pe
from probe_estimation.jobs import load_job
from probe_estimation.jobs.refitting import fit_job, fitted_text

EKF, CKF = pe.Pipeline.preset("F0", "ekf"), pe.Pipeline.preset("F0", "ckf")
RNG = np.random.default_rng(0)
TIMES = np.cumsum(RNG.choice([0.0, 0.1, 0.3], 20))
Z = np.cos(TIMES) + 0.1 * RNG.standard_normal(20)
PRIOR = pe.Gaussian([1.0, 0.0], [0.1, 0.2])


def swing(x, stiffness, dt):
    return [x[0] + dt * x[1], x[1] - dt * stiffness * math.sin(x[0])]


def pendulum(**options):
    """A constant, a Gauss-Markov process and a random walk, of which the noise reads one."""
    parameters = {
        "stiffness": pe.Uncertain(1.2, 0.3),
        "scale": pe.Uncertain(1.0, 0.1, time_constant=2.0),
        "bias": pe.Uncertain(0.05, walk=0.02),
        "known": 0.01,
    }
    return pe.Model(
        lambda x, p, dt: swing(x, p.stiffness, dt),
        lambda x, p: p.scale * x[0] + p.bias,
        [1e-4, 1e-3],
        lambda p: p.known * p.scale**2,
        **{"states": ["angle", "rate"], "parameters": parameters} | options,
    )


BY_HAND = pe.Model(
    lambda x, dt: [*swing(x, x[2], dt), x[2], 1 + np.exp(-dt / 2) * (x[3] - 1), x[4]],
    lambda x: x[3] * x[0] + x[4],
    lambda dt: [1e-4, 1e-3, 0, 0.1**2 * (1 - np.exp(-dt)), 0.02**2 * dt],
    lambda x: 0.01 * x[3] ** 2,
    states=["angle", "rate", "stiffness", "scale", "bias"],
)
WHOLE_PRIOR = pe.Gaussian([1.0, 0.0, 1.2, 1.0, 0.05], [0.1, 0.2, 0.09, 0.01, 0.0])


def assert_same(found, expected, tolerance=1e-10):
    xr.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("pipeline", "engine"),
    [(EKF, "compiled"), (pe.Pipeline.preset("F4", "ckf"), "numpy"), (pe.Pipeline.preset("robust", "ekf2"), "numpy")],
)
def test_it_gives_the_numbers_of_states_written_by_hand(pipeline, engine):
    options = {"times": TIMES, "engine": engine, "smooth": True}
    assert_same(pipeline.run(pendulum(), Z, PRIOR, **options), pipeline.run(BY_HAND, Z, WHOLE_PRIOR, **options))


@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_particles_draw_the_parameters():
    particles = pe.ParticleFilter(particles=50)
    found, expected = (
        particles.run(model, Z[:5], prior, times=TIMES[:5], engine="numpy")
        for model, prior in ((pendulum(), PRIOR), (BY_HAND, WHOLE_PRIOR))
    )
    assert_same(found, expected, 1e-8)


@given(std=st.floats(0.01, 3), time_constant=st.floats(0.1, 100), walk=st.floats(0, 1), dt=st.floats(0.01, 10))
def test_a_linear_model_gives_the_textbook_filter(std, time_constant, walk, dt):
    parameters = {"offset": pe.Uncertain(0, std, time_constant=time_constant), "push": pe.Uncertain(1, 2, walk=walk)}
    model = pe.Model(lambda x, p: x + p.push, lambda x, p: x + p.offset, 0.1, 0.5, parameters=parameters)
    result = EKF.run(model, Z[:6], pe.Gaussian([0.0], 1.0), dt=dt, engine="numpy")
    a = np.exp(-dt / time_constant)
    A, Q = np.array([[1, 0, 1], [0, a, 0], [0, 0, 1]]), np.diag([0.1, std**2 * (1 - a * a), walk**2 * dt])
    start = np.array([0, 0, 1.0]), np.diag([1, std**2, 4])
    expected = kalman(A, np.array([[1.0, 1, 0]]), Q, np.array([[0.5]]), *start, Z[:6, None])
    assert result.state.values.tolist() == ["x0", "offset", "push"]
    for name in ("estimate", "covariance", "log_likelihood"):
        np.testing.assert_allclose(result[name], expected[name], atol=1e-9)


def test_an_array_keeps_its_shape_in_the_functions():
    matrix = pe.Uncertain([[0.9, 0.1], [0.0, 0.8]], std=[[0.1, 0.1], [0.0, 0.2]])
    model = pe.Model(lambda x, p: p.A @ x, lambda x: x[0], [[2, 1], [1, 2]], 0.1, ["a", "b"], {"A": matrix})
    noise = np.pad([[2.0, 1], [1, 2]], (0, 4))
    names = ["a", "b", "A_0", "A_1", "A_2", "A_3"]
    by_hand = pe.Model(lambda x: [*x[2:].reshape(2, 2) @ x[:2], *x[2:]], lambda x: x[0], noise, 0.1, names)
    whole = pe.Gaussian([1, 0, 0.9, 0.1, 0, 0.8], [0.1, 0.2, 0.01, 0.01, 0, 0.04])
    found = CKF.run(model, Z, PRIOR, engine="numpy")
    assert_same(found, CKF.run(by_hand, Z, whole, engine="numpy"))
    np.testing.assert_array_equal(model.unpack(found.estimate).A, found.estimate[:, 2:])


@pytest.mark.parametrize("noise", [0.01, [0.01], lambda u: 0.01 * u[1]])
def test_noise_inside_the_transition_is_joined_by_that_of_the_drift(noise):
    parameters = {"gain": pe.Uncertain(1.0, 0.1), "push": pe.Uncertain(0.0, 0.1, walk=0.2)}
    model = pe.Model(
        lambda x, p, w: p.gain * x * (1 + w[0]) + p.push, lambda x, v: x[0] + v, noise, 0.1, None, parameters
    )
    by_hand = pe.Model(
        lambda x, w: [*(x[2] * x[:2] * (1 + w[0]) + x[3]), x[2], x[3] + w[1]],
        lambda x, v: x[0] + v,
        [0.01, 0.04],
        0.1,
        ["x0", "x1", "gain", "push"],
    )
    whole, inputs = pe.Gaussian([1, 0, 1, 0], [0.1, 0.2, 0.01, 0.01]), np.ones((20, 2)) if callable(noise) else None
    assert_same(CKF.run(model, Z, PRIOR, inputs=inputs, engine="numpy"), CKF.run(by_hand, Z, whole, engine="numpy"))


def test_a_gyroscopes_bias_joins_a_rotation_as_a_block():
    def turned(attitude, bias, u):
        return {"attitude": attitude * pe.Rotation.from_rotvec(0.1 * (u - bias))}

    shared = {"measurement": lambda x: x.attitude.apply([0.0, 0.0, 1.0]), "measurement_noise": 0.01}
    model = pe.Model(
        lambda x, u, p: turned(x.attitude, p.bias, u),
        process_noise={"attitude": 1e-4},
        states={"attitude": "rotation"},
        parameters={"bias": pe.Uncertain(np.zeros(3), 0.1, walk=0.01)},
        units={"bias": "rad/s"},
        **shared,
    )
    by_hand = pe.Model(
        lambda x, u: turned(x.attitude, x.bias, u),
        process_noise=1e-4,
        states={"attitude": "rotation", "bias": 3},
        **shared,
    )
    readings, start = [0, 0, 1] + 0.1 * RNG.standard_normal((5, 3)), {"attitude": pe.Rotation.from_rotvec([0, 0.1, 1])}
    options = {"inputs": RNG.standard_normal((5, 3)), "engine": "numpy"}
    found = CKF.run(model, readings, pe.Gaussian(start, 0.01), **options)
    assert_same(found, CKF.run(by_hand, readings, pe.Gaussian(start | {"bias": np.zeros(3)}, 0.01), **options))
    assert pe.block(found, "bias").sizes["state"] == 3
    assert "rad/s" in pe.plots.trajectory(found, "bias_1").get_ylabel()


def test_a_mode_may_know_a_parameter_that_another_doubts():
    def mode(push):
        return pe.Model(lambda x, p: x + p.push, lambda x: x, 0.01, 0.1, ["level"], {"push": push})

    def by_hand(transition, gained):
        return pe.Model(transition, lambda x: x[0], [0.01, gained], 0.1, ["level", "push"])

    chain = [[0.9, 0.1], [0.2, 0.8]]
    model = pe.SwitchingModel({"still": mode(0.0), "moving": mode(pe.Uncertain(0.1, 0.2, walk=1))}, chain)
    modes = {"still": by_hand(lambda x: x, 0), "moving": by_hand(lambda x: [x[0] + x[1], x[1]], 0.09)}
    found = EKF.run(model.with_parameters(**{"push.walk": 0.3}), Z, pe.Gaussian([1.0], 0.1), engine="numpy")
    assert_same(found, EKF.run(pe.SwitchingModel(modes, chain), Z, pe.Gaussian([1, 0.1], [0.1, 0.04]), engine="numpy"))


def test_a_prior_may_mention_some_of_the_parameters_and_have_runs():
    prior = pe.Gaussian({"scale": [[2.0], [3.0]], "rate": 0.0, "angle": 1.0}, std={"scale": 0.5, "rate": 1, "angle": 2})
    start = EKF.run(pendulum(), Z[:2], prior, engine="numpy").isel(step=0)
    np.testing.assert_allclose(start.estimate, [[1, 0, 1.2, 2, 0.05], [1, 0, 1.2, 3, 0.05]])
    np.testing.assert_allclose(start.covariance[1], np.diag([4, 1, 0.09, 0.25, 0]))
    with pytest.raises(ValueError, match=r"prior has 3 state.*all or none of the uncertain"):
        EKF.run(pendulum(), Z, pe.Gaussian([0.0, 0.0, 0.0], 1.0))


def test_bounds_hold_a_parameter_and_go_when_it_is_certain_again():
    model = pendulum(bounds={"stiffness": (1.19, 1.21)}, units={"stiffness": "1/s2"})
    stiffness = EKF.run(model, Z, PRIOR, times=TIMES, engine="numpy").estimate.sel(state="stiffness")
    assert 0 < abs(stiffness - 1.2).max() <= 0.01 + 1e-12
    certain = model.with_parameters(stiffness=1.0)
    assert not certain.bounds
    assert "stiffness" not in EKF.run(certain, Z, PRIOR, engine="numpy").state


@pytest.mark.parametrize("make", [pe.Model, pe.Model.continuous])
def test_an_angle_drifts_back_the_short_way(make):
    parameters = {"phase": pe.Uncertain(3.1, 0.1, time_constant=2.0)}
    model = make(lambda x: 0 * x, lambda x: x, 0.0, 1.0, states=["a"], parameters=parameters, angles=["phase"])
    result = EKF.run(model, [np.nan], pe.Gaussian([0.0, -3.1], 0.01), dt=2.0, engine="numpy")
    assert result.estimate[1, 1] == pytest.approx(3.1 + (2 * np.pi - 6.2) / np.e, abs=1e-5)


def test_with_parameters_changes_one_number_of_it():
    changed = pendulum().with_parameters(**{"scale.std": 0.5, "bias.value": 1.0})
    assert repr(changed.parameters.scale) == "Uncertain(1, std=0.5, time_constant=2)"
    assert "bias=Uncertain(1, std=0, walk=0.02)" in repr(pickle.loads(pickle.dumps(changed)))
    with pytest.raises(ValueError, match=r"known\.std needs an uncertain parameter"):
        changed.with_parameters(**{"known.std": 0.1})


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"value": 1.0}, "needs std"),
        ({"value": 1.0, "std": -1}, "std is -1"),
        ({"value": 1.0, "std": 1, "time_constant": 0}, "time_constant is 0"),
        ({"value": 1.0, "std": 1, "time_constant": 1, "walk": 1}, "both time_constant and walk"),
        ({"value": [1.0, 2.0], "std": [1, 2, 3]}, "std has shape"),
        ({"value": np.nan, "std": 1}, "value holds nan"),
        ({"value": np.zeros(1001), "std": 1}, "from 1 to 1000"),
    ],
)
def test_wrong_numbers_are_refused(arguments, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        pe.Uncertain(**arguments)


def test_a_name_may_not_be_a_states_too():
    with pytest.raises(ValueError, match="second state 'bias'"):
        pendulum(states=["angle", "bias"])


def test_the_cell_takes_uncertain_numbers_and_checks_their_values():
    cell = pe.systems.Cell(
        ocv=lambda soc: 3 + soc,
        capacity=3.0,
        series_resistance=0.03,
        rc_resistance=0.05,
        time_constant=100.0,
        measurement_std=1e-4,
        voltage_offset=pe.Uncertain(0.0, 0.1),
    )
    result = EKF.run(cell.model(), [3.55], pe.Gaussian([0.5, 0.0], 0.0), inputs=[0.0], dt=1e-6, engine="numpy")
    assert result.estimate.sel(state="voltage_offset")[-1] == pytest.approx(0.05, abs=1e-6)
    with pytest.raises(ValueError, match="capacity is -1"):
        attrs.evolve(cell, capacity=pe.Uncertain(-1.0, 0.1))


def test_each_model_of_a_batch_starts_from_its_own_value():
    models = [pendulum().with_parameters(**{"stiffness.value": k}, process_noise=[k, 1]) for k in (1.0, 2.0)]
    batch = EKF.run(models, Z, PRIOR, times=TIMES)
    for k, model in enumerate(models):
        assert_same(batch.isel(run=k, drop=True), EKF.run(model, Z, PRIOR, times=TIMES, engine="numpy"))


@pytest.mark.parametrize("states", [["angle", "rate"], None])
@pytest.mark.filterwarnings("ignore:A late reading falls inside")  # The pendulum's own noise does not use dt.
def test_a_live_filter_and_a_forecast_carry_the_parameters(states):
    model, times = pendulum(states=states), 0.1 * np.arange(1, 6)
    live = pickle.loads(pickle.dumps(EKF.start(model, PRIOR, engine="numpy", window=1.0)))
    by_hand = EKF.start(BY_HAND, WHOLE_PRIOR, engine="numpy", window=1.0)
    for z, time in zip(Z, times[[0, 1, 3, 4, 2]], strict=False):
        live.update(z, time=time)
        by_hand.update(z, time=time)
    np.testing.assert_allclose(live.smoothed(0.3).covariance, by_hand.smoothed(0.3).covariance, atol=1e-12)
    result = EKF.run(model, Z[[0, 1, 4, 2, 3]], PRIOR, times=times, start_time=0, engine="numpy")
    ahead = EKF.forecast(model, result, 3, dt=1.0, engine="numpy")
    np.testing.assert_allclose(ahead.covariance, by_hand.forecast(3, dt=1.0).covariance, atol=1e-10)

    before = live.covariance
    live.set_parameters(bias=pe.Uncertain(0.0, walk=3.0), known=0.02)
    live.predict(1.0)
    assert live.covariance[4, 4] == pytest.approx(before[4, 4] + 9)
    for changes in ({"bias": 0.0}, {"known": pe.Uncertain(0.01, 0.1)}):
        with pytest.raises(ValueError, match="cannot gain or lose states"):
            live.set_parameters(**changes)
    assert live.model.parameters.bias.walk == 3
    live.reset(PRIOR)
    np.testing.assert_allclose(live.covariance, WHOLE_PRIOR.covariance)


def offset_level(offset):
    return pe.Model(lambda x: 0.5 * x, lambda x, p: x + p.offset, 0.1, 0.1, ["level"], {"offset": offset})


def studied(model, true_model=None, **options):
    scenario = pe.Scenario(model, [0.0], 1.0, 12, true_model=true_model)
    return pe.Study(scenario, {"EKF": EKF}, runs=2000, **options).run(bound=True, workers=1, progress=False).squeeze()


def test_a_studys_truth_draws_the_parameter():
    results = studied(offset_level(pe.Uncertain(1.0, 2.0, time_constant=5.0)))
    offsets = results.truth.sel(state="offset")
    np.testing.assert_allclose(offsets.std("run"), 2, rtol=0.06)
    assert np.corrcoef(offsets[:, 0], offsets[:, 5])[0, 1] == pytest.approx(np.exp(-1), abs=0.06)
    assert (results.estimate.sel(state="offset", step=0) == 1).all()
    assert results.mean_nees.mean() == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(results.bound, results.covariance[0], atol=1e-9)
    assert results["offset.time_constant"] == 5


def test_the_truth_and_the_filter_may_differ_in_what_they_doubt():
    doubted = offset_level(pe.Uncertain(1.0, 2.0))
    learning = studied(doubted, offset_level(3.0))
    assert (learning.truth.sel(state="offset") == 3).all()
    assert learning.estimate.sel(state="offset", step=12).mean() == pytest.approx(3, abs=0.05)
    ignoring = studied(offset_level(1.0), doubted)
    assert ignoring.state == "level"
    assert ignoring.mean_nees.mean() > 10
    np.testing.assert_allclose(ignoring.bound, studied(doubted).bound[:, 0, 0])


def test_a_job_file_can_say_it(tmp_path):
    (tmp_path / "job.toml").write_text(
        'model = "cell"\nprior = { mean = [0.5, 0], std = 0.1 }\n[parameters]\n'
        "ocv = { grid = [0, 1], values = [3, 4] }\ncapacity = { value = 3, std = 0.1 }\nseries_resistance = 0.03\n"
        "rc_resistance = 0.05\ntime_constant = 100\nmeasurement_std = 0.01\nvoltage_offset = { value = 0, walk = 1e-4 }"
    )
    job = load_job(tmp_path / "job.toml")
    start = job.pipeline.start(job.model, job.prior, engine="numpy")
    known = job.model.unpack(start.mean)
    assert (known.capacity, known.voltage_offset, *start.covariance.diagonal()[2:]) == pytest.approx((3, 0, 0.01, 0))


@pytest.mark.parametrize("density", [0.1, lambda p: p.density])
def test_a_continuous_model_drifts_between_its_rows_too(density):
    parameters = {"push": pe.Uncertain(1, 2, time_constant=3), "bias": pe.Uncertain(0, 1, walk=0.5), "density": 0.1}
    model = pe.Model.continuous(lambda x, p: p.push - x, lambda x, p: x + p.bias, density, 0.5, parameters=parameters)
    result = EKF.run(model, Z[:6], pe.Gaussian([0.0], 1.0), dt=2.0)
    # Van Loan's exponential, for the states less their resting values of (1, 1, 0).
    A, gained = np.array([[-1, 1, 0], [0, -1 / 3, 0], [0, 0, 0]]), np.diag([0.1, 2 * 4 / 3, 0.25])
    whole = expm(2 * np.block([[-A, gained], [0 * A, A.T]]))
    step, start = whole[3:, 3:].T, (np.array([-1.0, 0, 0]), np.diag([1.0, 4, 1]))
    expected = kalman(step, np.array([[1.0, 0, 1]]), step @ whole[:3, 3:], np.array([[0.5]]), *start, Z[:6, None] - 1)
    np.testing.assert_allclose(result.estimate - [1, 1, 0], expected["estimate"], atol=1e-12)
    np.testing.assert_allclose(result.covariance, expected["covariance"], atol=1e-12)


def test_a_noise_distribution_may_read_a_parameter():
    model = pendulum().with_parameters(measurement_noise=lambda p: pe.noise.StudentT(0.1 * p.scale, 4))
    by_hand = BY_HAND.with_parameters(measurement_noise=lambda x: pe.noise.StudentT(0.1 * x[3], 4))
    options = {"times": TIMES[:4], "engine": "numpy"}
    assert_same(EKF.run(model, Z[:4], PRIOR, **options), EKF.run(by_hand, Z[:4], WHOLE_PRIOR, **options))


@needs_gcc
def test_exported_code_carries_the_parameters(tmp_path):
    exported, live = CFilter(tmp_path, EKF, pendulum(), PRIOR), EKF.start(BY_HAND, WHOLE_PRIOR, engine="numpy")
    for each in (exported, live):
        for z in Z[:5]:
            each.predict(0.3)
            each.update([z])
    np.testing.assert_allclose(exported.mean, live.mean, atol=1e-12)


def test_the_fit_command_writes_an_uncertain_parameters_numbers(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import probe_estimation as pe\n"
        "model = pe.Model(lambda x: x, lambda x, p: p.offset, 0, 0.01, ['x'], {'offset': 0.0}, ['z'])"
    )
    (tmp_path / "job.toml").write_text(
        'model = "mine.py:model"\nprior = { mean = [0], std = 1 }\n'
        "[parameters]\noffset = { value = 0, std = 1, time_constant = 1e-3 }"
    )
    (tmp_path / "log.csv").write_text("z\n" + "\n".join(map(str, Z)))
    job = load_job(tmp_path / "job.toml")
    found = fit_job(job, job.read([tmp_path / "log.csv"]), ["offset", "offset.std"])
    (tmp_path / "job.toml").write_text(fitted_text(job, found, tmp_path))
    offset = load_job(tmp_path / "job.toml").model.parameters.offset
    # So short a time constant makes the readings independent, and the fit their mean and variance.
    expected = Z.mean(), np.sqrt(Z.var() - 0.01), 1e-3
    assert (offset.value, offset.std, offset.time_constant) == pytest.approx(expected, abs=1e-3)


def test_a_likelihood_follows_the_sizes_and_the_models_own_noise():
    model, start = offset_level(pe.Uncertain(0.0, 1.0, time_constant=5.0)), pe.Gaussian([0.0], 1.0)
    values = {"process_noise": 0.3, "offset": 0.5, "offset.std": 2.0, "offset.time_constant": 3.0}
    changed = offset_level(pe.Uncertain(0.5, 2.0, time_constant=3.0)).with_parameters(process_noise=0.3)
    expected = EKF.run(changed, Z, start, engine="numpy").log_likelihood.sum()
    assert pe.log_likelihood(EKF, model, Z, start, parameters=list(values))(values) == pytest.approx(expected)


def test_a_drift_does_not_hide_that_the_model_counts_its_steps():
    live = EKF.start(offset_level(pe.Uncertain(0.0, walk=0.1)), pe.Gaussian(0, 1), window=5.0, engine="numpy")
    live.predict()
    with pytest.warns(pe.EstimationWarning, match="whole step"):
        live.update(1.0, time=0.5)
