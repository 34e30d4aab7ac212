import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from probe_estimation.data.labels import by_run_and_step

# Square, so that taking one dimension for the other raises no error.
ROWS = np.array([[1.0, 2.0], [3.0, 4.0]])
CALENDAR = xr.date_range("2024-01-01", periods=2, calendar="noleap", use_cftime=True)


@pytest.mark.parametrize(
    "data",
    [
        xr.DataArray(ROWS, dims=["row", "channel"]),
        xr.DataArray(ROWS.T, dims=["channel", "time"]),
        xr.DataArray(ROWS.T[::-1], {"channel": ["b", "a"]}, ["channel", "row"]),
        xr.DataArray(ROWS, {"time": ["08:00", "08:01"]}, ["time", "channel"]),
        xr.DataArray(ROWS, {"time": CALENDAR}, ["time", "channel"]),
        xr.DataArray(ROWS, {"day": CALENDAR}, ["day", "channel"]),
    ],
    ids=["unlabelled", "time last", "named channels", "times as text", "calendar", "calendar by another name"],
)
def test_steps_are_told_from_components(data):
    array, batched = by_run_and_step(data, "measurements", "output", ("a", "b"))
    assert_array_equal(array, [ROWS])
    assert not batched
