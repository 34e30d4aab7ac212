"""Back-out and gating, on scalar problems that can be worked by hand."""

import numpy as np
import pytest
from common import identity_model, updated
from numpy.testing import assert_allclose
from scipy.stats import chi2

import probe_estimation as pe

SQUARE, PRIOR = pe.Model(lambda x: x, lambda x: x**2, 0, 1), pe.Gaussian(1, 1)


def recalibrated(back_out):
    return pe.Pipeline("ekf", recalibration="center", back_out=back_out)


@pytest.mark.parametrize("back_out", ["trace", "normalized_trace"])
def test_a_harmful_update_is_withdrawn(back_out, engine):
    # K = 2/5 and x+ = 3. There C = 6 and S = 37, so the report is 1 - 4.8 + 5.92, above P = 1.
    kept = updated(recalibrated("none"), SQUARE, PRIOR, 6, engine=engine)
    assert_allclose([kept.mean[0], kept.covariance[0, 0]], [3, 2.12])
    live = updated(recalibrated(back_out), SQUARE, PRIOR, 6, engine=engine)
    assert (live.mean[0], live.covariance[0, 0], live.backed_out) == (1, 1, True)


def test_damping_takes_the_best_fraction_of_the_gain(engine):
    live = updated(recalibrated("damped"), SQUARE, PRIOR, 6, engine=engine)
    assert_allclose([live.mean[0], live.covariance[0, 0]], [1 + 5 * 6 / 37, 1 / 37])
    assert not live.backed_out


def test_damping_withdraws_a_gain_of_the_wrong_sign_and_leaves_a_good_one(engine):
    wrong = updated(recalibrated("damped"), SQUARE, PRIOR, -9, engine=engine)
    assert (wrong.mean[0], wrong.covariance[0, 0], wrong.backed_out) == (1, 1, True)
    good = updated(recalibrated("damped"), SQUARE, PRIOR, 2, engine=engine)
    assert good.mean[0] == pytest.approx(1.4)


def test_only_the_normalised_trace_ignores_units():
    def decisions(back_out, unit):
        model = pe.Model(lambda x: x, lambda x: [x[0] ** 2, x[1] / unit], 0, [1, 0.01])
        prior = pe.Gaussian([1, 0], [1, unit**2])
        return [updated(recalibrated(back_out), model, prior, [z, 0]).backed_out for z in (2, 5.5, 9)]

    assert decisions("normalized_trace", 1e-3) == decisions("normalized_trace", 1e3) == [False, False, True]
    assert decisions("trace", 1e-3) != decisions("trace", 1e3)


def test_a_long_streak_is_warned_of_with_its_cure(engine):
    z = np.tile([6, np.nan], 70)
    with pytest.warns(pe.EstimationWarning, match="70 updates in a row.*back_out='damped'"):
        recalibrated("normalized_trace").run(SQUARE, z, PRIOR, engine=engine)
    with pytest.warns(pe.EstimationWarning, match="in a row") as caught:
        updated(recalibrated("normalized_trace"), SQUARE, PRIOR, *z, engine=engine)
    assert len(caught) == 1
    assert recalibrated("damped").run(SQUARE, z, PRIOR, engine=engine).estimate[-1] == pytest.approx(6**0.5, abs=0.02)


@pytest.mark.parametrize("preset", ["F0", "F4", "IPLF", "robust"])
def test_the_gate_counts_the_components_that_are_present(preset, engine):
    pipeline, prior = pe.Pipeline.preset(preset, rule="ekf", gate=0.99), pe.Gaussian([0, 0], 1)
    one, two = np.sqrt(2 * chi2.ppf(0.99, [1, 2]))
    rows = [[one - 0.01, np.nan], [one + 0.01, np.nan], [two - 0.01, 0], [two + 0.01, 0], [np.nan, np.nan]]
    result = pipeline.run(identity_model(), np.array(rows)[:, None], prior, engine=engine).isel(step=1)
    assert result.gated.values.tolist() == [False, True, False, True, False]
    assert_allclose(result.estimate[:, 0], [(one - 0.01) / 2, 0, (two - 0.01) / 2, 0, 0], atol=1e-12)
    assert result.nis[1] == pytest.approx((one + 0.01) ** 2 / 2)
