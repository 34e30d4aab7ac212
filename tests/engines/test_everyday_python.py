"""Everyday Python traces to the right values and derivatives, and tracing it changes nothing outside the call."""

import contextlib
import itertools
import math
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
from everyday_idioms import BEACONS, CHAIN, IDIOMS, PARAMETERS, PLACES, RIG, VEHICLE, A
from numpy.testing import assert_allclose

import probe_estimation as pe
from probe_estimation.core.belief import Belief
from probe_estimation.model.equation import Context
from probe_estimation.problem.binding import BoundEquation, Notices

POINTS = np.array([[0.7, -0.4, 1.3], [-1.2, 0.9, 0.45], [0.2, 2.6, -0.8], [2.4, -1.7, -2.2], [-0.3, 0.15, 0.6]])
ROWS = [Context(np.array([k % 3, 1.5 - k]), np.float64(0.1 + k / 4), np.float64(0.9 * k)) for k in range(len(POINTS))]


def bound_to(function):
    model = pe.Model(lambda x: x, function, 0, 1, parameters=PARAMETERS)
    # The library's own check sees one row near one point. The others are for the tests alone.
    return BoundEquation(model, "measurement", Belief(POINTS[0], 1e-3 * np.eye(3)), ROWS[:1], Notices())


@pytest.mark.parametrize("name", IDIOMS)
def test_idiom(name):
    bound = bound_to(IDIOMS[name])
    if reason := getattr(bound.trace, "reason", None):
        pytest.fail(reason)
    for x, row in zip(POINTS, ROWS, strict=True):
        plain = lambda x, row=row: bound.source.value(x, row)
        assert_allclose(bound.trace.at(0, x, row), plain(x), rtol=1e-12, atol=1e-14)
        slope = np.transpose([(plain(x + step) - plain(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)])
        assert_allclose(bound.derivative(1, x, row), slope, rtol=1e-6, atol=1e-7)


def predicted(function, points, engine, **options):
    """Return a measurement function's values as a filter sees them."""
    model = pe.Model(lambda x: x, function, 0, 1, parameters=PARAMETERS)
    outputs = len(bound_to(function).source.results)
    z = np.zeros((len(points), 1, outputs))
    return -pe.Pipeline("ekf").run(model, z, pe.Gaussian(points, 1), engine=engine, **options).innovation[:, 1].values


def test_idioms_compile():
    names = ["list of objects", "elif chain", "masked expression", "row by index", "expit", "max"]
    parts = [(IDIOMS[name], bound_to(IDIOMS[name]).source.wants) for name in names]
    joined = lambda x, u: np.hstack([part(x.copy(), *[u][: len(wants)]) for part, wants in parts])
    inputs = np.array([row.u for row in ROWS])[:, None]
    expected = [joined(x, u[0]) for x, u in zip(POINTS, inputs, strict=True)]
    assert_allclose(predicted(joined, POINTS, "compiled", inputs=inputs), expected, rtol=1e-12, atol=1e-14)


def test_noise_functions_and_blocks_may_branch(engine):
    def move(x, w):
        if x.speed > 0:
            return {"speed": x.speed - 1 + w[0], "attitude": x.attitude * pe.Rotation.from_rotvec([0, 0, 0.5])}
        return {"speed": math.fabs(x.speed)}

    noise = lambda x: [4.0] if x.speed > 1 else [9.0]
    model = pe.Model(move, lambda x: x.speed, noise, 1, states={"speed": 1, "attitude": "rotation"})
    prior = pe.Gaussian([[2.0, 0, 0, 0], [0.5, 0, 0, 0], [-3.0, 0, 0, 0]], 1)
    result = pe.Pipeline("ekf").run(model, np.full((3, 1, 1), np.nan), prior, engine=engine).isel(step=1)
    assert_allclose(result.estimate[:, [0, 3]], [[1, 0.5], [-0.5, 0.5], [3, 0]], atol=1e-14)
    assert_allclose(result.covariance[:, 0, 0], [5, 10, 1])


def branching(count):
    return lambda x: sum(x[0] if x[0] > k else x[1] for k in range(count))


def wrapping(x):
    angle = x[0]
    while angle > np.pi:
        angle -= 2 * np.pi
    return angle


def catching(x):
    try:
        return math.sqrt(x[0])
    except ValueError:
        return 0.0


def catching_a_solver(x):
    try:
        return np.linalg.cholesky(np.array([[x[0]]]))[0]
    except:  # noqa: E722
        return 0.0


def raising(x):
    if x[0] > 100:
        raise LookupError("off the map")
    return x[0]


SCRATCH = np.zeros(2)


def overwriting(x):
    SCRATCH[0] = x[0]
    return SCRATCH.sum()


def truncating(x):
    whole = np.array([1, 2])
    whole[0] = x[0]
    return whole.sum()


def remembering(x):
    VEHICLE.latest = math.sin(x[0])
    return VEHICLE.latest


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (branching(9), "more than 256 paths"),
        (wrapping, "more than 256 paths"),
        (catching, "may catch an error from math.sqrt"),
        (catching_a_solver, "may catch an error from cholesky"),
        (raising, "may raise LookupError.*return NaN"),
        (truncating, "array of integers"),
        (overwriting, "write into a copy"),
        (remembering, "use a local variable"),
        (lambda x: math.gamma(x[1] ** 2), "plain number"),
        (lambda x: scipy.linalg.expm(np.ones((11, 11)) * x[0] + x[1])[0, 0], "too large"),
    ],
)
def test_what_cannot_be_traced_runs_correctly_with_a_warning(function, cause):
    with pytest.warns(pe.EstimationWarning, match=cause):
        found = predicted(function, POINTS, "auto")
    assert_allclose(found.ravel(), np.hstack([function(x) for x in POINTS]), rtol=1e-12)
    vars(VEHICLE).pop("latest", None)


