"""Angles that are wider than a rule's points can hold."""

import numpy as np
import pytest
import recorded_navigation as recordings
from numpy.testing import assert_allclose

import probe_estimation as pe

RULES = ["ekf", "ekf2", "ekf3", "ukf", "ckf", "gh", "ckf5"]


def wrapped(angle):
    return np.arctan2(np.sin(angle), np.cos(angle))


def compass(n, wraps):
    states = ["heading", *(f"other_{k}" for k in range(n - 1))]
    measurement = (lambda x: wrapped(x[0])) if wraps else (lambda x: x[0])
    return pe.Model(lambda x: x, measurement, 0, 0.01, states, outputs=["compass"], angles=["heading", "compass"])


def assert_kalman(result, std, reading=1.0):
    gain = std**2 / (std**2 + 0.01)
    assert_allclose([result.estimate[1, 0], result.covariance[1, 0, 0]], [gain * reading, gain * 0.01], rtol=1e-6)


@pytest.mark.parametrize("preset", ["F0", "F4", "IPLF"])
@pytest.mark.parametrize("rule", RULES)
def test_a_compass_corrects_a_wide_heading_with_every_rule(rule, preset):
    prior = pe.Gaussian(np.zeros(5), std=[1.8, 1, 1, 1, 1])
    assert_kalman(pe.Pipeline.preset(preset, rule).run(compass(5, True), [1.0], prior, engine="numpy"), 1.8)


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("n", [1, 3])
def test_no_prior_is_too_wide_for_a_compass(n, wraps, engine):
    # 2 pi / sqrt(n) puts the cubature points a whole turn out, where they look like the center.
    for std in (0.1, 1.8, np.pi, 2 * np.pi / np.sqrt(n), 8 * np.pi / np.sqrt(n), 30, 1e4):
        prior = pe.Gaussian(np.zeros(n), std=[std] + [1] * (n - 1))
        assert_kalman(pe.Pipeline.preset("F4").run(compass(n, wraps), [-3.0], prior, engine=engine), std, -3)


def test_a_wide_heading_among_many_states():
    prior = pe.Gaussian(np.zeros(40), std=[1.0] * 40)
    assert_kalman(pe.Pipeline().run(compass(40, True), [1.0], prior, engine="numpy"), 1.0)


@pytest.mark.parametrize("preset", ["F0", "IPLF"])
def test_two_compasses_on_either_side_of_the_cut_agree(preset, engine):
    names = {"states": ["heading"], "outputs": ["a", "b"], "angles": ["heading", "a", "b"]}
    model = pe.Model(lambda x: x, lambda x: [x[0], x[0]], 0, 0.01, **names)
    result = pe.Pipeline.preset(preset).run(model, [[3.1, -3.12]], pe.Gaussian(0, std=100), engine=engine)
    assert_allclose(result.estimate[1], (3.1 - 3.12) / 2 + np.pi, rtol=1e-5)
    assert result.nis[1] < 1


def test_a_wide_rate_that_turns_the_heading_past_half_a_turn(engine):
    """The filter and the smoother give what they would if the heading were an ordinary number."""

    def run(wrap, reading, **angles):
        model = pe.Model(
            lambda x: [wrap(x[0] + x[1]), x[1]], lambda x: [wrap(x[0]), x[1]], [1e-2, 1e-3], [0.01, 0.04],
            states=["heading", "rate"], outputs=["compass", "gyro"], **angles,
        )  # fmt: skip
        z = [[np.nan, np.nan], [reading(9.1), 4.4], [reading(13.4), 4.6]]
        return pe.Pipeline().run(model, z, pe.Gaussian([0, 0], std=[0.3, 5]), smooth=True, engine=engine)

    circular, flat = run(wrapped, wrapped, angles=["heading", "compass"]), run(lambda a: a, lambda a: a)
    for name in ("estimate", "smoothed_estimate"):
        assert_allclose(wrapped(circular[name] - flat[name]), 0, atol=1e-9)
    assert_allclose(circular.smoothed_covariance, flat.smoothed_covariance, atol=1e-9)
    assert_allclose(circular.nis, flat.nis, atol=1e-9)


def test_a_bearing_from_close_by_is_not_taken_for_a_whole_turn():
    """Its slope predicts many turns, though along a straight line it changes by less than half of one."""
    model = pe.Model(lambda x: x, lambda x: np.arctan2(x[1], x[0]), 0, 0.01, outputs=["bearing"], angles=["bearing"])
    flat = pe.Model(lambda x: x, model.measurement, 0, 0.01)
    prior = pe.Gaussian([0.1, 0.01], std=[0.01, 10])
    found, expected = (pe.Pipeline().run(each, [0.5], prior, engine="numpy") for each in (model, flat))
    assert_allclose(found.estimate, expected.estimate)


