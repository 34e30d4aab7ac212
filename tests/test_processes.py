"""Processes that fork, may not compile, or have little memory. A failure would be a crash, so each has its own."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's own controls")

START = """
import numpy as np
import probe_estimation as pe

model, prior = pe.Model(lambda x: x, lambda x: x, 0, 1), pe.Gaussian(0, 1)

def run(rule="ekf"):
    result = pe.Pipeline(rule).run(model, [2, 2, 2], prior)
    assert np.isclose(result.estimate[-1].item(), 1.5)
    return result
"""

FORKS = """
import logging, os, signal, sys, threading, time

def fork_during(work, then):
    begun = threading.Event()
    thread = threading.Thread(target=work, args=[begun])
    thread.start()
    begun.wait()
    if not (child := os.fork()):
        signal.alarm(100)
        then()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
    thread.join()

def use_everything(rule="ckf"):
    assert (result := run(rule)).engine == "compiled"
    pe.save(result, "child.nc")
    assert pe.load("child.nc").identical(result)

class SlowGain:
    def correct(self, update):
        self.begun.set()
        time.sleep(0.2)
        return pe.stages.CenterGain().correct(update)

def compile_slowly(begun):
    gain = SlowGain()
    gain.begun = begun
    pe.Pipeline("ekf", gain).run(model, [2, 2, 2], prior)

def hold_the_other_libraries(begun):
    import llvmlite.binding as llvm
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
    with llvm.ffi.lib._lock, NETCDF4_PYTHON_LOCK:
        begun.set()
        time.sleep(0.2)

def import_slowly(begun):
    class SlowFinder:
        def find_spec(self, name, *_):
            if name == "probe_estimation.running.pipeline":
                begun.set()
                time.sleep(0.2)
                logging.getLogger("a module that logs")

    sys.meta_path.insert(0, SlowFinder())
    pe.Pipeline

fork_during(import_slowly, lambda: pe.Pipeline)
use_everything("ekf")
fork_during(compile_slowly, use_everything)
fork_during(hold_the_other_libraries, use_everything)
use_everything()
"""

NO_EXECUTABLE_MEMORY = """
import ctypes, sys, warnings

PR_SET_MDWE, REFUSE_EXEC_GAIN = 65, 1
if ctypes.CDLL(None).prctl(PR_SET_MDWE, *map(ctypes.c_ulong, (REFUSE_EXEC_GAIN, 0, 0, 0))):
    sys.exit(77)
with warnings.catch_warnings(record=True) as caught:
    assert run().engine == "numpy"
    live = pe.Pipeline().start(model, prior)
    live.update(2.0)
    assert np.isclose(live.mean[0], 1)
assert "executable" in str(caught[0].message)
"""

LITTLE_MEMORY = """
import resource
import pytest

resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))
with pytest.raises(MemoryError, match="would need .* the limit"):
    pe.Pipeline().run(model, np.ones((50_000, 100)), pe.Gaussian(np.zeros(100), 1))
run()
"""


@pytest.mark.parametrize("script", ["FORKS", "NO_EXECUTABLE_MEMORY", "LITTLE_MEMORY"])
def test_the_process_gets_its_result(tmp_path, monkeypatch, script):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # Each thread takes address space.
    command = [sys.executable, "-c", START + globals()[script]]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    if done.returncode == 77:
        pytest.skip("this kernel cannot forbid executable memory")
    assert done.returncode == 0, done.stderr[-3000:]
