import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import probe_estimation as pe
from probe_estimation.spaces import Rotations, right_jacobian


@attrs.frozen
class Positive:
    size = 1

    def plus(self, x, e):
        return x * np.exp(e)

    def minus(self, y, x):
        return np.log(y / x)


@attrs.frozen
class Directions:
    """The unit circle, whose elements are arrays that are longer than their coordinates."""

    size = 1
    periodic = (0,)

    def element(self, coordinates):
        return np.concatenate([np.cos(coordinates), np.sin(coordinates)])

    def coordinates(self, element):
        return np.arctan2(element[1:], element[:1])

    def plus(self, x, e):
        return x * np.cos(e) + x[::-1] * [-1, 1] * np.sin(e)

    def minus(self, y, x):
        return np.arctan2(x[:1] * y[1:] - x[1:] * y[:1], x @ y)


@pytest.mark.parametrize("space", ["vector", {"name": "angle", "size": 2}, "rotation", Positive, Directions()])
def test_sound_spaces_pass(space):
    pe.testing.check_space(space)


def broken(base=Rotations, **members):
    return type("Broken", (base,), members)


def unguarded(self, x, e):
    angle = np.sqrt(e @ e)
    return x * pe.Rotation.from_quat([*(e * np.sin(angle / 2) / angle), np.cos(angle / 2)])


def kinked(self, x, e):
    return x * np.exp(np.sign(e) * np.abs(e))


def in_place(self, x, e):
    x *= np.exp(e)
    return x


@pytest.mark.parametrize(
    ("space", "complaint"),
    [
        (broken(minus=lambda self, y, x: (y * x.inv()).as_rotvec()), "minus undoes plus"),
        (broken(minus=lambda self, y, x: (y.inv() * x).as_rotvec()), "minus undoes plus"),
        (broken(minus=lambda self, y, x: (x.inv() * y).as_quat()), r"has shape \(4,\)"),
        (broken(plus=unguarded), "not finite"),
        (broken(transport=lambda self, x, e: right_jacobian(-e)), "transport is the Jacobian"),
        (broken(transport=lambda self, x, e: np.eye(3)), "transport is the Jacobian"),
        (broken(coordinates=lambda self, x: x.as_mrp()), "coordinates describe"),
        (broken(labels=("x", "y")), "valid declarations"),
        (broken(flat=True), "flat"),
        (broken(Positive, periodic=(0,)), "a whole turn"),
        (broken(Positive, plus=in_place), "leaves its arguments alone"),
        (broken(Positive, plus=kinked), "differentiable at a step of zero"),
        (broken(Directions, vectorized=True), "vectorized"),
        (broken(Positive, minus=lambda self, y, x: np.log(np.frombuffer((y / x).tobytes()))), "both engines"),
    ],
)
def test_broken_spaces_are_caught(space, complaint):
    with pytest.raises(AssertionError, match=complaint):
        pe.testing.check_space(space)


def test_a_registered_space_needs_only_plus_minus_and_a_size(engine):
    """Filtering on the positive numbers is filtering their logarithms."""

    class Plugin:
        @pe.hookimpl
        def probe_state_spaces(self):
            return {"positive": Positive}

    pe.register(Plugin)
    try:
        spaces = {"states": {"mass": "positive"}, "outputs": {"weight": "positive"}}
        model = pe.Model(lambda x: {"mass": 0.9 * x.mass}, lambda x: x.mass**2, 0.1, 0.2, **spaces)
    finally:
        pe.unregister(Plugin)
    logarithms, z = pe.Model(lambda x: x + np.log(0.9), lambda x: 2 * x, 0.1, 0.2), np.array([3.0, 0.1, 8.0])
    found = pe.Pipeline.preset("F4").run(model, z, pe.Gaussian(2, 4), smooth=True, engine=engine)
    expected = pe.Pipeline().run(logarithms, np.log(z), pe.Gaussian(np.log(2), 4), smooth=True, engine="numpy")
    assert_allclose(np.log(found.smoothed_estimate), expected.smoothed_estimate)
    assert_allclose(found.smoothed_covariance, expected.smoothed_covariance)


def test_a_model_works_with_a_spaces_own_elements(engine):
    model = pe.Model(lambda x: {"way": -x.way}, lambda x: x.way[1], 0, 0.01, {"way": Directions()})
    heading = pe.Model(lambda x: x + np.pi, np.sin, 0, 0.01, ["way"], angles=["way"])
    found, expected = (pe.Pipeline().run(m, [0.3, -0.2], pe.Gaussian(3, 0.1), engine=engine) for m in (model, heading))
    assert_allclose(found.estimate, expected.estimate)
