"""The second promise: what a release stored opens whole, and today's tools take it."""

import contextlib
import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from release.later_programs import carry_on
from release.programs import cart_study, contents

import probe_estimation as pe

HERE = Path(__file__).parent
HELD = {release: json.loads((HERE / release / "stored.json").read_text()) for release in ("0.1.0", "f0047fc")}
FOLLOWING = json.loads((HERE / "f0047fc" / "live.json").read_text())


@pytest.fixture(params=HELD)
def release(request):
    return request.param


@pytest.fixture
def stored(release, tmp_path):
    return shutil.copytree(HERE / release / "stored", tmp_path / "stored")


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.nc")}


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in HELD for name in HELD[release]])
def test_every_value_label_and_attribute_comes_back(release, name, stored):
    before = files_in(stored)
    with pytest.warns(pe.EstimationWarning, match="lacks 1") if name == "unfinished" else contextlib.nullcontext():
        result = pe.load(stored / name)
    assert files_in(stored) == before
    pe.save(result, stored / "again.nc")
    for opened in (result, pe.load(stored / "again.nc")):
        found = contents(opened)
        for kind, held in HELD[release][name].items():
            np.testing.assert_equal({key: found[kind].get(key) for key in held}, held)


def test_the_pipelines_in_a_result_can_be_rebuilt(stored):
    job, mixture, study = (pe.load(stored / name).attrs for name in ("job.nc", "mixture.nc", "study.nc"))
    expected = pe.Pipeline.preset("F4", pe.rules.Unscented(alpha=1.0), back_out="damped", gate=0.999)
    assert pe.Pipeline.from_dict(json.loads(job["pipeline"])) == expected
    assert pe.Pipeline.from_dict(json.loads(mixture["pipeline"])).mixture.components == 3
    assert pe.Pipeline.from_dict(json.loads(study["pipelines"])["F1"]) == pe.Pipeline.preset("F1", rule="ekf")


@pytest.mark.parametrize("name", ["study.nc", "store"])
def test_a_stored_study_is_scored_as_it_was(name, stored):
    summary = pe.summarize(pe.load(stored / name))
    for score, values in pe.load(stored / "summary.nc").items():
        np.testing.assert_allclose(summary[score], values, rtol=1e-12)


@pytest.mark.parametrize("name", ["job.nc", "mixture.nc", "study.nc", "store"])
def test_a_stored_result_plots(name, stored):
    result, axes = pe.load(stored / name), Figure().subplots(2)
    assert pe.plots.trajectory(result, "position", ax=axes[0]).lines
    assert pe.plots.nis(result, ax=axes[1]).lines


def test_running_a_stored_study_again_loses_nothing(stored):
    # Pieces from two releases must not be mixed, so the store may be refused. It must then be left as it was.
    before = files_in(stored)
    with contextlib.suppress(ValueError):
        cart_study().run(store=stored / "store", bound=True)
    assert files_in(stored) == before


@pytest.mark.parametrize("name", FOLLOWING)
def test_a_pickled_live_filter_goes_on_as_it_would_have(name):
    if name == "runge_kutta" and sys.version_info[:2] != (3, 11):
        pytest.skip("the pickle holds the bytecode of Python 3.11")
    live = pickle.loads((HERE / "f0047fc" / "live" / f"{name}.pickle").read_bytes())
    for key, value in carry_on(name, live, 3).items():
        # The mixture may get more accurate, but it must still go on from where it was.
        np.testing.assert_allclose(value, FOLLOWING[name][key], rtol=1e-2 if name == "robust" else 1e-8, atol=1e-12)
