import pickle
import warnings

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import invgamma, multivariate_normal

import probe_estimation as pe
from probe_estimation.fitting.objective import Objective

EKF, KNOWN = pe.Pipeline(rule="ekf"), pe.Gaussian([0.0], 0.0)


def regression(measurement, noise=1.0, **parameters):
    """With a state that is known and still, the filter's likelihood is that of independent samples."""
    return pe.Model(lambda x: x, measurement, 0.0, noise, parameters=parameters)


def samples(count=200, mean=3.0, std=0.5, seed=0):
    return np.random.default_rng(seed).normal(mean, std, count)


def test_mean_and_variance_match_the_closed_form(engine):
    z, pipeline = samples(12), pe.Pipeline.preset("F4", rule="ukf")
    model = regression(lambda x, p: x + p.level, 0.3, level=2.5)
    found = pe.fit(pipeline, model, z, KNOWN, parameters=["level", "measurement_noise"], engine=engine)
    assert found.converged
    assert found.values == pytest.approx({"level": z.mean(), "measurement_noise": z.var()}, rel=1e-4)
    errors = {"level": np.sqrt(z.var() / 12), "measurement_noise": z.var() * np.sqrt(2 / 12)}
    assert found.standard_errors == pytest.approx(errors, rel=2e-3)
    assert found.log_likelihood == pytest.approx(-6 * (1 + np.log(2 * np.pi * z.var())))
    assert pipeline.run(found.model, z, KNOWN).log_likelihood.sum() == pytest.approx(found.log_likelihood)


@settings(max_examples=5)
@given(unit=st.integers(-6, 6), miss=st.integers(-6, 6))
def test_neither_the_units_nor_a_poor_guess_matter(unit, miss):
    z = samples() * 10.0**unit
    model = regression(lambda x, p: x + p.level, z.var() * 10.0**miss, level=0.0)
    found = pe.fit(EKF, model, z, KNOWN, parameters=["level", "measurement_noise"])
    assert abs(found.values["level"] - z.mean()) < 0.1 * z.std() / np.sqrt(200)
    assert found.standard_errors["level"] == pytest.approx(z.std() / np.sqrt(200), rel=0.01)
    assert found.values["measurement_noise"] == pytest.approx(z.var(), rel=0.01)


def test_an_array_of_strongly_correlated_parameters_matches_least_squares():
    u = np.linspace(50, 52, 80)
    z, design = 2 - 0.3 * u + samples(80, 0, 0.1), np.column_stack([np.ones(80), u])
    model = regression(lambda x, u, p: x + p.line[0] + p.line[1] * u, 0.01, line=[1.0, 1.0])
    found = pe.fit(EKF, model, z, KNOWN, inputs=u, parameters="line")
    np.testing.assert_allclose(found.values["line"], np.linalg.lstsq(design, z)[0], atol=1e-3)
    np.testing.assert_allclose(found.covariance, 0.01 * np.linalg.inv(design.T @ design), rtol=1e-3)
    assert found.covariance.parameter.values.tolist() == ["line[0]", "line[1]"]
    assert "line[1]" in str(found)


@pytest.mark.parametrize("start", [1.0, 1e-14])
def test_a_random_walk_with_gaps_matches_the_joint_density(start):
    steps = np.arange(1, 51)
    z = np.cumsum(samples(50, 0, 0.3, seed=1)) + samples(50, 0, 0.5, seed=2)
    seen = steps % 7 > 0

    def loss(logs):
        joint = 1 + np.exp(logs[0]) * np.minimum.outer(steps, steps) + np.exp(logs[1]) * np.eye(50)
        return -multivariate_normal(cov=joint[seen][:, seen]).logpdf(z[seen])

    model, prior = pe.Model(lambda x: x, lambda x: x, start, 1.0), pe.Gaussian([0.0], 1.0)
    found = pe.fit(EKF, model, np.where(seen, z, np.nan), prior, parameters=["process_noise", "measurement_noise"])
    np.testing.assert_allclose(list(found.values.values()), np.exp(minimize(loss, [-2, -1]).x), rtol=1e-3)


