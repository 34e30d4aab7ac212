"""Named blocks and rotations in a filter."""

import pickle

import inertial_flight as inertial
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation as Reference

import probe_estimation as pe

RULES = ["ekf", "ekf2", "ekf3", "ukf", "ckf", "gh", "ckf5"]
EKF = pe.Pipeline("ekf")
UP, NORTH = np.array([0, 0, 1.0]), np.array([0, 1.0, 0])
ROTATION = {"attitude": "rotation"}


def turn(x, u, dt):
    return {"attitude": x.attitude * pe.Rotation.from_rotvec(dt * u)}


def camera(process_noise=1e-4, measurement_noise=0.01):
    """A gyro, and a direct reading of the attitude."""
    return pe.Model(
        turn, lambda x: x.attitude, process_noise, measurement_noise, ROTATION, outputs={"seen": "rotation"}
    )


def two_vectors():
    sense = lambda x: [*x.attitude.apply(UP, inverse=True), *x.attitude.apply(NORTH, inverse=True)]
    return pe.Model(turn, sense, 1e-6, 1e-4, ROTATION)


def angle_between(a, b):
    return (Reference.from_rotvec(np.array(a)).inv() * Reference.from_rotvec(np.array(b))).magnitude()


def test_the_ekf_is_the_textbooks_error_state_filter(engine):
    mean, u, fixes = inertial.log()
    result = EKF.run(
        inertial.model(), fixes, pe.Gaussian(mean, std=inertial.STD), inputs=u, dt=inertial.DT, engine=engine
    )
    estimate, covariance = inertial.error_state_filter(mean, u, fixes)
    assert result.attrs["engine"] == engine
    assert_allclose(result.estimate[-1], estimate, atol=1e-10)
    assert_allclose(result.covariance[-1], covariance, atol=1e-12)


@pytest.mark.parametrize("rotvec", [[0, 0, 1.0], [2.0, -1.0, 0.5], [0, np.pi, 0]])
def test_turning_the_world_changes_no_error(rotvec):
    (mean, u, fixes), world = inertial.log(), Reference.from_rotvec(rotvec)

    def turned(states):
        p, v, attitude, *biases = np.split(np.array(states), 5, axis=-1)
        attitude = (world * Reference.from_rotvec(attitude)).as_rotvec()
        return np.concatenate([world.apply(p), world.apply(v), attitude, *biases], axis=-1)

    def run(model, mean, fixes):
        return EKF.run(model, fixes, pe.Gaussian(mean, std=inertial.STD), inputs=u, dt=inertial.DT, smooth=True)

    plain = run(inertial.model(), mean, fixes)
    moved = run(inertial.model(world.apply(inertial.GRAVITY)), turned(mean), world.apply(fixes))
    for name in ("estimate", "smoothed_estimate"):
        assert_allclose(moved[name], turned(plain[name]), atol=1e-9)
    assert_allclose(moved.covariance[:, 6:, 6:], plain.covariance[:, 6:, 6:], atol=1e-12)
    assert_allclose(moved.nis, plain.nis, atol=1e-8)


@pytest.mark.parametrize(
    ("preset", "rule"),
    [*(("F0", rule) for rule in RULES), *((preset, "ckf") for preset in ("F1", "F3", "F4", "IPLF", "robust"))],
)
def test_every_rule_and_stage_follows_an_attitude_through_half_a_turn(preset, rule):
    rate, start = np.array([0.05, -0.02, 0.2]), Reference.from_rotvec([0.1, 0.2, 2.7])
    truth = start * Reference.from_rotvec(np.arange(1, 5)[:, None] * rate)
    z = np.hstack([truth.apply(UP, inverse=True), truth.apply(NORTH, inverse=True)])
    prior = pe.Gaussian({"attitude": start * Reference.from_rotvec([0.05, -0.05, 0.05])}, std=0.1)
    result = pe.Pipeline.preset(preset, rule).run(
        two_vectors(), z, prior, inputs=[rate] * 4, smooth=True, engine="numpy"
    )
    assert angle_between(result.estimate[-1], truth[-1].as_rotvec()) < 2e-3
    assert angle_between(result.smoothed_estimate[0], start.as_rotvec()) < 2e-3
    assert np.trace(result.covariance[-1]) == pytest.approx(2.5e-4 / 4, rel=0.4)


