"""Inline sines, and sharing them among the points about a center."""

import warnings
from unittest import mock

import attrs
import numpy as np
import pytest
from common import assert_engines_agree
from numpy.testing import assert_allclose

import probe_estimation as pe
from probe_estimation.compiler.lowering import kernel
from probe_estimation.compiler.lowering.machine import host
from probe_estimation.problem import compiled as compiler


def compiled_sine_and_cosine(angles):
    model = pe.Model(lambda x: x, lambda x, u: [np.sin(u[0]), np.cos(u[0])], 0, 1)
    result = pe.Pipeline("ekf").run(model, np.zeros((len(angles), 2)), pe.Gaussian(0, 1), inputs=angles)
    return -result.innovation.values[1:]


def test_compiled_sines_are_libms():
    rng = np.random.default_rng(0)
    quarter_turns = np.arange(-40, 41) * np.pi / 2
    near_extremes = np.repeat(quarter_turns, 50) + 1e-8 * rng.standard_normal(81 * 50)
    x = np.concatenate([quarter_turns, near_extremes, rng.standard_normal(20_000) * 10 ** rng.uniform(-9, 12, 20_000)])
    found = compiled_sine_and_cosine(x)
    assert_allclose(found.T, [np.sin(x), np.cos(x)], rtol=0, atol=4e-16)
    assert np.abs(found).max() == 1
    assert found[40].tolist() == [0, 1]
    # Near the zeros, the error is only what two doubles leave of pi / 2: 1.5e-33 for each quarter turn.
    assert_allclose(found[:81].T, [np.sin(quarter_turns), np.cos(quarter_turns)], rtol=1e-15, atol=40 * 1.5e-33)


def test_the_sine_of_a_huge_angle_is_right_or_marks_the_run():
    x = np.geomspace(1e13, 2.25e15, 2000)
    assert_allclose(compiled_sine_and_cosine(x).T, [np.sin(x), np.cos(x)], rtol=0, atol=1e-12)
    for angle in (2.3e15, 1.7e18, -1e300):
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = compiled_sine_and_cosine([angle])[0]
        if host().fuses:
            assert np.isnan(found).all()
            assert "non-finite" in str(caught[0].message)
        else:  # Without fused multiply-add, libm is called.
            assert_allclose(found, [np.sin(angle), np.cos(angle)])


MEASUREMENTS = {
    "sum": lambda x, p: p.amplitudes @ np.sin(p.waves @ x + 0.3) + x[0] ** 2,
    "heading": lambda x, p: [x[0] * np.cos(x[1] / 2 - 1), x[0] * np.sin(x[1] / 2 - 1) + np.sin(p.waves[0, 0])],
    "product": lambda x: np.sin(x[0]) * np.cos(2 * x[1]) - np.cos(x[0] - x[1]) ** 2,
    "nested": lambda x: np.sin(x[0] + 2 * np.cos(x[1])) + np.cos(x[0] * x[1]),
    "quotient": lambda x: np.sin(x[0]) / (2 + np.cos(x[1])),
}
PARAMETERS = {"amplitudes": [1.0, -0.4], "waves": [[0.7, -0.2], [1.5, 2.0]]}


@pytest.mark.parametrize("rule", [pe.rules.Unscented(alpha=0.7), "ckf", "gh", "ekf2"], ids=str)
@pytest.mark.parametrize("name", MEASUREMENTS)
def test_shared_sines_give_the_plain_functions_answer(name, rule):
    model = pe.Model(lambda x: x + 0.1 * np.cos(x[::-1]), MEASUREMENTS[name], 0.01, 0.1, parameters=PARAMETERS)
    z = np.random.default_rng(0).standard_normal((5, 4, 1 + (name == "heading")))
    prior = pe.Gaussian([0.4, 21.0], [[0.3, -0.1], [-0.1, 0.2]])
    assert_engines_agree(pe.Pipeline.preset("F4", rule), model, z, prior, tolerance=1e-11)


@pytest.mark.parametrize("rule", ["ukf", "ckf"])
def test_f4_takes_one_sine_for_each_center_and_each_pair_of_points(rule, monkeypatch):
    monkeypatch.setattr(compiler, "_cache", type(compiler._cache)())
    monkeypatch.setattr(compiler, "host", lambda host=compiler.host: attrs.evolve(host(), fuses=False))  # calls libm
    model = pe.Model(lambda x: x, lambda x: np.sin(2 * x[0] - 3 * x[1]), 0.01, 0.1)
    with mock.patch.object(kernel, "MachineCode", wraps=kernel.MachineCode) as made:
        pe.Pipeline.preset("F4", rule).run(model, [0.1], pe.Gaussian([0, 0], 1))
    centers, pairs = 1 + 3 + 3, 2
    assert made.call_args.args[0].count("call double @sin(") == centers + pairs


@pytest.mark.parametrize(
    "measurement", [lambda x: np.where(x == 0, 1, np.sin(3 * x) / (3 * x)), lambda x: np.sin(3 * x) * (1 / x)]
)
def test_a_sine_that_is_divided_keeps_its_relative_precision(measurement):
    # One of the two cubature points falls 1e-13 from zero.
    prior = pe.Gaussian(0.7 + 1e-13, 0.7**2)
    assert_engines_agree(pe.Pipeline("ckf"), pe.Model(lambda x: x, measurement, 0, 0.1), [0.5], prior, tolerance=1e-12)