def test_runs_of_a_batch_share_the_values():
    z = samples(120, 0).reshape(6, 20, 1)
    found = pe.fit(EKF, regression(lambda x: x), z, KNOWN, parameters="measurement_noise")
    assert found.values["measurement_noise"] == pytest.approx(np.mean(z**2), rel=1e-4)


def test_a_noise_matrix_keeps_its_correlation_and_its_zeros():
    noise = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 0]]
    z = np.random.default_rng(0).multivariate_normal([0, 0, 0], [[4, 0.1, 0], [0.1, 0.01, 0], [0, 0, 0]], 2000)
    model = regression(lambda x: [x[0], x[0], x[0]], noise)
    found = pe.fit(EKF, model, z, KNOWN, parameters="measurement_noise")
    fitted = found.model.measurement_noise
    np.testing.assert_allclose(fitted.diagonal(), [4, 0.01, 0], rtol=0.1)
    assert fitted[0, 1] == pytest.approx(0.5 * np.sqrt(fitted[0, 0] * fitted[1, 1]))


@pytest.mark.parametrize(
    ("measurement", "lost"),
    [(lambda x, p: x + p.a + p.b, ["a", "b"]), (lambda x, p: x + p.a * p.b, ["a", "b"]), (lambda x, p: x + p.a, ["b"])],
    ids=["sum", "product", "unused"],
)
def test_what_the_log_cannot_determine_is_named(measurement, lost):
    z, model = samples(), regression(measurement, a=1.0, b=2.0)
    with pytest.warns(pe.EstimationWarning, match=f"cannot determine {', '.join(lost)}:"):
        found = pe.fit(EKF, model, z, KNOWN, parameters=["a", "b", "measurement_noise"])
    assert [name for name, error in found.standard_errors.items() if error == np.inf] == lost
    assert found.standard_errors["measurement_noise"] == pytest.approx(z.var() * np.sqrt(2 / 200), rel=0.01)


def test_a_lone_unused_parameter_is_named():
    with pytest.warns(pe.EstimationWarning, match="cannot determine a"):
        found = pe.fit(EKF, regression(lambda x: x, a=1.0), samples(), KNOWN, parameters="a")
    assert (found.values, found.standard_errors) == ({"a": 1}, {"a": np.inf})


def test_a_value_at_its_bound_has_no_standard_error():
    z, model = samples(), regression(lambda x, p: x + p.level, level=1.0)
    with pytest.warns(pe.EstimationWarning, match="level is at a bound"):
        found = pe.fit(EKF, model, z, KNOWN, parameters=["level", "measurement_noise"], bounds={"level": (None, 2)})
    assert found.converged
    assert found.values == pytest.approx({"level": 2, "measurement_noise": np.mean((z - 2) ** 2)}, rel=1e-4)
    assert np.isnan(found.standard_errors["level"])


def test_a_variance_that_is_best_at_zero_is_reported_so():
    model = pe.Model(lambda x: x, lambda x: x, 0.1, 1.0)
    with pytest.warns(pe.EstimationWarning, match="process_noise is at a bound"):
        found = pe.fit(EKF, model, np.tile([1.0, -1.0], 50), KNOWN, parameters=["process_noise", "measurement_noise"])
    assert found.values == pytest.approx({"process_noise": 0, "measurement_noise": 1}, abs=1e-4)


def test_a_maximum_at_the_edge_of_the_models_domain_is_not_called_converged():
    model = regression(lambda x, p: x + np.where(p.level < 2, p.level, np.nan), level=1.0)
    with pytest.warns(pe.EstimationWarning, match="did not converge"):
        found = pe.fit(EKF, model, samples(), KNOWN, parameters="level")
    assert not found.converged
    assert np.isnan(found.standard_errors["level"])


@pytest.mark.parametrize("start", [0.01, 0.9, 30.0])
def test_a_standard_deviation_keeps_its_sign(start):
    z, model = samples(mean=0), regression(lambda x: x, lambda p: 0.1 + p.std**2, std=start)
    found = pe.fit(EKF, model, z, KNOWN, parameters="std")
    assert found.values["std"] == pytest.approx(np.sqrt(np.mean(z**2) - 0.1), rel=1e-3)


