"""The log-likelihood is that of a run, and its gradient is that of central differences, whatever the filter."""

import functools
import tracemalloc

import numpy as np
import pytest
from generated_models import NAMES, SMOOTH, expression
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import probe_estimation as pe
from probe_estimation.problem import gradient as scanning

EKF, CKF, START = pe.Pipeline("ekf"), pe.Pipeline("ckf"), pe.Gaussian([0.3, -0.2], [0.5, 0.2])
# Close to the mean, as by default, the unscented points round too much for differences to be any check.
RULES = ["ekf", "ekf2", "ckf", pe.rules.Unscented(alpha=0.7)]
NOISES = ["process_noise", "measurement_noise"]


def readings(*shape, missing=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < missing, np.nan, rng.normal(0, 0.7, shape))


def swing(measurement=lambda x, p: x[0] + p.b * x[1] ** 2, noise=0.3, **options):
    transition = lambda x, p: [x[0] + 0.2 * x[1], 0.9 * x[1] - p.a * np.sin(x[0])]
    return pe.Model(transition, measurement, [0.05, 0.1], noise, **{"parameters": {"a": 0.4, "b": 0.2}} | options)


def two_outputs(x, p):
    return [x[0] + p.b * x[1] ** 2, np.tanh(x[1])]


def wide(n):
    mixing = 0.8 * np.eye(n) + readings(n, n) / n
    measurement = lambda x, p: [x[0] + p.b * x[1] ** 2, np.sin(x).sum()]
    parameters = {"a": np.full(n, 0.1), "b": 0.2}
    return pe.Model(lambda x, p: mixing @ x + p.a * np.sin(x[::-1]), measurement, 0.1, 0.3, parameters=parameters)


def turning():
    return pe.Model(
        lambda x, p: {"attitude": x.attitude * pe.Rotation.from_rotvec(p.a)},
        lambda x, p: p.b * x.attitude.apply([0.0, 0.6, 0.8]),
        0.01,
        0.5,
        states={"attitude": "rotation"},
        parameters={"a": [0.1, -0.2, 0.15], "b": 0.9},
    )


def flowing(rate):
    return pe.Model.continuous(rate, lambda x, p: p.b * x[0], [0.05, 0.1], 0.3, parameters={"a": 0.4, "b": 0.9})


def case(pipeline, model, z, prior=START, names=("a", "b", *NOISES), **options):
    return pipeline, model, z, prior, {"parameters": names, **options}


KNOTS, TIMES = [-3, -1, 0, 2], [1, 2, 2, 4.5, 5]
MODES = {"calm": swing(), "wild": swing(noise=2.0).with_parameters(a=pe.Uncertain(0.5, std=0.1))}
CASES = {
    "probes and back-out": lambda: case(pe.Pipeline.preset("F4", rule="ekf"), swing(), readings(12)),
    "iterated gain": lambda: case(pe.Pipeline("ekf", gain="iterated"), swing(), readings(12)),
    "a plugin's gain": lambda: case(pe.Pipeline("ekf", gain="huber"), swing(), 4 * readings(12)),
    "gate, gaps and batch": lambda: case(
        pe.Pipeline("ckf", gate=0.8), swing(two_outputs), readings(5, 9, 2, missing=0.3)
    ),
    "covariances and a prior": lambda: case(
        EKF,
        swing(two_outputs, [[0.3, 0.1], [0.1, 0.2]]),
        readings(12, 2),
        lambda p: pe.Gaussian([p.a, 0.0], [[1.0, p.b], [p.b, 1.0]]),
        ["a", "b", "process_covariance", "measurement_covariance"],
    ),
    "tables": lambda: case(
        EKF,
        swing(
            lambda x, p: pe.Table(KNOTS, p.b, method="cubic")(x[0]) + np.interp(x[1], KNOTS, p.b),
            parameters={"a": 0.4, "b": [0.1, 1, 0.5, 2]},
        ),
        readings(12),
    ),
    "a large table": lambda: case(
        CKF,
        swing(lambda x, p: np.interp(x[0], np.linspace(-2, 2, 30), p.b), parameters={"a": 0.4, "b": np.arange(30) / 9}),
        readings(12),
    ),
    "rotation": lambda: case(EKF, turning(), readings(8, 3), pe.Gaussian([0.1, 0.2, 0.3], 0.1)),
    "affine rate": lambda: case(EKF, flowing(lambda x, p: [x[1], -p.a * x[0]]), readings(5), times=TIMES, start_time=0),
    "other rate": lambda: case(EKF, flowing(lambda x, p: [x[1], -p.a * np.sin(x[0])]), readings(5), dt=0.5),
    "points held whole in a loop": lambda: case(
        CKF,
        pe.Model.continuous(lambda x, p: -p.a * np.sin(x[::-1]), lambda x: x[0], 0.2, 0.1, parameters={"a": 1.0}),
        readings(2),
        pe.Gaussian([0.2, 0.3, 0.4], 0.3),
        ["a"],
        dt=0.3,
    ),
    "modes": lambda: case(
        EKF, pe.SwitchingModel(MODES, [[0.9, 0.1], [0.3, 0.7]]), readings(12), names=["a", "b", "switching"]
    ),
    "uncertain and reference": lambda: case(
        EKF,
        swing(states=["x", "v"]).with_parameters(a=pe.Uncertain(0.4, std=0.1, time_constant=5.0)),
        readings(12),
        names=["a", "a.std", "a.time_constant", *NOISES],
        reference={"v": readings(12, missing=0.3, seed=1)},
    ),
    "distribution": lambda: case(
        EKF, swing(noise=lambda p: pe.noise.StudentT(scale=p.b, degrees=4)), readings(8), names=["a", "b"]
    ),
    "a model for each run": lambda: case(
        EKF,
        [swing(), swing().with_parameters(b=0.5)],
        readings(2, 12, 1),
        lambda p: pe.Gaussian([p.a, p.b], 1.0),
        ["a"],
    ),
    "a mixture that splits": lambda: case(
        pe.Pipeline("ekf", mixture=pe.Mixture(components=3)),
        swing(lambda x, p: 5 * p.b * x[0] ** 2 + x[1], noise=0.05),
        np.abs(readings(4)),
        pe.Gaussian([0.1, 0], [3, 0.2]),
        ["a", "b"],
    ),
    "whole matrices": lambda: case(CKF, wide(13), readings(6, 2, missing=0.3), pe.Gaussian(np.zeros(13), 1.0)),
}


