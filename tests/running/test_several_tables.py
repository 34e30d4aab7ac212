"""Several sensors with their own times, and batches that are lists of logs."""

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from common import ranging
from numpy.testing import assert_allclose, assert_array_equal

import probe_estimation as pe

FILTER, PRIOR, NAN = pe.Pipeline(), pe.Gaussian(0, 1), np.nan
CART = pe.Model(
    lambda x, u, dt: x + u[0] * dt,
    lambda x, u: [x[0], x[0] - u[1]],
    lambda dt: 0.1 * dt,
    [1.0, 0.5],
    outputs=["fix", "range"],
    inputs=["speed", "post"],
)
WHEEL = pd.DataFrame({"t": [0, 1, 2, 3.0], "speed": [5, 6, 7, 8.0]})
FIXES = pd.DataFrame({"t": [0.5, 2], "fix": [3, 12.0], "note": "text"})
SIGHTINGS = pd.DataFrame({"t": [2, 2, 2.5], "range": [2, 4, 7.0], "post": [10, 9, 10]})
BY_HAND = pd.DataFrame(
    [
        [0, NAN, NAN, 5, 0],
        [0.5, 3, NAN, 6, 0],
        [1, NAN, NAN, 6, 0],
        [2, 12, 2, 7, 10],
        [2, NAN, 4, 7, 9],
        [2.5, NAN, 7, 8, 10],
        [3, NAN, NAN, 8, 0],
    ],
    columns=["t", "fix", "range", "speed", "post"],
)


def run(measurements, model=CART, prior=PRIOR, **options):
    return FILTER.run(model, measurements, prior, **{"times": "t", "engine": "numpy", **options})


