"""A model typed as a user would, on P. Kollmeyer's recordings of a Panasonic 18650PF cell (doi:10.17632/wykht8y7tg.1).

The expected figures come from a plain NumPy filter written apart from the library.
"""

import numpy as np
import pandas as pd
import pytest

import probe_estimation as pe

LOGS = ["drive1_la92", "drive2_us06", "drive3_hwfet"]
TEN_PRIORS = 0.055 + 0.1 * np.arange(10)


def cell_and_log(recorded, name):
    ocv = pe.Table(*np.loadtxt(recorded / "battery_ocv_table_25degC.csv", delimiter=",", skiprows=1).T)
    log = pd.read_csv(recorded / f"battery_{name}_25degC.csv")

    def transition(x, u, dt):
        soc, polarization = x
        a = np.exp(-dt / 144)
        return [soc + u[0] * dt / (3600 * 2.99732), a * polarization + 0.052 * (1 - a) * u[0]]

    model = pe.Model(transition, lambda x, u: ocv(x[0]) + x[1] + 0.035 * u[0], [1e-10, 1e-6], 0.023**2, ["soc", "U"])
    return model, log


def soc_errors(recorded, name, pipeline, starts):
    model, log = cell_and_log(recorded, name)
    prior = pe.Gaussian([[start, 0] for start in starts], [0.3**2, 0.01**2])
    result = pipeline.run(model, log.voltage_V, prior, inputs=log.current_A)
    return np.sqrt(np.mean((result.estimate.sel(state="soc").values[:, 1:] - log.soc_ref_fraction.values) ** 2, axis=1))


@pytest.mark.parametrize(
    ("preset", "rule", "expected"),
    [("F0", "ekf", [0.002928, 0.015311, 0.006573]), ("F4", "ckf", [0.005605, 0.019638, 0.011332])],
)
def test_baselines(recorded, preset, rule, expected):
    found = [soc_errors(recorded, name, pe.Pipeline.preset(preset, rule=rule), [0.705])[0] for name in LOGS]
    assert found == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize(
    ("name", "locked", "damped"), list(zip(LOGS, [0.175, 0.171, 0.179], [0.015, 0.035, 0.024], strict=True))
)
def test_f4_locks_up_and_damping_cures_it(recorded, name, locked, damped):
    with pytest.warns(pe.EstimationWarning, match="damped"):
        assert soc_errors(recorded, name, pe.Pipeline.preset("F4"), TEN_PRIORS).max() == pytest.approx(locked, abs=5e-4)
    assert soc_errors(recorded, name, pe.Pipeline.preset("F4", back_out="damped"), TEN_PRIORS).max() <= damped


@pytest.mark.parametrize("name", LOGS)
def test_robust_keeps_up_with_the_conventional_filter(recorded, name):
    robust, plain = (
        soc_errors(recorded, name, pe.Pipeline.preset(each), TEN_PRIORS).max() for each in ("robust", "F0")
    )
    assert robust <= 1.1 * plain
