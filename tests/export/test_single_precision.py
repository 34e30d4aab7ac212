"""Filters exported in floats, against the live filter in doubles."""

import shutil
import subprocess

import attrs
import inertial_flight as inertial
import numpy as np
import pytest
from c_filter import STRICT, CFilter, history, needs_gcc, recorded_cell, simulated
from numpy.testing import assert_allclose

import probe_estimation as pe

pytestmark = needs_gcc
CKF, F4 = pe.Pipeline("ckf"), pe.Pipeline.preset("F4")
LEVEL = pe.Model(lambda x: x, lambda x: x, 0.0, 1.0)


def in_floats(folder, *problem, **options):
    return CFilter(folder, *problem, precision="single", **options)


def deviations_apart(folder, pipeline, model, prior, *log, **options):
    """Return the largest difference of the means, in standard deviations, and that of those deviations' logarithms."""
    found = history(in_floats(folder, pipeline, model, prior, **options), *log)
    expected = history(pipeline.start(model, prior, engine="numpy"), *log)
    assert_allclose(found["status"], expected["status"])
    theirs, ours = (np.sqrt(each["covariance"][:, :: len(prior.mean) + 1]) for each in (expected, found))
    return max(np.abs((found["mean"] - expected["mean"]) / theirs).max(), np.abs(np.log(ours / theirs)).max())


@pytest.mark.parametrize("pipeline", [CKF, F4], ids=["F0", "F4"])
def test_the_recorded_cells_charge(recorded, pipeline, tmp_path):
    model, prior, voltage, current = recorded_cell(recorded)
    found = history(in_floats(tmp_path, pipeline, model, prior), voltage, current)
    expected = pipeline.run(model, voltage, prior, inputs=current).estimate[1:, 0]
    assert np.abs(found["mean"][:, 0] - expected).max() < 0.001


@pytest.mark.parametrize(
    ("preset", "rule"),
    [("F4", "ckf"), ("F0", "ekf2"), ("F0", "ckf5"), ("IPLF", "ekf"), ("F0", pe.rules.Unscented(alpha=0.5))],
    ids=str,
)
def test_the_papers_terrain(preset, rule, tmp_path):
    assert deviations_apart(tmp_path, pe.Pipeline.preset(preset, rule), *simulated("terrain")) < 0.01


def test_inertial_navigation(tmp_path):
    mean, u, fixes = inertial.log(12)
    problem = (F4, inertial.model(), pe.Gaussian(mean, std=inertial.STD), fixes, u, [inertial.DT] * 12)
    assert deviations_apart(tmp_path, *problem, u=u[0]) < 0.01


def test_a_mixture(tmp_path):
    model = pe.Model(lambda x: x + 0.3, lambda x: np.hypot(x, 1), 1e-4, 0.01)
    z = [3.0, 2.7, 2.45, 2.2, 1.9, 1.6]
    assert deviations_apart(tmp_path, pe.Pipeline.preset("robust"), model, pe.Gaussian(1.0, 9.0), z) < 0.01


@pytest.mark.parametrize("preset", ["F0", "IPLF"])
def test_an_exact_sensor_reveals_nothing_by_rounding(preset, tmp_path):
    model = pe.Model(lambda x: x, lambda x: [x[0], 0.7 * x[0] + 1.3 * x[1]], 0, [0.01, 0])
    c = in_floats(tmp_path, pe.Pipeline.preset(preset), model, pe.Gaussian([0, 0], 1))
    history(c, [[z, 1.0] for z in [0.4, 0.2, 0.3, 0.1, 0.5, 0.2] * 5])
    assert_allclose([c.mean[0], c.covariance[0]], [0.28335, 3.33e-4], rtol=0.01)


def test_a_wide_heading_and_a_projected_bound(tmp_path):
    model = pe.Model(
        lambda x: x, lambda x: [np.arctan2(np.sin(x[0]), np.cos(x[0])), x[1] + x[2]], 0, [0.01, 1e-6],
        ["heading", "a", "b"], outputs=["compass", "sum"], angles=["heading", "compass"],
        bounds={"a": (0, None), "b": (0, None)}, bounding="project",
    )  # fmt: skip
    # The cubature points lie a whole turn out, where only the slope tells them from the center.
    c = in_floats(tmp_path, CKF, model, pe.Gaussian([2, 0.1, 3], std=[2 * np.pi / np.sqrt(3), 1, 1]))
    c.update([1.0, 1.0])
    assert_allclose(c.mean, [1, 0, 1], atol=1e-3)


def test_the_clock_does_not_drift(tmp_path):
    c = in_floats(tmp_path, CKF, LEVEL, pe.Gaussian(0, 1), start_time=1e6)
    for _ in range(10_000):
        c.predict(0.01)  # a sixth of the last digit of the time
    assert c.time == 1e6 + 100


def test_a_rule_that_enlarges_rounding_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"enlarges rounding errors.*alpha=1"):
        pe.export_c(pe.Pipeline("ukf"), LEVEL, pe.Gaussian(0, 1), tmp_path / "f", precision="single")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("changes", "mean", "start_time", "complaint"),
    [
        ({"measurement_noise": 0.03**2}, 6.4e6, 0, "output 'z0' is near 6.4e\\+06.*move the origin"),
        ({"measurement": lambda x: 1e-50 * x}, 0, 0, "constant of size 1e-50"),
        ({"measurement": lambda x, p: x / p.mass, "parameters": {"mass": 2e40}}, 0, 0, "constant of size 2e\\+40"),
        ({"measurement": lambda x, t: x + np.sin(t)}, 0, 1.7e9, "reads t.*steps of 1.3e\\+02"),
    ],
)
def test_what_floats_cannot_hold_is_warned_of(changes, mean, start_time, complaint, tmp_path):
    problem = (CKF, attrs.evolve(LEVEL, **changes), pe.Gaussian(mean, 1e4), tmp_path / "f")
    pe.export_c(*problem, start_time=start_time)
    with pytest.warns(pe.EstimationWarning, match=complaint):
        pe.export_c(*problem, start_time=start_time, precision="single")


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs gcc-arm-none-eabi")
def test_a_cortex_m4_needs_no_doubles_and_no_library_but_libm(tmp_path):
    prior = pe.Gaussian(np.zeros(15), std=inertial.STD)
    source, _ = pe.export_c(F4, inertial.model(), prior, tmp_path / "f", u=np.ones(6), precision="single")
    target = ["-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os"]
    subprocess.run(["arm-none-eabi-gcc", *STRICT, *target, "-c", source, "-o", tmp_path / "f.o"], check=True)
    needed = subprocess.check_output(["arm-none-eabi-nm", "-uj", tmp_path / "f.o"], text=True).split()
    assert "sinf" in needed
    assert set(needed) <= {"sinf", "cosf", "atan2f", "sqrtf", "logf", "fabsf", "fminf", "fmaxf"}