@pytest.mark.parametrize("rule", ["ekf", "ckf"])
def test_the_covariance_moves_with_the_estimate(rule, engine):
    start, step = Reference.from_rotvec([1.0, -2.0, 0.5]), np.array([1.2, -0.8, 0.4])
    prior, reading = pe.Gaussian(start.as_rotvec(), [0.04, 0.09, 0.25]), start * Reference.from_rotvec(step)
    live = pe.Pipeline(rule).start(camera(0, 0.09), prior, engine=engine)
    live.update(reading.as_rotvec())
    gain = np.diag(prior.covariance) / (np.diag(prior.covariance) + 0.09)
    moved = inertial.right_jacobian(gain * step)
    assert_allclose(live.innovation, step)
    assert_allclose(live.mean, (start * Reference.from_rotvec(gain * step)).as_rotvec())
    assert_allclose(live.covariance, moved @ np.diag(0.09 * gain) @ moved.T)
    assert_allclose(pickle.loads(pickle.dumps(live)).covariance, live.covariance)


def test_a_rotation_about_one_axis_is_an_angle(engine):
    """Such rotations commute, so the filter and the smoother must be those of a heading."""
    headings, rates = np.array([3.0, -2.9, np.nan, -1.7]), np.array([0.3, 0.4, 0.5, 0.6])
    names = {"states": ["heading"], "outputs": ["compass"], "angles": ["heading", "compass"]}
    planar = pe.Model(lambda x, u: x + u, lambda x: x, 1e-2, 0.01, **names)
    expected = EKF.run(planar, headings, pe.Gaussian(2.5, 0.3), inputs=rates, smooth=True, engine="numpy")
    prior, z = pe.Gaussian(2.5 * UP, 0.3), np.outer(headings, UP)
    found = EKF.run(camera(1e-2), z, prior, inputs=np.outer(rates, UP), smooth=True, engine=engine)
    for name in ("estimate", "smoothed_estimate"):
        assert_allclose(found[name], expected[name].values * UP, atol=1e-9)
    assert_allclose(found.smoothed_covariance[:, 2, 2], expected.smoothed_covariance[:, 0, 0])


def test_q_and_minus_q_and_a_rotation_vector_are_one_reading():
    readings = Reference.from_rotvec([[0, 0.1, 3.1], [0.1, 0, -3.1], [0, 0, 3.0]])
    long_way = readings.as_rotvec() * (1 - 2 * np.pi / readings.magnitude())[:, None]
    run = lambda z: EKF.run(camera(), z, pe.Gaussian(3 * UP, 0.1), inputs=np.zeros((3, 3)), engine="numpy").estimate
    expected = run(readings.as_rotvec())
    for z in (readings.as_quat(), readings.as_quat() * [[1], [-1], [-1]], readings.as_quat().round(12), long_way):
        assert_allclose(run(z), expected, atol=1e-10)
    assert angle_between(expected[-1], np.pi * UP) < 0.1


def test_a_rotation_with_a_missing_number_is_missing_whole(engine):
    outputs = {"seen": "rotation", "level": 1}
    sense = lambda x: {"seen": x.attitude, "level": x.level}
    model = pe.Model(lambda x: x, sense, 0, 1, {"level": 1} | ROTATION, outputs=outputs)
    result = pe.Pipeline().run(model, [[0.1, np.nan, 0.2, 2.0]], pe.Gaussian(np.zeros(4), 0.25), engine=engine)
    assert_allclose(result.estimate[1], [0.4, 0, 0, 0], atol=1e-12)