@functools.cache
def likelihood_of(name):
    *arguments, options = CASES[name]()
    return pe.log_likelihood(*arguments, **options)


def check_gradient(likelihood, rng):
    """Compare with central differences at random values, along a random change of each quantity in turn."""

    def change(name, value):
        found = np.abs(value) * rng.uniform(-1, 1, np.shape(value))
        if name == "switching":
            return found - value * found.sum(axis=1, keepdims=True)
        return (found + found.T) / 2 if name.endswith("covariance") else found

    values = {name: value + 0.1 * change(name, value) for name, value in likelihood.values.items()}
    gradient, step = likelihood.value_and_gradient(values)[1], 2e-6
    for name, value in values.items():
        way = change(name, value)
        ahead, behind = (likelihood.value_and_gradient(values | {name: value + by * way})[0] for by in (step, -step))
        assert np.shape(gradient[name]) == np.shape(value)
        assert np.sum(gradient[name] * way) == pytest.approx((ahead - behind) / (2 * step), rel=1e-6, abs=2e-8), name


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32))
def test_the_gradient_is_that_of_differences(name, seed):
    check_gradient(likelihood_of(name), np.random.default_rng(seed))


@settings(max_examples=4, phases=[Phase.generate])  # Shrinking would compile hundreds of filters.
@given(random=st.randoms(use_true_random=True), rule=st.sampled_from(RULES), gaps=st.booleans())
def test_the_gradient_of_a_generated_model(random, rule, gaps):
    def generated(count):
        """The third entry of an expression's x is a parameter here."""
        terms = ", ".join(f"x[{k}] / 2 + np.tanh({expression(random, 3, SMOOTH)} + x[2])" for k in range(count))
        function = eval(f"lambda x: [{terms}]", NAMES | {"r": lambda value: value})
        return lambda x, p: function([x[0], x[1], p.a])

    model, seed = pe.Model(generated(2), generated(2), 0.1, 0.3, parameters={"a": 0.4}), random.getrandbits(32)
    z = readings(10, 2, missing=0.3 * gaps, seed=seed)
    likelihood = pe.log_likelihood(pe.Pipeline(rule), model, z, START, parameters=["a", *NOISES])
    check_gradient(likelihood, np.random.default_rng(seed))


@pytest.mark.parametrize("name", ["gate, gaps and batch", "a model for each run"])
def test_the_value_is_that_of_a_run(name):
    pipeline, model, z, prior, _ = CASES[name]()
    changed = (
        [each.with_parameters(a=0.3) for each in model] if isinstance(model, list) else model.with_parameters(a=0.3)
    )
    expected = float(pipeline.run(changed, z, prior).log_likelihood.sum())
    assert likelihood_of(name).value_and_gradient({"a": 0.3})[0] == pytest.approx(expected, rel=1e-12)


