import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import probe_estimation as pe

pytestmark = pytest.mark.filterwarnings("error")


def scored(**rmse):
    """A study's scores, from each pipeline's RMSE by (setup, run)."""
    values = xr.DataArray([np.atleast_2d(each) for each in rmse.values()], dims=["pipeline", "setup", "run"])
    variables = {"rmse": values, "mean_nees": 2 * values, "worst_status": 2 * np.isinf(values)}
    return xr.Dataset(variables, coords={"pipeline": list(rmse)})


def test_the_four_statistics():
    summary = pe.summarize(scored(a=[3.0, 1, 4, 2, 10])).squeeze()
    expected = {"rmse_rms": np.sqrt(26), "rmse_median": 3, "rmse_p95": 8.8, "anees": 8, "failed_runs": 0}
    assert {name: each.item() for name, each in summary.items()} == pytest.approx(expected)


@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=30), st.integers(1, 5))
def test_failed_runs_count_as_the_largest(finite, failures):
    summary = pe.summarize(scored(a=[np.inf] * failures + finite)).squeeze()
    assert (summary.rmse_rms, summary.anees, summary.failed_runs) == (np.inf, np.inf, failures)
    for name, percent in [("rmse_median", 50), ("rmse_p95", 95)]:
        stand_in = np.percentile([1e100] * failures + finite, percent)
        assert summary[name].item() == pytest.approx(np.inf if stand_in > 1e7 else stand_in)


@pytest.mark.parametrize("score", ["rmse_rms", "rmse_median", "rmse_p95", "anees"])
def test_pairing_removes_what_the_pipelines_share(score):
    base = np.random.default_rng(0).lognormal(0, 2, (2, 50))
    found = pe.paired_ratio(scored(a=base * [[0.5], [3]], b=base), "a", "b", score, resamples=50)
    np.testing.assert_allclose(found[["ratio", "low", "high"]].to_dataarray(), [[0.5, 3]] * 3)


def test_the_interval_covers_the_true_ratio_as_often_as_it_says():
    shared, own, other = np.random.default_rng(1).lognormal(0, 0.3, (3, 200, 150))
    found = pe.paired_ratio(scored(a=2 * shared * own, b=shared * other), "a", "b", confidence=0.8, resamples=300)
    assert ((found.low < 2) & (found.high > 2)).mean().item() == pytest.approx(0.8, abs=0.085)  # three standard errors


def test_a_failed_run_shows_in_the_ratio():
    results = scored(a=[np.inf, *[2.0] * 19], b=[1.0] * 20)
    assert pe.paired_ratio(results, "a", "b").to_dataarray().values.ravel().tolist() == [np.inf, 2, np.inf]
    assert pe.paired_ratio(results, "b", "a").to_dataarray().values.ravel().tolist() == [0, 0, 0.5]
    assert pe.paired_ratio(results, "a", "b", "rmse_median").ratio == 2
    assert np.isnan(pe.paired_ratio(results, "a", "a").ratio)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda results: pe.paired_ratio(results, "a", "c"), "pipeline 'c'"),
        (lambda results: pe.paired_ratio(results, "a", "b", "rmse"), "score"),
        (lambda results: pe.paired_ratio(results, "a", "b", confidence=95), "confidence"),
        (lambda results: pe.paired_ratio(results, "a", "b", confidence="95%"), "confidence"),
        (lambda results: pe.paired_ratio(results, "a", "b", resamples=0), "resamples"),
        (lambda results: pe.paired_ratio(results.isel(run=[0]), "a", "b"), "two or more runs"),
        (lambda results: pe.summarize(pe.summarize(results)), "no per-run scores"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(scored(a=[1.0, 2], b=[2.0, 3]))
