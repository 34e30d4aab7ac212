import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import attrs
import numpy as np
import pytest
import xarray as xr
from study_cases import PIPELINES, Fragile, cart, drift, small_study

import probe_estimation as pe


@pytest.mark.parametrize(("system", "seed"), [("terrain", 3), ("battery", "paper")])
def test_numbers_depend_neither_on_workers_nor_on_pieces(system, seed):
    pipelines = {"F4": PIPELINES["F4"], "IPLF": pe.Pipeline.preset("IPLF", rule="ekf")}
    study = pe.Study(system, pipelines, setups=2, runs=67, seed=seed)
    expected = study.run(workers=1)
    for workers, size in [(2, 66), (3, 13), (2, 1000)]:
        xr.testing.assert_identical(study.run(workers=workers, runs_per_piece=size), expected)


def test_pieces_of_one_run(engine):
    study = small_study(runs=5)
    xr.testing.assert_identical(study.run(engine=engine, runs_per_piece=1, workers=2), study.run(engine=engine))


def test_threads_take_a_model_that_cannot_be_pickled():
    lock = threading.Lock()
    study = small_study(system=cart(drift(measurement=lambda x: x[0] + lock.locked())))
    with ThreadPoolExecutor(2) as pool:
        xr.testing.assert_identical(study.run(executor=pool, runs_per_piece=4), study.run())


@pytest.fixture
def fragile_study(tmp_path):
    """A study on a third party's system and rule. No other process can import the rule."""

    @attrs.frozen
    class Axes(pe.SigmaPointRule):
        def nodes(self, n):
            return np.sqrt(n) * np.vstack([np.eye(n), -np.eye(n)]), np.full(2 * n, 0.5 / n)

    class Plugin:
        @pe.hookimpl
        def probe_moment_rules(self):
            return {"their_axes": Axes}

        @pe.hookimpl
        def probe_system_models(self):
            return {"fragile": Fragile}

    pe.register(Plugin)
    system = {"name": "fragile", "marker": str(tmp_path / "died"), "caller": os.getpid()}
    setups = [{}, {}, {"fragile": True}, {}]
    yield pe.Study(system, {"theirs": pe.Pipeline.preset("F4", rule="their_axes")}, setups=setups, runs=20)
    pe.unregister(Plugin)


def test_a_process_pool_that_breaks_resumes_from_the_store(fragile_study, tmp_path):
    def run():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return fragile_study.run(executor=pool, workers=1, runs_per_piece=8, store=tmp_path / "store")

    with pytest.raises(BrokenProcessPool):
        run()
    assert 0 < len(list((tmp_path / "store").glob("setup*"))) < 12
    xr.testing.assert_identical(run(), fragile_study.run())


def test_a_dask_cluster_survives_the_death_of_a_worker(fragile_study, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "local_directory": str(tmp_path)}
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    local["scheduler_kwargs"] |= {"dashboard": False}
    with distributed.LocalCluster(**options, **local) as cluster, distributed.Client(cluster) as client:
        results = fragile_study.run(executor=client, runs_per_piece=8)
    assert (tmp_path / "died").exists()
    xr.testing.assert_identical(results, fragile_study.run())


def test_a_models_error_reaches_the_caller():
    def measurement(x, p):
        if p.height == 30:
            raise KeyError("no map here")
        return x[0]

    with pytest.raises(KeyError, match="no map here"):
        small_study(system=cart(drift(measurement=measurement))).run(workers=2, runs_per_piece=3)


def run_with_stderr(stderr):
    command = [sys.executable, "-c", "import study_cases; study_cases.small_study(runs=2).run(engine='numpy')"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TTY_")}
    options = {"cwd": Path(__file__).parents[1], "env": environment | {"TERM": "xterm"}}
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, **options)


def test_a_pipe_stays_quiet():
    with run_with_stderr(subprocess.PIPE) as process:
        assert process.communicate(timeout=120) == (b"", b"")
    assert process.returncode == 0


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_shows_a_bar():
    ours, theirs = os.openpty()
    shown = b""
    with run_with_stderr(theirs) as process:
        os.close(theirs)
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(ours, 4096):
                shown += chunk
        os.close(ours)
        assert process.communicate(timeout=120)[0] == b""
    assert b"scenario" in shown
    assert b"100%" in shown
