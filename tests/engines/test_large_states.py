"""Real sizes, at which the compiled program keeps its matrices whole."""

from fractions import Fraction

import attrs
import numpy as np
import pytest
from common import assert_engines_agree, kalman
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import probe_estimation as pe
from probe_estimation.compiler.layout import allocate
from probe_estimation.compiler.lowering import machine
from probe_estimation.core import linalg
from probe_estimation.problem import compiled as compiler
from probe_estimation.problem import scan
from probe_estimation.spaces.product import ProductSpace
from probe_estimation.stages import geometry

TARGETS = ["native", "avx2", "two-lanes", "scalar"]


@pytest.fixture
def whole(monkeypatch):
    """Keep matrices whole, however small the filter."""
    monkeypatch.setattr(scan, "ALWAYS", 0)


def compiled(function, *arrays):
    """Call a function of matrices in a kernel that keeps them whole."""
    state = {"result": np.zeros_like(function(*arrays))[..., None]}
    rows = {str(k): array[None, ..., None] for k, array in enumerate(arrays)}
    step = lambda _, __, row: {"result": function(*(row[name] for name in rows))}
    runner = compiler.compile_step(step, {}, state, rows, {}, vectors=False, unroll=0)
    runner.launcher(buffers := allocate(state, rows, {}, 1, 1, 1), range(1), range(1))()
    return buffers.state["result"][..., 0]


def ring(n, process_noise=1e-2):
    model = pe.Model(
        lambda x: 0.9 * x + 0.2 * np.sin(np.roll(x, 1)),
        lambda x: [np.linalg.norm(x - 2), x[0] * x[-1]],
        process_noise,
        0.1,
    )
    z = [1.5 * np.sqrt(n), 0.2] + 0.2 * np.random.default_rng(0).standard_normal((6, 2))
    z[1, 0] = z[3] = np.nan
    return model, z, pe.Gaussian(np.linspace(0, 1, n), 0.2 * np.eye(n) + 0.05)


def dense(n, q):
    rng = np.random.default_rng(n)
    A, C = rng.standard_normal((n, n)) / (2 * np.sqrt(n)), rng.standard_normal((q, n)) / np.sqrt(n)
    noises = 0.01 * (np.eye(n) + 0.3), 0.1 * (np.eye(q) + 0.5)
    z = np.tanh(C.sum(axis=1)) + 0.3 * rng.standard_normal((4, q))
    z[1, ::3] = np.nan
    return (
        pe.Model(lambda x: A @ x + np.exp(-x * x), lambda x: np.tanh(C @ x), *noises),
        z,
        pe.Gaussian(np.zeros(n), 0.2),
    )


@given(st.integers(1, 37), st.integers(1, 40), st.sampled_from(["full", "singular", "negative"]), st.integers(0, 99))
def test_triangles_of_any_shape(height, width, kind, seed):
    rng = np.random.default_rng(seed)
    start, rest = np.tril(rng.standard_normal((height, height))), rng.standard_normal((height, width))
    np.fill_diagonal(start, np.abs(start.diagonal()) * (-1 if kind == "negative" else 1))
    if kind == "singular":  # as when some outputs are missing
        start[::3] = rest[::3] = 0
    count = int(rng.integers(1, height + 1))
    found = compiled(lambda a, b: linalg.leading_columns([b, linalg.lower(a)], count), start, rest)
    covariance = start @ start.T + rest @ rest.T
    assert_allclose(found @ found[:count].T, covariance[:, :count], atol=1e-12)
    assert not np.triu(found, 1).any()
    assert (found.diagonal() >= 0).all()
    assert not found[:, found.diagonal() == 0].any()


@given(st.tuples(*[st.integers(1, 27)] * 3), st.sampled_from(TARGETS))
def test_products_and_solves_of_any_shape(shape, target):
    (m, k, n), rng = shape, np.random.default_rng(0)
    arrays = rng.standard_normal((m, k)), rng.standard_normal((k, n)), np.eye(k) + rng.random((k, k)) / k

    def work(a, b, square):
        factor = linalg.lower(square)
        solved = [linalg.solve_lower(factor, b, transposed=each) for each in (False, True)]
        solved.append(linalg.solve_lower(factor, linalg.lower(square.T).T, transposed=True))
        results = [
            a @ b,
            a @ a.T,
            b.T @ b,
            a @ factor,
            np.triu(np.tril(a, 1), -1) @ b,
            factor @ factor.T,
            factor @ factor,
            *solved,
        ]
        return np.concatenate([np.ravel(each) for each in [*results, linalg.cholesky(square @ square.T)[0]]])

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PROBE_ESTIMATION_TARGET", target)
        assert_allclose(compiled(work, *arrays), work(*arrays), atol=1e-12)


