"""The integration of a rate and its noise, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from recorded_orbit import orbit, orbit_model
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.spatial.transform import Rotation

import probe_estimation as pe

EKF = pe.Pipeline("ekf")


def first(x):
    return x[0]


def coast(model, prior, times, pipeline=EKF, **options):
    """Return the means and covariances at some times, without any reading."""
    result = pipeline.run(model, np.full(len(times), np.nan), prior, times=times, start_time=0.0, **options)
    return result.estimate.values[1:], result.covariance.values[1:]


def swing(x):
    return [x[1], -9.81 * np.sin(x[0]) - 0.1 * x[1]]


def swing_slope(x):
    return np.array([[0, 1], [-9.81 * np.cos(x[0]), -0.1]])


def moments_by_scipy(rate, slope, density, prior, times, method="DOP853"):
    n = len(prior.mean)

    def both(t, y):
        x, spread = y[:n], slope(y[:n]) @ y[n:].reshape(n, n)
        return np.append(rate(x), spread + spread.T + density(x, t))

    start = np.append(prior.mean, prior.covariance)
    found = solve_ivp(both, (0, times[-1]), start, method, times, rtol=1e-10, atol=1e-14).y.T
    return found[:, :n], found[:, n:].reshape(-1, n, n)


def in_deviations(error, covariance):
    spread = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return np.abs(error / (spread if error.ndim == 2 else spread[:, None] * spread[..., None])).max()


@pytest.mark.parametrize(("rate", "density"), [(lambda x: [x[1], 0], [0, 1]), (lambda x, w: [x[1], w[0]], [1])])
def test_an_integrated_random_walk(rate, density, engine):
    model = pe.Model.continuous(rate, first, density, 1.0)
    mean, covariance = coast(model, pe.Gaussian([0, 1], 0), [10.0], engine=engine)
    np.testing.assert_allclose(mean[0], [10, 1], rtol=1e-14)
    np.testing.assert_allclose(covariance[0], [[1000 / 3, 50], [50, 10]], rtol=1e-14)


def test_a_fast_decay_and_a_slow_one_both_keep_their_digits(engine):
    model = pe.Model.continuous(lambda x: [-1e5 * x[0], x[0] - 1e-3 * x[1]], first, [2, 0], 1.0)
    times = np.array([1e-5, 1e-3, 1.0, 2.0])
    mean, covariance = coast(model, pe.Gaussian([1, 1], 0), times, engine=engine)
    fast, slow = np.exp(-1e5 * times), np.exp(-1e-3 * times)
    np.testing.assert_allclose(mean.T, [fast, slow + (slow - fast) / (1e5 - 1e-3)], rtol=1e-12)
    np.testing.assert_allclose(covariance[:, 0, 0], 1e-5 * (1 - fast**2), rtol=1e-12)


@given(st.integers(0, 2**32 - 1), st.floats(-2, 4), st.floats(0, 6))
def test_any_stable_linear_model_in_any_units(seed, log_gap, decades):
    rng = np.random.default_rng(seed)
    turn, root, push, x = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=3), rng.normal(size=3)
    matrix, gap, units = turn - turn.T - np.diag(rng.uniform(0.1, 2, 3)), 10**log_gap, 10 ** rng.uniform(0, decades, 3)
    scaled = {"a": matrix * units[:, None] / units, "b": push * units, "g": root * units[:, None]}
    model = pe.Model.continuous(lambda x, p, w: p.a @ x + p.b + p.g @ w, first, [1, 1], 1.0, parameters=scaled)
    mean, covariance = coast(model, pe.Gaussian(x * units, 0), [gap])
    moved, rest = expm(matrix * gap), np.linalg.solve(matrix, -push)
    steady = solve_continuous_lyapunov(matrix, -root @ root.T)
    np.testing.assert_allclose(mean[0] / units, rest + moved @ (x - rest), atol=1e-11)
    np.testing.assert_allclose(covariance[0] / np.outer(units, units), steady - moved @ steady @ moved.T, atol=1e-11)


@pytest.mark.parametrize("tolerance", [1e-6, 1e-10])
@pytest.mark.parametrize("angle", [2.5, 0.0])
def test_the_ekf_solves_the_moment_equations_however_the_rows_cut_them(tolerance, angle):
    model = pe.Model.continuous(swing, first, [0, 0.1], 1.0, tolerance=tolerance)
    prior, few, many = pe.Gaussian([angle, 0], [0.01, 0.02]), [0.3, 5.0], np.append(np.linspace(0.3, 4.9, 40), 5.0)
    mean, covariance = moments_by_scipy(swing, swing_slope, lambda x, t: np.diag([0, 0.1]), prior, few)
    for times in (few, many):
        means, covariances = (each[[0, -1]] for each in coast(model, prior, times))
        assert in_deviations(means - mean, covariance) < 10 * tolerance
        assert in_deviations(covariances - covariance, covariance) < 30 * tolerance


def test_a_density_may_depend_on_the_state_and_the_time():
    density, prior = (lambda x, t: np.diag([0, x[0] ** 2 * (1 + np.sin(3 * t))])), pe.Gaussian([1, 0], 1e-4)
    model = pe.Model.continuous(lambda x: [x[1], -x[0]], first, density, 1.0)
    _, wanted = moments_by_scipy(lambda x: [x[1], -x[0]], lambda x: np.array([[0, 1], [-1, 0]]), density, prior, [4.0])
    assert in_deviations(coast(model, prior, [4.0])[1] - wanted, wanted) < 1e-5


def robertson(y):
    return [1e4 * y[1] * y[2] - 0.04 * y[0], 0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]


def van_der_pol(y):
    return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]


@pytest.mark.parametrize(
    ("rate", "start", "times", "rule"),
    [
        (robertson, [1, 0, 0], [0.4, 40, 4e5, 4e9], "ekf"),
        (robertson, [1, 0, 0], [0.4, 40, 4e5], "ckf"),
        (van_der_pol, [2, 0], [1, 500, 2000], "ekf"),
    ],
)
def test_stiff_rates_match_radau(rate, start, times, rule):
    wanted = solve_ivp(lambda _, y: rate(y), (0, times[-1]), start, "Radau", times, rtol=1e-6, atol=1e-14).y.T
    model = pe.Model.continuous(rate, first, 1e-20, 1.0)
    mean, _ = coast(model, pe.Gaussian(start, 1e-14), times, pe.Pipeline(rule), engine="compiled")
    np.testing.assert_allclose(mean, wanted, rtol=1e-4)


def test_the_fast_state_of_a_stiff_rate_has_its_variance():
    rate, prior = (lambda x: [-0.3 * x[0], -1e5 * (1 + x[0] ** 2) * (x[1] - np.sin(x[0]))]), pe.Gaussian([2, 0], 1e-2)
    _, covariance = coast(pe.Model.continuous(rate, first, [0.01, 1e3], 1.0), prior, [3.0])
    slow, variance = 2 * np.exp(-0.9), 1e-2 * np.exp(-1.8) + 0.01 / 0.6 * (1 - np.exp(-1.8))
    follows = np.array([1, np.cos(slow)])
    wanted = variance * np.outer(follows, follows) + np.diag([0, 1e3 / (2e5 * (1 + slow**2))])
    np.testing.assert_allclose(covariance[0], wanted, rtol=1e-3)


def test_a_fast_oscillation_is_not_damped_away():
    model = pe.Model.continuous(lambda x: [x[1], -1e6 * np.sin(x[0])], first, 0.0, 1.0)
    (mean,), _ = coast(model, pe.Gaussian([0.1, 0], 0), [2.0])
    assert mean[1] ** 2 / 2e6 + 1 - np.cos(mean[0]) == pytest.approx(1 - np.cos(0.1), rel=1e-4)


def test_jumps_are_crossed_and_max_step_finds_a_pulse():
    rate = lambda x, t: np.where((t > 4.3) & (t <= 4.32), 50.0, 0.0) + 0 * x
    model = pe.Model.continuous(rate, first, 0.0, 1.0, max_step=0.01)
    assert coast(model, pe.Gaussian(0, 0), [4.3, 10.0])[0][:, 0] == pytest.approx([0, 1], abs=1e-4)


def test_a_state_does_not_freeze_short_of_a_steep_switch():
    model = pe.Model.continuous(lambda x: -np.tanh(x / 1e-6), first, 0.0, 1.0)
    assert coast(model, pe.Gaussian(0.05, 0), [1.0])[0] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("rule", ["ekf2", "ekf3", "ukf"])
def test_a_rule_sees_the_flow_as_it_would_see_its_closed_form(rule, engine):
    prior, pipeline = pe.Gaussian([1.0, 0.5], [[0.02, 0.01], [0.01, 0.03]]), pe.Pipeline(rule)
    model = pe.Model.continuous(lambda x: [-x[1] * x[0] ** 2, 0], first, 0.0, 1.0)
    closed = pe.Model(lambda x, dt: [x[0] / (1 + x[0] * x[1] * dt), x[1]], first, 0.0, 1.0)
    found, wanted = (
        coast(model, prior, [2.0], pipeline, engine=engine),
        coast(closed, prior, [2.0], pipeline, engine="numpy"),
    )
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.parametrize("rule", ["ekf", "ckf"])
def test_a_rotation_turns_many_times_in_one_gap(rule):
    spin, start = np.array([0.3, -1.0, 2.0]), Rotation.from_rotvec([0.5, 0.2, -0.4])
    states, density = {"attitude": "rotation", "spin": 3}, {"attitude": [1e-8, 2e-8, 3e-8]}
    model = pe.Model.continuous(lambda x: {"attitude": x.spin}, lambda x: x.spin[0], density, 1.0, states=states)
    prior = pe.Gaussian([*start.as_rotvec(), *spin], np.arange(1, 7) * 1e-8)
    (mean,), (covariance,) = coast(model, prior, [7.0], pe.Pipeline(rule))
    assert (Rotation.from_rotvec(mean[:3]).inv() * start * Rotation.from_rotvec(7 * spin)).magnitude() < 1e-6
    # The error in the body's frame turns against the spin.
    slope, noise = np.block([[np.cross(spin, np.eye(3)), np.eye(3)], [np.zeros((3, 6))]]), np.diag([1, 2, 3, 0, 0, 0])
    blocks = expm(7 * np.block([[-slope, noise * 1e-8], [0 * slope, slope.T]]))
    wanted = blocks[6:, 6:].T @ (prior.covariance @ blocks[6:, 6:] + blocks[:6, 6:])
    assert in_deviations((covariance - wanted)[None], wanted[None]) < 1e-4


def test_too_many_states_for_a_third_derivative_are_refused():
    with pytest.raises(ValueError, match="24 states needs 110,592 points"):
        coast(
            pe.Model.continuous(np.sin, first, 1, 1),
            pe.Gaussian(np.ones(24), 1),
            [0.01],
            pe.Pipeline("ekf3"),
            engine="numpy",
        )


def test_a_rate_that_cannot_be_traced_gives_the_same():
    opaque = lambda x: [x[1], -9.81 * float.fromhex(float(np.sin(x[0])).hex()) - 0.1 * x[1]]
    prior = pe.Gaussian([1, 0], 0.01)
    with pytest.warns(pe.EstimationWarning, match="finite differences"):
        found = coast(pe.Model.continuous(opaque, first, [0, 0.1], 1.0), prior, [0.5])
    for ours, theirs in zip(found, coast(pe.Model.continuous(swing, first, [0, 0.1], 1.0), prior, [0.5]), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_the_recorded_orbit_matches_a_filter_in_scipy(recorded):
    rate, measurement, prior, times, readings, stations = orbit(recorded)
    result = EKF.run(orbit_model(rate, measurement), readings, prior, inputs=stations, times=times, start_time=0.0)
    assert float(result.log_likelihood.sum()) == pytest.approx(3992.86, abs=0.5)
    assert result.estimate.values[-1, :3] == pytest.approx([-8141253, 13460668, -512597], abs=34)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"hold": "foward"}, ValueError, "forward"),
        ({"tolerance": 0.0}, ValueError, "tolerance"),
        ({"max_step": -1.0}, ValueError, "max_step"),
        ({"step_limit": 10**9}, ValueError, "step_limit"),
        ({"rate": lambda x, dt: x * dt}, TypeError, "rate takes the argument 'dt'"),
        ({"noise_density": lambda dt: dt}, TypeError, "noise_density takes the argument 'dt'"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        pe.Model.continuous(
            **{"rate": swing, "measurement": first, "noise_density": 1, "measurement_noise": 1} | options
        )
