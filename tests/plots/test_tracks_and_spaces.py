"""Tracks, readings against predictions, forecasts, units and keys, on flat states and on rotations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from scipy import stats
from scipy.spatial.transform import Rotation

import probe_estimation as pe

EKF = pe.Pipeline("ekf")
PREDICTIONS = ["covariance", "predicted_measurement", "innovation_covariance"]
WIDTH = stats.norm.ppf(0.975)
PLANE = pe.Model(
    lambda x: {"position": x.position + np.array([1.0, 0.5])},
    lambda x: x.position,
    0.0,
    1.0,
    states={"position": 2},
    outputs=["east", "north"],
    units={"position": "m", "east": "$"},
)
BODY = pe.Model(
    lambda x: {},
    lambda x: {"seen": x.attitude},
    0.0,
    1e-4,
    states={"attitude": "rotation"},
    outputs={"seen": "rotation"},
)
SPREAD = np.array([[4.0, 1.0, 0.0], [1.0, 1.0, 0.5], [0.0, 0.5, 9.0]]) * 1e-6


def axis():
    return Figure().subplots()


def curve(ax, label):
    (found,) = (line for line in ax.lines if line.get_label().startswith(label))
    return found.get_xydata()


def reach(ax, x, which=0):
    vertices = ax.collections[which].get_paths()[0].vertices
    return np.ptp(vertices[vertices[:, 0] == x, 1]) / 2


def unmeasured(covariance, **options):
    return EKF.run(PLANE, np.full((3, 2), np.nan), pe.Gaussian([0, 0], covariance), engine="numpy", **options)


def resting(rotvec, readings=None, **options):
    readings = np.full((1, 3), np.nan) if readings is None else readings
    return pe.Pipeline("ckf").run(BODY, readings, pe.Gaussian(rotvec, SPREAD), engine="numpy", **options)


@given(st.floats(0.1, 10), st.floats(0.1, 10), st.floats(-0.99, 0.99), st.floats(0.5, 0.999))
def test_an_ellipse_is_the_contour_that_holds_the_probability(across, up, correlation, confidence):
    covariance = np.array([[across**2, correlation * across * up], [correlation * across * up, up**2]])
    ax = pe.plots.track(unmeasured(covariance), "position", axis(), confidence=confidence, ellipses=1, magnify=3)
    (ellipse,) = ax.patches
    offsets = (ellipse.get_xy() - [3.0, 1.5]) / 3
    distances = (offsets @ np.linalg.inv(covariance) * offsets).sum(axis=1)
    assert distances == pytest.approx(stats.chi2.ppf(confidence, 2))
    assert "enlarged 3 times" in ax.lines[0].get_label()


def test_a_track_has_its_axes_in_the_order_given_with_one_scale():
    ax = pe.plots.track(unmeasured([1.0, 0.0]), ("position_1", "position_0"), axis())
    assert curve(ax, "estimate").tolist() == [[0, 0], [0.5, 1], [1, 2], [1.5, 3]]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_aspect()) == ("position_1 (m)", "position_0 (m)", 1)
    assert np.ptp(ax.patches[0].get_xy(), axis=0) == pytest.approx([0, 2 * np.sqrt(stats.chi2.ppf(0.95, 2))])


def test_readings_are_drawn_against_the_prediction_before_each():
    readings = [[3.0, 0.5], [np.nan, 1.0], [90.0, 1.5]]
    result = pe.Pipeline("ekf", gate=0.999).run(PLANE, readings, pe.Gaussian([0, 0], 1.0), keep=PREDICTIONS)
    ax = pe.plots.measurements(result, ax=axis())
    ax.figure.draw_without_rendering()  # Mathtext would raise on the unit.
    assert curve(ax, "predicted") == pytest.approx(np.array([[1, 1], [2, 3], [3, 4]]))
    assert curve(ax, "measured") == pytest.approx(np.array([[1, 3]]))
    assert curve(ax, "gated") == pytest.approx(np.array([[3, 90]]))
    assert [reach(ax, 1), reach(ax, 2)] == pytest.approx(WIDTH * np.sqrt([2, 1.5]))


def test_a_forecast_continues_the_axis_with_its_own_bands():
    result = unmeasured(4.0, times=[1.0, 2.0, 3.0], start_time=0.0)
    ahead = EKF.forecast(PLANE, result, 2, dt=1.0)
    ax = pe.plots.trajectory(ahead, ax=pe.plots.trajectory(result, ax=axis()))
    assert curve(ax, "forecast").tolist() == [[3, 3], [4, 4], [5, 5]]
    assert reach(ax, 5, which=1) == pytest.approx((ahead.estimate_high - ahead.estimate).values[-1, 0])
    assert reach(pe.plots.measurements(ahead, ax=axis()), 5) == pytest.approx(WIDTH * np.sqrt(5))
    assert curve(pe.plots.track(ahead, ax=axis()), "forecast")[-1].tolist() == [5, 2.5]


def test_a_band_is_drawn_from_whatever_was_kept():
    assert reach(pe.plots.trajectory(unmeasured(4.0, keep="variance"), ax=axis()), 1) == pytest.approx(2 * WIDTH)
    for plot in (pe.plots.trajectory, pe.plots.track):
        ax = plot(unmeasured(4.0, keep=[]), ax=axis())
        assert (ax.lines[0].get_label(), len(ax.collections), len(ax.patches)) == ("estimate", 0, 0)


def test_logs_of_different_lengths_and_times_are_drawn():
    logs, times = [np.ones((2, 2)), np.ones((4, 2))], [[1.0, 2.0], [0.0, 5.0, 6.0, 7.0]]
    result = EKF.run(PLANE, logs, pe.Gaussian([0, 0], 1.0), times=times, keep=PREDICTIONS, engine="numpy")
    assert curve(pe.plots.measurements(result, ax=axis()), "measured")[:, 0].tolist() == times[0]
    assert curve(pe.plots.nis(result, axis()), "NIS")[:, 0].tolist() == [1, 2, 3, 4]
    assert len(pe.plots.track(result, ax=axis()).patches) == 2


@pytest.mark.parametrize("rotvec", [[0.0, 0.0, 0.0], [0.9, -1.0, 2.0], [0.0, 0.0, np.pi]])
def test_the_bands_of_euler_angles_match_sampled_rotations(rotvec):
    center = Rotation.from_rotvec(rotvec)
    samples = center * Rotation.from_rotvec(np.random.default_rng(0).multivariate_normal([0, 0, 0], SPREAD, 20_000))
    deviations = np.angle(np.exp(1j * (samples.as_euler("xyz") - center.as_euler("xyz")))).std(axis=0)
    ax = pe.plots.trajectory(resting(rotvec), "attitude", axis())
    assert ax.get_ylabel() == "attitude (rad)"
    for k, angle in enumerate(["roll", "pitch", "yaw"]):
        assert np.cos(curve(ax, f"attitude_{angle}")[1, 1] - center.as_euler("xyz")[k]) == pytest.approx(1)
        assert reach(ax, 1, which=k) == pytest.approx(WIDTH * deviations[k], rel=0.02)


def test_a_rotations_error_is_the_turn_from_the_truth_even_across_half_a_turn():
    estimate, error = Rotation.from_rotvec([0.0, 2.22, 2.22]), np.array([0.001, -0.004, -0.003])
    truth = (estimate * Rotation.from_rotvec(-error)).as_rotvec()
    assert truth[2] < 0
    result = resting(estimate.as_rotvec()).assign(truth=(("step", "state"), [truth, truth]))
    ax = pe.plots.trajectory(result, "attitude", axis(), error=True)
    assert [curve(ax, f"attitude_{name}")[1, 1] for name in "xyz"] == pytest.approx(error)
    assert [reach(ax, 1, k) for k in range(3)] == pytest.approx(WIDTH * np.sqrt(np.diag(SPREAD)))
    assert curve(pe.plots.nees(result, axis()), "NEES")[1, 1] == pytest.approx(
        error @ np.linalg.solve(SPREAD, error) / 3
    )


def test_a_measured_rotation_is_drawn_as_it_was_read():
    reading = Rotation.from_euler("xyz", [0.31, -0.2, 1.01])
    result = resting(Rotation.from_euler("xyz", [0.3, -0.2, 1.0]).as_rotvec(), [reading.as_quat()], keep=PREDICTIONS)
    ax = pe.plots.measurements(result, "seen_yaw", axis())
    assert [curve(ax, "predicted")[0, 1], curve(ax, "measured")[0, 1]] == pytest.approx([1.0, 1.01])


@pytest.fixture(scope="module")
def study():
    setups = [{"measurement_std": std} for std in (10, 30)]
    return pe.Study("terrain", {"a": EKF, "b": pe.Pipeline.preset("F1", "ekf")}, setups, runs=3).run(bound=True)


def test_a_study_has_units_on_its_axes(study):
    ax = pe.plots.sweep(study, ax=axis())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("measurement_std (m)", "RMS of the runs' RMSE (km)")
    assert pe.plots.sweep(study, score="anees", ax=axis()).get_ylabel() == "ANEES"
    assert pe.plots.tail(study, axis()).get_xlabel() == "RMSE of a run (km)"
    assert pe.plots.trajectory(study, ax=axis(), error=True).get_ylabel() == "error in x (km)"


@pytest.mark.parametrize("name", sorted({*pe.plots.__all__} - {"diagnosis"}))  # That one makes a whole figure.
def test_every_line_has_a_key(name, study):
    smoothed = EKF.run(PLANE, np.ones((3, 2)), pe.Gaussian([0, 0], 1.0), keep=PREDICTIONS, smooth=True, engine="numpy")
    ax = getattr(pe.plots, name)(smoothed if name == "measurements" else study, ax=axis())
    looks = lambda line: (to_rgba(line.get_color()), line.get_linestyle(), line.get_marker())
    assert {looks(line) for line in ax.lines} <= {
        looks(line) for line in ax.get_legend_handles_labels()[0] if line in ax.lines
    }


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: pe.plots.track(unmeasured(1.0), "position_0"), "a track needs two"),
        (lambda: pe.plots.track(unmeasured(1.0), ("position_0", "up")), "Unknown state 'up'"),
        (lambda: pe.plots.track(unmeasured(1.0), magnify=0), "magnify"),
        (lambda: pe.plots.track(unmeasured(1.0, keep="variance")), "keep='covariance'"),
        (lambda: pe.plots.measurements(unmeasured(1.0)), "predicted_measurement"),
        (lambda: pe.plots.trajectory(resting([0, 0, 1]).sel(state=["attitude_x"])), "Leave state unselected"),
    ],
)
def test_what_cannot_be_drawn_is_explained(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
