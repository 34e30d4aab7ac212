"""Distributions together with the other features. All data here is simulated."""

import math
import pickle

import numpy as np
import pytest
from c_filter import largest_gap, needs_gcc
from common import assert_engines_agree, identity_model, ranging
from scipy import special, stats

import probe_estimation as pe
from probe_estimation.noise import Density, GaussianMixture, StudentT

EKF, F4 = pe.Pipeline(rule="ekf"), pe.Pipeline.preset("F4", rule="ckf")


def poisson(z, y):
    return z * np.log(y) - y - math.lgamma(z + 1)


COUNTS = Density(poisson, std=np.sqrt, discrete=True)


def saturating(std, limit):
    def log_density(z, y):
        if z >= limit:
            return special.log_ndtr((y - limit) / std)
        return -(((z - y) / std) ** 2) / 2 - np.log(std * np.sqrt(2 * np.pi))

    draw = lambda y, normal: min(y + std * normal, limit)
    return Density(log_density, std, bias=lambda y: min(limit - y, 0), draw=draw)


def sensors():
    """One state, and a sensor of each kind."""

    def noise(u, p):
        reflected = GaussianMixture([1 - p.share, p.share], [0, 3], [u[0], 4])
        own = {"count": COUNTS, "top": saturating(p.scale, 1.5)}
        return {"t": StudentT(p.scale, 4), "plain": 0.5, "mixed": reflected, **own}

    return pe.Model(
        lambda x: 0.8 * x,
        lambda x: [x[0], x[0], x[0] + 0.1 * x[0] ** 2, 3 * np.exp(x[0] / 2), x[0] + 1],
        0.1,
        noise,
        outputs=["t", "plain", "mixed", "count", "top"],
        parameters={"share": 0.3, "scale": 0.4},
    )


PRIOR = pe.Gaussian(0.0, 0.3)


def simulated(model, steps, runs=1, inputs=None, pipelines=None, prior=PRIOR):
    scenario = pe.Scenario(model, prior, prior, steps=steps, inputs=inputs)
    return pe.Study(scenario, pipelines or {"": EKF}, runs=runs, seed=1).run(engine="compiled").isel(setup=0)


@pytest.fixture(scope="module")
def world():
    return simulated(sensors(), 200, runs=100, inputs=np.full(200, 0.09), pipelines={"F4": F4})


@pytest.fixture(scope="module")
def log(world):
    """Thirty rows with gaps. The variance of an absent reading is NaN too."""
    z = world.measurement.values[0, 1:31].copy()
    z[np.random.default_rng(0).random(z.shape) < 0.2] = np.nan
    return z, np.where(np.isnan(z[:, 2]), np.nan, 0.09)


def test_a_simulation_draws_from_each_distribution(world):
    x, (t, plain, mixed, count, top) = (
        world.truth.values[:, 1:].ravel(),
        world.measurement.values[:, 1:].reshape(-1, 5).T,
    )
    reflected = lambda e: 0.7 * stats.norm.cdf(e, 0, 0.3) + 0.3 * stats.norm.cdf(e, 3, 2)
    rate, jitter = 3 * np.exp(x / 2), np.random.default_rng(0).random(len(x))
    below = stats.norm.cdf(1.5, x + 1, 0.4)
    uniforms = [
        stats.t.cdf(t - x, 4, scale=0.4),
        stats.norm.cdf(plain, x, 0.5**0.5),
        reflected(mixed - x - 0.1 * x**2),
        stats.poisson.cdf(count - 1, rate) + jitter * stats.poisson.pmf(count, rate),
        np.where(top == 1.5, below + jitter * (1 - below), stats.norm.cdf(top, x + 1, 0.4)),
    ]
    assert min(stats.kstest(each, "uniform").pvalue for each in uniforms) > 0.001
    assert (count == np.rint(count)).all()


def test_the_band_is_honest(world):
    assert pe.summarize(world).anees.item() == pytest.approx(1, abs=0.05)


def test_a_density_without_a_draw_is_tabulated_and_one_that_does_not_sum_to_one_is_noticed():
    laplace = lambda scale: identity_model(measurement_noise=Density(lambda z, y: -abs(z - y) - np.log(scale), 1.4))
    world = simulated(laplace(2.0), 5000)
    assert stats.kstest((world.measurement.values - world.truth.values).ravel()[1:], "laplace").pvalue > 0.001
    with pytest.raises(ValueError, match="sum"):
        simulated(laplace(1.0), 5)


def test_the_engines_agree_and_so_does_a_pickled_live_filter(log):
    z, u = log
    assert_engines_agree(F4, sensors(), z[:8], PRIOR, inputs=u[:8])
    live = F4.start(sensors(), PRIOR, engine="numpy")
    for k in range(3):
        live = pickle.loads(pickle.dumps(live))
        live.predict(u=u[k])
        live.update(z[k])
    assert live.mean == pytest.approx(F4.run(sensors(), z[:3], PRIOR, inputs=u[:3], engine="numpy").estimate[3].values)


