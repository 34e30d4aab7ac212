"""The particle filter against the Kalman filter, Bayes' rule on a grid, and itself."""

import pickle

import numpy as np
import pytest
import xarray as xr
from common import assert_engines_agree, constant_velocity, identity_model, ranging
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.transform import Rotation

import probe_estimation as pe
from probe_estimation.core import random_numbers
from probe_estimation.estimators.particles import cloud

MANY, FEW = pe.ParticleFilter(particles=50_000), pe.ParticleFilter(particles=301)
TEMPERED = pe.ParticleFilter(particles=5000, method="tempered")
LINEAR, PRIOR = (
    pe.Model(lambda x: [x[0] + x[1], x[1]], lambda x: x, [0.1, 0.2], [[1, 0.3], [0.3, 0.5]]),
    pe.Gaussian([0, 1], 1),
)
Z = np.column_stack([np.arange(1.0, 11), np.ones(10)]) + 0.7 * np.random.default_rng(0).standard_normal((10, 2))
Z[3, 0] = Z[6] = np.nan


def test_it_converges_to_the_kalman_filter():
    keep = ["covariance", "predicted_measurement", "innovation_covariance"]
    exact = pe.Pipeline("ekf").run(LINEAR, Z, PRIOR, keep=keep)
    result = MANY.run(LINEAR, Z, PRIOR, keep=keep)
    for name in ("estimate", "innovation", "nis", "log_likelihood", *keep):
        assert_allclose(result[name], exact[name], atol=0.02, rtol=0.03, err_msg=name)

    def error(particles):
        runs = [pe.ParticleFilter(particles, seed).run(LINEAR, Z, PRIOR).estimate - exact.estimate for seed in range(8)]
        return np.sqrt(np.mean(np.square(runs)))

    assert error(200) / error(20_000) == pytest.approx(10, rel=0.4)


def posterior_on_a_grid(likelihood, prior):
    x = prior.mean + prior.std * np.linspace(-8, 8, 20_001)
    weights = likelihood(x) * np.exp(-(((x - prior.mean) / prior.std) ** 2) / 2)
    mean = np.average(x, weights=weights)
    return mean, np.average((x - mean) ** 2, weights=weights)


def normal(error, variance):
    return np.exp(-(error**2) / (2 * variance)) / np.sqrt(variance)


@pytest.mark.parametrize(
    ("measurement", "noise", "likelihood"),
    [
        (lambda x: x**2, 0.5, lambda x: normal(2 - x**2, 0.5)),
        (lambda x: x, lambda x: np.exp(x[0]), lambda x: normal(2 - x, np.exp(x))),
        (lambda x, v: np.exp(x) * (1 + v), 0.09, lambda x: normal(2 - np.exp(x), 0.09 * np.exp(2 * x))),
    ],
    ids=["two peaks", "noise that varies", "multiplicative noise"],
)
def test_an_update_is_bayes_rule(measurement, noise, likelihood):
    prior = pe.Gaussian(0.3, 1)
    result = MANY.run(pe.Model(lambda x: x, measurement, 0, noise), [2.0], prior)
    mean, variance = posterior_on_a_grid(likelihood, prior)
    standard_error = np.sqrt(variance / result.effective_sample_size[1].item())
    assert result.estimate[1, 0] == pytest.approx(mean, abs=3 * standard_error)
    assert result.covariance[1, 0, 0] == pytest.approx(variance, rel=0.03)


def test_noise_inside_the_transition_is_sampled():
    result = MANY.run(pe.Model(lambda x, w: x * np.exp(w), lambda x: x, 0.25, 1), [np.nan], pe.Gaussian(2, 0))
    assert result.estimate[1, 0] == pytest.approx(2 * np.exp(0.125), rel=0.01)
    assert result.covariance[1, 0, 0] == pytest.approx(4 * np.exp(0.25) * np.expm1(0.25), rel=0.05)


def test_angles_and_rotations_average_across_half_a_turn():
    states, outputs = {"attitude": "rotation", "heading": "angle"}, {"seen": "rotation", "compass": "angle"}
    model = pe.Model(
        lambda x: {}, lambda x: {"seen": x.attitude, "compass": x.heading}, 1e-3, 0.02, states, outputs=outputs
    )
    z, prior = [[0.1, 0, -3.05, -3.1], [np.nan, np.nan, np.nan, 3.1]], pe.Gaussian([0, 0.1, 3.1, 3.1], 0.01)
    ours, kalman = MANY.run(model, z, prior), pe.Pipeline().run(model, z, prior)
    turns = [Rotation.from_rotvec(np.array(each.estimate[:, :3])) for each in (ours, kalman)]
    assert (turns[0].inv() * turns[1]).magnitude().max() < 5e-3
    assert_allclose(np.exp(1j * ours.estimate[:, 3]), np.exp(1j * kalman.estimate[:, 3]), atol=3e-3)
    assert_allclose(ours.covariance, kalman.covariance, atol=4e-4)


