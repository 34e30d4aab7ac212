"""Generated models: the plain function, its graph, the compiled kernels and the exported C agree.

Python itself gives the values, differences of its values give the derivatives, and a textbook filter gives the rest.
Two exceptions are allowed for. Rounding may differ, and so may the sign of a zero.
"""

import ctypes
import functools
import itertools
import random as standard_random
import shutil

import numpy as np
import pytest
from c_filter import CFilter, needs_gcc
from generated_models import (
    AWKWARD,
    ELEMENTWISE,
    EXTREME,
    SMOOTH,
    along,
    expression,
    function_of,
    is_right,
    passes_through_infinity,
    value_at,
)
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import probe_estimation as pe
from probe_estimation.core.belief import Belief
from probe_estimation.model.equation import Context
from probe_estimation.problem import scan
from probe_estimation.problem.binding import BoundEquation, Notices
from probe_estimation.problem.traces.trace import Trace

ROW, MEAN = Context(np.zeros(0), np.float64(1), np.float64(0)), np.array([0.61, 0.37, 0.83])
ORDINARY = 8
SEEDS = st.integers(0, 2**32 - 1)
DIRECTION = np.array([0.8, -0.53, 0.6])
FORMS = ["one", "lanes", "whole", pytest.param("C", marks=needs_gcc)]
few = settings(max_examples=max(settings.default.max_examples // 20, 1))


@functools.lru_cache(len(ELEMENTWISE))
def bound_to(text):
    model = pe.Model(lambda x: x, function_of(text), 0, 1)
    bound = BoundEquation(model, "measurement", Belief(MEAN, 0.3 * np.eye(3)), [ROW], Notices())
    if has_finite_terms(text, bound):
        bound.check_derivatives(2)
    assert isinstance(bound.trace, Trace), (text, bound.trace)
    return bound


def has_finite_terms(text, bound):
    """Otherwise the check of derivatives rightly finds NaN, and discards the trace."""
    return not any(passes_through_infinity(text, x) for x, _ in bound.samples)


def runs_at_the_mean(text):
    return value_at(function_of(text), MEAN) is not None


def points_for(seed, count=ORDINARY):
    """Return some ordinary points, and then as many awkward ones."""
    rng = np.random.default_rng(seed)
    return np.vstack([rng.normal(0, 1.5, (count, 3)), rng.choice(AWKWARD, (count, 3))])


def assert_values(text, points, values):
    for x, value in zip(points, values, strict=True):
        assert is_right(value, text, x), (text, x.tolist(), value, value_at(function_of(text), x))


def assert_derivatives(text, points, *derivatives):
    """Check the slopes, and the curvatures if they are given, wherever the function is smooth."""
    function = function_of(text)
    for x, *found in zip(points, *derivatives, strict=False):
        expected, errors = along(function, x, DIRECTION)
        for order, each in enumerate(found if errors.max() < 1e-2 else ()):
            value = each @ DIRECTION @ DIRECTION if order else each @ DIRECTION
            if not abs(value - expected[order]) <= errors[order]:
                excused = has_a_kink(function, x) or (np.isnan(value) and passes_through_infinity(text, x))
                assert excused, (text, x.tolist(), order + 1, value, expected[order])


def has_a_kink(function, x):
    """A function may be smooth along one line through a kink."""
    return not all(along(function, x, direction)[1].max() < 1e-2 for direction in [*np.eye(3), np.ones(3)])


def from_the_graph(bound, points, orders=3):
    return [np.array([bound.trace.at(order, x, ROW)[0] for x in points]) for order in range(orders)]


def from_a_kernel(equations, points, form, orders):
    """Evaluate in a kernel that takes one run at a time, a run in each lane, or a whole matrix of points."""
    rows = {"one": points[..., None], "lanes": points.T[None], "whole": points[None, ..., None]}[form]
    shapes = [(len(points),)] if form == "whole" else [(3,) * order for order in range(orders)]
    state = {f"{text} {k}": np.zeros((*shape, 1)) for text in equations for k, shape in enumerate(shapes)}

    def step(given, _, row):
        found = {}
        for text, equation in given.items():
            found[f"{text} 0"] = equation.evaluator.values(row["x"].reshape(-1, 3), ROW)
            found |= {f"{text} {k}": equation.evaluator.derivative(k, row["x"], ROW) for k in range(1, len(shapes))}
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scan, "ALWAYS", 0 if form == "whole" else 10**6)
        options = {"steps": len(rows), "runs": rows.shape[-1], "engine": "compiled"}
        history = scan.scan(step, equations, state, {"x": rows}, dict.fromkeys(state, float), **options).history
    by_point = lambda values, order: np.moveaxis(values[1:], -1, 0).reshape(len(points), *(3,) * order)
    return {text: [by_point(history[f"{text} {k}"], k) for k in range(len(shapes))] for text in equations}


def from_c(texts, points, folder):
    """Export a filter whose input picks an expression and a point. With P = I, a prediction shows value and slope."""
    functions = [function_of(text) for text in texts]

    def move(x, u):
        for k, function in enumerate(functions):
            if u[3] == k:
                return np.hstack([function(x[1:] + u[:3]), x[1:]])
        return x

    model, prior = pe.Model(move, lambda x: x[0], 0, 1), pe.Gaussian(np.zeros(4), 1)
    exported = CFilter(folder, pe.Pipeline("ekf"), model, prior, u=[*MEAN, -1])

    def predicted(u):
        exported.library.f_init(ctypes.byref(exported.struct))
        exported.predict(u=u)
        return [exported.mean[0], *exported.covariance.ravel()[1:4]]

    found = np.array([[predicted([*x, k]) for x in points] for k in range(len(texts))])
    return {text: (each[:, 0], each[:, 1:]) for text, each in zip(texts, found, strict=True)}


def from_compiled_code(texts, points, form, orders, folders):
    """Return each expression's values, and as many of its derivatives as this form of code gives."""
    if form == "C":
        return from_c(texts, points, folders.mktemp("c"))
    return from_a_kernel({text: bound_to(text) for text in texts}, points, form, orders)


ALONE = [form.format("x[0]", "x[1]") for form in ELEMENTWISE]
PAIRS = np.array([[a, b, 0] for a, b in itertools.product(EXTREME, repeat=2)])


@functools.cache
def expected_at_pairs(text):
    function = function_of(text)
    return np.array([value_at(function, x) for x in PAIRS])


def assert_values_at_pairs(text, values, rows=slice(None)):
    """No other rounding is an excuse here. So np.floor(np.log10(1000)) has to be 3."""
    found, expected = (
        np.nan_to_num(each, nan=np.inf, posinf=np.inf, neginf=np.inf)
        for each in (values, expected_at_pairs(text)[rows])
    )
    exact = ["np.log10(x[0])", "np.log2(x[0])", "np.sqrt(x[0])"].count(text) & (expected == np.rint(expected))
    right = np.isclose(found, expected, rtol=np.where(exact, 0, 1e-13), atol=1e-300)
    # Exception: past 2^51 a kernel's own sine is NaN, which marks the run.
    angle = {"np.sin(x[0])": 1, "np.cos(x[0])": 1, "np.sinc(x[0])": np.pi}.get(text)
    if angle:
        right |= (np.abs(PAIRS[rows, 0]) >= 2.0**51 / angle) & np.isnan(values)
    assert right.all(), (text, PAIRS[rows][~right][0], found[~right][0], expected[~right][0])


def test_each_operation_in_the_graph():
    for text in ALONE:
        rows = slice(None, None, 1 if "x[1]" in text else len(EXTREME))
        assert_values_at_pairs(text, from_the_graph(bound_to(text), PAIRS[rows], 1)[0], rows)
        points = PAIRS[rows][np.isin(PAIRS[rows], [0, 1, -1, 2, 1e-9, -1000]).all(axis=1)]
        assert_derivatives(text, points, *from_the_graph(bound_to(text), points)[1:])


@pytest.mark.parametrize("form", FORMS)
def test_each_operation_in_compiled_code(form, tmp_path_factory):
    rows = np.isfinite(PAIRS).all(axis=1) if form == "C" else slice(None)  # The export refuses other inputs.
    for text, (values, *_) in from_compiled_code(ALONE, PAIRS[rows], form, 1, tmp_path_factory).items():
        assert_values_at_pairs(text, values, rows)


@settings(max_examples=4 * settings.default.max_examples)
@given(st.randoms(use_true_random=False).map(expression), SEEDS)
@example("np.arcsin(np.clip(x[0], -1, 1))", 0)
@example("np.cbrt(max(x[0], 0.0))", 0)
def test_expressions_in_the_graph(text, seed):
    assume(runs_at_the_mean(text))
    points = points_for(seed)
    values, *derivatives = from_the_graph(bound_to(text), points)
    assert_values(text, points, values)
    # Exception: at an awkward point, the derivative is that of the branch which is taken.
    assert_derivatives(text, points[:ORDINARY], *derivatives)


@few
@given(SEEDS)
@pytest.mark.parametrize("form", FORMS)
def test_expressions_in_compiled_code(form, tmp_path_factory, seed):
    random, points = standard_random.Random(seed), points_for(seed)
    texts = [expression(random) for _ in range(12)]
    texts = [text for text in texts if runs_at_the_mean(text) and has_finite_terms(text, bound_to(text))]
    for text, (values, *derivatives) in from_compiled_code(texts, points, form, 3, tmp_path_factory).items():
        assert_values(text, points, values)
        assert_derivatives(text, points[:ORDINARY], *derivatives)


def generated_model(seed, n):
    """Return a transition and a measurement, each of generated terms and a matrix that is sparse or dense."""
    random, rng = standard_random.Random(seed), np.random.default_rng(seed)

    def function(size):
        matrix = rng.normal(size=(size, n)) * (rng.random((size, n)) < random.choice([0.15, 1])) / np.sqrt(2 * n)
        terms = [(function_of(expression(random, 2, SMOOTH)), rng.integers(n, size=3)) for _ in range(size)]
        bent = lambda x: np.array([term(x[reads]) for term, reads in terms]) / 4
        return random.choice([
            lambda x: matrix @ x + bent(x),
            lambda x: np.sin(matrix @ np.roll(x, 1)) + x[:size] / 2,
            lambda x: bent(x @ matrix.T @ matrix) + x[::-1][:size] / 2,
        ])  # fmt: skip

    return function(n), function(random.randint(1, max(n // 3, 2)))


def textbook_moments(rule, function, mean, covariance):
    """Return the mean and covariance of a function's value, and its cross-covariance with the state."""
    if rule == "ekf":  # by the complex step, which is exact to rounding
        slope = np.transpose([function(mean + step).imag / 1e-30 for step in 1e-30j * np.eye(len(mean))])
        return function(mean), slope @ covariance @ slope.T, covariance @ slope.T
    offsets = np.sqrt(len(mean)) * np.linalg.cholesky(covariance).T
    offsets = np.vstack([offsets, -offsets])
    values = np.array([function(mean + offset) for offset in offsets])
    deviations = values - values.mean(axis=0)
    return values.mean(axis=0), deviations.T @ deviations / len(values), offsets.T @ deviations / len(values)


def textbook_filter(rule, move, sense, Q, R, mean, P, measurements):
    for z in measurements:
        mean, P, _ = textbook_moments(rule, move, mean, P)
        expected, S, cross = textbook_moments(rule, sense, mean, P := P + Q)
        seen = ~np.isnan(z)
        gain = cross[:, seen] @ np.linalg.inv((S + R)[np.ix_(seen, seen)])
        mean, P = mean + gain @ (z - expected)[seen], P - gain @ cross[:, seen].T
    return mean, P


@few
@given(SEEDS, st.integers(2, 26), st.sampled_from(["ekf", "ckf"]), st.sampled_from(["one", "batch", "C"]))
@example(1, 17, "ckf", "one")
@example(2, 14, "ekf", "C")
def test_whole_filters_of_any_size(tmp_path_factory, seed, n, rule, form):
    assume(form != "C" or shutil.which("gcc"))
    (move, sense), rng = generated_model(seed, n), np.random.default_rng(seed)
    means, q = rng.normal(size=(5 if form == "batch" else 1, n)), len(sense(np.zeros(n)))
    P, Q, R = (np.diag(rng.uniform(0.05, 0.2, size)) + rng.choice([0, 0.02]) for size in (n, n, q))
    z = np.where(rng.random((len(means), 3, q)) < 0.2, np.nan, rng.normal(size=(len(means), 3, q)))
    pipeline, model = pe.Pipeline.preset("F0", rule), pe.Model(move, sense, Q, R)
    if form == "C":
        exported = CFilter(tmp_path_factory.mktemp("c"), pipeline, model, pe.Gaussian(means[0], P))
        for row in z[0]:
            exported.predict(), exported.update(row)
        found = [(exported.mean, exported.covariance.reshape(n, n))]
    else:
        result = pipeline.run(model, z, pe.Gaussian(means, P), engine="compiled").isel(step=-1)
        found = zip(result.estimate.values, result.covariance.values, strict=True)
    for (mean, covariance), start, log in zip(found, means, z, strict=True):
        expected = textbook_filter(rule, move, sense, Q, R, start, P, log)
        assert_allclose(mean, expected[0], rtol=1e-8, atol=1e-9)
        assert_allclose(covariance, expected[1], rtol=1e-8, atol=1e-9)
