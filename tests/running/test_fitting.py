import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import probe_estimation as pe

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


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"parameters": "levle"}, "Did you mean 'level'"),
        ({"parameters": []}, "from 1 to 100"),
        ({"parameters": "curve"}, "Only numbers"),
        ({"parameters": "measurement_noise"}, "is a function"),
        ({"parameters": "process_noise"}, "zero stays zero"),
        ({"parameters": "level", "bounds": {"level": (0, 1)}}, "starts at -1"),
        ({"parameters": "level", "bounds": {"other": (0, 1)}}, "bounds: Unknown"),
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