def test_each_particle_of_a_switching_model_has_a_mode():
    """For one step from a Gaussian prior, IMM is exact."""
    modes = {"quiet": identity_model(0.1, 0.2), "loud": pe.Model(lambda x: x + 1, lambda x: x, 2, 1)}
    model, prior = pe.SwitchingModel(modes, [[0.8, 0.2], [0.4, 0.6]], [0.7, 0.3]), pe.Gaussian(0, 0.5)
    ours, exact = (each.run(model, [1.5, np.nan], prior) for each in (MANY, pe.Pipeline()))
    for name in ("mode_probability", "log_likelihood", "estimate", "covariance"):
        assert_allclose(ours[name][:2], exact[name][:2], atol=0.015, err_msg=name)
    assert_allclose(ours.mode_probability[2], exact.mode_probability[2], atol=0.015)


def test_the_numbers_depend_on_the_seed_alone():
    single = FEW.run(LINEAR, Z, PRIOR)
    for workers in (1, 3):
        batch = FEW.run(LINEAR, np.stack([Z + 0.3, Z, Z - 0.3]), PRIOR, workers=workers)
        xr.testing.assert_equal(batch.isel(run=1, drop=True), single)
    assert not np.allclose(pe.ParticleFilter(301, seed=1).run(LINEAR, Z, PRIOR).estimate, single.estimate)

    live = FEW.start(LINEAR, PRIOR)
    for step, z in enumerate(Z):
        live = pickle.loads(pickle.dumps(live)) if step == 4 else live
        live.predict()
        live.expect()
        live.update(z)
    assert_array_equal(live.mean, single.estimate[-1])
    assert live.effective_sample_size == single.effective_sample_size[-1]


@pytest.mark.filterwarnings("ignore:.*collapsed")
@pytest.mark.parametrize(("particles", "method"), [(3, "bootstrap"), (50, "bootstrap"), (50, "tempered")])
def test_the_engines_draw_the_same_numbers(particles, method):
    """The model reads a table, has a dense noise that is too large to unroll, and a noise that varies."""
    table = pe.Table([-9, 0, 1, 9], [-5, 0, 2, 4])
    model = pe.Model(lambda x: 0.9 * np.roll(x, 1), lambda x: table(x[:2]), np.eye(4) + 0.3, lambda x: 1 + x[2:] ** 2)
    estimator = pe.ParticleFilter(particles, resample_below=1, method=method)
    assert_engines_agree(estimator, model, Z[2:5], pe.Gaussian(np.ones(4), 1))


def test_a_reading_may_have_its_own_noise():
    own = FEW.run(identity_model(0.1, 9), [0.5, 1], pe.Gaussian(0, 1), noise=[0.5, 0.5])
    assert_allclose(own.covariance, FEW.run(identity_model(0.1, 0.5), [0.5, 1], pe.Gaussian(0, 1)).covariance)


def test_a_model_that_cannot_be_traced_gives_the_same():
    opaque = pe.Model(lambda x: np.fft.ifft(np.fft.fft(x)).real, lambda x: x, 0.1, 1)
    with pytest.warns(pe.EstimationWarning, match="in Python"):
        result = FEW.run(opaque, [0.5, 1], pe.Gaussian(0, 1))
    assert_allclose(result.estimate, FEW.run(identity_model(0.1), [0.5, 1], pe.Gaussian(0, 1)).estimate)


def test_it_is_a_pipeline_of_a_study(tmp_path):
    scenario, pipelines = (
        pe.Scenario(LINEAR, PRIOR, PRIOR, steps=8),
        {"KF": pe.Pipeline(), "PF": pe.ParticleFilter(3000)},
    )
    study = pe.Study(scenario, pipelines, runs=12)
    result = study.run(workers=1)
    assert_allclose(*pe.summarize(result).rmse_rms, rtol=0.05)
    assert result.effective_sample_size.sel(pipeline="KF").isnull().all()
    assert (result.effective_sample_size.sel(pipeline="PF") > 10).all()
    xr.testing.assert_equal(study.run(workers=2, runs_per_piece=5, store=tmp_path / "store"), result)


def test_the_effective_sample_size_has_its_closed_form():
    """For a prior N(0, 1) and z = 0 with R = 1 / 4, it is 3 / 5 of the particles."""
    result = MANY.run(identity_model(0, 0.25), [0.0], pe.Gaussian(0, 1))
    assert_allclose(result.effective_sample_size, [50_000, 30_000], rtol=0.01)