def test_gated_outliers_are_left_out():
    z, model = samples(), regression(lambda x, p: x + p.level, level=1.0)
    dirty = np.append(z, [40.0, -25.0, 9.0])
    found = pe.fit(attrs.evolve(EKF, gate=0.9999), model, dirty, KNOWN, parameters=["level", "measurement_noise"])
    assert found.gated == 3
    assert found.values == pytest.approx({"level": z.mean(), "measurement_noise": z.var()}, rel=1e-4)


def walk(drift, rows=500):
    return np.cumsum(samples(rows, 0, np.sqrt(drift), seed=1)) + samples(rows, 0, 1, seed=2)


@pytest.mark.parametrize("start", [0.09, 100.0, 1e-6])
def test_outliers_cannot_widen_the_noise_until_they_pass_the_gate(start):
    z, model, prior = walk(0.09), pe.Model(lambda x: x, lambda x: x, start, 1.0), pe.Gaussian(0.0, 1.0)
    wild = np.arange(500) % 20 == 10
    found = pe.fit(attrs.evolve(EKF, gate=0.9999), model, z + 20 * wild, prior, parameters="process_noise")
    without = pe.fit(EKF, model, np.where(wild, np.nan, z), prior, parameters="process_noise")
    assert found.gated == 25
    assert (found.values, found.bic) == (pytest.approx(without.values, rel=1e-3), pytest.approx(without.bic))


def test_a_gate_by_output_leaves_out_only_the_wild_readings():
    z = np.column_stack([samples(mean=0), samples(mean=0, seed=1)])
    z[::20, 0] += 30
    pipeline, model = attrs.evolve(EKF, gate=0.9999, gating="output"), regression(lambda x: [x[0], x[0]], [1.0, 1.0])
    found = pe.fit(pipeline, model, z, KNOWN, parameters="measurement_noise")
    assert found.gated == 10
    np.testing.assert_allclose(found.values["measurement_noise"], np.mean(z**2, axis=0, where=z < 20), rtol=1e-4)


def test_outliers_without_a_gate_are_reported():
    z, model = walk(0.01) + 35 * (np.arange(500) % 25 == 24), pe.Model(lambda x: x, lambda x: x, 0.01, 1.0)
    with pytest.warns(pe.EstimationWarning, match="20 of the 500 rows are outliers"):
        pe.fit(pe.Pipeline("ekf", gain="huber"), model, z, pe.Gaussian(0.0, 1.0), parameters="measurement_noise")


def test_a_whole_covariance_is_the_samples_with_wisharts_standard_errors():
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 8], [8, 100]], 400)
    found = pe.fit(EKF, regression(lambda x: [x[0], x[0]]), z, KNOWN, parameters="measurement_covariance")
    sample = z.T @ z / 400
    np.testing.assert_allclose(
        [found.values["measurement_covariance"], found.model.measurement_noise], [sample] * 2, 1e-4
    )
    errors = np.sqrt((sample**2 + np.outer(sample.diagonal(), sample.diagonal())) / 400)
    np.testing.assert_allclose(found.standard_errors["measurement_covariance"], errors, rtol=2e-3)
    assert found.covariance.shape == (3, 3)
    assert (found.aic, found.bic) == pytest.approx(np.array([6, 3 * np.log(400)]) - 2 * found.log_likelihood)


def test_a_stationary_prior_follows_the_fitted_value():
    z, prior = [3, 2.1, 2.5, 1.2, 0.3, 0.9, -0.2, 0.4], lambda p: pe.Gaussian(0.0, 1 / (1 - p.decay**2))
    model = pe.Model(lambda x, p: p.decay * x, lambda x: x, 1.0, 0.0, parameters={"decay": 0.5})
    with warnings.catch_warnings(action="ignore"):  # Eight rows give no parabola.
        assert pe.fit(EKF, model, z, prior, parameters="decay").values["decay"] == pytest.approx(0.8699, abs=1e-4)


