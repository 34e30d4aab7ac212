"""Blocks, rotations and inner noise under every estimator and every way of running one.

Two references serve throughout. A body that turns about one axis is a plain model with a heading and added noise.
And the world's frame is arbitrary, which code that took a rotation vector for three plain numbers would reveal.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation as Reference

import probe_estimation as pe

EKF, CKF = pe.Pipeline("ekf"), pe.Pipeline("ckf")
STATES = {"attitude": "rotation", "bias": 1}
EAST, NORTH, UP = np.eye(3)
NUMPY = {"engine": "numpy"}
HOME, AWAY = Reference.identity(), Reference.from_rotvec([0.4, -0.5, 2.6])


def planar(drift=0.0, noise=0.04):
    return pe.Model(
        lambda x, u: [x[0] + u[0] - x[1] + drift, x[1]], lambda x: [np.cos(x[0]), np.sin(x[0])], [0.01, 0], noise
    )


def about_one_axis(drift=0.0, noise=0.04):
    return pe.Model(
        lambda x, u, w: {"attitude": x.attitude * pe.Rotation.from_rotvec(UP * (u[0] - x.bias + drift + w[0]))},
        lambda x, v: x.attitude.apply(EAST)[:2] + v[:2],
        [0.01],
        [noise, noise],
        STATES,
    )


def compass_log(steps=5):
    """The heading passes half a turn at the second row."""
    headings = 2.6 + 0.3 * np.arange(1, steps + 1)
    noise = 0.2 * np.random.default_rng(0).standard_normal((steps, 2))
    return np.column_stack([np.cos(headings), np.sin(headings)]) + noise, np.full(steps, 0.3)


PLANAR_PRIOR, ONE_AXIS_PRIOR = pe.Gaussian([2.5, 0], [0.09, 0.01]), pe.Gaussian([0, 0, 2.5, 0], [0, 0, 0.09, 0.01])


def switching(make, *arguments):
    modes = {"steady": make(*arguments), "slipping": make(*arguments, drift=0.2)}
    return pe.SwitchingModel(modes, [[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])


def assert_same_heading(found, expected, tolerance, prefix=""):
    ours, theirs = found[f"{prefix}estimate"].values, expected[f"{prefix}estimate"].values
    assert_allclose(ours[:, :2], 0, atol=1e-9)
    assert_allclose(np.exp(1j * ours[:, 2:]), np.exp(1j * theirs), atol=tolerance)
    assert_allclose(found[f"{prefix}covariance"][:, 2:, 2:], expected[f"{prefix}covariance"], atol=tolerance)


def test_switching_modes_about_one_axis():
    z, u = compass_log()
    found = EKF.run(switching(about_one_axis), z, ONE_AXIS_PRIOR, inputs=u, **NUMPY)
    expected = EKF.run(switching(planar), z, PLANAR_PRIOR, inputs=u, **NUMPY)
    assert_same_heading(found, expected, 1e-9)
    assert_allclose(found.mode_probability, expected.mode_probability)


def test_the_iterated_smoother_about_one_axis():
    z, u = compass_log()
    found = EKF.run(about_one_axis(), z, ONE_AXIS_PRIOR, inputs=u, smooth="iterated", **NUMPY)
    expected = EKF.run(planar(), z, PLANAR_PRIOR, inputs=u, smooth="iterated", **NUMPY)
    assert_same_heading(found, expected, 1e-6, "smoothed_")


def test_particles_about_one_axis():
    (z, u), particles = compass_log(), pe.ParticleFilter(particles=20_000, seed=0)
    found = particles.run(about_one_axis(), z, ONE_AXIS_PRIOR, inputs=u)
    assert_same_heading(found, particles.run(planar(), z, PLANAR_PRIOR, inputs=u), 0.01)


def test_fitting_inner_noise_about_one_axis():
    z, u = compass_log(30)
    u = u + 0.2 * np.random.default_rng(1).standard_normal(30)
    found, expected = (
        pe.fit(CKF, model, z, prior, inputs=u, parameters="process_noise", engine="compiled")
        for model, prior in ((about_one_axis(), ONE_AXIS_PRIOR), (planar(), PLANAR_PRIOR))
    )
    # The rule's points lie further out for more states, so the two filters differ a little.
    assert found.model.process_noise[0] == pytest.approx(expected.model.process_noise[0], rel=0.1)
    assert found.model.process_noise[0] > 1.5 * about_one_axis().process_noise[0]  # The search left its start.


def tumbling(world, drift=0.0):
    """A gyro with a bias about one axis, a direction that is seen with noise in its length, and a camera."""

    def move(x, u, w):
        return {"attitude": x.attitude * pe.Rotation.from_rotvec(u + (drift - x.bias) * EAST + w)}

    def sense(x, v, p):
        north = x.attitude.apply(p.north, inverse=True)[:2] * (1 + v[0]) + v[1:3]
        return {"north": north, "camera": x.attitude * pe.Rotation.from_rotvec(v[3:])}

    outputs, parameters = {"north": 2, "camera": "rotation"}, {"north": world.apply(NORTH)}
    return pe.Model(move, sense, [1e-3] * 3, [0.01] * 3 + [0.09] * 3, STATES, parameters, outputs)


def tumbling_log(world):
    """The camera's quaternions change their sign from row to row, and one row has none."""
    u = np.tile([0.05, 0.1, 0.25], (4, 1))
    truth = Reference.from_rotvec(0.1 + np.cumsum(u, axis=0))
    camera = (world * truth * Reference.from_rotvec([0.1, -0.1, 0.2])).as_quat() * [[1], [-1], [np.nan], [-1]]
    z = np.hstack([truth.apply(NORTH, inverse=True)[:, :2], camera])
    return z, pe.Gaussian({"attitude": world, "bias": 0}, std={"attitude": [0.5, 0.2, 0.4], "bias": 0.05}), u


