"""Gating by output. A rejected reading must leave no more of a mark than a missing one."""

import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from c_filter import CFilter, needs_gcc
from common import identity_model, updated
from hypothesis import given
from hypothesis import strategies as st

import probe_estimation as pe

BY_OUTPUT = pe.Pipeline(rule="ekf", gate=0.999, gating="output")
PAIR, PRIOR = identity_model(0.1, states=["x", "y"], outputs=["a", "b"]), pe.Gaussian([0, 0], 1.0)
LOG = np.array([[100, 1], [0.5, np.nan], [90, -90], [np.nan, 70], [0.2, 0.3], [np.nan, np.nan]])
REJECTED = np.abs(LOG) > 50


def test_two_sensors_at_one_time():
    tables = {"a": pd.DataFrame({"t": [0.0], "a": [100.0]}), "b": pd.DataFrame({"t": [0.0], "b": [1.0]})}
    run = lambda pipeline: pipeline.run(PAIR.with_parameters(process_noise=0), tables, PRIOR, times="t").isel(step=-1)
    assert run(BY_OUTPUT).estimate.values == pytest.approx([0, 0.5])
    assert run(BY_OUTPUT).rejected.values.tolist() == [True, False]
    by_row = run(attrs.evolve(BY_OUTPUT, gating="row"))
    assert by_row.gated
    assert "rejected" not in by_row


SWITCHING = pe.SwitchingModel(
    {"calm": PAIR, "wild": PAIR.with_parameters(process_noise=4.0)}, switching=[[0.9, 0.1], [0.1, 0.9]]
)


@pytest.mark.parametrize(
    ("model", "mixture", "options"),
    [
        (PAIR, None, {"smooth": "iterated", "engine": "numpy"}),
        (PAIR, {}, {"engine": "numpy"}),
        (SWITCHING, None, {"engine": "compiled"}),
    ],
    ids=["smoothed", "mixture", "switching"],
)
def test_rejected_readings_count_as_missing(model, mixture, options):
    pipeline = attrs.evolve(BY_OUTPUT, mixture=mixture)
    found = pipeline.run(model, LOG, PRIOR, **options)
    expected = attrs.evolve(pipeline, gate=None).run(model, np.where(REJECTED, np.nan, LOG), PRIOR, **options)
    np.testing.assert_array_equal(found.rejected[1:], REJECTED)
    assert found.gated.values[1:].tolist() == [0, 0, 1, 1, 0, 0]
    assert found.nis[3] > 1000
    used = np.flatnonzero(~found.gated.values)
    xr.testing.assert_allclose(found.drop_vars("rejected").isel(step=used), expected.isel(step=used))


def test_a_reading_that_an_unlikely_mode_explains_is_kept():
    modes = {"calm": PAIR, "wild": PAIR.with_parameters(process_noise=100.0)}
    model = pe.SwitchingModel(modes, switching=[[0.9999, 0.0001], [0, 1]], initial=[1, 0])
    assert BY_OUTPUT.run(model, [[20, 200]], PRIOR, engine="numpy").rejected.values[1].tolist() == [False, True]


@given(st.integers(0, 10_000))
def test_each_reading_is_judged_as_if_it_were_alone(seed):
    rng = np.random.default_rng(seed)
    H, root, z = rng.normal(size=(3, 2)), rng.normal(size=(3, 3)), 6 * rng.normal(size=3)
    model, by_row = pe.Model(lambda x: x, lambda x: H @ np.sin(x), 0.0, root @ root.T), pe.Pipeline(gate=0.99)
    alone = [updated(by_row, model, PRIOR, np.where(own, z, np.nan)).gated for own in np.eye(3)]
    assert updated(attrs.evolve(by_row, gating="output"), model, PRIOR, z).rejected.tolist() == alone


