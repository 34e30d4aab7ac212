"""Predictions several rows ahead, against a closed form and against forecasts from each origin."""

import numpy as np
import pytest
import xarray as xr
from common import identity_model, ranging
from numpy.testing import assert_allclose

import probe_estimation as pe

MODEL, PRIOR, RANGES = ranging()


def test_a_driven_decay_has_its_closed_form():
    model, rng = pe.Model(lambda x, u: 0.9 * x + u, lambda x: 2 * x, 0.1, 0.5), np.random.default_rng(0)
    z, u = rng.standard_normal((2, 5, 60, 1))
    z[:, 7] = np.nan
    result = pe.Pipeline("ekf").run(model, z, pe.Gaussian(0, 1), inputs=u, horizons=[48, 1, 12])
    assert result.attrs["engine"] == "compiled"
    for h in (1, 12, 48):
        decays, found = 0.9 ** np.arange(h), result.sel(horizon=h).squeeze()
        driven = np.array([np.convolve(each, decays, "valid") for each in u[..., 0]])
        assert_allclose(found.horizon_measurement[:, h:], 2 * (0.9**h * found.estimate[:, :-h] + driven), atol=1e-12)
        variance = 0.81**h * found.covariance[:, :-h] + 0.1 * decays @ decays
        assert_allclose(found.horizon_covariance[:, h:], 4 * variance + 0.5)
        assert found.horizon_measurement[:, :h].isnull().all()


SWITCHING = pe.SwitchingModel({"low": MODEL, "high": MODEL.with_parameters(height=33.0)}, [[0.9, 0.1], [0.2, 0.8]])


@pytest.mark.parametrize(
    ("pipeline", "model", "engine"),
    [
        (pe.Pipeline.preset("robust"), MODEL, "numpy"),
        (pe.Pipeline("ekf"), SWITCHING, "compiled"),
        (pe.ParticleFilter(2000), MODEL, "compiled"),
    ],
    ids=["mixture", "modes", "particles"],
)
def test_each_is_what_a_run_without_the_latest_readings_expects(pipeline, model, engine):
    options = {"times": [1, 2, 2, 3.5, 4, 6], "start_time": 0, "engine": engine, "keep": "predicted_measurement"}
    prior = pe.Gaussian([28, 1], [9, 0.1])
    result = pipeline.run(model, RANGES[:6], prior, horizons=[1, 3], **options)
    for step in (3, 4, 6):
        blind = pipeline.run(model, np.where(np.arange(6) < step - 3, RANGES[:6], np.nan), prior, **options)
        assert_allclose(result.horizon_measurement[step, 1], blind.predicted_measurement[step], rtol=1e-9)
    assert_allclose(result.horizon_measurement[:, 0], result.predicted_measurement, rtol=1e-9)


def test_they_pass_through_short_logs_files_and_tables(tmp_path):
    logs = [[1.0, 2, 3], [1.0, 2, 3, 4]]
    result = pe.Pipeline().run(identity_model(), logs, pe.Gaussian(0, 1), horizons=2, engine="numpy")
    assert_allclose(result.horizon_measurement.squeeze(), [[np.nan] * 2 + [0, 0.5, np.nan], [np.nan] * 2 + [0, 0.5, 1]])
    pe.save(result, tmp_path / "ahead.nc")
    xr.testing.assert_identical(pe.load(tmp_path / "ahead.nc"), result)
    assert_allclose(pe.to_frame(result.sel(run=1))["horizon_measurement_2_z0"], [np.nan, 0, 0.5, 1])


@pytest.mark.parametrize("horizons", [[], [0], [1, 1], [13], [1.5], "soon"])
def test_bad_horizons_are_refused(horizons):
    with pytest.raises(ValueError, match="horizons"):
        pe.Pipeline().run(MODEL, RANGES, PRIOR, horizons=horizons)
