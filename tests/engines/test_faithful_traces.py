"""A trace is the function: in its values, in where it is NaN, and in its derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import probe_estimation as pe
from probe_estimation.problem import compiled as compiler


def moved(function, mean, engine, variance=0.0, rule="ekf", **options):
    """Return the belief after one prediction."""
    model = pe.Model(function, lambda x: x[0], 0, 1, **options)
    return pe.Pipeline(rule).run(model, [np.nan], pe.Gaussian(mean, variance), engine=engine).isel(step=1)


def test_an_exact_reading_that_repeats(engine):
    measurement = lambda x: [x[0], 0.7 * x[0] + 1.3 * x[1]]
    model = pe.Model(lambda x: x, measurement, 0, lambda p: p.r, parameters={"r": [0.01, 0]})
    z = np.column_stack([[0.4, 0.2, 0.3, 0.1, 0.5, 0.2] * 5, np.ones(30)])
    result = pe.Pipeline("ekf").run(model, z, pe.Gaussian([0, 0], 1), engine=engine).isel(step=-1)
    precision = 1 + (0.7 / 1.3) ** 2 + 30 / 0.01
    assert result.estimate[0] == pytest.approx((0.7 / 1.3**2 + z[:, 0].sum() / 0.01) / precision)
    assert result.covariance[0, 0] == pytest.approx(1 / precision)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x[0] > 3) * (x[1] > 3) + (x[2] > 3),
        lambda x: (x > 3).sum() + np.sum([x[0] > 3, x[1] > 3]),
        lambda x: sum(x > 3),
        lambda x: (x > 3) @ (x > 4),
        lambda x: np.dot(x > 3, x > 4),
        lambda x: (float(x[0]) > 3) + (float(x[1]) > 3),
        lambda x: np.floor(np.log10(x[0] * 200)) + np.floor(np.log2(x[1] + 2)),
        lambda x: np.floor(np.cbrt(x[0] ** 3)),
        lambda x: np.clip(x[0], np.sqrt(4 - x[0]), 9) != 5,
        lambda x: x[0] // 0.1 + x[0] % -2 + np.round(x[0] * 25, -1),
        lambda x: np.zeros_like(x, dtype=int).sum() + x[0],
    ],
)
def test_values_at_a_point_that_the_check_does_not_see(function):
    point = np.array([5.0, 6.0, 7.0])
    model = pe.Model(lambda x, t: [function(np.where(t == 9, point, 1.0)), 0, 0], lambda x: x[0], 0, 1)
    result = pe.Pipeline("ekf").run(model, [np.nan] * 20, pe.Gaussian(np.zeros(3), 0), engine="compiled")
    with np.errstate(invalid="ignore"):
        assert result.estimate[9, 0] == function(point)


@pytest.mark.parametrize(
    "function",
    [
        lambda a: np.sqrt(a) ** 2,
        lambda a: (a + 1) / (a + 1),
        lambda a: 0 / (a + 1),
        lambda a: np.log(np.exp(-1000 * a)),
        lambda a: np.sqrt(a) - np.sqrt(a),
        lambda a: 0 * np.log(a),
        lambda a: np.linalg.cholesky(np.array([[1, 0.1], [0.1, a]]))[0, 0],
        lambda a: np.tanh(np.linalg.solve(np.array([[a + 1]]), np.ones(1))[0]),
    ],
)
def test_a_run_is_marked_where_the_function_is_not_finite(function, engine):
    model = pe.Model(lambda x, u: function(u[0] + x[0] * 0), lambda x: x, 0, 1)
    inputs = [0.1, 0.1, -1, *[0.1] * 20]
    with pytest.warns(pe.EstimationWarning, match="non-finite"):
        result = pe.Pipeline("ekf").run(model, [np.nan] * len(inputs), pe.Gaussian(0, 1), inputs=inputs, engine=engine)
    assert result.status[2:4].values.tolist() == [pe.Status.OK, pe.Status.NON_FINITE]


@pytest.mark.parametrize("mean", [0, 1e-9, 1e-12])
def test_sinc_has_its_curvature_at_zero(mean, engine):
    assert moved(np.sinc, mean, engine, 0.01, "ekf2").estimate.item() == pytest.approx(1 - np.pi**2 / 600, rel=1e-12)


@pytest.mark.parametrize("speed", [lambda v: np.hypot(*v), np.linalg.norm, lambda v: np.sqrt(v @ v)])
@pytest.mark.parametrize("rule", ["ekf", "ekf2"])
def test_drag_from_rest(speed, rule, engine):
    result = moved(lambda v: v - 0.1 * speed(v) * v, [0, 0], engine, 1.0, rule)
    assert_allclose(result.covariance, np.eye(2))


def turn(guard):
    def move(x):
        w = np.where(abs(x[2]) < guard, 1.0, x[2])
        ahead = np.where(abs(x[2]) < guard, 100, 100 * np.sin(w) / w)
        return [x[0] + ahead, x[1] + np.where(abs(x[2]) < guard, 0, 100 * (1 - np.cos(w)) / w), x[2]]

    return move


def turn_jacobian(x):
    w = x[2]
    if w == 0:
        return [[1, 0, 0], [0, 1, 50], [0, 0, 1]]
    ahead, aside = (w * np.cos(w) - np.sin(w)) / w**2, (w * np.sin(w) - 1 + np.cos(w)) / w**2
    return [[1, 0, 100 * ahead], [0, 1, 100 * aside], [0, 0, 1]]


@pytest.mark.parametrize(("guard", "jacobian"), [(1e-9, turn_jacobian), (1e-4, turn_jacobian), (1e-9, None)])
def test_a_guard_that_loses_the_slope(guard, jacobian, engine):
    with pytest.warns(pe.EstimationWarning, match="disagrees.*give each branch of a guard the right slope") as caught:
        result = moved(turn(guard), [0, 0, 0], engine, [0, 0, 0.01], transition_jacobian=jacobian)
    assert len(caught) == 1
    assert result.covariance[1, 1] == pytest.approx(25, rel=1e-6)


def test_a_guard_that_keeps_the_slope_and_loses_the_curvature(engine):
    def move(x):
        return [x[0] + (100 * np.sin(x[1]) / x[1] if abs(x[1]) > 1e-9 else 100), x[1]]

    assert moved(move, [0, 0], engine, [0, 0.01]).estimate[0] == 100
    with pytest.warns(pe.EstimationWarning, match="order 2 .* slope and curvature"):
        result = moved(move, [0, 0], engine, [0, 0.01], "ekf2")
    assert result.estimate[0] == pytest.approx(100 * (1 - 0.01 / 6), abs=1e-4)


def test_a_rule_without_derivatives_does_not_mind_the_guard():
    assert moved(turn(1e-9), [0, 0, 0], "auto", [0, 0, 0.01], "ckf").covariance[1, 1] == pytest.approx(25, rel=0.01)


def test_a_wrong_jacobian_is_named_and_a_right_one_passes(engine):
    function = lambda x: [x[0] + np.sin(x[1]), abs(x[1])]
    right = moved(
        function, [1, 0], engine, 1.0, transition_jacobian=lambda x: [[1, np.cos(x[1])], [0, 1 - 2 * (x[1] < 0)]]
    )
    with pytest.warns(
        pe.EstimationWarning, match="transition_jacobian disagrees .* row 0, column 1.*traced one is used"
    ):
        wrong = moved(
            function, [1, 0], engine, 1.0, transition_jacobian=lambda x: [[1, -np.cos(x[1])], [0, np.sign(x[1])]]
        )
    assert_allclose(wrong.covariance, right.covariance)


@pytest.mark.parametrize(
    "function",
    [
        np.abs,
        np.sign,
        np.floor,
        lambda x: np.maximum(x, 0),
        lambda x: x % 1,
        lambda x: np.sin(1e7 * x),
        lambda x: 1e9 + x**3,
    ],
)
def test_kinks_jumps_and_ripples_raise_no_false_alarm(function):
    assert np.isfinite(moved(function, 0, "numpy", 1.0, "ekf3").covariance).all()


def test_a_fit_of_a_large_array_compiles_once(monkeypatch):
    kernels, compile_step = [], compiler.compile_step

    def counted(*args, **options):
        kernels.append((compiled := compile_step(*args, **options)).kernel)
        return compiled

    monkeypatch.setattr(compiler, "compile_step", counted)
    model = pe.Model(lambda x: x, lambda x, u, p: x + p.levels[int(u[0])], 0, 1, parameters={"levels": np.ones(17)})
    z = np.arange(17.0)
    found = pe.fit(pe.Pipeline("ekf"), model, z, pe.Gaussian(0, 0), parameters="levels", inputs=z)
    assert_allclose([found.values["levels"], found.standard_errors["levels"]], [z, np.ones(17)], atol=1e-4)
    assert len(set(map(id, kernels))) == 1
