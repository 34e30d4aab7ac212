"""What the user passed is read as it was meant."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import probe_estimation as pe

STATES = ("position", "velocity")
SWAPPED = ["velocity", "position"]


def cart(process_noise=0, measurement_noise=1):
    return pe.Model(lambda x: x, lambda x: x, process_noise, measurement_noise, STATES, outputs=["a", "b"])


def predicted(model, prior, engine="numpy", **options):
    outputs = len(model.outputs or "z")
    return pe.Pipeline().run(model, np.full((1, outputs), np.nan), prior, engine=engine, **options).isel(step=1)


def move(x, dt, t=5.0):
    return x + dt * t


@functools.wraps(functools.partial(move, dt=0.1, t=1.0))
def decorated(x, **given):
    return decorated.__wrapped__(x, **given)


@pytest.mark.parametrize(
    "transition",
    [
        functools.partial(move, dt=0.1, t=1.0),
        functools.partial(functools.partial(move, t=1.0), dt=0.1),
        functools.partial(lambda x, u: x + u, u=0.1),
        functools.partial(pe.runge_kutta(lambda x: 1.0), dt=0.1),
        pe.runge_kutta(functools.partial(lambda x, p: p, p=0.1)),
        lambda x, dt=0.1: x + dt,
        lambda x, w=0.1: x + w,
        decorated,
    ],
)
def test_a_constant_that_the_user_fixed_stays(transition, engine):
    assert_allclose(predicted(pe.Model(transition, lambda x: x, 0, 1), pe.Gaussian(0, 1), engine).estimate, 0.1)


def test_a_partial_noise_keeps_its_constant():
    model = pe.Model(lambda x: x, lambda x: x, functools.partial(lambda dt: 2 * dt, dt=0.1), 1)
    assert_allclose(predicted(model, pe.Gaussian(0, 1)).covariance, 1.2)


def test_a_rate_may_write_into_its_input(engine):
    def rate(x, u):
        u -= x[1]
        return [u[0], 0]

    model = pe.Model(pe.runge_kutta(rate), lambda x: x[0], 0, 1)
    assert_allclose(predicted(model, pe.Gaussian([0, 0.1], 1), engine, inputs=[1.0]).estimate, [0.9, 0.1])


LABELLED = {
    "dict": lambda values: dict(zip(SWAPPED, values, strict=True)),
    "Series": lambda values: pd.Series(values, SWAPPED),
    "DataArray": lambda values: xr.DataArray(values, {"state": SWAPPED}),
}


@pytest.mark.parametrize("label", LABELLED.values(), ids=LABELLED)
def test_a_labelled_prior_is_matched_by_name(label):
    for prior in (
        pe.Gaussian(label([0, 40]), [1, 4]),
        pe.Gaussian([0, 40], label([1, 4])),
        pe.Gaussian(label([0, 40]), std=label([1, 2])),
        pe.Gaussian({"position": 40, "velocity": 0}, label([1, 4])),
        pickle.loads(pickle.dumps(pe.Gaussian(label([0, 40]), [1, 4]))),
    ):
        result, live = predicted(cart(), prior), pe.Pipeline().start(cart(), prior, engine="numpy")
        assert_allclose([result.estimate, live.mean], [[40, 0]] * 2, atol=1e-12)
        assert_allclose(live.covariance, np.diag([4, 1]))


def test_labelled_tables_are_matched_by_name():
    covariance = pd.DataFrame([[0.5, 1], [4, 0.5]], SWAPPED, list(STATES))
    means = pd.DataFrame([[0, 40], [1, 41]], columns=SWAPPED)
    for mean in (means, means.T, xr.DataArray(means), xr.DataArray(means.T)):
        for spread in (covariance, xr.DataArray(covariance)):
            prior = pe.Gaussian(mean, spread).arranged(STATES)
            assert_allclose(prior.mean, [[40, 0], [41, 1]])
            assert_allclose(prior.covariance, [[4, 0.5], [0.5, 1]])
    assert_allclose(pe.Gaussian(means.T[[0]], 1).arranged(STATES).mean, [40, 0])


@pytest.mark.parametrize("label", LABELLED.values(), ids=LABELLED)
def test_a_labelled_noise_or_start_is_matched_by_name(label):
    for noise in (label([1, 4]), lambda: label([1, 4])):
        assert_allclose(predicted(cart(noise), pe.Gaussian([0, 0], 0)).covariance, np.diag([4, 1]))
    scenario = pe.Scenario(cart(), label([0, 40]), label([1, 4]), steps=1)
    assert_allclose([scenario.true_start, np.diag(scenario.prior)], [[40, 0], [4, 1]])


def test_a_function_may_return_its_states_by_name(engine):
    model = pe.Model(lambda x: {"velocity": x[0]}, lambda x: x[0], 0, 1, STATES)
    assert_allclose(predicted(model, pe.Gaussian([3, 0], 1), engine).estimate, [3, 3])


def test_wrong_labels_are_not_passed_over():
    with pytest.raises(ValueError, match=r"prior: Unknown name 'velocty'. Did you mean 'velocity'"):
        predicted(cart(), pe.Gaussian(pd.Series({"velocty": 0, "position": 40}), 1))
    with pytest.raises(ValueError, match="prior has nothing for 'velocity'"):
        predicted(cart(), pe.Gaussian({"position": 40}, 1))
    with pytest.raises(ValueError, match="measurement_noise has nothing for 'b'"):
        cart(0, {"a": 1})
    with pytest.warns(pe.EstimationWarning, match="read by position"):
        assert_allclose(predicted(cart(), pe.Gaussian(pd.Series({"p": 40, "v": 1}), 1)).estimate, [40, 1])


def test_standard_deviations_and_a_covariance_for_each_run():
    assert pe.Gaussian([0.7, 0], std=[0.5, 2]) == pe.Gaussian([0.7, 0], [0.25, 4])
    runs = pe.Gaussian([1, 2], std=[[1, 2], [3, 4], [0, 1]])
    assert runs == pe.Gaussian([[1, 2]] * 3, [np.diag([1, 4]), np.diag([9, 16]), np.diag([0, 1])])
    assert_allclose(runs.factor @ runs.factor.mT, runs.covariance)
    assert_allclose(runs.std[1], [3, 4])


@pytest.mark.parametrize(
    ("arguments", "options", "complaint"),
    [
        ((0,), {}, "either covariance"),
        ((0, 1), {"std": 1}, "either covariance"),
        ((0,), {"std": -1}, "std is -1"),
        (([0, 0], [np.eye(2), -np.eye(2)]), {}, r"covariance\[1\] is not positive"),
        ((np.zeros((3, 2)), [np.eye(2)] * 2), {}, r"Give a mean of \(2,\) or \(2, 2\)"),
        (({"a": [0, 0]},), {"std": {"a": [1, 1, 1]}}, r"\['a'\] has shape \(3,\)"),
        (({"a": np.nan}, 1), {}, r"mean\['a'\] holds nan"),
        (([0, 0, 0],), {"std": {"a": 1}}, "by name too"),
    ],
)
def test_a_wrong_gaussian_is_refused(arguments, options, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        pe.Gaussian(*arguments, **options)


def test_models_and_gaussians_read_well():
    states = {"position": 2, "heading": "angle"}
    model = pe.Model(
        lambda x, dt: {}, move, [1, 2, 3], 0.25, states, {"mass": 2.0}, ["<b>"],
        units={"position": "m"}, bounds={"position": (0, None)},
    )  # fmt: skip
    assert repr(model).splitlines() == [
        "Model",
        "  states             position (2, m), heading (angle)",
        "  outputs            <b>",
        "  transition         lambda(x, dt)",
        "  measurement        move(x, dt, t)",
        "  process_noise      [1, 2, 3]",
        "  measurement_noise  0.25",
        "  parameters         mass=2",
        "  bounds             0 <= position_0 <= inf, 0 <= position_1 <= inf (clip)",
    ]
    assert "&lt;b&gt;" in model._repr_html_()
    prior = pe.Gaussian({"soc": 0.7, "u": 0}, std=[0.3, 0.01])
    assert repr(prior).splitlines() == ["Gaussian", "       mean  std", "  soc  0.7   0.3", "  u    0     0.01"]
    assert "<td" in prior._repr_html_()
    assert "and 76 more" in repr(pe.Gaussian(np.zeros((2, 100)), 1))
