import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import probe_estimation as pe
from probe_estimation.plots import canvas

PLOTS = [getattr(pe.plots, name) for name in ("nees", "nis", "sweep", "tail", "trajectory")]
AWKWARD = r"_costs $\oops^$"
TWO_SENSORS = pe.Model(
    transition=lambda x: x,
    measurement=lambda x: x,
    process_noise=0.1,
    measurement_noise=1.0,
    states=["a", "b"],
    outputs=["p", "q"],
)


def axis():
    return Figure().subplots()


def filtered(measurements, **options):
    return pe.Pipeline("ekf").run(TWO_SENSORS, measurements, pe.Gaussian([0, 0], 1.0), engine="numpy", **options)


def curve(ax, label):
    (found,) = (line for line in ax.lines if line.get_label().startswith(label))
    return found.get_xdata(), found.get_ydata()


def shaded_at(ax, x):
    vertices = ax.collections[0].get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == x, 1]
    return heights.min(), heights.max()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def study():
    scenario = pe.Scenario(TWO_SENSORS, [0, 0], 1.0, steps=40)
    setups = [{"measurement_noise": noise} for noise in (100.0, 0.01, 1.0)]
    return pe.Study(scenario, {"KF": pe.Pipeline("ekf"), AWKWARD: pe.Pipeline("ekf")}, setups, 200).run(bound=True)


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("selection", [{}, {"pipeline": AWKWARD}, {"run": [3]}, {"setup": [1], "state": "b"}])
@pytest.mark.filterwarnings("ignore:results is a selection of steps or states")
def test_every_plot_draws_a_study_or_a_selection_with_its_labels_intact(study, plot, selection):
    ax = axis()
    assert plot(study.sel(selection), ax=ax) is ax
    ax.figure.draw_without_rendering()  # Mathtext would raise on the label.
    assert any("_costs" in text for text in legend(ax))


def test_without_an_axis_a_figure_is_made(study):
    ax = pe.plots.tail(study)
    assert ax.figure.number in plt.get_fignums()
    plt.close(ax.figure)


def test_a_choice_among_runs_is_stated(study):
    assert "run 5 (first of 2)" in pe.plots.trajectory(study.sel(setup=0, run=[5, 9]), ax=axis()).get_title()
    assert pe.plots.trajectory(study.sel(setup=0, run=5), ax=axis()).get_title() == ""


def test_band_and_bound_of_a_linear_filter_coincide(study):
    run = study.sel(pipeline="KF", setup=2, run=0)
    ax = pe.plots.trajectory(run, "b", axis(), error=True, confidence=0.9)
    error, reach = (run.estimate - run.truth).values[1, 1], stats.norm.ppf(0.95) * np.sqrt(1.1 / 2.1)
    assert shaded_at(ax, 1) == pytest.approx((error - reach, error + reach))
    assert curve(ax, "Cram")[1][1] == pytest.approx(reach)


@pytest.mark.parametrize("unit", [1, np.timedelta64(1, "s")])
def test_times_and_the_smoother_are_drawn(unit):
    result = filtered(np.ones((3, 2)), times=np.array([2, 5, 9]) * unit, smooth=True)
    x, y = curve(pe.plots.trajectory(result, ax=axis()), "estimate, smoothed")
    assert list(x) == [2, 2, 5, 9]
    assert y == pytest.approx(result.smoothed_estimate.sel(state="a").values)


def test_dates_are_drawn():
    result = filtered(np.ones((3, 2)), times=np.datetime64("2024-01-01") + np.arange(3) * np.timedelta64(1, "h"))
    for plot in (pe.plots.trajectory, pe.plots.nis):
        assert plot(result, ax=axis()).lines[0].get_xdata()[-1] == np.datetime64("2024-01-01T02")


def test_an_angle_does_not_jump():
    model = pe.Model(lambda x: x + 1, lambda x: x, 0.01, 0.01, states=["h"], outputs=["z"], angles=["h", "z"])
    heading = np.arange(21.0)
    result = pe.Pipeline("ekf").run(model, heading[1:], pe.Gaussian([0], 0.01), engine="numpy")
    result = result.assign(truth=(("step", "state"), heading[:, None] % (2 * np.pi)))
    for label in ("estimate", "truth"):
        assert curve(pe.plots.trajectory(result, ax=axis()), label)[1] == pytest.approx(heading)
    assert curve(pe.plots.nees(result, axis()), "NEES")[1] == pytest.approx(0, abs=1e-12)


def test_nis_counts_only_the_components_that_were_measured():
    z = np.ones((2, 3, 2))
    z[0, 1, 0] = z[:, 2] = np.nan
    result = filtered(z)
    ax = pe.plots.nis(result, axis())
    steps, values = curve(ax, "NIS")
    assert list(steps) == [1, 2]
    assert values == pytest.approx([1 / 2.1, result.nis.values[:, 2].sum() / 3])
    assert shaded_at(ax, 2) == pytest.approx(np.array(stats.chi2.interval(0.95, 3)) / 3)
    assert shaded_at(ax, 1) == pytest.approx(np.array(stats.chi2.interval(0.95, 4)) / 4)


@pytest.mark.parametrize("plot", [pe.plots.nees, pe.plots.nis])
def test_the_kalman_filter_stays_within_its_bounds(study, plot):
    ax = plot(study.sel(pipeline="KF", setup=1), axis())
    low, high = shaded_at(ax, 40)
    assert (low, high) == pytest.approx(np.array(stats.chi2.interval(0.95, 400)) / 400)
    values = curve(ax, "KF")[1]
    assert np.mean((low < values) & (values < high)) > 0.85