def test_a_rotation_is_rejected_whole():
    blocks = {"turn": "rotation", "height": 1}
    model = pe.Model(lambda x: {}, lambda x: {"turn": x.turn, "height": x.height}, 0.0, 1e-4, blocks, outputs=blocks)
    live = updated(BY_OUTPUT, model, pe.Gaussian(np.zeros(4), 1e-4), [1.0, 0.01, 0.0, 0.01])
    assert live.rejected.tolist() == [True, True, True, False]
    assert live.mean == pytest.approx([0, 0, 0, 0.005])
    # The gate's edge is a sphere of 4.03 standard deviations, and not a cube of 3.29.
    for pipeline in (BY_OUTPUT, attrs.evolve(BY_OUTPUT, mixture=pe.Mixture())):
        for errors, outside in (([3.6, 0, 0, 0], False), ([3, 3, 3, 0], True)):
            live = updated(pipeline, model, pe.Gaussian(np.zeros(4), 1e-4), np.multiply(errors, np.sqrt(2e-4)))
            assert live.rejected.tolist() == [outside] * 3 + [False]


@needs_gcc
def test_live_pickled_and_in_c(tmp_path):
    live, exported = BY_OUTPUT.start(PAIR, PRIOR, engine="numpy"), CFilter(tmp_path, BY_OUTPUT, PAIR, PRIOR)
    for z, rejected in zip(LOG, REJECTED, strict=True):
        for each in (live, exported):
            each.predict(1.0)
            each.update(z)
        live = pickle.loads(pickle.dumps(live))
        assert live.rejected.tolist() == exported.rejected.tolist() == rejected.tolist()
        assert exported.mean == pytest.approx(live.mean)


def test_a_study_records_what_was_rejected():
    bad = PAIR.with_parameters(measurement_noise={"a": pe.noise.GaussianMixture([0.8, 0.2], [0, 100], 1), "b": 1})
    scenario = pe.Scenario(PAIR, PRIOR, PRIOR, steps=50, true_model=bad)
    found = pe.Study(scenario, {"output": BY_OUTPUT, "none": pe.Pipeline(rule="ekf")}, runs=20).run().isel(setup=0)
    outliers, rejected = (found.measurement > 50).values, found.rejected.sel(pipeline="output").values
    assert outliers.mean() == pytest.approx(0.1, abs=0.02)
    assert rejected[outliers].all()
    assert rejected[~outliers].mean() < 0.005


@pytest.mark.parametrize("std", [2, 1e4])  # The second starts with nearly every reading of one output rejected.
def test_a_fit_leaves_out_only_the_rejected_readings(std):
    z = np.random.default_rng(0).normal(0, [1, std], (300, 2))
    z[::10, 0] = 50
    model, known = PAIR.with_parameters(process_noise=0, measurement_noise=[2.0, 2.0]), pe.Gaussian([0, 0], 0.0)
    found = pe.fit(attrs.evolve(BY_OUTPUT, gate=0.99999), model, z, known, parameters=["measurement_noise"])
    expected = np.nanmean(np.where(z == 50, np.nan, z) ** 2, axis=0)
    assert found.model.measurement_noise == pytest.approx(expected, rel=1e-4)
    assert found.gated == 30


def test_the_description_names_only_what_is_not_the_default(tmp_path):
    assert "gating" not in pe.Pipeline(gate=0.999).to_dict()
    assert pe.Pipeline.from_dict(BY_OUTPUT.to_dict()) == BY_OUTPUT == pickle.loads(pickle.dumps(BY_OUTPUT))
    result = BY_OUTPUT.run(PAIR, LOG, PRIOR, engine="numpy")
    assert pe.to_frame(result).rejected_a.tolist() == [1, 0, 1, 0, 0, 0]
    pe.save(result, tmp_path / "result.nc")
    xr.testing.assert_identical(pe.load(tmp_path / "result.nc").rejected, result.rejected)
    with pytest.raises(ValueError, match="gating"):
        pe.Pipeline(gate=0.999, gating="outputs")


def test_an_output_that_is_mostly_rejected_is_named():
    with pytest.warns(pe.EstimationWarning, match="100% of a run's readings of a,"):
        BY_OUTPUT.run(PAIR, [[100.0, 0.0]] * 20, PRIOR, engine="numpy")
