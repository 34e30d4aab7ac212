import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from probe_navigation import SE2, SE23, ExtendedPose, PlanarPose
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import probe_estimation as pe

quick = settings(derandomize=True, deadline=None, max_examples=20, database=None)
TURNS = st.sampled_from([0.0, 1e-9, 1e-4, 0.1, 1.0, np.pi - 1e-6])


@pe.testing.parametrize("se2", "se23", SE2("world"), SE23("world"), "geodetic")
def test_conforms(check):
    check()


def matrix(pose):
    if isinstance(pose, PlanarPose):
        turn, columns = Rotation.from_euler("z", pose.heading).as_matrix()[:2, :2], [pose.position]
    else:
        turn, columns = pose.attitude.as_matrix(), [pose.position, pose.velocity]
    return np.vstack([np.column_stack([turn, *columns]), np.eye(len(turn) + len(columns))[len(turn) :]])


def generator(step):
    if len(step) == 3:
        return np.array([[0, -step[2], step[0]], [step[2], 0, step[1]], [0, 0, 0]])
    return np.vstack([np.column_stack([np.cross(np.eye(3), step[6:]), step[:3], step[3:6]]), np.zeros((2, 5))])


def random_step(group, rng, turn):
    shift, axis = np.split(rng.normal(0, 3, 3 if group is PlanarPose else 9), [2 if group is PlanarPose else 6])
    return np.concatenate([shift, turn * axis / np.linalg.norm(axis)])


@pytest.mark.parametrize("group", [PlanarPose, ExtendedPose])
@quick
@given(seed=st.integers(0, 1000), turn=TURNS)
def test_the_operations_are_those_of_the_matrix_group(group, seed, turn):
    rng = np.random.default_rng(seed)
    step, other = random_step(group, rng, turn), random_step(group, rng, 2.0)
    a, b = group.exp(step), group.exp(other)
    close = lambda found, expected: np.testing.assert_allclose(found, expected, atol=1e-11)
    close(matrix(a), expm(generator(step)))
    close(a.log(), step)
    close(matrix(a * b), matrix(a) @ matrix(b))
    close(matrix(a.inv()), np.linalg.inv(matrix(a)))
    close(generator(a.adjoint() @ other), matrix(a) @ generator(other) @ matrix(a.inv()))
    close(a.apply(b.position), (a * b).position)


def drive(x, u):
    return {"pose": x.pose * PlanarPose.exp(u)}


def fly(x, u):
    pose = x.pose
    gained = 0.1 * (pose.attitude.apply(u[3:]) - np.array([0, 0, 9.8]))
    turned = pose.attitude * pe.Rotation.from_rotvec(0.1 * u[:3])
    return {"pose": ExtendedPose(pose.position + 0.1 * (pose.velocity + gained / 2), pose.velocity + gained, turned)}


@pytest.mark.parametrize("errors", ["body", "world"])
@pytest.mark.parametrize(("space", "move", "inputs"), [(SE2, drive, 3), (SE23, fly, 6)])
def test_the_predicted_covariance_does_not_depend_on_the_estimate(space, move, inputs, errors):
    """That is what makes a filter invariant: a wrong estimate cannot spoil its own linearisation."""
    rng, size = np.random.default_rng(0), space.size
    model = pe.Model(move, lambda x: x.pose.position[0], 0.0, 1.0, states={"pose": space(errors)})
    prior = pe.Gaussian([np.zeros(size), rng.uniform(1, 2, size)], np.linspace(0.01, 0.1, size))
    result = pe.Pipeline(rule="ekf").run(model, np.full((2, 5, 1), np.nan), prior, inputs=rng.normal(size=(5, inputs)))
    first, second = result.covariance.values[:, -1]
    np.testing.assert_allclose(first, second, atol=1e-12)
    assert np.abs(np.diff(result.estimate.values[:, -1], axis=0)).max() > 1


def test_the_invariant_filter_recovers_from_a_heading_that_the_plain_one_does_not():
    def plain(x, u):
        moved = PlanarPose(x[:2], x[2]) * PlanarPose.exp(u)
        return [*moved.position, moved.heading]

    odometry = np.tile([1.0, 0.0, 0.15], (40, 1))
    truth = np.array([PlanarPose.exp(k * odometry[0]).position for k in range(1, 41)])
    models = [
        pe.Model(drive, lambda x: x.pose.position, 1e-8, 0.1, states={"pose": "se2"}),
        pe.Model(plain, lambda x: x[:2], 1e-8, 0.1),
    ]
    prior = pe.Gaussian([0.0, 0.0, 0.8], std=[0.0, 0.0, 0.8])
    ends = [pe.Pipeline(rule="ekf").run(model, truth, prior, inputs=odometry).estimate.values[-1] for model in models]
    invariant, ordinary = (np.linalg.norm(end[:2] - truth[-1]) for end in ends)
    assert invariant < 0.01 < 0.1 < ordinary


def test_an_unknown_frame_of_errors_is_refused():
    with pytest.raises(ValueError, match="errors"):
        SE2("left")