def test_chance_on_a_path_that_no_sample_takes_is_not_frozen():
    rng, calls = np.random.default_rng(0), [0]

    def counting(x, t):
        calls[0] += 1
        return np.where(t > 99, calls[0], x[0])

    for function in (lambda x, t: x[0] + (rng.normal() if t > 99 else 0), counting):
        assert "differs from call to call" in bound_to(function).trace.reason


def test_the_stated_number_of_paths_traces():
    assert bound_to(branching(8)).trace.at(0, np.array([2.5, 10, 0]), ROWS[0]) == 3 * 2.5 + 5 * 10


@pytest.mark.parametrize(
    "function",
    [
        lambda x: max(0.0, math.sqrt(x[0])),
        lambda x: 1.0 if math.log(x[0]) > 0 else 2.0,
        lambda x: 1 / (1 + math.exp(-1000 * x[0])),
        lambda x: BEACONS[int(4 * x[0] - 1)],
        lambda x: PLACES[int(4 * x[0] - 1)],
    ],
)
def test_where_python_would_raise_the_value_is_nan(function):
    trace = bound_to(function).trace
    assert np.isfinite(trace.at(0, POINTS[0], ROWS[0])).all()
    with pytest.raises((ValueError, OverflowError, IndexError)):
        function(POINTS[1])
    assert np.isnan(trace.at(0, POINTS[1], ROWS[0])).all()


@pytest.mark.parametrize("scale", [1e-8, 1e-2, 1, 30, 1e3])
def test_the_exponential_of_a_matrix_at_any_scale(scale):
    for matrix in (A, np.array([[0, 1, 0], [-1, 0, 0], [1e3, 0, 0]]), np.triu(A) * [1e-3, 1, 1e2], CHAIN - np.eye(3)):
        trace = bound_to(lambda x, matrix=matrix: scipy.linalg.expm(x[0] * matrix).ravel()).trace
        expected = scipy.linalg.expm(scale * matrix).ravel()
        assert_allclose(trace.at(0, np.array([scale, 0, 0]), ROWS[0]), expected, atol=1e-11 * max(1, *abs(expected)))


def test_tracing_leaves_the_users_objects_and_other_threads_alone():
    paused, calls = threading.Barrier(2, timeout=20), itertools.count()
    state = lambda: pickle.dumps((vars(VEHICLE), RIG, A, BEACONS))

    def function(x):
        value = IDIOMS["copy"](x, math.sin(x[0])) + VEHICLE.own_copy(x, x[1]) + RIG.read(x)[0]
        if value.dtype == object and not next(calls):  # It is being traced, and waits while the other thread looks.
            paused.wait(), paused.wait()
        return value

    before = state()
    with ThreadPoolExecutor(1) as pool:
        tracing = pool.submit(lambda: bound_to(function).trace)
        paused.wait()
        with contextlib.ExitStack() as stack:
            stack.callback(paused.wait)
            seen = [VEHICLE.zeros(POINTS[0]).dtype, np.zeros(1).dtype, type(math.sin), state()]
        assert hasattr(tracing.result(), "key")
    assert seen == [float, float, type(len), before]
    assert state() == before


def test_threads_trace_at_the_same_time():
    names = ["helpers of helpers", "elif chain", "masked expression", "object by index"] * 4
    with ThreadPoolExecutor(4) as pool:
        keys = list(pool.map(lambda name: bound_to(IDIOMS[name]).trace.key, names))
    assert keys == keys[:4] * 4