@pytest.mark.parametrize(("plot", "label"), [(pe.plots.nees, "one step in 11"), (pe.plots.nis, "11 steps pooled")])
def test_a_long_consistent_log_still_looks_consistent(plot, label):
    scenario = pe.Scenario(TWO_SENSORS, [0, 0], 1.0, steps=20_000)
    ax = plot(pe.Study(scenario, {"KF": pe.Pipeline("ekf")}, runs=1).run(), axis())
    freedom = 22 if plot is pe.plots.nis else 2
    (low, high), values = np.array(stats.chi2.interval(0.95, freedom)) / freedom, curve(ax, "KF")[1]
    assert label in ax.get_ylabel()
    assert np.mean((low < values) & (values < high)) == pytest.approx(0.95, abs=0.02)


def test_nees_from_a_truth_equals_the_studys_own(study):
    recorded, computed = (curve(pe.plots.nees(each, axis()), "KF")[1] for each in (study, study.drop_vars("nees")))
    assert computed == pytest.approx(recorded)


def test_nees_leaves_out_a_state_whose_truth_is_unknown():
    result = filtered(np.zeros((1, 2))).assign(truth=(("step", "state"), [[2, np.nan], [np.nan, np.nan]]))
    steps, values = curve(pe.plots.nees(result, axis()), "NEES")
    assert (list(steps), list(values)) == ([0], [pytest.approx(4)])


def test_sweep_is_sorted_and_has_the_bound(study):
    for result in (study, pe.summarize(study)):
        ax = pe.plots.sweep(result, ax=axis())
        noise, rms = curve(ax, "KF")
        assert list(noise) == [0.01, 1, 100]
        assert rms == pytest.approx(np.sqrt((study.rmse.values[0, [1, 2, 0]] ** 2).mean(axis=1)))
        assert curve(ax, "Cram")[1] == pytest.approx(study.bound_rmse.values[[1, 2, 0]])


def test_a_sweep_is_joined_only_if_no_other_parameter_varies(study):
    def linestyle(other):
        result = study.assign_coords(other=("setup", other))
        return pe.plots.sweep(result, "measurement_noise", ax=axis()).lines[0].get_linestyle()

    assert linestyle([1, 1, 1]) == "-"
    assert linestyle([1, 1, 2]) == "None"


def test_tail_counts_a_failed_run_at_every_level():
    ax = pe.plots.tail(xr.Dataset({"rmse": ("run", [3.0, np.inf, 1.0, 2.0])}), axis())
    errors, shares = curve(ax, "RMSE (1 failed)")
    assert (list(errors[:3]), list(shares[:3])) == ([1, 2, 3], [1, 0.75, 0.5])


def test_a_failed_run_ends_the_average(study):
    result = study.sel(pipeline="KF", setup=0).copy(deep=True)
    result["status"][7, 10:] = pe.Status.NON_FINITE
    values = curve(pe.plots.nees(result, axis()), "KF (1 failed)")[1]
    assert list(np.isfinite(values)) == [step < 10 for step in range(41)]


@given(st.integers(4001, 300_000), st.floats(0, 1))
def test_a_long_series_is_thinned_without_losing_a_spike(length, where):
    x, y, spike = np.arange(length), np.zeros(length), int(where * (length - 1))
    y[length // 3 : length // 2] = np.nan
    y[spike] = 5
    ax = axis()
    drawn = canvas.line(ax, x, y, None).get_xydata()
    canvas.band(ax, x, -y, y, None)
    assert len(drawn) <= 2 * canvas.BUCKETS + 2
    assert [spike, 5] in drawn.tolist()
    assert min(path.vertices[:, 1].min() for path in ax.collections[0].get_paths()) == -5


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda study: pe.plots.trajectory(study, "c"), "Unknown state 'c'"),
        (lambda study: pe.plots.trajectory(study[["rmse"]]), "keep='trajectories'"),
        (lambda study: pe.plots.trajectory(study.estimate), "not an xarray.Dataset"),
        (lambda study: pe.plots.trajectory(study.sel(step=3)), "no step dimension"),
        (lambda study: pe.plots.trajectory(study.drop_vars("truth"), error=True), "needs the true states"),
        (lambda study: pe.plots.trajectory(study, "a", "b"), "ax is str"),
        (lambda study: pe.plots.nis(study, confidence=95), "confidence is 95"),
        (lambda study: pe.plots.nis(study.sel(output="p")), "no output dimension"),
        (lambda study: pe.plots.nis(study.isel(run=[])), "no run left"),
        (lambda study: pe.plots.nees(filtered(np.ones((1, 2)))), "plot nis"),
        (lambda study: pe.plots.tail(filtered(np.ones((1, 2)))), "Study.run"),
        (lambda study: pe.plots.sweep(study, "noise"), "Known: setup, measurement_noise"),
        (lambda study: pe.plots.sweep(study, score="rms"), "Unknown score"),
        (lambda study: pe.plots.sweep(study.assign_coords(other=("setup", [1, 2, 3]))), "Give x= one of"),
    ],
)
def test_what_cannot_be_drawn_is_explained(study, draw, message):
    before = plt.get_fignums()
    with pytest.raises((ValueError, TypeError), match=message):
        draw(study)
    assert plt.get_fignums() == before