def test_collapse_is_warned_of():
    sharp, prior = identity_model(0.1, 1e-10), pe.Gaussian(0, 1)
    with pytest.warns(
        pe.EstimationWarning, match="collapsed.*effective sample size fell to 1.*tempered.*more particles"
    ):
        FEW.run(sharp, [0.3], prior)
    with pytest.warns(pe.EstimationWarning, match="collapsed"):
        FEW.start(sharp, prior).update(0.3)
    with pytest.warns(pe.EstimationWarning, match="pipeline 'PF'.*collapsed"):
        pe.Study(pe.Scenario(sharp, prior, prior, 2), {"PF": FEW}, runs=2).run(keep="scores")


def test_so_is_a_constant_that_resampling_has_thinned_out():
    z = np.arange(1.0, 301) + np.random.default_rng(0).standard_normal(300)
    with pytest.warns(pe.EstimationWarning, match=r"collapsed.*few distinct values of \['x1'\].*process noise"):
        FEW.run(constant_velocity([1, 0], 1), z, pe.Gaussian([0, 1], 1))


def test_so_are_clumps_that_a_little_process_noise_hides():
    """Every particle is distinct, and the effective sample size stays high. Yet the band is far too narrow."""
    model, prior = constant_velocity([1, 1e-12], 1), pe.Gaussian([0, 1], 1)
    z = np.arange(1.0, 301) + np.random.default_rng(0).standard_normal(300)
    with pytest.warns(pe.EstimationWarning, match=r"collapsed: resampling left few distinct values of \['x1'\]"):
        result = FEW.run(model, z, prior)
    assert result.covariance[-1, 1, 1] < 1e-3 * pe.Pipeline().run(model, z, prior).covariance[-1, 1, 1]


APART = pe.SwitchingModel({"near": identity_model(), "far": pe.Model(lambda x: x, lambda x: x + 40, 0, 1)}, np.eye(2))


def test_a_weight_that_underflowed_comes_back_unless_it_was_resampled_away():
    kept = pe.ParticleFilter(301, resample_below=0).run(APART, [0, 40, 40], pe.Gaussian(0, 0))
    assert_allclose(kept.mode_probability[[1, 3]], [[1, 0], [0, 1]])
    assert kept.log_likelihood.sum() == pytest.approx(-802.757 + np.log(kept.mode_probability[2, 1].item()), abs=1e-3)
    with pytest.warns(pe.EstimationWarning, match="collapsed: several readings in a row lay far"):
        pe.ParticleFilter(301, resample_below=0.9).run(APART, [0, 40, 40], pe.Gaussian(0, 0))


def test_a_forecast_starts_from_the_modes_of_the_result():
    result = FEW.run(APART, [40], pe.Gaussian(0, 0))
    assert_allclose(FEW.forecast(APART, result, 1).mode_probability, [[0, 1]] * 2)


def test_tempering_follows_a_sensor_far_more_precise_than_the_prior():
    """The velocity has no noise, and the first reading would leave a bootstrap filter one particle."""
    model, prior = constant_velocity([1e-8, 0], 1e-8), pe.Gaussian([0, 1], 1)
    z = 0.7 + 1.3 * np.arange(1.0, 21) + 1e-4 * np.random.default_rng(0).standard_normal(20)
    z[5] = np.nan
    ours, exact = TEMPERED.run(model, z, prior), pe.Pipeline().run(model, z, prior)
    variances = [each.covariance.values.diagonal(0, 1, 2) for each in (ours, exact)]
    assert_allclose((ours.estimate - exact.estimate) / np.sqrt(variances[1]), 0, atol=0.3)
    assert_allclose(*variances, rtol=0.25)
    assert_allclose(ours.log_likelihood, exact.log_likelihood, atol=0.5)
    assert ours.effective_sample_size.min() >= 0.4 * 5000

    live = TEMPERED.start(model, prior)
    for reading in z[:3]:
        live = pickle.loads(pickle.dumps(live))
        live.predict()
        live.update(reading)
    assert_array_equal(live.mean, ours.estimate[3])


def test_tempering_keeps_modes_apart_and_angles_together():
    """The modes end a radian apart, on either side of half a turn. For one step from a Gaussian prior, IMM is exact."""
    names = {"states": ["heading", "level"], "angles": ["heading"]}
    turning = lambda rate: pe.Model(lambda x: [x[0] + rate, x[1] + rate], lambda x: x[1], 0, 1e-6, **names)
    model = pe.SwitchingModel({"left": turning(0.5), "right": turning(-0.5)}, np.eye(2))
    ours, exact = (each.run(model, [0.6], pe.Gaussian([3.1, 0], [1e-4, 1])) for each in (TEMPERED, pe.Pipeline()))
    assert_allclose(ours.mode_probability, exact.mode_probability, atol=0.04)
    assert_allclose(np.exp(1j * ours.estimate), np.exp(1j * exact.estimate), atol=0.04)
    assert_allclose(ours.covariance[1].values.diagonal(), exact.covariance[1].values.diagonal(), rtol=0.1)