def on_a_grid(z):
    """Filter exactly, on a fine grid. Return the means, and the log-likelihood of the whole log."""
    x = np.linspace(-3, 3, 601)
    belief, move, means, total = stats.norm.pdf(x, 0, 0.3**0.5), stats.norm.pdf(x[:, None], 0.8 * x, 0.1**0.5), [0], 0
    for t, plain, mixed, count, top in z:
        e = mixed - x - 0.1 * x**2
        likelihoods = [
            stats.t.pdf(t - x, 4, scale=0.4),
            stats.norm.pdf(plain, x, 0.5**0.5),
            0.7 * stats.norm.pdf(e, 0, 0.3) + 0.3 * stats.norm.pdf(e, 3, 2),
            stats.poisson.pmf(count, 3 * np.exp(x / 2)),
            stats.norm.sf(top, x + 1, 0.4) if top == 1.5 else stats.norm.pdf(top, x + 1, 0.4),
        ]
        predicted = move @ belief
        belief = predicted / predicted.sum() * np.nanprod(likelihoods, axis=0)
        means, total = [*means, belief @ x / belief.sum()], total + np.log(belief.sum())
    return means, total


@pytest.mark.parametrize(("estimator", "tolerance"), [(pe.ParticleFilter(particles=20_000), 0.02), (F4, 0.05)])
def test_against_the_exact_filter(log, estimator, tolerance):
    result, (means, total) = (
        estimator.run(sensors(), log[0], PRIOR, inputs=log[1], engine="compiled"),
        on_a_grid(log[0]),
    )
    np.testing.assert_allclose(result.estimate.values[:, 0], means, atol=tolerance)
    assert result.log_likelihood.sum().item() == pytest.approx(total, abs=10 * tolerance)


@needs_gcc
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("single", 1e-3)])
def test_exported_c(log, precision, tolerance, tmp_path):
    z, u = log[0][:10], np.full((10, 1), 0.09)
    options = {"engine": "numpy", "precision": precision, "u": [0.09]}
    assert largest_gap(tmp_path, EKF, sensors(), PRIOR, z, u, **options)[0] < tolerance


def test_a_density_that_cannot_be_traced_is_called():
    own, z = Density(lambda z, y: stats.t.logpdf(float(z - y), 3), std=1.0), [0.5, 9.0]
    with pytest.warns(pe.EstimationWarning, match="cannot be traced"):
        found = F4.run(identity_model(measurement_noise=own), z, PRIOR, engine="compiled")
    expected = F4.run(identity_model(measurement_noise=StudentT(1, 3)), z, PRIOR, engine="numpy")
    np.testing.assert_allclose(found.estimate, expected.estimate)


def test_robust_keeps_both_signs_and_ignores_an_outlier():
    model = pe.Model(lambda x: x, lambda x: x**2, 1e-4, GaussianMixture([0.9, 0.1], 0, [0.01, 1e4]))
    result = pe.Pipeline.preset("robust").run(model, [4.0, 4.1, 90.0, 3.9, 4.0], pe.Gaussian(0.0, 4.0), engine="numpy")
    assert abs(result.estimate[-1].item()) < 0.5  # Either sign alone would give 2.
    assert result.covariance[-1].item() == pytest.approx(4.0, rel=0.05)


def test_modes_are_weighed_by_their_distributions():
    noises = {"heavy": StudentT(1.0, 2), "light": 1.0}
    modes = {name: identity_model(measurement_noise=noise) for name, noise in noises.items()}
    model = pe.SwitchingModel(modes, switching=np.eye(2), initial=[0.5, 0.5])
    result = EKF.run(model, [3.0], pe.Gaussian(0.0, 0.0), engine="numpy")
    odds = stats.t.pdf(3, 2) / stats.norm.pdf(3)
    assert result.mode_probability[1, 0].item() == pytest.approx(odds / (1 + odds), rel=1e-4)


def test_a_forecast_has_the_noises_mean_and_variance():
    model = identity_model(measurement_noise=GaussianMixture([0.5, 0.5], [0, 4], [1, 3]))
    result = EKF.run(model, [np.nan], pe.Gaussian(1.0, 2.0), keep=["predicted_measurement", "innovation_covariance"])
    assert (result.predicted_measurement[1].item(), result.innovation_covariance[1].item()) == pytest.approx((3, 2 + 6))


def test_a_rows_own_noise_replaces_the_distribution():
    result = EKF.run(identity_model(measurement_noise=StudentT(1, 3)), [4.0], pe.Gaussian(0.0, 1.0), noise=[1.0])
    assert result.estimate[1].item() == pytest.approx(2.0)


