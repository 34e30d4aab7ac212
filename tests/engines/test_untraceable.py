"""What cannot be traced still runs correctly, and a trace that might be wrong is never used."""

import cmath
import itertools
import math
import warnings

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import j0

import probe_estimation as pe

PRIOR, Z = pe.Gaussian([0.5, 0.1], 0.04), [0.6, 0.5, 0.7]


def model_with(measurement, **options):
    return pe.Model(lambda x: [x[0] + 0.1 * x[1], x[1]], measurement, 1e-3, 0.01, **options)


def by_hand(pipeline, model):
    with warnings.catch_warnings(action="ignore", category=pe.EstimationWarning):
        return pipeline.run(model, Z, PRIOR, engine="numpy")


def opaque_sin(angle):
    """Take a sine as compiled code would, from a plain number."""
    return cmath.sin(angle).real


def with_cmath(x):
    return cmath.sin(x[0]).real


def with_while(x):
    while x[0] > 9:
        x[0] -= 2 * np.pi
    return np.sin(x[0])


def with_scipy(x):
    return np.sin(x[0]) + 0 * j0(x[1])


def swallowing(x):
    try:
        return cmath.sin(x[0]).real
    except TypeError:
        return np.sin(x[0]) + 1e-12


@pytest.mark.parametrize("rule", ["ekf", "ekf3", "ckf"])
@pytest.mark.parametrize(
    ("function", "line", "cure"),
    [
        (with_cmath, "return cmath.sin", "np.sin"),
        (with_while, "while x", "np.where"),
        (with_scipy, "j0", "pe.Table"),
        (swallowing, "return cmath.sin", "np.sin"),
    ],
)
def test_one_warning_names_the_line_and_the_cure(function, line, cure, rule):
    pipeline = pe.Pipeline.preset("F4", rule=rule)
    with pytest.warns(pe.EstimationWarning, match=rf"line \d+ of .*test_untraceable.py.*{line}.*{cure}") as caught:
        result = pipeline.run(model_with(function), Z, PRIOR, smooth=True)
    assert [each.filename for each in caught] == [__file__]
    assert ("derivatives are approximate" in str(caught[0].message)) == (rule != "ckf")
    assert_allclose(result.estimate, by_hand(pipeline, model_with(function)).estimate, atol=1e-6)
    exact = pipeline.run(model_with(lambda x: np.sin(x[0])), Z, PRIOR)
    assert_allclose(result.estimate, exact.estimate, atol=1e-6)


def test_a_live_filter_warns_once_too():
    model = pe.Model(lambda x: [opaque_sin(x[0]), x[1]], with_cmath, 1e-3, 0.01)
    with pytest.warns(pe.EstimationWarning) as caught:  # noqa: PT031
        live = pe.Pipeline("ekf").start(model, PRIOR)
        live.predict()
        live.update(0.4)
    assert len(caught) == 1


def test_the_users_own_jacobian_replaces_finite_differences():
    model = model_with(with_cmath, measurement_jacobian=lambda x: [math.cos(x[0]), 0])
    result = pe.Pipeline("ekf").run(model, Z, PRIOR, engine="numpy")
    exact = pe.Pipeline("ekf").run(model_with(lambda x: np.sin(x[0])), Z, PRIOR)
    assert_allclose(result.estimate, exact.estimate, rtol=1e-14)
    with pytest.raises(ValueError, match=r"measurement_jacobian returned shape \(3,\)"):
        pe.Pipeline("ekf").run(attrs.evolve(model, measurement_jacobian=lambda x: [1, 2, 3]), Z, PRIOR, engine="numpy")


def test_a_trace_that_disagrees_is_not_used():
    two_faced = model_with(lambda x: x[0] if type(x[0]).__name__ == "float64" else 2 * x[0])
    with pytest.warns(pe.EstimationWarning, match="disagrees"):
        result = pe.Pipeline("ekf").run(two_faced, Z, PRIOR, engine="compiled")
    assert_allclose(result.estimate, pe.Pipeline("ekf").run(model_with(lambda x: x[0]), Z, PRIOR).estimate)
    counter = itertools.count()
    with pytest.warns(pe.EstimationWarning, match="disagrees"):
        pe.Pipeline().run(model_with(lambda x: x[0] + next(counter)), Z, PRIOR)


def test_a_model_may_branch_on_its_parameters():
    model = model_with(lambda x, p: x[0] * (math.gamma(p.k) * math.e if p.k > 0 else 1), parameters={"k": 1.0})
    for k, scale in ((1.0, math.e), (-1.0, 1)):
        result = pe.Pipeline().run(model.with_parameters(k=k), [0.0], PRIOR)
        assert result.attrs["engine"] == "compiled"
        assert result.innovation[1, 0] == pytest.approx(-0.51 * scale)


OFFSET = 0.0


def test_a_changed_global_gives_no_stale_answer(monkeypatch, engine):
    model = model_with(lambda x: x[0] * (1 + OFFSET))
    live = pe.Pipeline("ekf").start(model, PRIOR, engine=engine)
    for offset in (0.0, 1.0):
        monkeypatch.setitem(globals(), "OFFSET", offset)
        result = pe.Pipeline("ekf").run(model, [0.0], PRIOR, engine=engine)
        assert result.innovation[1, 0] == pytest.approx(-0.51 * (1 + offset))
        before, spread = live.mean[0], live.covariance[0, 0]
        live.update(0.0)
        assert live.nis == pytest.approx((before * (1 + offset)) ** 2 / (spread * (1 + offset) ** 2 + 0.01))


