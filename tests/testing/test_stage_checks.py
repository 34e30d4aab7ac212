"""The kit passes every built-in stage, and catches stages that are wrong in one small way."""

import attrs
import numpy as np
import pytest

import probe_estimation as pe
from probe_estimation.stages import Belief, Outcome, ProbeGain
from probe_estimation.testing import check_back_out_stage, check_gain_stage, check_recalibration_stage


@pe.testing.parametrize(pe.stages)
def test_built_in_stages_conform(check):
    check()


def gain(function, **declared):
    return check_gain_stage, type("Gain", (), {"correct": staticmethod(function), **declared})


def recalibration(function):
    return check_recalibration_stage, type("Recalibration", (), {"recalibrate": staticmethod(function)})


def back_out(function):
    return check_back_out_stage, type("BackOut", (), {"resolve": staticmethod(function)})


def timid(update):
    correction = update.correction(update.center)
    return attrs.evolve(correction, gain=0.999 * correction.gain)


def transposed(update):
    correction = update.correction(update.center)
    return attrs.evolve(correction, gain=correction.gain.T)


def inverts_the_prior(update):
    jacobian = update.center.slope @ np.linalg.inv(update.prior.factor)
    return update.correction(attrs.evolve(update.center, slope=jacobian @ update.prior.factor))


def ignores_missing_outputs_badly(update):
    """It shares the nonlinearity out among all outputs, counting the missing ones."""
    return update.correction(attrs.evolve(update.center, residual=update.center.residual / len(update.innovation)))


def threshold_in_units(update):
    large = np.any(np.abs(update.innovation) > 100)
    return update.correction(update.center, np.where(large, 0.5, 1.0) * update.innovation)


def probes_about_the_origin(update):
    return update.correction(update.moments_at(0.9 * update.prior.mean))


def clips_in_place(update):
    update.innovation[...] = np.clip(update.innovation, -2, 2)
    return update.correction(update.center)


def branches(update):
    return update.correction(update.center) if update.innovation[0] > 0 else ProbeGain().correct(update)


def posterior_spread(update, correction):
    return update.moments_at(update.corrected_mean(correction), update.outcome(correction).belief.factor)


def steeper_after_outliers(update, correction):
    far = np.abs(correction.gain @ correction.innovation).max() > 2
    return attrs.evolve(correction.moments, slope=correction.moments.slope * np.where(far, 1.05, 1.0))


def grew(update, correction):
    return (update.whitened_report(correction) ** 2).sum() > len(update.prior.mean) + 1e-9


def backwards(update, correction):
    return update.outcome(correction, back_out=np.logical_not(grew(update, correction)))


def keeps_the_mean(update, correction):
    belief, flag = update.outcome(correction, back_out=grew(update, correction))
    return Outcome(Belief(update.corrected_mean(correction), belief.factor), flag)


def keeps_quiet(update, correction):
    return Outcome(update.outcome(correction, back_out=grew(update, correction)).belief, False)


def square_root_is_not_triangular(update, correction):
    (mean, factor), flag = update.outcome(correction)
    return Outcome(Belief(mean, factor[:, ::-1]), flag)


@pytest.mark.parametrize(
    ("broken", "complaint"),
    [
        (gain(timid), r"the Kalman filter on a linear model.*mean is off by \d"),
        (gain(transposed), r"right shapes.*gain has shape \(2, 1\), not \(1, 2\)"),
        (gain(inverts_the_prior), r"singular prior.*LinAlgError"),
        (gain(ignores_missing_outputs_badly), r"ignores a missing output.*off by"),
        (gain(threshold_in_units), r"outputs' units.*off by"),
        (gain(probes_about_the_origin), r"state's origin.*off by"),
        (gain(clips_in_place), r"leaves its arguments alone.*outlier"),
        (gain(branches), r"both engines.*cannot be traced"),
        (recalibration(posterior_spread), r"the Kalman filter on a linear model.*covariance is off by"),
        (recalibration(steeper_after_outliers), r"not overconfident.*outlier.*negative eigenvalue"),
        (recalibration(lambda update, correction: correction), r"valid belief.*AttributeError"),
        (back_out(backwards), r"the Kalman filter on a linear model"),
        (back_out(keeps_the_mean), r"prediction is returned.*gain times 3.*mean is off by"),
        (back_out(keeps_quiet), r"withdrawn, but the flag is false"),
        (back_out(square_root_is_not_triangular), r"upper triangle of the factor is off by"),
    ],
)
def test_a_broken_stage_is_caught(broken, complaint):
    check, stage = broken
    with pytest.raises(AssertionError, match=complaint):
        check(stage)


def test_a_stage_may_declare_that_it_is_not_the_kalman_filter():
    check, stage = gain(timid, exact_on_linear=False)
    assert check(stage, dimensions=[2], compiled=False) is None


def test_a_geometry_for_one_size_is_checked_at_that_size():
    stage = ProbeGain(geometry=[[1, 1], [1, -1], [-1, 1], [-1, -1]])
    assert check_gain_stage(stage, dimensions=[2]) is None
    with pytest.raises(AssertionError, match=r"n = 1.*2 coordinates"):
        check_gain_stage(stage)