def assert_turned(away, home, tolerance=1e-8):
    """Both are a mean and a covariance, with leading axes or without."""
    (away, away_covariance), (home, home_covariance) = (map(np.array, pair) for pair in (away, home))
    gap = (AWAY * Reference.from_rotvec(home[..., :3])).inv() * Reference.from_rotvec(away[..., :3])
    assert np.max(gap.magnitude()) < tolerance
    assert_allclose(away[..., 3], home[..., 3], atol=tolerance)
    assert_allclose(away_covariance, home_covariance, atol=tolerance)


def in_both_worlds(estimator, make=tumbling, **options):
    results = []
    for world in (AWAY, HOME):
        z, prior, u = tumbling_log(world)
        results.append(estimator.run(make(world), z, prior, inputs=u, **options))
    assert np.ptp(results[0].estimate.values[:, 2]) > 5  # The rotation vector did jump.
    return results


@pytest.mark.parametrize(
    ("estimator", "make", "options"),
    [
        (CKF, tumbling, {"smooth": "iterated"} | NUMPY),
        (pe.Pipeline(mixture=pe.Mixture(components=3)), tumbling, NUMPY),
        (CKF, lambda world: switching(tumbling, world), NUMPY),
        (pe.ParticleFilter(particles=500, seed=1), lambda world: switching(tumbling, world), {}),
    ],
    ids=["iterated", "robust", "imm", "particles"],
)
def test_no_estimator_depends_on_the_worlds_frame(estimator, make, options):
    away, home = in_both_worlds(estimator, make, **options)
    prefix = "smoothed_" if "smooth" in options else ""
    assert_turned(*((each[f"{prefix}estimate"], each[f"{prefix}covariance"]) for each in (away, home)), 1e-6)
    assert_allclose(away.log_likelihood, home.log_likelihood, atol=1e-6)


@pytest.mark.parametrize("rule", ["dd2", "spherical_simplex"])
def test_released_plugins_work_unchanged(rule):
    pytest.importorskip("probe_more_rules")
    away, home = in_both_worlds(pe.Pipeline(rule, pytest.importorskip("probe_tracking").HuberGain()), **NUMPY)
    assert_turned((away.estimate, away.covariance), (home.estimate, home.covariance))
    assert_allclose(home.estimate, in_both_worlds(CKF, **NUMPY)[1].estimate, atol=0.05)


def test_batch_single_and_live_agree():
    (z, prior, u), model = tumbling_log(AWAY), tumbling(AWAY)
    single = CKF.run(model, z, prior, inputs=u, smooth=True, **NUMPY)
    batch = CKF.run(model, np.stack([z[::-1], z]), prior, inputs=u, smooth=True, engine="compiled").isel(run=1)
    for name in ("estimate", "covariance", "innovation", "smoothed_estimate", "smoothed_covariance"):
        assert_allclose(batch[name], single[name], atol=1e-9)
    live = CKF.start(model, prior, **NUMPY)
    for reading, rates in zip(z, u, strict=True):
        live.predict(1.0, rates)
        expected = live.expect()
        live.update(reading)
    assert_allclose(live.mean, single.estimate[-1], atol=1e-9)
    seen = Reference.from_rotvec(expected.mean[2:].copy()).inv() * Reference.from_quat(z[-1, 2:])
    assert_allclose(seen.as_rotvec(), live.innovation[2:], atol=0.01)


def test_a_late_reading_and_a_fixed_lag():
    (z, prior, u), model = tumbling_log(AWAY), tumbling(AWAY)
    expected, live = (
        EKF.run(model, z, prior, inputs=u, smooth=True, **NUMPY),
        EKF.start(model, prior, window=9, **NUMPY),
    )
    for k in range(4):
        live.predict(1.0, u[k])
        if k != 1:
            live.update(z[k])
    live.update(z[1], time=2.0)
    assert_allclose(live.mean, expected.estimate[-1], atol=1e-9)
    assert_allclose(live.smoothed(3).mean, expected.smoothed_estimate[1], atol=1e-9)


def test_a_study_scores_on_the_space():
    """The truth starts at half a turn, where near rotations have opposite rotation vectors."""
    start = pe.Gaussian({"attitude": np.pi * UP, "bias": 0}, std={"attitude": 0.1, "bias": 0.02})
    scenario = pe.Scenario(tumbling(HOME), start, start, inputs=np.full((6, 3), 0.01), key_states=["attitude"])
    study = pe.Study(scenario, {"ckf": CKF}, runs=400).run()
    last = study.isel(pipeline=0, setup=0, step=-1)
    truth, estimate = (Reference.from_rotvec(last[name].values[:, :3].copy()) for name in ("truth", "estimate"))
    errors = (estimate.inv() * truth).as_rotvec()
    whitened = np.linalg.solve(last.covariance.values[:, :3, :3], errors[..., None])[..., 0]
    assert np.abs(last.truth - last.estimate).max() > 6
    assert_allclose(last.nees, (errors * whitened).sum(axis=1))
    scores = pe.summarize(study).squeeze()
    assert 0.85 < scores.anees < 1.2
