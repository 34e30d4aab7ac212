"""The mixture where the transition bends, on spaces, and where it must change nothing."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from scipy.stats import norm

import probe_estimation as pe

ROBUST = pe.Pipeline.preset("robust")


def alive(result):
    return (result.component_weight > 0).sum("component").values


def growth_on_a_grid(readings):
    """Filter the growth model by Bayes' rule. Return each step's mean and standard deviation, and the likelihood."""
    x = np.linspace(-35, 35, 701)
    density, found, log_likelihood = norm.pdf(x, 0, 5**0.5) * 0.1, [], 0.0
    for k, z in enumerate(readings, 1):
        density = 0.1 * norm.pdf(x[:, None], x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k), 10**0.5) @ density
        density = density * (1 if np.isnan(z) else norm.pdf(z, x**2 / 20))
        log_likelihood, density = log_likelihood + np.log(density.sum()), density / density.sum()
        found.append([density @ x, np.sqrt(density @ (x - density @ x) ** 2)])
    return *np.transpose(found), log_likelihood


@pytest.mark.parametrize("gaps", [False, True])
def test_growth_follows_bayes_rule(gaps):
    rng, x, readings = np.random.default_rng(4), 1.0, []
    for k in range(1, 41):
        x = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k) + 10**0.5 * rng.normal()
        readings.append(np.nan if gaps and k % 4 else x**2 / 20 + rng.normal())
    mean, deviation, log_likelihood = growth_on_a_grid(readings)
    model = pe.Study("growth", {"robust": ROBUST}).system.model()
    result = ROBUST.run(model, readings, pe.Gaussian(0, 5), times=np.arange(1.0, 41), start_time=0.0, engine="compiled")
    assert np.sqrt(np.mean(((result.estimate[1:, 0] - mean) / deviation) ** 2)) < 0.2
    assert np.median(np.sqrt(result.covariance[1:, 0, 0]) / deviation) == pytest.approx(1, abs=0.1)
    assert result.log_likelihood.sum() == pytest.approx(log_likelihood, abs=2)


def test_a_fold_in_the_transition_is_seen_through_a_linear_sensor(engine):
    """x^2 of a standard normal is chi-square. A single Gaussian through it knows nothing of its edge at zero."""
    model = pe.Model(lambda x: x**2, lambda x: x, 0.01, 1.0)
    x = np.linspace(-6, 6, 2001)
    density = norm.pdf(x) * norm.pdf(-1, x**2, 1.01**0.5)
    expected = density @ (x**2 + 0.01 / 1.01 * (-1 - x**2)) / density.sum()
    found = ROBUST.run(model, [-1.0], pe.Gaussian(0, 1), engine=engine).estimate[1].item()
    assert found == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(("bends", "splits"), [([0.08] * 6, False), ([0.196] + [0] * 5, True), ([0.3] * 6, True)])
def test_a_bend_is_left_whole_only_if_it_is_both_slight_and_spread_over_many_states(bends, splits):
    """The first two are equally strong in all."""
    model = pe.Model(lambda x: x + np.array(bends) * x**2, lambda x: x[0], 0, 1)
    result = ROBUST.run(model, [np.nan], pe.Gaussian(np.zeros(6), 1), components=True, engine="numpy")
    assert (alive(result)[1] > 1) == splits


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from(["ekf", "ekf2", "ukf", "ckf"]), st.sampled_from([0, 1e6]))
def test_a_linear_model_is_never_split(seed, rule, origin):
    """Not even by rounding, with noises and priors that are singular, far from the origin."""
    rng = np.random.default_rng(seed)
    A, H = rng.normal(size=(3, 3)) * (rng.random((3, 3)) < 0.7), rng.normal(size=(2, 3))
    Q, R, P = (np.diag(rng.choice([0, 1e-6, 1], size)) for size in (3, 2, 3))
    model = pe.Model(lambda x: origin + A @ (x - origin), lambda x: H @ x, Q, R)
    readings = np.where(rng.random((6, 2)) < 0.3, np.nan, H @ np.full(3, origin))
    run = lambda name, **more: pe.Pipeline.preset(name, rule).run(
        model, readings, pe.Gaussian(np.full(3, origin), P), engine="numpy", **more
    )
    with warnings.catch_warnings(action="ignore", category=pe.EstimationWarning):
        mixed, single = run("robust", components=True), run("F4")
    assert (alive(mixed) == 1).all()
    for name in ("estimate", "covariance", "nis", "log_likelihood"):
        assert_allclose(mixed[name], single[name], rtol=1e-12)


@pytest.mark.parametrize("rule", ["ekf", "ckf"])
def test_an_unknown_heading_is_found_from_positions(rule):
    def drive(x, w):
        return [x[0] + (1 + w[0]) * np.cos(x[2]), x[1] + (1 + w[0]) * np.sin(x[2]), x[2] + w[1]]

    model = pe.Model(drive, lambda x: x[:2], [1e-2, 1e-4], 0.25, states=["x", "y", "heading"], angles=["heading"])
    headings = np.radians(np.arange(-180, 180, 45.0))
    tracks = np.arange(1, 9)[:, None] * np.stack([np.cos(headings), np.sin(headings)], axis=-1)[:, None]
    result = pe.Pipeline.preset("robust", rule).run(model, tracks, pe.Gaussian([0, 0, 0], std=[0.1, 0.1, np.pi]))
    assert_allclose(np.exp(1j * result.estimate[:, -1, 2]), np.exp(1j * headings), atol=0.02)
    assert (result.covariance[:, -1, 2, 2] < 0.06**2).all()


def test_a_rotation_is_split_about_its_unknown_axis(engine):
    """The sensor is tilted, so that the vertical is none of its own axes. One sight of north settles the heading."""
    tilt = Rotation.from_euler("xy", [30, -40], degrees=True)
    truth, spread = Rotation.from_euler("z", 175, degrees=True) * tilt, tilt.as_matrix().T * [0.02, 0.02, np.pi]
    north = lambda x: x.attitude.inv().apply([0, 1.0, 0])
    model = pe.Model(lambda x: {}, north, 1e-6, 0.02**2, states={"attitude": "rotation"})
    readings = [[np.nan] * 3] + [truth.inv().apply([0, 1, 0])] * 3
    prior = pe.Gaussian(tilt.as_rotvec(), spread @ spread.T)
    result = pe.Pipeline.preset("robust", "ekf").run(model, readings, prior, components=True, engine=engine)

    pieces = Rotation.from_rotvec(result.component_estimate[1].dropna("component").values) * tilt.inv()
    assert_allclose(np.sort(pieces.as_rotvec(degrees=True)[:, 2]), np.arange(-160, 161, 40), atol=1e-6)
    assert (Rotation.from_rotvec(result.estimate[-1].values) * truth.inv()).magnitude() < 0.01


def test_both_engines_agree_on_a_chaotic_system():
    model, prior = pe.Study("lorenz63", {"robust": ROBUST}).system.model(), pe.Gaussian([1.5, -1.5, 25], 2)
    first, second = (
        ROBUST.run(model, [-1.0, -9.0], prior, dt=0.25, components=True, engine=engine)
        for engine in ("numpy", "compiled")
    )
    assert alive(first)[-1] > 4
    for name in ("estimate", "covariance", "nis", "log_likelihood"):
        assert_allclose(first[name], second[name], rtol=1e-6)


def test_a_model_that_fails_everywhere_is_reported(engine):
    model = pe.Model(lambda x, t: x + np.sqrt(2.5 - t), lambda x: x**2, 0.01, 0.04)
    with pytest.warns(pe.EstimationWarning):
        result = ROBUST.run(model, [2.25] * 4, pe.Gaussian(-1.2, 1), times=[1, 2, 3, 4], start_time=0, engine=engine)
    assert np.isnan(result.estimate[:, 0]).values.tolist() == [False] * 3 + [True] * 2


@pytest.mark.parametrize("empty_rows", [0, 3])
def test_smoothing_carries_a_rotation_back_to_where_it_was_unknown(engine, empty_rows):
    truth = Rotation.from_euler("z", 120, degrees=True)
    north = lambda x: x.attitude.inv().apply([0, 1.0, 0])
    model = pe.Model(lambda x: {}, north, 1e-8, 0.02**2, states={"attitude": "rotation"})
    readings = [[np.nan] * 3] * empty_rows + [truth.inv().apply([0, 1, 0])] * 3
    result = ROBUST.run(model, readings, pe.Gaussian([0, 0, 0], std=[0.02, 0.02, np.pi]), smooth=True, engine=engine)
    assert (Rotation.from_rotvec(result.smoothed_estimate.values) * truth.inv()).magnitude().max() < 0.01
    assert_allclose(result.smoothed_covariance[:, 2, 2], result.covariance[-1, 2, 2], rtol=0.01)


def test_smoothing_straightens_the_track_from_before_a_heading_was_found():
    drive = lambda x: [x[0] + np.cos(x[2]), x[1] + np.sin(x[2]), x[2]]
    model = pe.Model(drive, lambda x: x[:2], [1e-4, 1e-4, 1e-5], 0.01, states=["x", "y", "heading"], angles=["heading"])
    truth = np.arange(16)[:, None] * [np.cos(2), np.sin(2)]
    readings = np.where(np.arange(1, 16)[:, None] < 4, np.nan, truth[1:])
    result = ROBUST.run(model, readings, pe.Gaussian([0, 0, 0], std=[0.1, 0.1, np.pi]), smooth=True)
    assert_allclose(result.smoothed_estimate[:, :2], truth, atol=0.02)