def test_the_means_about_probes_can_be_averaged():
    class AveragedInnovation:
        def correct(self, update):
            probes = update.prior.mean + pe.stages.Simplex().points(3) @ update.prior.factor.T
            average = pe.Moments.average([update.moments_at(center) for center in probes])
            return update.correction(average, update.innovation_from(average.mean))

    prior = pe.Gaussian(np.zeros(3), std=[2.5, 1, 1])
    assert_kalman(pe.Pipeline("ekf", AveragedInnovation()).run(compass(3, True), [1.0], prior, engine="numpy"), 2.5)


def test_an_angle_block_is_an_angle(engine):
    model = pe.Model(
        lambda x: {"heading": x.heading + 0.3}, lambda x: x.heading, 0.01, 0.01,
        states={"heading": "angle"}, outputs={"compass": "angle"},
    )  # fmt: skip
    listed = pe.Model(lambda x: x + 0.3, lambda x: x, 0.01, 0.01, ["heading"], None, ["compass"], angles=model.angles)
    found, expected = (pe.Pipeline().run(m, [3, -3, -2.7], pe.Gaussian(2.7, 1), engine=engine) for m in (model, listed))
    assert_allclose(found.estimate, expected.estimate)
    assert_allclose(found.estimate[1:, 0], [3, -3, -2.7], atol=0.02)


def driving(heading):
    """A vehicle that moves along its heading, which is an angle or a rotation, beside states that only add size."""
    forward = lambda a: a.apply([1, 0, 0])[:2] if heading == "rotation" else np.array([np.cos(a), np.sin(a)])
    states = {"heading": heading, "position": 2, "others": 4}
    return pe.Model(lambda x: {"position": x.position + forward(x.heading)}, lambda x: x.position, 1e-4, 0.01, states)


def drive(pipeline, heading, std, **options):
    start = np.zeros(3 if heading == "rotation" else 1)
    prior = pe.Gaussian(
        {"heading": start, "position": [0, 0], "others": np.zeros(4)},
        std={"heading": [0.01, 0.01, std][-len(start) :], "position": 0.1, "others": 1},
    )
    return pipeline.run(driving(heading), np.outer([1, 2, 3, 4], [np.cos(1), np.sin(1)]), prior, **options)


@pytest.mark.parametrize("heading", ["angle", "rotation"])
def test_points_past_half_a_turn_give_one_warning_that_names_the_cure(heading, engine):
    with pytest.warns(pe.EstimationWarning, match="half a turn in the angle 'heading.*'robust'.*'ekf'") as caught:
        drive(pe.Pipeline("ckf"), heading, np.pi / 2, engine=engine)
    assert sum("half a turn" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize("heading", ["angle", "rotation"])
@pytest.mark.parametrize(
    ("preset", "rule", "std"), [("robust", "ckf", np.pi / 2), ("F0", "ekf", np.pi / 2), ("F0", "ckf", 0.9)]
)
def test_each_cure_that_the_warning_names_works(preset, rule, std, heading):
    result = drive(pe.Pipeline.preset(preset, rule), heading, std, engine="numpy")
    assert pe.block(result, "heading").estimate.values[-1, -1] == pytest.approx(1, abs=0.1)


def test_euler_angles_on_the_recorded_drive(recorded):
    """With 15 states, the cubature points of a heading that is uncertain by 90 degrees lie almost a whole turn out."""

    def strapdown(x, u, dt):
        attitude = pe.Rotation.from_euler("xyz", x[6:9])
        gained = dt * (attitude.apply(u[3:] - x[9:12]) - [0, 0, recordings.GRAVITY])
        turned = attitude * pe.Rotation.from_rotvec(dt * (u[:3] - x[12:]))
        return np.concatenate([x[:3] + dt * (x[3:6] + gained / 2), x[3:6] + gained, turned.as_euler("xyz"), x[9:]])

    angles, variances = ["roll", "pitch", "yaw"], np.repeat([0, 0.03, 0.003, 1e-3, 1e-5], 3) ** 2
    states = [*"abcdef", *angles, *"ghijkl"]
    model = pe.Model(strapdown, lambda x: x[:3], lambda dt: dt * variances, 0.03**2, states, angles=angles)
    log = recordings.drive(recorded, 1)
    mean = np.r_[recordings.drive_prior(log, 1).mean[:6], np.radians(recordings.START_ANGLES[1]), np.zeros(6)]
    prior = lambda yaw: pe.Gaussian(
        mean, std=np.r_[[0.03] * 3, [1] * 3, np.radians([2, 2, yaw]), [0.2] * 3, [5e-3] * 3]
    )
    with pytest.warns(pe.EstimationWarning, match="half a turn in the angle 'yaw'.*within 46 degrees"):
        recordings.drive_error(pe.Pipeline("ckf"), log, prior(90), model)
    assert recordings.drive_error(pe.Pipeline("ckf"), log, prior(45), model) < 0.75