def test_a_live_filter_follows_changes_within_containers():
    class Beacon:
        height = 0.0

    settings, where, beacon = {"bias": 0.0}, np.zeros(1), Beacon()
    live = pe.Pipeline().start(model_with(lambda x: 0 * x[0] + settings["bias"] + where[0] + beacon.height), PRIOR)

    def prediction():
        live.update(0.0)
        return -live.innovation[0]

    settings["bias"] = 1.0
    assert prediction() == pytest.approx(1)
    where[0] = 2.0
    assert prediction() == pytest.approx(3)
    beacon.height = 4.0
    assert prediction() == pytest.approx(7)
    beacon.height = 5.0
    with pytest.warns(pe.EstimationWarning, match="keeps changing.*as u"):
        assert prediction() == pytest.approx(8)


def test_a_changed_rule_gives_no_stale_answer():
    class Inflated:
        extra = 0.0

        def moments(self, g, mean, factor):
            return pe.Moments(g(mean), g.jacobian(mean) @ factor, np.full((len(g(mean)), 1), self.extra))

    rule, model = Inflated(), model_with(lambda x: x[0])
    first = pe.Pipeline(rule, predictor="ekf").run(model, Z, PRIOR).nis[1]
    rule.extra = 1.0
    assert pe.Pipeline(rule, predictor="ekf").run(model, Z, PRIOR).nis[1] < first / 10


def test_a_domain_error_fails_only_its_own_run():
    model = pe.Model(lambda x: x, lambda x: math.sqrt(x[0]), 0, 0.01)
    with pytest.warns(pe.EstimationWarning, match="1 of 2 runs turned non-finite"):
        result = pe.Pipeline().run(model, np.ones((2, 3, 1)), pe.Gaussian([[1.0], [0.01]], 0.01), engine="numpy")
    assert result.status[:, -1].values.tolist() == [pe.Status.OK, pe.Status.NON_FINITE]


@pytest.mark.parametrize("error", [LookupError, KeyboardInterrupt])
def test_an_error_in_a_called_model_reaches_the_caller(error):
    def fragile(x, t):
        if t == 2:
            raise error("no data for t = 2")
        return x[0]

    with pytest.warns(pe.EstimationWarning), pytest.raises(error, match="t = 2"):
        pe.Pipeline().run(model_with(fragile), Z, PRIOR)


@pytest.mark.parametrize("preset", ["IPLF", "robust"])
def test_called_models_work_within_loops_and_batches(preset):
    def run(sin):
        noise = lambda x, u: [[1 + sin(x[0]) ** 2, u[0]], [u[0], 1]]
        model = pe.Model(lambda x, dt: x + dt * sin(x[1]), lambda x, u: [sin(3 * x[0]), u[0] * x[1]], [1e-3, 0], noise)
        z = np.random.default_rng(0).normal(size=(5, 3, 2))
        return pe.Pipeline.preset(preset).run(model, z, pe.Gaussian([0.5, 0], 0.5), inputs=Z, times=[0, 1, 3])

    with pytest.warns(pe.EstimationWarning, match="Calling the model in Python"):
        assert_allclose(run(opaque_sin).estimate, run(np.sin).estimate, atol=1e-10)


@pytest.mark.parametrize(
    ("step", "total"), [(lambda t: 5.0 * (t in {3, 4}), 10), (lambda t: 1.0 * ({2: 0}.get(t, 1)), 9)]
)
def test_what_would_trace_wrongly_between_the_checked_rows_is_refused(step, total):
    with pytest.warns(pe.EstimationWarning, match="cannot be traced"):
        result = pe.Pipeline().run(pe.Model(lambda x, t: x + step(t), np.sin, 0, 1), [np.nan] * 10, pe.Gaussian(0, 1))
    assert result.estimate[-1].item() == pytest.approx(total)


def test_finite_differences_far_from_the_origin():
    def correction(hypot):
        model = pe.Model(lambda x: x, lambda x: hypot(x[0] - 5e6 - 10, x[1] - 5), 0, 0.01)
        return pe.Pipeline("ekf").run(model, [10], pe.Gaussian([5e6, 0], 1)).estimate.diff("step")

    with pytest.warns(pe.EstimationWarning):
        assert_allclose(correction(lambda a, b: abs(complex(a, b))), correction(np.hypot), rtol=1e-6)


def test_a_global_that_a_rule_reads_gives_no_stale_answer(monkeypatch):
    @attrs.frozen
    class Shifted:
        def moments(self, g, mean, factor):
            return attrs.evolve(pe.rules.Extended().moments(g, mean, factor), mean=g(mean) + OFFSET)

    for offset in (0.0, 1.0):
        monkeypatch.setitem(globals(), "OFFSET", offset)
        result = pe.Pipeline(Shifted(), predictor="ekf").run(model_with(lambda x: x[0]), [0.0], PRIOR)
        assert result.innovation[1, 0] == pytest.approx(-0.51 - offset)


def test_a_live_filter_sees_a_container_grow():
    steps = [1.0]
    live = pe.Pipeline().start(pe.Model(lambda x: x + steps[-1], lambda x: x, 0, 1), pe.Gaussian(0, 1))
    live.predict()
    steps.append(5.0)
    live.predict()
    assert live.mean == pytest.approx(6)
