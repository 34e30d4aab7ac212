import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from study_cases import PIPELINES, cart, drift, small_study

import probe_estimation as pe
from probe_estimation.results import schema

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1"
PAGE = Path(__file__).parents[2] / "docs" / "results.md"
ODD = ["θ / 角度 🙂", ' a "b", $c$\n<d> ']


def one_run(model=None, **options):
    prior = pe.Gaussian([40.0, 0.0], [25.0, 1.0])
    return PIPELINES["F4"].run(model or drift(), [50.0, np.nan, 52.0], prior, engine="numpy", **options)


RESULTS = {
    "smoothed": lambda: one_run(smooth=True),
    "dates": lambda: one_run(
        times=np.datetime64("2024-03-01T00:00:00.000000001") + np.array([0, 10**9, 3 * 10**9 + 7], "m8[ns]")
    ),
    "durations": lambda: one_run(times=pd.to_timedelta([1, 1.5, 4], "s")),
    "odd names": lambda: one_run(drift(states=ODD, outputs=["nan"])),
    "study": lambda: small_study(seed=2**70).run(bound=True),
    "odd study": lambda: pe.Study(
        cart(drift(parameters={"height": 1, "größe": [[1, 2]], "note": "x"})),
        dict(zip(["", ODD[1]], PIPELINES.values(), strict=True)),
        setups=[{"note": ODD[0]}, {"note": ""}],
        runs=4,
    ).run(),
    "summary": lambda: pe.summarize(small_study().run()),
    "ratio": lambda: pe.paired_ratio(small_study().run(), "F4", "F0", resamples=20),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_round_trip(kind, tmp_path):
    result = RESULTS[kind]()
    pe.save(result, tmp_path / "résultat 1.nc")
    loaded = pe.load(tmp_path / "résultat 1.nc")
    xr.testing.assert_identical(loaded, result)
    assert dict(loaded.dtypes) == dict(result.dtypes)
    pe.save(loaded, tmp_path / "résultat 1.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "résultat 1.nc"), result)


def test_files_open_without_this_library(tmp_path):
    result = small_study().run()
    pe.save(result, tmp_path / "study.nc")
    script = "import sys; sys.modules['probe_estimation'] = None; import xarray; "
    script += "print(xarray.open_dataset('study.nc').estimate.sel(pipeline='F4', state='velocity').values.sum())"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(printed) == pytest.approx(result.estimate.values[1, ..., 1].sum(), rel=1e-14)


@pytest.mark.parametrize(
    "spoil", [lambda result: result.assign_attrs(bad={}), lambda result: result.assign_coords(state=["a\0b", "a\0c"])]
)
def test_a_failed_save_leaves_the_old_file(spoil, tmp_path):
    (tmp_path / "run.nc").write_text("precious")
    with pytest.raises((TypeError, ValueError), match=r"bad|NUL"):
        pe.save(spoil(one_run()), tmp_path / "run.nc")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"run.nc": "precious"}


def test_a_save_that_is_interrupted_leaves_the_old_file(tmp_path, monkeypatch):
    def half_written(self, path, **_):
        path.write_text("half")
        raise KeyboardInterrupt

    (tmp_path / "run.nc").write_text("precious")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", half_written)
    with pytest.raises(KeyboardInterrupt):
        pe.save(one_run(), tmp_path / "run.nc")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"run.nc": "precious"}


def test_what_is_not_a_result_is_refused(tmp_path):
    (tmp_path / "text.nc").write_text("a,b")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc")
    pe.save(one_run().assign_attrs(format_version=2), tmp_path / "later.nc")
    messages = {"text.nc": "as netCDF", "foreign.nc": "not a result", "later.nc": "Upgrade", "": "not a study's store"}
    for name, message in (messages | {"none.nc": "does not exist"}).items():
        with pytest.raises((ValueError, OSError), match=message):
            pe.load(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="Create it first"):
        pe.save(one_run(), tmp_path / "nowhere" / "run.nc")


def test_a_run_of_format_1_opens_whole():
    # A constant with prior N(0, 1), read as 2, nothing and 4 with unit noise.
    run = pe.load(FORMAT_1 / "run.nc")
    assert set(run) == {
        "estimate",
        "covariance",
        "innovation",
        "nis",
        "log_likelihood",
        "backed_out",
        "gated",
        "status",
    } | {"smoothed_estimate", "smoothed_covariance"}
    np.testing.assert_allclose(run.estimate.sel(state="level"), [0, 1, 1, 2])
    np.testing.assert_allclose(run.covariance.squeeze(), [1, 1 / 2, 1 / 2, 1 / 3])
    np.testing.assert_allclose(run.nis, [np.nan, 2, np.nan, 6])
    np.testing.assert_allclose(run.smoothed_estimate, 2)
    assert run.time[-1] == np.datetime64("2024-03-01T00:00:02")
    assert pe.Pipeline.from_dict(json.loads(run.attrs["pipeline"])) == pe.Pipeline(rule="ekf")


def test_a_study_and_a_store_of_format_1_open_whole():
    study, store = pe.load(FORMAT_1 / "study.nc"), pe.load(FORMAT_1 / "store").load()
    xr.testing.assert_identical(store, study)
    assert study.estimate.sizes == {"pipeline": 2, "setup": 1, "run": 3, "step": 4, "state": 1}
    for name, values in study.items():
        assert values.dtype == schema.VARIABLES[name].dtype
    first = study.estimate.sel(step=0) + study.measurement.sum(["step", "output"])
    np.testing.assert_allclose(study.estimate.sel(step=3), first / 4)
    np.testing.assert_allclose(pe.summarize(store).anees, study.nees.mean(["run", "step"]))


def test_plain_xarray_joins_a_stores_pieces():
    pieces = [xr.load_dataset(path) for path in (FORMAT_1 / "store").glob("setup*.nc")]
    joined = xr.combine_by_coords(
        pieces, data_vars="minimal", coords="minimal", compat="equals", combine_attrs="drop_conflicts"
    )
    xr.testing.assert_identical(joined, pe.load(FORMAT_1 / "study.nc"))


def test_the_written_schema_is_complete():
    text = PAGE.read_text(encoding="utf-8")
    assert f"format version {schema.FORMAT_VERSION}" in text
    rows = dict(re.findall(r"^\| `(\w+)` \|(.*)", text, re.MULTILINE))
    for name, variable in schema.VARIABLES.items():
        assert rows[name].startswith(f" {', '.join(variable.dims) or 'none'} | {np.dtype(variable.dtype)} |"), name
    study = small_study().run(keep="scores")
    assert {*study.attrs, *one_run().attrs, *study.dims} <= rows.keys()
