"""Cells of the noise sweeps that Jiang, Tao and Moura publish at github.com/Shida-Jiang/Probe_KF."""

import attrs
import numpy as np
import pytest

import probe_estimation as pe
from probe_estimation.paper import experiments, figures, published

EXACT = [1e-6] * 4
UKF = [1e-2, 1e-3, 1e-3, 1e-2]  # alpha = 1e-3 amplifies rounding a million times.
IPLF = [None, 1e-3, 1e-2, None]  # Runs that do not converge decide its RMS and ANEES.


@pytest.mark.parametrize(
    ("system", "level", "method", "expected", "tolerances"),
    [
        ("terrain", 0, "EKF2 F4", [0.016747890, 0.0023157301, 0.0045571600, 5.4728486], EXACT),
        ("terrain", 0, "CKF F1", [0.29027757, 0.0024647736, 0.0090681875, 2843.5272], EXACT),
        ("terrain", 0, "EKF IPLF", [0.21460964, 0.0034481742, 0.025983471, 1335.9029], IPLF),
        ("battery", 6, "EKF F2", [0.022270341, 0.0020098697, 0.022524162, 5.7666144], EXACT),
        ("battery", 6, "UKF F3", [0.0020626706, 0.0014374696, 0.0039071680, 1.1898019], UKF),
        ("battery", 0, "CKF F4", [2.3017455e-05, 1.4997342e-05, 4.1344023e-05, 1.2806727], EXACT),
    ],
)
def test_noise_sweep_cell(system, level, method, expected, tolerances):
    study = experiments.studies()[f"{system}_noise"]
    cell = attrs.evolve(study, pipelines={method: study.pipelines[method]}, setups=[study.setups[level]])
    summary = pe.summarize(cell.run(keep="scores", workers=1))
    for score, value, tolerance in zip(published.SCORES, expected, tolerances, strict=True):
        if tolerance:
            assert summary[score].item() == pytest.approx(value, rel=tolerance)


def test_the_studies_have_the_papers_methods_and_a_published_row_for_each():
    studies = experiments.studies()
    for system, order in (("battery", 3), ("terrain", 4)):
        noise, setups = studies[f"{system}_noise"], studies[f"{system}_setups"]
        assert (len(noise.pipelines), len(noise.setups), noise.runs) == (24, 9, 10_000)
        assert (len(setups.pipelines), setups.setups, setups.runs) == (28, 300, 1000)
        assert all(published.setup_sweep(method, system, "anees") for method in setups.pipelines)
        rule = pe.rules.GaussHermite(order=order)
        assert setups.pipelines["GH control"] == pe.Pipeline(
            rule, "center", "center", "normalized_trace", predictor="ukf"
        )


def test_the_illustration_is_the_ekf_update_worked_by_hand():
    found = figures.both_updates()
    slopes = 1 - 0.33 * 4.6 * np.cos([0, 4.6])  # h' is even, so both probes have the same slope.
    assert [found.center, found.probe] == pytest.approx(slopes / (slopes**2 + 0.16))
    mode = figures.GRID[found.posterior.argmax()]
    assert found.center < 0 < mode
    assert found.probe == pytest.approx(mode, abs=0.05)
