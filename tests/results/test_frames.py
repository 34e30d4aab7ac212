"""Results as tables."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from common import identity_model
from numpy.testing import assert_allclose

import probe_estimation as pe

INDEXES = {
    "default": pd.RangeIndex(3),
    "a slice": pd.RangeIndex(100, 103),
    "repeats": pd.Index([7, 7, 2], name="id"),
    "text": pd.Index(["a", "θ", "=1+1"]),
    "zoned dates": pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Berlin", name="when"),
    "durations": pd.to_timedelta([1, 2, 4], "s"),
    "levels": pd.MultiIndex.from_tuples([("x", 1), ("x", 2), ("y", 1)], names=["trip", None]),
    "periods": pd.period_range("2024-01", periods=3, freq="M"),
    "days": pd.Index([datetime.date(2024, 1, day) for day in (1, 2, 3)]),
}


def run(measurements, **options):
    return pe.Pipeline().run(
        identity_model(states=["level"]), measurements, pe.Gaussian(0, 1), engine="numpy", **options
    )


@pytest.mark.parametrize("kind", INDEXES)
def test_a_table_joins_its_frame_row_for_row(kind, tmp_path):
    result = run(pd.DataFrame({"z": [2, np.nan, 4]}, INDEXES[kind]))
    table = pe.to_frame(result)
    assert table.index.equals(INDEXES[kind])
    assert (table.index.names, table.index.dtype) == (INDEXES[kind].names, INDEXES[kind].dtype)
    assert_allclose(table.estimate_level, [1, 1, 2])
    assert_allclose(table.std_level**2, [1 / 2, 1 / 2, 1 / 3])
    pd.testing.assert_frame_equal(pe.to_frame(result.sel(step=[2, 3])), table.iloc[1:], check_freq=False)
    pe.save(result, tmp_path / "run.nc")
    index = pe.to_frame(pe.load(tmp_path / "run.nc")).index
    assert index.equals(table.index.astype(str) if kind in ("periods", "days") else table.index)


def test_a_name_that_ends_in_csv_gets_the_table(tmp_path):
    result = run([0.1, np.nan, 1 / 3], times=[0, 0.5, 2], smooth=True)
    pe.save(result, tmp_path / "r.CSV")
    table = pd.read_csv(tmp_path / "r.CSV", dtype=str).astype(pe.to_frame(result).dtypes)
    pd.testing.assert_frame_equal(table, pe.to_frame(result), check_exact=True)
    assert " ".join(table) == (
        "time estimate_level std_level smoothed_estimate_level smoothed_std_level innovation_z0 "
        "nis log_likelihood backed_out gated status"
    )


def test_a_csv_of_a_batch_with_dates(tmp_path):
    dates = pd.date_range("2024-01-01", periods=2, freq="1500ms")
    pe.save(run(np.ones((2, 2, 1)), times=dates), tmp_path / "r.csv")
    table = pd.read_csv(tmp_path / "r.csv", parse_dates=["time"])
    assert (table.run.tolist(), table.time.tolist()) == ([0, 0, 1, 1], [*dates, *dates])


def test_what_is_no_table_is_refused_and_a_misleading_name_is_warned_of(tmp_path):
    with pytest.raises(ValueError, match="no trajectory"):
        pe.save(run([1]).drop_vars("estimate"), tmp_path / "r.csv")
    assert not list(tmp_path.iterdir())
    with pytest.warns(pe.EstimationWarning, match="holds netCDF"):
        pe.save(run([1]), tmp_path / "r.xlsx")


@pytest.mark.parametrize("batch", [False, True])
def test_a_result_is_what_xarrays_public_constructor_makes(batch):
    frame = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=3), "z": [1.0, 2.0, 3.0]}, list("abc"))
    model, logs = pe.Model(lambda x: x, lambda x: x, 0, 1), [frame, frame[:2]] if batch else frame
    run = lambda: pe.Pipeline().run(model, logs, pe.Gaussian(0, 1), times="time", engine="numpy")
    first, quick = run(), run()
    first.state.attrs["note"] = "This must not reach another result."
    public = xr.Dataset(
        {name: (each.dims, each.values, each.attrs) for name, each in quick.data_vars.items()},
        {name: (each.dims, each.values, each.attrs) for name, each in quick.coords.items()},
        quick.attrs,
    )
    xr.testing.assert_identical(quick, public)
    assert not quick.state.attrs