def test_switching_probabilities_are_the_counted_ones_where_modes_are_plain_to_see():
    rng, modes = np.random.default_rng(0), [0]
    for _ in range(400):
        modes.append(int(rng.random() < [0.1, 0.7][modes[-1]]))
    levels = {"low": regression(lambda x: x), "high": regression(lambda x: x + 30)}
    model, z = (
        pe.SwitchingModel(levels, [[0.5, 0.5], [0.5, 0.5]], [1, 0]),
        30 * np.array(modes[1:]) + samples(400, 0, 1),
    )
    found, counts = pe.fit(EKF, model, z, KNOWN, parameters="switching"), pd.crosstab(modes[:-1], modes[1:]).values
    shares = counts / (visits := counts.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(found.model.switching, shares, rtol=1e-4)
    np.testing.assert_allclose(found.standard_errors["switching"], np.sqrt(shares * (1 - shares) / visits), rtol=2e-3)


@pytest.mark.parametrize("start", [1e-3, 30.0])
def test_a_reference_sizes_a_bias_that_no_reading_can_show(start):
    """Each log's sensor has its own bias. With a wide prior, the error is that bias, and the band its assumed size."""
    biases, truth = samples(30, 0, 0.3), samples(30, seed=1)
    model = pe.Model(lambda x: x, lambda x, p: x + p.bias, 0.0, 1e-8, states=["level"], parameters={"bias": 0.0})
    model = model.with_parameters(bias=pe.Uncertain(0.0, std=start))
    logs, truths = (
        (truth + biases)[:, None, None] + np.zeros((2, 1)),
        [pd.DataFrame({"level": [np.nan, x]}) for x in truth],
    )
    found = pe.fit(EKF, model, logs, pe.Gaussian(0.0, 1e6), parameters="bias.std", reference=truths)
    assert found.model.parameters["bias"].std == pytest.approx(np.sqrt(np.mean(biases**2)), rel=1e-3)


def test_priors_give_the_conjugate_posteriors_mode():
    z, model = samples(10), regression(lambda x, p: x + p.level + 0 * p.idle, 0.25, level=1.0, idle=1.0)
    priors = {"level": pe.Gaussian(2.0, 0.1), "idle": pe.Gaussian(5.0, std=3.0)}
    found = pe.fit(EKF, model, z, KNOWN, parameters=list(priors), priors=priors)
    assert found.values == pytest.approx({"level": (20 + z.sum() / 0.25) / 50, "idle": 5})
    assert found.standard_errors == pytest.approx({"level": 50**-0.5, "idle": 3})
    assert found.log_likelihood == pytest.approx(multivariate_normal(found.values["level"], 0.25).logpdf(z).sum())
    found = pe.fit(
        EKF, model, z, KNOWN, parameters="measurement_noise", priors={"measurement_noise": invgamma(3, 0, 2)}
    )
    assert found.values["measurement_noise"] == pytest.approx((2 + np.sum((z - 1) ** 2) / 2) / 9, rel=1e-4)


def test_ten_thousand_numbers():
    model = regression(lambda x, u, p: x + p.levels[int(u[0])], levels=np.zeros(10_000))
    z = samples(20_000, std=2.0)
    with pytest.warns(pe.EstimationWarning, match="no standard errors"):
        found = pe.fit(EKF, model, z, KNOWN, inputs=np.arange(20_000) // 2, parameters="levels")
    assert found.converged
    np.testing.assert_allclose(found.values["levels"], z.reshape(-1, 2).mean(axis=1), atol=0.007)  # 1% of an error
    assert "10,000 numbers" in str(found)


def level_and_noise(**options):
    model = regression(lambda x, p: x + p.level, level=1.0)
    return pe.fit(EKF, model, samples(), KNOWN, parameters=["level", "measurement_noise"], **options)


def test_a_limit_keeps_the_best_point_and_progress_is_shown(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    with pytest.warns(pe.EstimationWarning, match="max_iterations=2"):
        found = level_and_noise(max_iterations=2, progress=True)
    assert (found.iterations, found.converged) == (2, False)
    assert found.log_likelihood > multivariate_normal(1, 1).logpdf(samples()).sum()
    assert "Fitting: log-likelihood" in capsys.readouterr().err


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_a_stopped_fit_keeps_the_best_point(error, monkeypatch):
    gradients, heights = Objective.gradients, []

    def failing(*arguments):
        if len(heights) == 6:
            raise error
        heights.append((found := gradients(*arguments))[0].sum())
        return found

    monkeypatch.setattr(Objective, "gradients", failing)
    with pytest.warns(pe.EstimationWarning, match="was stopped by"):
        found = level_and_noise()
    assert not found.converged
    assert found.log_likelihood == max(heights) > heights[0]
    assert multivariate_normal(*found.values.values()).logpdf(samples()).sum() == pytest.approx(max(heights))


def test_a_fit_from_before_the_criteria_loads(monkeypatch):
    found, state = level_and_noise(), pe.Fit.__getstate__
    monkeypatch.setattr(pe.Fit, "__getstate__", lambda self: dict(list(state(self).items())[:8]))
    loaded = pickle.loads(pickle.dumps(found))
    assert (loaded.values, loaded.gated, np.isnan(loaded.aic)) == (found.values, 0, True)
    assert "AIC" not in str(loaded)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"parameters": "levle"}, "Did you mean 'level'"),
        ({"parameters": []}, "from 1 to 100,000"),
        ({"parameters": "curve"}, "Only numbers"),
        ({"parameters": "measurement_noise"}, "is a function"),
        ({"parameters": "process_noise"}, "zero stays zero"),
        ({"parameters": "level", "bounds": {"level": (0, 1)}}, "starts at -1"),
        ({"parameters": "level", "bounds": {"other": (0, 1)}}, "bounds: Unknown"),
        ({"parameters": ["process_noise", "process_covariance"]}, "which are one noise"),
        ({"parameters": "level", "max_iterations": 0}, "max_iterations"),
        ({"parameters": "level", "priors": {"level": invgamma(1)}}, "start inside it"),
        ({"parameters": "level", "priors": {"level": pe.Gaussian([0, 0], 1)}}, "Gaussian of 1"),
        ({"parameters": "level", "reference": {"other": samples()}}, "named after one of the states"),
        ({"parameters": "level"}, "not finite at the starting values, from step 1"),
    ],
)
def test_bad_arguments(options, complaint):
    model = regression(lambda x, p: x + np.sqrt(p.level), lambda: 1.0, level=-1.0, curve=pe.Table([0, 1], [0, 1]))
    with pytest.raises(ValueError, match=complaint):
        pe.fit(EKF, model, samples(), KNOWN, **options)


@pytest.fixture(scope="module")
def offset_fit():
    rng, level = np.random.default_rng(0), np.zeros(300)
    for k in range(1, 300):
        level[k] = 0.9 * level[k - 1] + rng.normal(0, 0.2)
    z = level + 2 + rng.normal(0, 0.5, 300)

    def fit(start, **options):
        model = pe.Model(lambda x: 0.9 * x, lambda x, p: x + p.offset, 0.04, 0.25, parameters={"offset": start})
        return pe.fit(pe.Pipeline("ukf"), model, z, pe.Gaussian(0, 0.2), parameters="offset", **options)

    return fit, fit(1.0)


@pytest.mark.parametrize(
    ("start", "bounds"), [(1e-6, None), (-1e-15, None), (1e5, None), (1e-6, (-5, 5)), (1e-9, (0, None))]
)
def test_the_size_of_the_guess_does_not_set_the_standard_error(offset_fit, start, bounds):
    fit, expected = offset_fit
    found = fit(start, bounds=bounds and {"offset": bounds})
    assert found.converged
    assert found.values == pytest.approx(expected.values, abs=0.01)
    assert found.standard_errors == pytest.approx(expected.standard_errors, rel=0.01)
