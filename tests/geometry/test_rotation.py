import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation as Reference

import probe_estimation as pe
from probe_estimation.spaces import right_jacobian
from probe_estimation.spaces.rotation import Rotation

ANGLES = [0, 1e-200, 1e-12, 1e-6, 0.0883, 0.0885, 0.2499, 0.2501, 1, 3, np.pi - 1e-9, np.pi, np.pi + 1e-9, 7]
AXES = np.vstack([np.eye(3), -np.eye(3), [[0.6, -0.8, 0], [2 / 7, -3 / 7, 6 / 7]]])
ROTVECS = np.array([angle * axis for angle in ANGLES for axis in AXES])
OURS, THEIRS = Rotation.from_rotvec(ROTVECS), Reference.from_rotvec(ROTVECS)
SEQUENCES = [
    case("".join(axes))
    for axes in itertools.product("xyz", repeat=3)
    if axes[0] != axes[1] != axes[2]
    for case in (str.lower, str.upper)
]
vectors = st.lists(st.floats(-4, 4), min_size=3, max_size=3)


def assert_same(ours, theirs, atol=1e-14):
    assert_allclose(ours.as_matrix(), theirs.as_matrix(), rtol=0, atol=atol)


def test_every_form_matches_scipy_from_zero_to_past_half_a_turn():
    assert_allclose(OURS.as_quat(), THEIRS.as_quat(), rtol=1e-14, atol=0)
    assert_allclose(OURS.as_quat(True, scalar_first=True), THEIRS.as_quat(True, scalar_first=True), atol=1e-15)
    assert_allclose(OURS.as_rotvec(), THEIRS.as_rotvec(), rtol=1e-14)
    assert_allclose(OURS.as_rotvec(degrees=True), THEIRS.as_rotvec(degrees=True), rtol=1e-14)
    assert_allclose(OURS.as_mrp(), THEIRS.as_mrp(), rtol=1e-14)
    assert_allclose(OURS.magnitude(), THEIRS.magnitude(), atol=1e-14)
    assert_same(OURS, THEIRS)
    assert_same(Rotation.from_matrix(THEIRS.as_matrix()), THEIRS)
    assert_same(Rotation.from_mrp(ROTVECS), Reference.from_mrp(ROTVECS))
    assert_same(Rotation.from_quat(-3 * THEIRS.as_quat(scalar_first=True), scalar_first=True), THEIRS)
    assert_same(Rotation.from_rotvec(np.degrees(ROTVECS), degrees=True), THEIRS)


@given(vectors, vectors, vectors, st.floats(-2, 2))
def test_the_algebra_matches_scipy(a, b, v, power):
    ours, theirs = (kind.from_rotvec(a) * kind.from_rotvec(b).inv() for kind in (Rotation, Reference))
    assert_same(ours, theirs)
    assert_allclose(ours.apply(v), theirs.apply(v), atol=1e-13)
    assert_allclose(ours.apply([v, a], inverse=True), theirs.apply([v, a], inverse=True), atol=1e-13)
    assert_same(Rotation.from_rotvec(np.tanh(a)) ** power, Reference.from_rotvec(np.tanh(a)) ** power)
    assert_same(ours * theirs, theirs * theirs)


@pytest.mark.filterwarnings("ignore:Gimbal lock")
@pytest.mark.parametrize("seq", SEQUENCES)
def test_euler_angles_match_scipy_in_gimbal_lock_too(seq):
    angles = np.random.default_rng(0).uniform(-3, 3, (20, 3))
    angles[:2, 1] = (0, np.pi) if seq[0] == seq[2] else (np.pi / 2, -np.pi / 2)
    ours, theirs = Rotation.from_euler(seq, angles), Reference.from_euler(seq, angles)
    assert_same(ours, theirs)
    assert_allclose(ours.as_euler(seq), theirs.as_euler(seq), atol=1e-12)
    assert_allclose(ours[5].as_euler(seq, degrees=True), theirs[5].as_euler(seq, degrees=True), atol=1e-10)
    for short in (1, 2):
        assert_same(*(kind.from_euler(seq[:short], [30, 40][:short], degrees=True) for kind in (Rotation, Reference)))


@pytest.mark.parametrize("blur", [1e-6, 0.2])
def test_a_matrix_that_is_not_orthogonal_gives_the_nearest_rotation(blur):
    matrix = THEIRS[70].as_matrix() + blur * np.random.default_rng(1).standard_normal((3, 3))
    left, _, right = np.linalg.svd(matrix)
    assert_allclose(Rotation.from_matrix(matrix).as_matrix(), left @ right, atol=1e-14)


