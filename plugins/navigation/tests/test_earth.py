import numpy as np
import pytest
from probe_navigation import Geodetic, Inertial, earth
from scipy.spatial.transform import Rotation

import probe_estimation as pe

A, B = 6378137.0, 6356752.314245  # the semi-axes of WGS 84
SPIN = np.array([0.0, 0.0, 7.292115e-5])


def earth_centred(place):
    """Return a place's Cartesian coordinates, and the rotation from east, north and up to their axes."""
    latitude, longitude = np.radians(place[:2])
    frame = Rotation.from_euler("ZX", [longitude + np.pi / 2, np.pi / 2 - latitude])
    up, axes = frame.apply([0, 0, 1]), np.array([A, A, B])
    return axes**2 * up / np.linalg.norm(axes * up) + place[2] * up, frame


@pytest.mark.parametrize("place", [(40.1, -105.1, 1600.0), (-70.0, 179.999999, 0.0), (0.0, 0.0, 1e4)])
def test_a_step_is_in_metres_north_east_and_up(place):
    moved = Geodetic().plus(np.array(place), np.array([1.0, 2.0, 3.0]))
    (start, frame), (end, _) = earth_centred(place), earth_centred(moved)
    np.testing.assert_allclose(frame.inv().apply(end - start), [2, 1, 3], atol=1e-5)
    np.testing.assert_allclose(Geodetic().minus(moved, np.array(place)), [1, 2, 3], atol=1e-8)
    assert abs(moved[1]) <= 180


def test_gravity_has_its_textbook_values():
    assert earth.gravity([45.0, 0.0, 0.0]) == pytest.approx(9.8062, abs=1e-5)
    assert earth.gravity([45.0, 0.0, 0.0]) - earth.gravity([45.0, 0.0, 1000.0]) == pytest.approx(3.086e-3, rel=0.01)


def test_a_perfect_imu_follows_a_flight_across_the_date_line():
    """The readings come from differences of the track in a frame that does not turn, so they share no formula."""

    def place(t):
        return np.array([50 + 1e-3 * t, 179.9 + 3e-3 * t, 9000.0])

    def in_space(t):
        (position, frame), turned = earth_centred(place(t)), Rotation.from_rotvec(SPIN * t)
        return turned.apply(position), turned * frame

    def imu(t):
        (before, first), (now, frame), (after, last) = map(in_space, (t - 1, t, t + 1))
        force = before - 2 * now + after - np.cross(SPIN, np.cross(SPIN, now))  # Gravity includes the centrifugal part.
        rate = (first.inv() * last).as_rotvec() / 2
        return [*rate, *(frame.inv().apply(force) + np.array([0, 0, earth.gravity(place(t))]))]

    times = np.arange(1.0, 101.0)
    velocity = earth_centred(place(0))[1].inv().apply(earth_centred(place(0.5))[0] - earth_centred(place(-0.5))[0])
    prior = pe.Gaussian([*place(0), *velocity, *np.zeros(9)], 1e-6)
    model, readings = Inertial(geodetic=True).model(), [imu(t - 0.5) for t in times]
    result = pe.Pipeline(rule="ekf").run(
        model, np.full((100, 3), np.nan), prior, inputs=readings, times=times, start_time=0.0
    )
    end = result.estimate.values[-1, :3]
    # Over these 24 km, the Coriolis term alone moves the end by 140 m.
    assert np.linalg.norm(earth_centred(end)[0] - earth_centred(place(100))[0]) < 1.0
    assert end[1] == pytest.approx(-179.8, abs=1e-4)