@pytest.mark.parametrize("smooth", [True, "iterated"])
def test_smoothers_leave_an_outlier_out_and_know_the_noises_mean(smooth):
    (model, prior, z), options = ranging(), {"smooth": smooth, "engine": "numpy"}
    noise, sixth = GaussianMixture([0.99, 0.01], [2, 0], [0.25, 1e10]), np.arange(len(z)) == 5
    found = EKF.run(model.with_parameters(measurement_noise=noise), z + 2 + 500 * sixth, prior, **options)
    expected = EKF.run(model, np.where(sixth, np.nan, z), prior, **options)
    np.testing.assert_allclose(found.smoothed_estimate, expected.smoothed_estimate, atol=0.01)
    np.testing.assert_allclose(found.smoothed_covariance, expected.smoothed_covariance, rtol=0.01, atol=1e-4)
    assert found.attrs["noise_distributions"] == '["z0"]'


def test_the_gradient_is_that_of_the_likelihood(log):
    values = {"share": 0.25, "scale": 0.5}
    own = lambda scale: Density(lambda z, y: -np.hypot(z - y, 0.5) / scale, std=1.0)
    noise = lambda u, p: [own(p.scale), GaussianMixture([1 - p.share, p.share], [0, 3], [u[0], 4])]
    model, (z, u) = pe.Model(lambda x: x, lambda x: [x[0], x[0]], 0.1, noise, parameters=values), log
    likelihood = pe.log_likelihood(EKF, model, z[:, 1:3], PRIOR, parameters=list(values), inputs=u)
    for name, slope in likelihood.value_and_gradient(values)[1].items():
        above, below = (likelihood(values | {name: values[name] + step}) for step in (1e-5, -1e-5))
        assert slope == pytest.approx((above - below) / 2e-5, rel=1e-4)


def test_a_fit_finds_the_distributions_parameters():
    truth = {"scale": 0.5, "degrees": 3.0}
    model = pe.Model(lambda x: 0.9 * x, lambda x: x, 0.02, lambda p: StudentT(p.scale, p.degrees), parameters=truth)
    z = 0.5 * np.random.default_rng(0).standard_t(3, 1500)
    start = model.with_parameters(scale=1.0, degrees=10.0, process_noise=0.0)
    found = pe.fit(EKF, start, z, pe.Gaussian(0.0, 0.0), parameters=list(truth)).model.parameters
    degrees, _, scale = stats.t.fit(z, floc=0)
    assert (found.scale, found.degrees) == pytest.approx((scale, degrees), rel=1e-3)


def run(*arguments, **options):
    return EKF.run(pe.Model(*arguments, **options), [1.0, 1.0], PRIOR, inputs=[1.0, -1.0], engine="numpy")


T, SAME = StudentT(1, 4), lambda x, u: x


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: StudentT(0, 4), "scale is 0.0"),
        (lambda: StudentT(1, np.inf), "degrees holds inf"),
        (lambda: StudentT("1", 4), "scale must be"),
        (lambda: GaussianMixture([0.5, 0.6], 0, 1), "sum to one"),
        (lambda: GaussianMixture([0.5, 0.5], [0, 1, 2], 1), "means has 3 entries"),
        (lambda: GaussianMixture([0.5, 0.5], 0, [1, -1]), "above zero"),
        (lambda: GaussianMixture(np.full(200, 0.005), 0, 1), "the limit is 100"),
        (lambda: Density(1.0, 1.0), "log_density must be a function"),
        (lambda: Density(lambda error: -abs(error), 1.0), "of two numbers"),
        (lambda: run(SAME, SAME, 1.0, Density(lambda z, y: None, 1.0)), "returned None"),
        (lambda: run(SAME, SAME, T, 1.0), "only measurement_noise can"),
        (lambda: run(SAME, SAME, lambda: T, 1.0), "only measurement_noise can"),
        (lambda: run(SAME, lambda x, v: x + v, 1.0, T), "names v"),
        (lambda: run(SAME, lambda x, v: x + v, 1.0, lambda: T), "names v"),
        (lambda: run(SAME, SAME, 1.0, StudentT([1, 2], 4)), "2 values of scale for 1 output"),
        (lambda: run(SAME, SAME, 1.0, [T, 1.0]), "for each of 1 output"),
        (lambda: run(SAME, SAME, 1.0, {"b": T}, outputs=["a"]), "name 'b'"),
        (lambda: run(SAME, SAME, 1.0, {"a": T}), "no names"),
        (lambda: run(SAME, SAME, 1.0, lambda u: T if u[0] > 0 else 1.0), "the same kind of noise"),
        (lambda: run(SAME, SAME, 1.0, lambda u: T if u[0] < 0 else 1.0), "at every row"),
        (lambda: EKF.run(identity_model(), [1.0], PRIOR, noise=T), "only be a model's measurement_noise"),
    ],
)
@pytest.mark.filterwarnings("ignore:Using finite differences")
def test_refusals(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