def test_flat_blocks_are_the_plain_model(engine):
    blocks = pe.Model(
        lambda x, dt: {"position": x.position + dt * x.speed * np.array([np.cos(x.turn), np.sin(x.turn)])},
        lambda x: {"range": np.hypot(*x.position), "speed": x["speed"]},
        lambda x: {"speed": 0.1 * x.speed**2, "turn": 0.01},
        {"speed": 0.2, "range": 0.1},
        states={"position": 2, "speed": 1, "turn": 1},
        outputs={"range": 1, "speed": 1},
    )
    plain = pe.Model(
        lambda x, dt: [x[0] + dt * x[2] * np.cos(x[3]), x[1] + dt * x[2] * np.sin(x[3]), x[2], x[3]],
        lambda x: [np.hypot(x[0], x[1]), x[2]],
        lambda x: [0, 0, 0.1 * x[2] ** 2, 0.01],
        [0.1, 0.2],
    )
    z, pipeline = [[6, 1], [7, 1.2]], pe.Pipeline.preset("F4")
    prior = pe.Gaussian({"turn": 0.5, "speed": 1, "position": [3, 4]}, std={"position": 1, "speed": 0.5, "turn": 0.1})
    expected = pipeline.run(plain, z, pe.Gaussian([3, 4, 1, 0.5], std=[1, 1, 0.5, 0.1]), engine="numpy")
    found = pipeline.run(pickle.loads(pickle.dumps(blocks)).with_parameters(), z, prior, engine=engine)
    assert found.state.values.tolist() == ["position_0", "position_1", "speed", "turn"]
    assert_allclose(found.estimate, expected.estimate)
    assert_allclose(found.covariance, expected.covariance, atol=1e-12)


def test_a_prior_takes_a_rotation_in_any_form():
    start, states = Reference.from_rotvec([0.3, -1, 2]), pe.Model(turn, turn, 0, 1, {"bias": 4} | ROTATION).states
    for form in (start, pe.Rotation.from_quat(start.as_quat()), start.as_rotvec(), -start.as_quat()):
        for std in (0.5, {"attitude": [0.5] * 3, "bias": 0.5}):
            prior = pe.Gaussian({"attitude": form, "bias": [1, 2, 3, 4]}, std=std).arranged(states)
            assert_allclose(prior.mean, [1, 2, 3, 4, 0.3, -1, 2])
            assert_allclose(prior.covariance, 0.25 * np.eye(7))


def test_runge_kutta_keeps_its_order_on_a_rotation():
    """In coning motion the axis of the rate moves, and R(t) = Exp(a t) Exp(b t) is known."""
    a, b = np.array([1.0, 0, 0.5]), np.array([0, 2.0, 0])
    rate = lambda x, t: {"attitude": pe.Rotation.from_rotvec(-b * t).apply(a) + b, "clock": 1}
    exact = (Reference.from_rotvec(a) * Reference.from_rotvec(b)).as_rotvec()

    def error(substeps):
        model = pe.Model(pe.runge_kutta(rate, substeps=substeps), lambda x: x.clock, 0, 1, ROTATION | {"clock": 1})
        estimate = pe.Pipeline().run(model, [np.nan], pe.Gaussian(np.zeros(4), 0), engine="numpy").estimate[1]
        assert estimate[3] == pytest.approx(1)
        return angle_between(estimate[:3], exact)

    assert error(4) / error(8) == pytest.approx(16, rel=0.1)


def test_scipys_rotation_works_with_a_warning_that_names_ours():
    move = lambda x, u: {"attitude": x.attitude * Reference.from_rotvec(u)}
    theirs = pe.Model(move, lambda x: x.attitude, 1e-4, 0.01, ROTATION, outputs={"seen": "rotation"})
    problem = ([[0.1, 0.2, 0.3]], pe.Gaussian(np.zeros(3), 0.1))
    with pytest.warns(pe.EstimationWarning, match=r"pe\.Rotation"):
        found = EKF.run(theirs, *problem, inputs=[[0.2, 0, 0]])
    assert_allclose(
        found.estimate, EKF.run(camera(), *problem, inputs=[[0.2, 0, 0]], engine="numpy").estimate, atol=1e-8
    )


