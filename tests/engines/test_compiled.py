"""The compiled engine: its agreement with NumPy, other processors, threads, interrupts and memory."""

import gc
import signal
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from common import PRESETS, RULES, assert_engines_agree, ranging
from numpy.testing import assert_allclose, assert_array_equal

import probe_estimation as pe
from probe_estimation.problem import compiled as compiler
from probe_estimation.problem import scan


def batch(runs=5):
    model, prior, ranges = ranging()
    z = (ranges + np.random.default_rng(0).standard_normal((runs, 12)))[..., None]
    z[1, 3] = np.nan
    return model, z, prior


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("preset", PRESETS)
def test_the_engines_agree(preset, rule):
    # The UKF at alpha = 1e-3 multiplies rounding by a million.
    pipeline = pe.Pipeline.preset(preset, rule=rule)
    assert_engines_agree(
        pipeline, *batch(), tolerance=1e-5 if pipeline.prediction_rule == pe.rules.Unscented() else 1e-9
    )


@pytest.mark.parametrize("target", ["avx2", "two-lanes", "scalar", "no-libmvec"])
@pytest.mark.parametrize("preset", ["F4", "IPLF", "robust"])
def test_other_processors(target, preset, monkeypatch):
    monkeypatch.setenv("PROBE_ESTIMATION_TARGET", target)
    model, z, prior = batch(5)
    bias = pe.Table([0, 20, 35, 90], [0, 1, -1, 0], method="cubic")
    model = pe.Model(model.transition, lambda x: np.hypot(x[0], 30) + bias(x[0]), 1e-3, 0.25)
    assert_engines_agree(pe.Pipeline.preset(preset, rule="ekf2"), model, z[:, :5], prior, smooth=True)


def test_a_failed_run_is_marked_and_leaves_its_neighbours_alone(engine):
    model, z = pe.Model(lambda x: x, lambda x: np.sqrt(x), 0, 0.01), np.ones((6, 4, 1))
    means = np.full((6, 1), 1.2)
    for preset in ("F4", "IPLF", "robust"):
        pipeline = pe.Pipeline.preset(preset)
        means[2] = 1.2
        healthy = pipeline.run(model, z, pe.Gaussian(means, 0.01), engine=engine)
        means[2] = -1
        with pytest.warns(pe.EstimationWarning, match=r"1 of 6 runs turned non-finite \(first at step 1 of run 2\)"):
            result = pipeline.run(model, z, pe.Gaussian(means, 0.01), engine=engine)
        assert result.status[2].values.tolist() == [0, 2, 2, 2, 2]
        xr.testing.assert_identical(result.drop_sel(run=2), healthy.drop_sel(run=2))


def test_numbers_do_not_depend_on_threads_or_on_how_calls_are_cut(monkeypatch):
    pipeline, problem = pe.Pipeline.preset("IPLF"), batch(100)
    whole = pipeline.run(*problem, workers=1)
    monkeypatch.setattr(scan, "OPERATIONS_PER_CALL", 3000)
    xr.testing.assert_identical(pipeline.run(*problem, workers=3), whole)


def test_new_parameters_and_noise_levels_compile_nothing():
    model, z, prior = batch()
    pe.Pipeline().run(model, z, prior)
    kernels = set(compiler._cache)
    assert_engines_agree(pe.Pipeline(), model.with_parameters(height=12.0, measurement_noise=3.0), z, prior)
    assert set(compiler._cache) == kernels


def test_calls_from_several_threads():
    def work(k):
        model = pe.Model(lambda x: x, lambda x: x + np.sin(x) / (k + 3), 0.1, 1)
        pipeline, engine = pe.Pipeline.preset(PRESETS[k % 6], rule="ekf2"), ("compiled", "numpy")[k % 4 == 3]
        return pipeline.run(model, np.ones((9, 20, 1)), pe.Gaussian(0, 1), engine=engine).estimate.values

    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(work, range(12)))
    assert_array_equal(together, [work(k) for k in range(12)])


def test_compiled_code_is_freed_but_not_from_under_a_live_filter(monkeypatch):
    monkeypatch.setattr(compiler, "KERNELS_KEPT", 2)
    live = pe.Pipeline("ekf").start(pe.Model(lambda x: x, lambda x: x, 0, 1), pe.Gaussian(0, 1))
    code = []
    for k in range(6):
        pe.Pipeline("ekf").run(pe.Model(lambda x: x, lambda x, k=k: x * (k + 0.5), 0, 1), [1], pe.Gaussian(0, 1))
        code.append(weakref.ref(next(reversed(compiler._cache.values()))[0].code))
    gc.collect()
    assert [each() is not None for each in code] == [False] * 4 + [True] * 2
    live.update(1.0)
    assert_allclose(live.mean, 0.5)


ENDLESS = """
import numpy as np, probe_estimation as pe
model = pe.Model(lambda x: x, lambda x: np.sin(x), 0.1, 1)
pipeline = pe.Pipeline(gain=pe.stages.IteratedGain(tolerance=0, max_passes=20_000))
run = lambda steps: pipeline.run(model, np.ones((64, steps, 1)) * np.cos(np.arange(steps))[:, None], pe.Gaussian(0, 1))
run(2)
print("ready", flush=True)
run(200_000)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_an_interrupt_stops_a_long_run():
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline() == b"ready\n"
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(2)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]  # Uninterrupted, it takes hours.
        finally:
            child.kill()


@pytest.mark.parametrize("runs", [2, 5, 19])
def test_rows_are_read_however_they_lie_in_memory(runs):
    rng = np.random.default_rng(0)
    model = pe.Model(lambda x, u: 0.9 * x + u, lambda x: x**3, 0.1, 1)
    z, u = rng.standard_normal((2, runs, 7, 2))

    def run(z, u):
        return pe.Pipeline("ckf").run(model, z, pe.Gaussian([0, 1], 1), inputs=u, smooth=True)

    def packed(values):
        records = np.zeros(values.shape, [("flag", "u1"), ("value", "f8")])
        records["value"] = values
        return records["value"]

    layouts = [np.asfortranarray, packed, lambda a: np.flip(np.flip(a).copy()), lambda a: a.repeat(3, axis=0)[::3]]
    assert_engines_agree(pe.Pipeline("ckf"), model, z, pe.Gaussian([0, 1], 1), inputs=u, smooth=True)
    for layout in layouts:
        xr.testing.assert_identical(run(layout(z), layout(u)), run(z, u))
    xr.testing.assert_identical(run(z, np.broadcast_to(u[0], u.shape)), run(z, np.stack([u[0]] * runs)))