@pytest.mark.parametrize("target", TARGETS)
def test_a_linear_model_gives_the_kalman_filter_and_smoother(target, monkeypatch):
    monkeypatch.setenv("PROBE_ESTIMATION_TARGET", target)
    rng, n = np.random.default_rng(1), 43
    A, H, z = 0.1 * rng.standard_normal((n, n)), rng.standard_normal((11, n)), rng.standard_normal((5, 11))
    Q, R, P = np.diag(rng.uniform(0.1, 1, n)) + 0.2, np.eye(11) + 0.5, np.eye(n) + 0.3
    z[2, 1] = np.nan
    model, pipeline = pe.Model(lambda x: A @ x, lambda x: H @ x, Q, R), pe.Pipeline.preset("F4")
    result = pipeline.run(model, z, pe.Gaussian(np.ones(n), P), engine="compiled", smooth=True)
    for name, expected in kalman(A, H, Q, R, np.ones(n), P, z).items():
        assert_allclose(result[name], expected, atol=1e-10, err_msg=name)


@pytest.mark.usefixtures("whole")
@pytest.mark.filterwarnings("ignore:.*indefinite covariance")  # The negative weights of ckf5 need repairs here.
@pytest.mark.parametrize(
    ("preset", "rule"), [("F1", "ekf"), ("IPLF", "ekf"), ("F4", "ukf"), ("F3", "ckf5"), ("F4", "ekf2"), ("F0", "ekf3")]
)
def test_every_rule_inside_loops_and_gates(preset, rule):
    assert_engines_agree(pe.Pipeline.preset(preset, rule, gate=0.9), *ring(9), tolerance=1e-7)


@pytest.mark.parametrize(
    ("preset", "rule", "n", "q"), [("F4", "ckf", 24, 6), ("F0", "ekf", 70, 17), ("F4", "ckf", 6, 50)]
)
def test_dense_models_with_correlated_noise(preset, rule, n, q):
    assert_engines_agree(pe.Pipeline.preset(preset, rule), *dense(n, q))


@pytest.mark.parametrize("prior", [1e-12, 1.0, 1e5, 1e16])
def test_many_states_are_updated_to_twelve_digits_under_any_prior(prior):
    """Compare with fractions. Least squares takes the first three, and would lose half of the digits of the last."""
    rng, n, variances = np.random.default_rng(0), 24, np.array([1.0, 4, 1, 9, 1])
    H = rng.normal(size=(5, n))
    z = H @ rng.normal(0, np.sqrt(prior), n) + rng.normal(size=(1, 5))
    z[0, 2] = np.nan
    model = pe.Model(lambda x: x, lambda x: H @ x, 0.0, variances)
    found = pe.Pipeline("ekf").run(model, z, pe.Gaussian(np.zeros(n), prior), engine="compiled").isel(step=-1)

    exact = np.vectorize(Fraction, otypes=[object])
    mean, covariance = exact(np.zeros(n)), exact(prior * np.eye(n))
    for k in np.flatnonzero(~np.isnan(z[0])):
        cross = covariance @ (h := exact(H[k]))
        gain = cross / (h @ cross + Fraction(variances[k]))
        mean, covariance = mean + gain * (Fraction(z[0, k]) - h @ mean), covariance - np.outer(gain, cross)
    assert_allclose(found.estimate, mean.astype(float), rtol=0, atol=1e-12 * np.sqrt(prior))
    assert_allclose(found.covariance, covariance.astype(float), rtol=0, atol=1e-12 * prior)


@pytest.mark.parametrize("variances", [[0.1, 0.2, 0.3], [0.0, 0.0, 0.3], [0.0, 0.0, 0.0]])
def test_a_reset_keeps_the_covariance_of_a_rotation_among_many_states(variances):
    space = pe.Model(lambda x: x, lambda x: x.a, 1, 1, states={"a": 4, "turn": "rotation", "b": 9}).states
    space, rng = ProductSpace(space), np.random.default_rng(0)
    factor, x, e = np.tril(rng.normal(size=(16, 16))), rng.normal(size=16), rng.normal(size=16) / 2
    factor[4:7] *= np.sqrt(variances)[:, None]  # A pivot of zero then has entries below it.
    reset = lambda x, e, factor: space.from_tangent(x, e, linalg.lower(factor)).factor
    found, expected = compiled(reset, x, e, factor), reset(x, e, factor)
    assert not np.triu(found, 1).any()
    assert_allclose(found @ found.T, expected @ expected.T, atol=1e-12)


def test_a_gain_that_a_stage_has_changed_is_reported_in_josephs_form():
    @attrs.frozen
    class Considering:
        def correct(self, update):
            found = update.correction(update.center)
            return attrs.evolve(found, gain=found.gain * (np.arange(24) > 3)[:, None])

    assert_engines_agree(pe.Pipeline("ekf", gain=Considering()), *dense(24, 6))