def test_blocks_come_back_by_name_from_a_file(tmp_path):
    mean, u, fixes = inertial.log(3)
    result = EKF.run(
        inertial.model(), fixes, pe.Gaussian(mean, std=inertial.STD), inputs=u, dt=inertial.DT, smooth=True
    )
    pe.save(result, tmp_path / "flight.nc")
    loaded, attitude = pe.load(tmp_path / "flight.nc"), Reference.from_rotvec(result.estimate.values[:, 6:9].copy())
    assert_allclose(pe.block(loaded, "velocity").covariance, result.covariance[:, 3:6, 3:6])
    found = pe.block(loaded, "attitude", degrees=True)
    assert_allclose(found.quaternion, attitude.as_quat(canonical=True))
    assert_allclose(found.euler.sel(angle=["yaw", "pitch", "roll"]), attitude.as_euler("ZYX", degrees=True))
    assert_allclose(found.smoothed_quaternion[-1], found.quaternion[-1])
    assert_allclose(inertial.model().unpack(loaded.estimate).attitude.as_matrix(), attitude.as_matrix(), atol=1e-14)
    assert_allclose(pe.to_frame(loaded)["estimate_attitude_yaw"], attitude.as_euler("ZYX")[1:, 0])
    with pytest.raises(ValueError, match="Did you mean 'attitude'"):
        pe.block(loaded, "atitude")


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"transition": lambda x: {"positon": x.position}}, "Unknown block 'positon'. Did you mean 'position'"),
        ({"transition": lambda x: {"position": [1, 2, 3]}}, r"block 'position': it has shape \(3,\). Give 2 number"),
        ({"transition": lambda x: {"position": x.attitude}}, "block 'position': it is a Rotation"),
        ({"transition": lambda x: {"attitude": np.eye(3)}}, r"block 'attitude': it has shape \(3, 3\)"),
        ({"transition": lambda x: {"attitude": [0, 0, 0, 2]}}, "block 'attitude': a quaternion has length 2"),
        ({"transition": lambda x: {"attitude": "up"}}, "block 'attitude': it is 'up'. Give a pe.Rotation"),
        ({"transition": lambda x: [*x.position, 0, 0, 0]}, "Return a dict by block"),
        ({"transition": lambda x: None}, "Return a dict by block"),
        ({"transition": lambda x: {"position": x[:2]}}, "read them by name, as in x.position"),
        ({"transition": lambda x, w: {"position": x.position + w}, "process_noise": [1] * 3}, "w has 3 component"),
        ({"process_noise": [1] * 6}, r"process_noise \(for position: 2, attitude: 3\) has shape \(6,\)"),
        ({"process_noise": lambda: [1] * 6}, r"process_noise \(for position: 2, attitude: 3\) has shape \(6,\)"),
        ({"process_noise": {"attitude": [1] * 4}}, r"process_noise\['attitude'\] has shape \(4,\)"),
        ({"measurement": lambda x: x.attitude}, "outputs={'attitude': 'rotation'}"),
        ({"measurement": lambda x: {"fix": x.position}}, "Declare its blocks"),
        ({"measurement": lambda x: {"a": 1}, "outputs": {"a": 1, "b": 1}}, "no block 'b'"),
        ({"states": {"position": 2, "attitude": "rotaton"}}, r"states\['attitude'\]: .* Did you mean 'rotation'"),
        ({"states": {"position": 0}}, r"states\['position'\] must be a whole number"),
        ({"states": {"a": 2, "a_0": 1}}, "repeats a name"),
        ({"states": {"my position": 5}}, "cannot be read as x.my position"),
        ({"bounds": {"attitude": (0, 1)}}, "curved space of its own"),
        ({"transition_jacobian": lambda x: np.eye(5)}, "cannot be used with a curved block"),
        ({"prior": {"position": [0, 0], "attitude": [0, 0, 0, 0.6]}}, "'attitude' .* quaternion has length 0.6"),
        ({"prior": {"position": [0, 0, 0], "attitude": [0, 0, 0]}}, "'position' .* Give 2 number"),
        ({"prior": np.zeros(6)}, "A rotation is its rotation vector"),
    ],
)
def test_a_mistake_is_named_with_its_block(changes, complaint):
    given = {
        "transition": lambda x: {},
        "measurement": lambda x: x.position,
        "process_noise": 0,
        "measurement_noise": 1,
    }
    given |= {"states": {"position": 2} | ROTATION, "prior": np.zeros(5)} | changes
    prior = pe.Gaussian(given.pop("prior"), 0.01)
    with pytest.raises(ValueError, match=complaint):
        pe.Pipeline().run(pe.Model(**given), [[0, 0]], prior, engine="numpy")


def test_a_measured_quaternion_far_from_unit_length_is_refused():
    with pytest.raises(ValueError, match=r"'seen' .* length 0\.5"):
        EKF.run(camera(), [[0, 0, 0, 0.5]], pe.Gaussian(np.zeros(3), 1), inputs=[[0, 0, 0]])