def test_arrays_of_rotations():
    joined = Rotation.concatenate([Rotation.identity(), OURS[3:5], Rotation.identity(2)])
    assert (len(joined), joined.single, joined[1].single) == (5, False, True)
    assert joined.approx_equal(OURS[3]).all()
    assert not OURS[70].approx_equal(OURS[71], atol=5, degrees=True)
    assert_same(Rotation.from_euler("z", [0.1, 0.2]), Reference.from_rotvec([[0, 0, 0.1], [0, 0, 0.2]]))
    assert_same(eval(repr(OURS[70])), THEIRS[70], atol=1e-7)


def derivative(function, at, order):
    """Return what a rule is given as a function's derivative."""
    found = []

    class Spy:
        def moments(self, g, mean, factor):
            found.append((g.jacobian, g.hessian, g.third_derivative)[order - 1](mean))
            return pe.rules.Extended().moments(g, mean, factor)

    pe.Pipeline(Spy()).start(pe.Model(function, lambda x: x, 0, 1), pe.Gaussian(at, 0.01), engine="numpy").predict()
    return found[0]


@pytest.mark.parametrize("angle", [0, 1e-9, 0.0884, 0.25, np.pi])
def test_derivatives_are_exact_at_zero_and_half_a_turn(angle):
    at, v = angle * AXES[-1], np.array([1.0, -2.0, 0.5])
    turned = Reference.from_rotvec(at)
    exact = -turned.as_matrix() @ np.cross(np.eye(3), v) @ right_jacobian(at)
    assert_allclose(derivative(lambda x: Rotation.from_rotvec(x).apply(v), at, 1), exact, atol=1e-13)

    def there_and_back(x):
        by_matrix = Rotation.from_matrix(Rotation.from_rotvec(x).as_matrix())
        return (Rotation.from_rotvec(at).inv() * by_matrix).as_rotvec()

    assert_allclose(derivative(there_and_back, at, 1), right_jacobian(at), atol=1e-13)


@pytest.mark.parametrize("angle", [0, 1e-9, 0.0884, 0.25, np.pi - 1e-3])
def test_the_logarithm_undoes_the_exponential_to_third_order(angle):
    for order in (2, 3):
        found = derivative(lambda x: Rotation.from_rotvec(x).as_rotvec(), angle * AXES[-1], order)
        assert_allclose(found, 0, atol=1e-10)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: Rotation.from_quat([0, 0, 0, 0]), "length zero"),
        (lambda: Rotation.from_rotvec([1, 2]), r"rotvec has shape \(2,\)"),
        (lambda: Rotation.from_matrix(-np.eye(3)), "right-handed"),
        (lambda: Rotation.from_euler("xxy", [1, 2, 3]), "none twice"),
        (lambda: Rotation.identity().as_euler("xY"), "three axes"),
        (lambda: Rotation.identity() * np.ones(3), "apply"),
        (lambda: Rotation([0, 0, 0, 1]), "from_"),
    ],
)
def test_bad_input_is_named(make, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        make()


STACK_METHODS = {
    "forms": lambda kind, r, v: np.concatenate([r.as_quat(True), r.as_rotvec(), r.as_mrp(), r.as_euler("ZYX")], -1),
    "magnitude": lambda kind, r, v: r.magnitude(),
    "approx_equal": lambda kind, r, v: r.approx_equal(kind.from_rotvec(v), 2.0),
    "apply": lambda kind, r, v: r.apply(v) + 2 * r.apply(v[0], inverse=True),
    "product": lambda kind, r, v: r.inv() * kind.from_mrp(v) * r[-1],
    "power": lambda kind, r, v: r**0.3,
    "from_euler": lambda kind, r, v: kind.from_euler("xyz", v) * kind.from_euler("Y", v[..., :1]),
    "from_matrix": lambda kind, r, v: kind.from_matrix(1.1 * r.as_matrix()),
    "identity": lambda kind, r, v: kind.identity(shape=r.shape),
    "concatenate": lambda kind, r, v: kind.concatenate([r, kind.concatenate(r.inv())[:1]]),
}


@pytest.mark.parametrize("method", STACK_METHODS.values(), ids=STACK_METHODS)
def test_stacks_match_scipy(method):
    for shape in [(1,), (3,), (2, 3), (3, 3), (3, 1)]:
        rotvecs, v = np.random.default_rng(0).standard_normal((2, *shape, 3))
        found = (method(kind, kind.from_rotvec(rotvecs), v) for kind in (Rotation, Reference))
        ours, theirs = (each.as_matrix() if hasattr(each, "as_matrix") else 1.0 * each for each in found)
        assert_allclose(ours, theirs, atol=1e-12, strict=True)


def test_a_row_of_exponents_is_refused_as_by_scipy_and_a_column_gives_a_stack():
    rotvec, powers = np.array([0.3, 0.6, 0.9]), np.array([0, 0.5, 1])
    with pytest.raises(ValueError, match=r"exponent has shape \(3,\)"):
        Rotation.from_rotvec(rotvec) ** powers
    assert_same(Rotation.from_rotvec(rotvec) ** powers[:, None], Reference.from_rotvec(np.outer(powers, rotvec)))