@pytest.mark.parametrize(("preset", "n"), [("F4", 16), ("IPLF", 13), ("F1", 24)])
def test_a_batch_repeats_its_runs(preset, n):
    (model, z, prior), pipeline = dense(n, 9), pe.Pipeline.preset(preset, gate=0.9)
    logs = z + 0.03 * np.arange(35)[:, None, None] * (-1) ** np.arange(9)
    logs[::2, 2, 1] = logs[3, 0] = np.nan
    batch = pipeline.run(model, logs, prior)
    assert (batch.gated.any("run") & ~batch.gated.all("run")).any()  # so the runs in a register take different paths
    for run in (2, 3, 34):
        single = pipeline.run(model, logs[run], prior, engine="numpy")
        for name in ("estimate", "covariance", "nis"):
            assert_allclose(batch[name][run], single[name], atol=1e-11, err_msg=name)


@pytest.mark.usefixtures("whole")
def test_rows_without_variance():
    model, z, prior = ring(9, process_noise=[0, 0, 0.1, 0, 0, 0, 0, 0.1, 0])
    direction = np.arange(9.0) % 3
    prior = pe.Gaussian(prior.mean, 0.1 * np.outer(direction, direction))
    assert_engines_agree(pe.Pipeline("ekf"), model, z, prior, tolerance=1e-7)


@pytest.mark.parametrize(("function", "reach"), [(np.exp, 750), (np.tanh, 25)])
def test_inline_exponentials_are_libms(function, reach):
    rng = np.random.default_rng(0)
    special = [0, -0.0, np.inf, -np.inf, np.nan, 1e300, -1e300, 709.78, 709.79, -745.1, -745.2, 1e-310]
    x = np.concatenate(
        [special, rng.uniform(-reach, reach, 5000), rng.normal(size=5000) * 10 ** rng.uniform(-20, 1, 5000)]
    )
    with np.errstate(all="ignore"):
        assert_allclose(compiled(function, x), function(x), rtol=7e-16, atol=5e-324)


@pytest.mark.parametrize(
    ("measurement", "spared"), [(lambda x: x[:2] / 3 - 2 * x[5], True), (lambda x: x[:2] * x[5], False)]
)
def test_only_an_affine_measurement_is_not_probed(measurement, spared, monkeypatch):
    centers = []
    monkeypatch.setattr(geometry, "probe", lambda *given, probe=geometry.probe: centers.append(0) or probe(*given))
    model, z, prior = ring(6)
    model, pipeline = attrs.evolve(model, measurement=measurement), pe.Pipeline.preset("F4")
    pipeline.run(model, z, prior, engine="compiled")
    assert (not centers) == spared
    assert_engines_agree(pipeline, model, z, prior)


def test_a_program_too_large_to_compile_runs_on_numpy(monkeypatch):
    monkeypatch.setattr(compiler, "MOST_NODES", 100)
    with pytest.warns(pe.EstimationWarning, match="would take minutes to compile"):
        found = pe.Pipeline("ekf").run(*ring(41))
    assert_allclose(found.estimate, pe.Pipeline("ekf").run(*ring(41), engine="numpy").estimate)


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin23.0.0"])
def test_arm_fuses_though_it_lists_no_such_feature(triple, monkeypatch):
    features = machine.llvm.FeatureMap(neon=True)
    monkeypatch.setattr(machine.llvm, "get_process_triple", lambda: triple)
    monkeypatch.setattr(machine.llvm, "get_host_cpu_features", lambda: features)
    found = machine._host.__wrapped__("native")
    assert (found.fuses, found.width, found.vector_math) == (True, 2, False)


@pytest.mark.parametrize("n", [2, 20])
def test_a_noise_function_may_return_a_dense_matrix_or_a_wrong_one(n):
    model, z, prior = dense(n, 2)
    varying = attrs.evolve(model, process_noise=lambda t: (2.5 - t) * model.process_noise)
    assert_engines_agree(pe.Pipeline("ekf"), varying, z[:2], prior)
    with pytest.warns(pe.EstimationWarning, match="non-finite"):
        assert pe.Pipeline("ekf").run(varying, z, prior).status.values.tolist() == [0, 0, 0, 2, 2]


def test_a_study_of_many_states_scores_its_own_errors():
    model, _, prior = ring(60)
    result = pe.Study(pe.Scenario(model, prior, prior, steps=3), {"ekf": pe.Pipeline("ekf")}, runs=2).run()
    last = result.isel(step=-1, run=1).squeeze()
    error = (last.truth - last.estimate).values
    assert last.nees.item() == pytest.approx(error @ np.linalg.solve(last.covariance.values, error))
