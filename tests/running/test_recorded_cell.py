"""Filtering a recorded cell. The expected figures come from a plain NumPy filter written apart from the library."""

import pytest
from recorded_cell import LOGS, TEN_PRIORS, soc_errors

import probe_estimation as pe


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
    assert robust <= plain


@pytest.mark.filterwarnings("ignore::probe_estimation.EstimationWarning")  # The model is approximate.
@pytest.mark.parametrize("name", LOGS)
def test_robust_copes_with_a_precise_voltage_and_a_third_state(recorded, name):
    assert soc_errors(recorded, name, pe.Pipeline.preset("robust"), TEN_PRIORS, states=3).max() <= 0.035