def assert_same_numbers(left, right):
    for name in left:
        assert_allclose(left[name], right[name], rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("form", [lambda t: t, lambda t: t.set_index("t"), lambda t: t.set_index("t").to_xarray()])
def test_tables_give_what_a_log_merged_by_hand_does(form, engine):
    sensors = {"gps": form(FIXES), "laser": form(SIGHTINGS)}
    result = run(sensors, inputs=form(WHEEL), smooth=True, engine=engine)
    assert_same_numbers(result, run(BY_HAND, smooth=True))
    assert_array_equal(pe.to_frame(result).index, BY_HAND.t)


def test_each_table_has_its_own_noise():
    noise = {"gps": [2, 3], "laser": pd.DataFrame({"range": [4, 5, 6]})}
    by_hand = [[NAN, NAN], [2, NAN], [NAN, NAN], [3, 4], [NAN, 5], [NAN, 6], [NAN, NAN]]
    result = run({"gps": FIXES, "laser": SIGHTINGS}, inputs=WHEEL, noise=noise)
    assert_same_numbers(result, run(BY_HAND, noise=by_hand))


def test_two_sensors_of_one_output_get_a_row_each():
    model = pe.Model(lambda x: x, lambda x: x, 0, 1, outputs=["fix"])
    result = run({"a": FIXES, "b": FIXES.assign(fix=[0, 5])}, model)
    assert_array_equal(result.time[1:], [0.5, 0.5, 2, 2])
    assert result.estimate[-1] == pytest.approx(20 / 5)


def test_times_that_differ_by_rounding_are_one_instant():
    model = pe.Model(lambda x, u: x + u, lambda x: x, 1, 1)
    wheel = pd.DataFrame({"t": 0.1 * np.arange(5), "speed": 1.0})
    assert run(pd.DataFrame({"t": [0.3], "fix": 3.0}), model, inputs=wheel).sizes["step"] == 6
    with pytest.warns(pe.EstimationWarning, match="between two input samples"):
        run(pd.DataFrame({"t": [0.35], "fix": 3.0}), model, inputs=wheel)


def test_inputs_before_the_prior_are_left_out():
    late = run({"gps": FIXES, "laser": SIGHTINGS}, inputs=WHEEL, start_time=0.25)
    assert_same_numbers(late, run(BY_HAND[1:], start_time=0.25))


def test_files_with_stamps_share_one_clock(tmp_path):
    def read(name, table):
        stamps = pd.Timestamp("2024-05-01 12:00") + pd.to_timedelta(table.t, "s")
        table.assign(t=stamps).to_csv(tmp_path / name, index=False)
        return pe.read_log(tmp_path / name, time="t")

    sensors = {"gps": read("gps.csv", FIXES), "laser": read("laser.csv", SIGHTINGS)}
    assert_same_numbers(run(sensors, inputs=read("wheel.csv", WHEEL), times="time"), run(BY_HAND))


def test_tables_on_different_clocks_are_warned_of():
    with pytest.warns(pe.EstimationWarning, match="share a clock"):
        run({"gps": FIXES, "laser": SIGHTINGS}, inputs=WHEEL.assign(t=WHEEL.t + 1000))


def test_a_fit_takes_the_tables_too():
    model = attrs.evolve(CART, transition=lambda x, u, p, dt: x + p.scale * u[0] * dt, parameters={"scale": 1.0})
    options = {"parameters": "scale", "times": "t"}
    found = pe.fit(FILTER, model, {"gps": FIXES, "laser": SIGHTINGS}, PRIOR, inputs=WHEEL, **options)
    assert found.values == pytest.approx(pe.fit(FILTER, model, BY_HAND, PRIOR, **options).values)


BAD_TABLES = {
    r"measurements\['gps'\] runs backwards at index 1": ({"gps": FIXES[::-1], "laser": SIGHTINGS}, WHEEL),
    "Unknown column 'range'": ({"gps": FIXES}, WHEEL),
    r"measurements\['odd'\] has none of": ({"gps": FIXES, "laser": SIGHTINGS, "odd": FIXES[["t"]]}, WHEEL),
    "'speed' is in both": ({"gps": FIXES, "laser": SIGHTINGS}, {"left": WHEEL, "right": WHEEL}),
    "one clock": ({"gps": FIXES, "laser": SIGHTINGS}, WHEEL.assign(t=pd.to_datetime(WHEEL.t, unit="s"))),
    "inputs holds nan": ({"gps": FIXES, "laser": SIGHTINGS.assign(speed=1, t=3)}, None),
    r"measurements\['gps'\] is list": ({"gps": [1, 2], "laser": SIGHTINGS}, WHEEL),
    "inputs has no rows": ({"gps": FIXES, "laser": SIGHTINGS}, WHEEL[:0]),
}


@pytest.mark.parametrize("message", BAD_TABLES)
def test_bad_tables_are_named(message):
    measurements, inputs = BAD_TABLES[message]
    with pytest.raises((ValueError, TypeError), match=message):
        run(measurements, inputs=inputs)


def test_the_recorded_robot_needs_no_merging(recorded):
    odometry, sightings = (pd.read_csv(recorded / f"robot_run1_{name}.csv") for name in ("odometry", "measurements"))
    landmarks = pd.read_csv(recorded / "robot_landmarks.csv")[["landmark_id", "x_m", "y_m"]].to_numpy()
    noises = {"forward_noise": 0.021, "sideways_noise": 0.021, "heading_noise": 0.0286}
    robot = pe.systems.Robot(landmarks=landmarks, sensor_offset=0.219, range_std=0.03, bearing_std=0.0259, **noises)
    result = pe.Pipeline("ekf").run(
        robot.model(),
        sightings.set_axis(["t", "landmark", "range", "bearing"], axis=1),
        pe.Gaussian([3.01976, 0.07090, -2.91016], [1.0, 1.0, 0.1]),
        inputs=odometry.set_axis(["t", "speed", "turn_rate"], axis=1),
        times="t",
    )
    truth = pd.read_csv(recorded / "robot_run1_truth.csv", index_col="time_s").query("valid == 1")
    track = pe.to_frame(result).groupby("t").last().loc[truth.index]
    assert np.sqrt(np.mean((track.estimate_x - truth.x_m) ** 2 + (track.estimate_y - truth.y_m) ** 2)) < 0.029


def test_a_list_of_logs_is_its_logs(engine):
    model, _, ranges = ranging()
    logs, times = [ranges[:5], ranges, ranges[:1]], [np.arange(5.0), 10 + 0.5 * np.arange(12), [3.0]]
    priors = [pe.Gaussian([40.0 - k, 0.0], [400.0, 1 + k]) for k in range(3)]
    noises = [np.full(len(log), 0.1 + k) for k, log in enumerate(logs)]
    for models in ([model.with_parameters(height=30.0 + k) for k in range(3)], model):
        batch = run(logs, models, priors, times=times, noise=noises, smooth=True, engine=engine)
        assert_array_equal(batch.length, [5, 12, 1])
        assert batch.estimate[0, 6:].isnull().all()
        for k, own in enumerate(models if isinstance(models, list) else [model] * 3):
            alone = run(logs[k], own, priors[k], times=times[k], noise=noises[k], smooth=True)
            assert_same_numbers(alone, batch.isel(run=k, step=slice(len(logs[k]) + 1)))
            assert batch.log_likelihood[k].sum(skipna=False) == pytest.approx(alone.log_likelihood.sum())


def test_a_list_of_tables_keeps_their_indexes(tmp_path):
    frames = [BY_HAND.set_axis(list("abcdefg")), BY_HAND[:2].set_axis(["y", "z"])]
    pe.save(run(frames), tmp_path / "batch.nc")
    table = pe.to_frame(pe.load(tmp_path / "batch.nc"))
    assert table.index.tolist() == [*((0, label) for label in "abcdefg"), (1, "y"), (1, "z")]
    assert_allclose(table.loc[1].estimate_x0, table.loc[0].estimate_x0[:2])


def test_a_regular_batch_has_times_and_priors_by_run(engine):
    model, _, ranges = ranging()
    times, spreads = np.outer([1, 2], np.arange(12.0)), np.array([np.diag([400.0, 4]), np.diag([9.0, 1])])
    batch = run(ranges, model, pe.Gaussian([40.0, 0], spreads), times=times, engine=engine)
    for k in range(2):
        alone = run(ranges, model, pe.Gaussian([40.0, 0], spreads[k]), times=times[k])
        xr.testing.assert_allclose(batch.isel(run=k, drop=True), alone)


def test_a_fit_shares_its_values_among_logs_with_their_own_parameters():
    model = pe.Model(lambda x: x, lambda x, p: x + p.level + p.offset, 0, 1, parameters={"level": 1.0, "offset": 0.0})
    models = [model, model.with_parameters(offset=10.0)]
    found = pe.fit(FILTER, models, [[1, 2, 3], [16]], pe.Gaussian(0, 0), parameters="level")
    assert found.values["level"] == pytest.approx(3, abs=1e-3)
    assert found.standard_errors["level"] == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("outputs", [None, ["level"]])
def test_equally_long_logs_are_not_taken_for_rows(outputs):
    model = pe.Model(lambda x, u: x + u, lambda x: x, 0, 1, outputs=outputs)
    for logs in ([[2, NAN, NAN], [4, NAN, NAN]], [np.array([2, NAN]), np.array([4, NAN])]):
        result = run(logs, model, inputs=np.zeros(len(logs[0])), times=None)
        assert_allclose(result.estimate[:, -1, 0], [1, 2])
    with pytest.raises(ValueError, match=r"3 row\(s\) of 2"):
        run([[0, 2], [1, 4], [2, 5]], model, inputs=np.zeros(3), times=None)