def test_outliers_that_the_noise_allows_for_are_no_collapse():
    model = pe.Model(lambda x: x, lambda x: x, 0, pe.noise.StudentT(scale=0.05, degrees=4))
    z, prior = [0.5, 40, -40, 0.6], pe.Gaussian(0, 1)
    mean, variance = posterior_on_a_grid(lambda x: stats.t.pdf(np.c_[z], 4, x, 0.05).prod(axis=0), prior)
    result = TEMPERED.run(model, z, prior).isel(step=-1)
    assert result.estimate.item() == pytest.approx(mean, abs=0.01)
    assert result.covariance.item() == pytest.approx(variance, rel=0.2)


def test_only_a_method_other_than_the_default_is_described():
    assert FEW.to_dict() == {"particles": 301, "seed": 0, "resample_below": 0.5}
    assert pe.ParticleFilter(**TEMPERED.to_dict()) == pickle.loads(pickle.dumps(TEMPERED)) == TEMPERED


def test_particles_outside_the_models_domain_are_dropped_with_a_warning():
    model, prior = pe.Model(lambda x: x, np.sqrt, 0, 1), pe.Gaussian(0.5, 1)
    with pytest.warns(pe.EstimationWarning, match="not finite at 31% of the particles"):
        result = MANY.run(model, [1.0], prior)
    mean, _ = posterior_on_a_grid(lambda x: (x > 0) * normal(1 - np.abs(x) ** 0.5, 1), prior)
    assert result.estimate[1, 0] == pytest.approx(mean, rel=0.02)
    with pytest.warns(pe.EstimationWarning, match="non-finite"):
        assert FEW.run(model, [1.0, 1.0], pe.Gaussian(-50, 1)).status[-1] == pe.Status.NON_FINITE


@pytest.mark.parametrize(
    ("measurement", "noise", "reason"),
    [
        (lambda x: x, 0, "singular"),
        (lambda x: x, lambda x: np.maximum(x[0], 0), "singular"),
        (lambda x, v: x + v**3, 1, "not linear in its noise v"),
    ],
)
def test_without_a_likelihood_it_refuses(measurement, noise, reason):
    with pytest.raises(ValueError, match=f"cannot form a likelihood, because.*{reason}"):
        FEW.run(pe.Model(lambda x: x, measurement, 1, noise), [1.0], pe.Gaussian(0, 1))


def test_a_live_filter_leaves_out_the_reading_that_it_refuses():
    live = FEW.start(identity_model(0.1), pe.Gaussian(0, 1))
    live.predict()
    before = live.mean
    with pytest.raises(ValueError, match="singular"):
        live.update(5.0, noise=0)
    assert live.mean == before
    live.update(1.0)
    assert live.mean == pytest.approx(1.1 / 2.1, abs=0.1)


def test_bad_arguments_are_refused():
    for options in ({"particles": 1}, {"particles": 10**12}, {"seed": -1}, {"resample_below": 2}, {"method": "apf"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            pe.ParticleFilter(**options)
    model, prior, z = ranging()
    for options in ({"smooth": True}, {"components": True}):
        with pytest.raises(ValueError, match=r"smooth|components"):
            FEW.run(model, z, prior, **options)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=40).filter(lambda w: sum(w) > 1e-3), st.floats(0.001, 0.999))
def test_systematic_resampling_gives_each_sample_its_share_of_copies(weights, offset):
    shares = np.array(weights) / sum(weights)
    copies = np.bincount(cloud.systematic(shares, offset).astype(int), minlength=len(shares))
    assert (np.abs(copies - len(shares) * shares) < 1).all()


def test_the_generator_is_its_recurrences_in_whole_numbers():
    m1, m2 = 4294967087, 4294944443
    streams = np.column_stack([random_numbers.seeded(0, 8), [m1 - 1] * 3 + [m2 - 1] * 3, [1, m1 - 1, 0, 1, 0, m2 - 1]])
    for stream, drawn in zip(streams.T.astype(int).tolist(), random_numbers.uniforms(streams, 500)[1].T, strict=True):
        x, y = stream[:3], stream[3:]
        for number in drawn:
            x.append((1403580 * x[-2] - 810728 * x[-3]) % m1)
            y.append((527612 * y[-1] - 1370589 * y[-3]) % m2)
            assert round(number * (m1 + 1)) == ((x[-1] - y[-1]) % m1 or m1)


def test_the_draws_are_normal_and_independent():
    draws = random_numbers.mirrored_normals(random_numbers.seeded(0, 400), 100, 400)[1]
    assert_array_equal(draws[:, :200], -draws[:, 200:])
    assert stats.kstest(draws[:, :200].ravel(), "norm").pvalue > 0.01
    for a, b in ((draws[1:], draws[:-1]), (draws[:, :100] ** 2, draws[:, 100:200] ** 2)):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.03