def walk(z, **options):
    model = pe.Model(lambda x: x, lambda x: x, 0.2, 0.5)
    return pe.log_likelihood(EKF, model, z, pe.Gaussian(0.0, 1.0), parameters=NOISES, **options)


@pytest.mark.parametrize("drift", [0.2, 0.0])
def test_a_random_walk_matches_its_joint_density_even_at_a_variance_of_zero(engine, drift):
    z, steps = readings(9), np.arange(1, 10)
    parts = {"process_noise": np.minimum.outer(steps, steps), "measurement_noise": np.eye(9)}
    precision = np.linalg.inv(1 + drift * parts["process_noise"] + 0.5 * np.eye(9))
    slopes = {
        name: (z @ precision @ part @ precision @ z - np.sum(precision * part)) / 2 for name, part in parts.items()
    }
    value, gradient = (likelihood := walk(z, engine=engine)).value_and_gradient({"process_noise": drift})
    assert value == pytest.approx((np.linalg.slogdet(precision / (2 * np.pi))[1] - z @ precision @ z) / 2)
    assert likelihood({"process_noise": drift}) == value
    assert gradient == pytest.approx(slopes, rel=1e-12 if engine == "compiled" else 1e-5)


def test_a_long_log_is_stored_a_stretch_at_a_time(monkeypatch):
    z = readings(100_000)
    expected = walk(z).value_and_gradient()
    monkeypatch.setattr(scanning, "STORED_BYTES", 2**17)
    likelihood = walk(z)
    tracemalloc.start()
    found, (_, peak) = likelihood.value_and_gradient(), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert found == expected
    assert peak < 4 * z.nbytes  # All the states would take eight times as much as the log.


def test_a_side_that_is_not_taken_may_hold_nan():
    model = swing(lambda x, p: np.where(x[0] > 0, p.b * np.sqrt(x[0]), x[0]) + np.linalg.norm([0 * x[1] * p.a, 0.0]))
    check_gradient(pe.log_likelihood(EKF, model, readings(12), START, parameters=["a", "b"]), np.random.default_rng(0))


def test_what_cannot_be_traced_is_differenced_with_a_warning():
    from scipy.special import j0

    options = {"measurements": readings(6), "prior": START, "parameters": ["b", "measurement_noise"]}
    exact = pe.log_likelihood(CKF, swing(lambda x, p: x[0] + p.b), **options).value_and_gradient()[1]
    with pytest.warns(pe.EstimationWarning) as caught:
        found = pe.log_likelihood(
            CKF, swing(lambda x, p: x[0] + p.b * j0(1e-30 * x[0])), **options
        ).value_and_gradient()
    assert any("gradient by differences" in str(each.message) for each in caught)
    assert_allclose(list(found[1].values()), list(exact.values()), rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"process_nois": 1.0}, "Did you mean 'process_noise'"),
        ({"process_noise": [1.0, 2.0]}, r"has shape \(2,\)"),
        ({"process_noise": -1.0}, "process_noise"),
        ({"process_noise": np.nan}, "process_noise"),
    ],
)
def test_bad_values(values, complaint):
    with pytest.raises(ValueError, match=complaint):
        walk(readings(9))(values)


def test_each_model_of_a_list_keeps_its_own_correlations():
    models, z = [swing(two_outputs, [[1, r], [r, 1]]) for r in (0.8, -0.5)], readings(2, 3, 2)
    likelihood = pe.log_likelihood(EKF, models, z, START, parameters=["measurement_noise"], engine="numpy")
    assert likelihood() == pytest.approx(EKF.run(models, z, START, engine="numpy").log_likelihood.sum().item())


@pytest.mark.parametrize("start", [0.0, 1e-3, 0.5])
def test_a_prior_far_from_the_origin_keeps_its_slope(start):
    model = pe.Model(lambda x: x, lambda x: x, 0.1, 0.1, parameters={"a": start})
    prior = lambda p: pe.Gaussian([p.a, 6.4e6 + p.a], 0.1)
    _, gradient = pe.log_likelihood(EKF, model, [[1, 6.4e6 + 2]], prior, parameters=["a"]).value_and_gradient()
    assert gradient["a"] == pytest.approx((3 - 2 * start) / 0.3, rel=1e-5)


def test_a_prior_at_half_a_turn_keeps_its_slope():
    prior = lambda p: pe.Gaussian({"attitude": pe.Rotation.from_rotvec([0, 0, p.b])}, 0.1)
    likelihood = pe.log_likelihood(EKF, turning(), readings(2, 3), prior, parameters=["b"])
    slopes = [likelihood.value_and_gradient({"b": b})[1]["b"] for b in (np.pi, np.pi - 1e-4)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-3)
