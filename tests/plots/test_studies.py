"""Plots of large studies, on scores that are drawn at random so that their true values are known."""

import itertools

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import probe_estimation as pe

RMSE = stats.lognorm(0.4)


def study(pipelines=1, setups=3, runs=20, **coordinates):
    rmse = RMSE.rvs((pipelines, setups, runs), random_state=0)
    dims = ("pipeline", "setup", "run")
    labels = {"pipeline": [f"filter {k}" for k in range(pipelines)], "setup": np.arange(setups)}
    labels |= {name: (("setup", f"{name}_axis0")[: np.ndim(each)], each) for name, each in coordinates.items()}
    scores = {"rmse": rmse, "mean_nees": rmse**2, "worst_status": np.zeros(rmse.shape, int)}
    return xr.Dataset({name: (dims, each) for name, each in scores.items()}, labels)


def swept(result, *arguments, **options):
    return pe.plots.sweep(result, *arguments, ax=Figure().subplots(), **options)


def bars(ax):
    return np.array(ax.collections[0].get_segments())[:, :, 1].T


@pytest.mark.parametrize(
    ("score", "true"),
    [("rmse_rms", RMSE.moment(2) ** 0.5), ("anees", RMSE.moment(2)), ("rmse_median", 1), ("rmse_p95", RMSE.ppf(0.95))],
)
def test_intervals_hold_the_true_score_as_often_as_they_say(score, true):
    low, high = bars(swept(study(setups=1000, runs=400), score=score, confidence=0.9))
    assert np.mean((low <= true) & (true <= high)) == pytest.approx(0.9, abs=0.035)


def test_too_few_runs_leave_an_interval_open():
    ax = swept(study(runs=10), score="rmse_p95")
    assert bars(ax)[1].min() > ax.get_ylim()[1] < 10


def test_there_are_no_intervals_without_runs_or_when_declined():
    for ax in (swept(pe.summarize(study())), swept(study(runs=1)), swept(study(), confidence=None)):
        assert not ax.collections


@pytest.mark.parametrize("plot", [pe.plots.sweep, pe.plots.tail])
@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_a_dozen_pipelines_differ_and_their_legend_covers_nothing(plot, layout):
    figure = Figure((10, 4), layout=layout)
    left, right = (plot(study(pipelines=12), ax=ax) for ax in figure.subplots(1, 2))
    figure.draw_without_rendering()
    assert len({(line.get_color(), str(line._unscaled_dash_pattern)) for line in left.lines}) == 12
    first, second = (ax.get_legend().get_window_extent() for ax in (left, right))
    edges = [left.bbox.x1, first.x0, first.x1, right.bbox.x0, right.bbox.x1, second.x0, second.x1, figure.bbox.x1]
    assert edges == sorted(edges)
    assert first.y0 > 0


@pytest.mark.parametrize("plot", [pe.plots.sweep, pe.plots.tail])
def test_a_short_legend_has_room_above_the_data_and_drawing_again_adds_none(plot):
    ax = plot(study(pipelines=2), ax=Figure().subplots())
    plot(study(pipelines=2), ax=ax)
    ax.figure.draw_without_rendering()
    room = ax.bbox.y1 - ax.transData.transform([1, ax.dataLim.y1])[1]
    assert 1 < room / ax.get_legend().get_window_extent().height < 2


def test_a_grid_has_a_line_for_each_value_of_the_other_coordinate():
    noise, drag = np.transpose(list(itertools.product([3.0, 1.0, 2.0], [0.5, 0.1])))
    result = study(setups=6, noise=noise, drag=drag)
    lines = {line.get_label(): line for line in swept(result, "noise").lines}
    assert set(lines) == {"filter 0, drag = 0.5", "filter 0, drag = 0.1"}
    expected = np.column_stack([[1, 2, 3], pe.summarize(result).rmse_rms.values[0, [3, 5, 1]]])
    assert lines["filter 0, drag = 0.1"].get_xydata() == pytest.approx(expected)


@pytest.mark.parametrize("x", [None, "noise", "noise[1]"])
def test_the_entry_of_an_array_that_varies_is_swept(x):
    ax = swept(study(noise=[[1.0, 4.0], [1.0, 2.0], [1.0, 3.0]]), x)
    assert (ax.get_xlabel(), list(ax.lines[0].get_xdata())) == ("noise[1]", [2, 3, 4])


@pytest.mark.parametrize(
    ("values", "ticks"),
    [(["low", "mid", "high"], None), ([[1.0, 2.0], [2.0, 4.0], [3.0, 0.5]], ["[1, 2]", "[2, 4]", "[3, 0.5]"])],
)
def test_text_and_arrays_are_named_in_order_with_the_pipelines_side_by_side(values, ticks):
    ax = swept(study(pipelines=2, kind=values))
    assert [each.get_text() for each in ax.get_xticklabels()] == (ticks or values)
    assert np.all(ax.lines[0].get_xdata() < ax.lines[1].get_xdata())


def test_setups_without_the_coordinate_are_counted():
    assert swept(study(drag=[1.0, np.nan, 2.0])).get_title() == "1 of 3 setups have no drag"
