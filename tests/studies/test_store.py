import math
import os
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator
from study_cases import PIPELINES, cart, drift, long_study, small_study

import probe_estimation as pe
from probe_estimation.studies.store import Store

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores") / "study"
    small_study().run(store=folder, runs_per_piece=4)
    return small_study().run(), pe.load(folder), folder


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def test_a_store_opens_as_the_result_in_memory(both):
    memory, stored, _ = both
    xr.testing.assert_identical(stored, memory)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(stored)), memory)
    assert {name: each.values.dtype for name, each in stored.items()} == dict(memory.dtypes)


def indexers(size):
    index = st.integers(-size, size - 1)
    lists = st.lists(index, max_size=4).map(lambda chosen: np.array(chosen, int))
    masks = st.lists(st.booleans(), min_size=size, max_size=size).map(np.array)
    # Lazy arrays in xarray cannot take a backward slice that is empty.
    return index | lists | masks | st.slices(size).filter(lambda cut: (cut.step or 1) > 0 or range(size)[cut])


@given(st.fixed_dictionaries({"pipeline": indexers(2), "setup": indexers(2), "run": indexers(11), "step": indexers(9)}))
def test_any_index_reads_what_memory_holds(both, index):
    memory, stored, _ = both
    names = ["covariance", "truth", "backed_out"]
    xr.testing.assert_identical(stored[names].isel(index).load(), memory[names].isel(index))


@pytest.mark.parametrize(
    "index",
    [
        {"run": slice(None, None, -3), "step": -1},
        {"run": [10, 0, 5, 5], "setup": [1, 0]},
        {"pipeline": 1, "setup": -1, "run": 7, "step": 2, "state": 0},
        {"setup": xr.DataArray([1, 0, 1], dims="worst"), "run": xr.DataArray([9, 2, 0], dims="worst")},
    ],
)
def test_usual_indices(both, index):
    xr.testing.assert_identical(both[1].estimate.isel(index).load(), both[0].estimate.isel(index))


def test_only_the_pieces_that_an_index_touches_are_read(both, tmp_path):
    folder = shutil.copytree(both[2], tmp_path / "copy")
    stored = pe.load(folder)
    (folder / "setup00000-run000000004.nc").unlink()
    xr.testing.assert_identical(stored.estimate.isel(run=[0, 10]), both[0].estimate.isel(run=[0, 10]))
    with pytest.raises(OSError, match="run000000004"):
        stored.estimate.load()


@pytest.mark.parametrize("slab", [700, 10**9])
def test_saving_a_lazy_store(both, tmp_path, monkeypatch, slab):
    monkeypatch.setattr("probe_estimation.results.files.SLAB_BYTES", slab)
    largest, read = [], Store.read

    def spy(self, setup, first, name, box):
        part = read(self, setup, first, name, box)
        largest.append(part.nbytes * (name == "covariance"))
        return part

    monkeypatch.setattr(Store, "read", spy)
    pe.save(pe.load(both[2]), tmp_path / "whole.nc")
    assert 0 < max(largest) <= slab
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "whole.nc"), both[0])


def test_running_again_computes_only_what_is_missing(both, tmp_path):
    folder = shutil.copytree(both[2], tmp_path / "copy")
    (folder / "setup00001-run000000004.nc").unlink()
    before = contents(folder)
    with pytest.warns(pe.EstimationWarning, match="lacks 1 piece"):
        partial = pe.load(folder)
    assert partial.finished.values.tolist() == [[True] * 11, [True] * 4 + [False] * 4 + [True] * 3]
    assert np.isnan(pe.summarize(partial).rmse_median).values.tolist() == [[False, True]] * 2
    xr.testing.assert_identical(small_study().run(store=folder, runs_per_piece=7), both[0])
    assert before.items() < contents(folder).items()


@pytest.mark.parametrize("harm", ["cut", "foreign", "renamed"])
def test_a_bad_piece_is_named(both, tmp_path, harm):
    folder = shutil.copytree(both[2], tmp_path / "copy")
    piece = folder / "setup00000-run000000000.nc"
    small_study(seed=1).run(store=tmp_path / "other", runs_per_piece=4)
    source = {
        "cut": piece,
        "foreign": tmp_path / "other" / piece.name,
        "renamed": folder / "setup00001-run000000000.nc",
    }
    piece.write_bytes(source[harm].read_bytes()[: 2000 if harm == "cut" else None])
    with pytest.raises(OSError, match=f"{piece.name}.*Delete it"):
        pe.load(folder)


def with_model(**changes):
    return small_study(system=cart(drift(**changes)), runs=2)


def tabled(far_end, read=lambda x: x):
    table = pe.Table([0, 100, 200, 300], [0, 90, 220, far_end])
    return with_model(measurement=lambda x: table(read(x[0])))


def interpolated(far_end):
    heights = np.array([0, 90, 220, far_end])
    return with_model(measurement=lambda x: np.interp(float(x[0]), [0, 100, 200, 300], heights))


def splined(far_end):
    curve = PchipInterpolator([0, 100, 200, 300, 400, 500], [0, 90, 220, 310, 400, far_end])
    return with_model(measurement=lambda x: curve(x[0]))


