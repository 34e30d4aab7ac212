"""The posterior Cramer-Rao bound against closed forms, and against filters that must not beat it."""

import numpy as np
import pytest
from common import identity_model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import probe_estimation as pe
from probe_estimation.studies import bound


def study(scenario, runs=bound.TRUTHS, engine="compiled"):
    result = pe.Study(scenario, {"CKF": pe.Pipeline()}, runs=runs).run(bound=True, engine=engine)
    return result.isel(pipeline=0, setup=0)


def variances(result):
    return np.diagonal(result.bound.values, axis1=1, axis2=2)


def squared_errors(result):
    return ((result.estimate - result.truth) ** 2).mean("run").values


def growth(process_noise=0.0, unit=1.0, steps=100):
    start = pe.Gaussian([unit, 0], [0.01 * unit**2, 0.0025])
    model = pe.Model(
        lambda x: [x[0] * (1 + x[1]), x[1]], lambda x, p: x[0] / p.unit, process_noise, 0.01, parameters={"unit": unit}
    )
    return pe.Scenario(model, start, start, steps)


def test_without_process_noise_it_is_van_trees_bound_for_the_start():
    result = study(growth())
    level, rate = result.truth.values[:, 0].T[..., None]
    k = np.arange(1, 101)
    gradients = np.stack([(1 + rate) ** k, k * level * (1 + rate) ** (k - 1)], axis=-1)
    information = np.diag([100, 400]) + np.einsum("tki,tkj->ij", gradients, gradients) / (0.01 * bound.TRUTHS)
    last = gradients[:, -1].mean(axis=0)
    assert variances(result)[-1, 0] == pytest.approx(last @ np.linalg.solve(information, last), rel=1e-8)
    assert 0 < variances(result)[-1, 0] < 8.1e-4


@pytest.mark.parametrize("process_noise", [0.0, [0, 1e-6], [1e-4, 0], [1e-4, 1e-6]])
def test_no_filter_beats_it_whichever_states_have_noise(process_noise):
    result = study(growth(process_noise, steps=60), runs=2000)
    assert (variances(result) < 1.1 * squared_errors(result)).all()
    assert (variances(result) > 0).all()


@settings(max_examples=5)
@given(st.floats(-6, 6))
def test_it_does_not_depend_on_the_units(exponent):
    unit, noise = 10.0**exponent, np.array([[1e-4, 1e-5], [1e-5, 1e-6]])
    scale = np.outer([unit, 1], [unit, 1])
    scaled, plain = study(growth(noise * scale, unit, 10), 1), study(growth(noise, 1.0, 10), 1)
    assert_allclose(scaled.bound / scale, plain.bound, rtol=1e-6, atol=1e-12)


def test_it_starts_from_what_is_random_at_the_start():
    prior, k = pe.Gaussian(0, 1), np.arange(6)
    drawn, fixed, misplaced = (
        variances(study(pe.Scenario(identity_model(), *starts, steps=5), 1))[:, 0]
        for starts in [(pe.Gaussian(0, 0.01), prior), ([0.0], prior), ([0.0], 1.0)]
    )
    assert_allclose(drawn, 1 / (100 + k))
    assert_allclose(fixed, 0)
    assert_allclose(misplaced, 1 / (1 + k))


def test_a_noise_that_depends_on_the_state_is_informative(engine):
    """With z ~ N(0, exp(x)), each reading holds an information of one half."""
    start = pe.Gaussian(0.3, 1)
    model = pe.Model(lambda x: x, lambda x: 0 * x, 0, lambda x: np.exp(x[0]))
    result = study(pe.Scenario(model, start, start, steps=4), 1, engine)
    assert_allclose(variances(result)[:, 0], 1 / (1 + np.arange(5) / 2), rtol=1e-6)


def test_so_is_a_process_noise_that_depends_on_the_state():
    """For x+ ~ N(x, exp(x)), Tichavsky's three blocks are E[1 / Q] + 1 / 2, -E[1 / Q] and E[1 / Q]."""
    start = pe.Gaussian(-3, 0.1)
    result = study(pe.Scenario(identity_model(lambda x: np.exp(x[0]), 0.5), start, start, steps=3))
    information = [10.0]
    for precision in np.exp(-result.truth.values[:, :-1, 0]).mean(axis=0):
        information.append(precision + 2 - precision**2 / (information[-1] + precision + 0.5))
    assert_allclose(1 / variances(result)[:, 0], information, rtol=1e-6)


def test_long_runs_are_linearised_a_stretch_at_a_time(monkeypatch):
    whole = study(growth([0, 1e-6], steps=7), 1).bound
    monkeypatch.setattr(bound, "BYTES_AT_ONCE", 1)
    assert_allclose(study(growth([0, 1e-6], steps=7), 1).bound, whole, rtol=1e-10)


@pytest.mark.parametrize(
    ("transition", "measurement", "fault"),
    [
        (lambda x: x, lambda x, v: x + np.tanh(3 * v), "measurement, because its noise does not enter linearly"),
        (lambda x, w: x + np.tanh(3 * w), lambda x: x, "transition, because its noise does not enter linearly"),
        (lambda x: x, lambda x: 30 * np.round(x), "measurement, because it jumps"),
        (lambda x: 5 * x - np.sign(x), lambda x: x, "transition, because it jumps"),
    ],
)
def test_it_warns_where_it_does_not_hold(transition, measurement, fault):
    start = pe.Gaussian(0, 1)
    with pytest.warns(pe.EstimationWarning, match=f"bound does not hold for this {fault}"):
        study(pe.Scenario(pe.Model(transition, measurement, 1, 1), start, start, steps=1), 1, "numpy")


@pytest.mark.filterwarnings("error")
def test_kinks_wrapping_and_scaled_noise_are_no_cause_for_a_warning():
    start, names = pe.Gaussian(3, 0.04), {"states": ["a"], "outputs": ["b"], "angles": ["a"]}
    model = pe.Model(lambda x: x + 0.1, lambda x, v: (1 + np.abs(np.sin(x))) * (1 + v), 0.01, 0.01, **names)
    assert (variances(study(pe.Scenario(model, start, start, steps=3), 1)) > 0).all()
