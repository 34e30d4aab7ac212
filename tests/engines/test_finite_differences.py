"""Finite differences find their own steps, whatever the prior's scale, the origin or the precision."""

import math
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import interp1d

import probe_estimation as pe
from probe_estimation.problem.traces.plain import differentiate


def opaque(function):
    """Hide a function from the tracer, as compiled code would."""
    return lambda x: function(np.array(struct.unpack(f"{len(x)}d", struct.pack(f"{len(x)}d", *x))))


def derivative(function, x, order, scale):
    x = np.array(x, float)
    value = np.atleast_1d(function(x))
    changes = lambda points: np.array([np.atleast_1d(function(point)) for point in points]) - value
    with np.errstate(all="ignore"):
        return differentiate(changes, value, x, order, np.broadcast_to(scale, x.shape))


@given(
    unit=st.integers(-9, 9),
    guess=st.integers(-8, 5),
    origin=st.sampled_from([0, 1, 1e3]),
    at=st.floats(-2, 2),
    order=st.integers(1, 3),
)
def test_neither_the_unit_nor_the_first_guess_matters(unit, guess, origin, at, order):
    length = 10.0**unit
    function = lambda x: np.exp(x[0] / length - origin)
    found = derivative(function, [(origin + at) * length], order, length * 10.0**guess)
    assert found.item() * length**order == pytest.approx(math.exp(at), rel=[1e-7, 1e-4, 1e-2][order - 1])


def test_mixed_derivatives_when_each_axis_is_guessed_badly():
    function = lambda x: [np.sin(x[0]) * np.exp(x[1] / 1e4), 3 * x[0]]
    found = derivative(function, [0.5, 0.0], 2, np.array([1e3, 1e-6]))
    assert_allclose(found[0], [[-np.sin(0.5), np.cos(0.5) / 1e4], [np.cos(0.5) / 1e4, np.sin(0.5) / 1e8]], rtol=1e-5)
    assert (found[1] == 0).all()


@pytest.mark.parametrize(
    ("function", "x", "slope"),
    [(np.sqrt, 1e-12, 5e5), (np.abs, 1e-9, 1), (np.abs, 0, 0), (np.cos, 0, 0), (np.floor, 0.5, 0), (np.floor, 0.99, 0)],
)
def test_edges_kinks_and_level_ground(function, x, slope):
    assert derivative(function, [x], 1, 1.0).item() == pytest.approx(slope, rel=1e-6, abs=1e-9)


@pytest.mark.filterwarnings("ignore::probe_estimation.EstimationWarning")
def test_a_tiny_prior_does_not_fix_the_steps_for_good(engine):
    def estimates(measurement):
        model = pe.Model(lambda x: x, measurement, 1, 0.01)
        return pe.Pipeline("ekf2").run(model, 2e4 - np.arange(1, 21), pe.Gaussian(0, 1e-12), engine=engine).estimate

    hypot = lambda x: np.hypot(x[0] - 2e4, 100)
    found = estimates(opaque(hypot))
    assert found[20].item() == pytest.approx(20.24, abs=0.01)
    assert_allclose(found, estimates(hypot), atol=1e-6)


@pytest.mark.parametrize("rule", ["ekf", "ekf2", "ekf3"])
def test_a_model_in_single_precision(rule, engine):
    model = pe.Model(lambda x: (1.2 * x).astype(np.float32), lambda x: x, 0, 1)
    with pytest.warns(pe.EstimationWarning, match="precision of float32"):
        result = pe.Pipeline(rule).run(model, [np.nan], pe.Gaussian(10, 1), engine=engine)
    assert result.estimate[1].item() == pytest.approx(12, rel=1e-6)
    assert result.covariance[1].item() == pytest.approx(1.44, rel=1e-3)


def test_trial_points_outside_the_domain_do_no_harm():
    curve = interp1d([0.0, 1.0], [0.0, 2.0])  # It raises beyond its ends.
    with pytest.warns(pe.EstimationWarning, match="derivatives are approximate"):
        result = pe.Pipeline("ekf2").run(
            pe.Model(lambda x: curve(x), lambda x: x, 0, 1), [np.nan], pe.Gaussian(1 - 1e-7, 1e-20), engine="numpy"
        )
    assert result.covariance[1].item() == pytest.approx(4e-20, rel=1e-5, abs=0)
