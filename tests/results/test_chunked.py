"""Results that Dask holds in chunks score as they do in memory."""

import numpy as np
import pytest
import xarray as xr

import probe_estimation as pe


@pytest.mark.parametrize("score", [pe.summarize, lambda results: pe.paired_ratio(results, "a", "b", "rmse_p95")])
def test_chunks_change_nothing(score):
    pytest.importorskip("dask")
    dims, values = ("pipeline", "setup", "run"), np.random.default_rng(0).uniform(size=(2, 2, 9))
    variables = {"rmse": values, "mean_nees": values**2, "worst_status": np.zeros(values.shape, int)}
    results = xr.Dataset({name: (dims, each) for name, each in variables.items()}, {"pipeline": ["a", "b"]})
    xr.testing.assert_identical(score(results.chunk(run=4, setup=1)), score(results))