def with_rule(step):
    namespace = {"pe": pe, "np": np, "__name__": "notebook"}
    source = f"""
class Secant:
    def moments(self, g, mean, factor):
        slope = np.column_stack([(g(mean + {step} * d) - g(mean)) / {step} for d in factor.T])
        return pe.Moments(mean=g(mean), slope=slope, residual=np.zeros((len(slope), 0)))
"""
    exec(source, namespace)
    return small_study(pipelines={"mine": pe.Pipeline(rule=namespace["Secant"]())}, runs=2)


def with_later_setup(gain):
    @attrs.frozen
    class Switched:
        scaled: bool = False

        def model(self):
            return drift(measurement=lambda x: gain * x[0]) if self.scaled else drift()

        def scenario(self):
            return cart(self.model())

    return small_study(system=Switched(), setups=[{}, {"scaled": True}], runs=2)


CHANGES = {
    "constant": (lambda k: with_model(measurement=lambda x: k * x[0]), 1.0, 1.0 + 1e-15),
    "untraceable constant": (
        lambda k: with_model(measurement=lambda x: math.sqrt(k + float(x[0]) ** 2)),
        1.0,
        1 + 1e-15,
    ),
    "constant of a later setup": (with_later_setup, 1.0, 2.0),
    "noise": (lambda r: with_model(measurement_noise=r), 1.0, 2.0),
    "table": (tabled, 300, 301),
    "table as a parameter": (
        lambda end: with_model(
            measurement=lambda x, p: p.curve(x[0]), parameters={"height": 0, "curve": pe.Table([0, 99], [0, end])}
        ),
        100,
        101,
    ),
    "table in an untraceable model": (lambda end: tabled(end, lambda x: float(x)), 300, 301),
    "array in an untraceable model": (interpolated, 300, 301),
    "SciPy spline": (splined, 500, 501),
    "true model": (lambda h: small_study(setups=[{"true_height": h}], runs=2), 1.0, 2.0),
    "seed": (lambda seed: small_study(seed=seed, runs=2), 0, "paper"),
    "runs": (lambda runs: small_study(runs=runs), 2, 3),
    "steps": (lambda steps: small_study(system=cart(steps=steps), runs=2), 3, 4),
    "option": (lambda a: small_study(pipelines={"a": pe.Pipeline(rule=pe.rules.Unscented(alpha=a))}, runs=2), 1, 0.5),
    "order of pipelines": (lambda k: small_study(pipelines=dict([*PIPELINES.items()][::k]), runs=2), 1, -1),
    "code of a rule": (with_rule, 1.4, 1.5),
}


@pytest.mark.filterwarnings("ignore:Using finite differences")
@pytest.mark.parametrize("change", CHANGES)
def test_another_configuration_is_refused(change, tmp_path):
    make, old, new = CHANGES[change]
    make(old).run(store=tmp_path, engine="numpy", keep="scores")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="holds another study"):
        make(new).run(store=tmp_path, engine="numpy", keep="scores")
    make(old).run(store=tmp_path, engine="numpy", keep="scores")
    assert contents(tmp_path) == before


def test_other_files_are_left_alone(both, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        small_study().run(store=tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        small_study().run(store=tmp_path / "notes.txt")
    pe.save(both[0], tmp_path / "study.nc")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="some other result"):
        small_study().run(store=tmp_path)
    assert contents(tmp_path) == before


# Runs the long study, and does something drastic just before its fourth piece is written, or takes its place.
INTERRUPTED = """
import os, pathlib, resource, signal, sys
from study_cases import long_study
folder, how = pathlib.Path(sys.argv[1]), sys.argv[2]
replace = pathlib.Path.replace

def interrupted(draft, target):
    pieces = len(list(folder.glob("setup*")))
    if how == "kill" and pieces == 3:
        os.truncate(draft, 5000)
        os.kill(os.getpid(), signal.SIGKILL)
    replace(draft, target)
    if how != "kill" and pieces == 2:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(how), int(how)))

pathlib.Path.replace = interrupted
try:
    long_study().run(store=folder, runs_per_piece=16, workers=2)
except OSError as error:
    sys.exit(str(error))
"""


@posix
@pytest.mark.parametrize("how", ["kill", "0", "40000"], ids=["killed", "disk full", "disk fills"])
def test_an_interrupted_study_resumes_to_identical_numbers(how, tmp_path):
    command = [sys.executable, "-c", INTERRUPTED, tmp_path, how]
    ended = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=120)
    if how == "kill":
        assert ended.returncode == -signal.SIGKILL
    else:
        assert ended.returncode == 1
        assert "The finished pieces are intact" in ended.stderr
        assert "Traceback" not in ended.stderr
    expected = long_study().run()
    with pytest.warns(pe.EstimationWarning, match="lacks 6 piece"):
        partial = pe.load(tmp_path)
    np.testing.assert_array_equal(partial.estimate, expected.estimate.where(partial.finished))
    xr.testing.assert_identical(long_study().run(store=tmp_path), expected)
    assert len(list(tmp_path.iterdir())) == 1 + 9
