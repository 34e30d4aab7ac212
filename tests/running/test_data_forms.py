"""Times, missing values and tables in the forms that users have them."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from common import identity_model
from numpy.testing import assert_allclose, assert_array_equal

import probe_estimation as pe

PRIOR, FILTER = pe.Gaussian(0, 1), pe.Pipeline()
CLOCK = pe.Model(lambda x, dt: x + dt, lambda x: x, 0, 1, outputs=["z"])  # Without readings, it adds up dt.
NOTHING = [np.nan] * 3
DAYS = pd.date_range("2024-03-30", periods=3)


def run(model, measurements, **options):
    return FILTER.run(model, measurements, PRIOR, engine="numpy", **options)


def steps(**options):
    return np.diff(run(CLOCK, NOTHING, **options).estimate.values[:, 0])


TIMES = {
    "int64": (1_700_000_000_000_000_000 + 100 * np.arange(3), 100),
    "uint64": (np.uint64(1_700_000_000_000_000_000) + 100 * np.arange(3, dtype=np.uint64), 100),
    "uint8": (np.array([0, 100, 200], np.uint8), 100),
    "Python's integers": ([17 * 10**17 + 100 * k for k in range(3)], 100),
    "nullable integers": (pd.Series([17 * 10**17 + 100 * k for k in range(3)], dtype="Int64"), 100),
    "dates": ([day.date() for day in DAYS], 86400),
    "timedelta": ([datetime.timedelta(milliseconds=250 * k) for k in range(3)], 0.25),
    "long durations": (pd.to_timedelta(17 * 10**17 + 100 * np.arange(3), "ns"), 1e-7),
    "periods": (pd.period_range("2024-01-01", periods=3, freq="h"), 3600),
    "months": (np.arange("2024-07", "2024-10", dtype="M8[M]"), 31 * 86400),
    "a change of clocks": (pd.Series(pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Berlin")), 3600),
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_give_exact_steps(kind):
    times, step = TIMES[kind]
    assert_allclose(steps(times=times), [0, step, step], rtol=1e-8)
    assert_allclose(steps(times=times, start_time=next(iter(times))), [0, step, step], rtol=1e-8)


def test_even_steps():
    for dt in (0.25, pd.Timedelta("250ms"), np.timedelta64(250, "ms")):
        assert_allclose(steps(dt=dt), 0.25)
    assert_array_equal(run(CLOCK, NOTHING, dt=0.5, start_time=2).time, [2, 2.5, 3, 3.5])
    assert run(CLOCK, NOTHING, dt=86400, start_time=DAYS[0]).time[2] == DAYS[2]


@pytest.mark.parametrize("start", ["1500-01-01", "2200-01-01", "9000-01-01"])
def test_even_steps_beyond_the_dates_that_nanoseconds_can_count(start):
    model, days = pe.Model(lambda x, t: t, lambda x: x, 0, 1), 36_500
    result = run(model, NOTHING, dt=86400 * days, start_time=np.datetime64(start))
    assert_allclose(result.estimate[:, 0], 86400.0 * days * np.arange(4))
    assert result.time.values[-1] == np.datetime64(start) + np.timedelta64(3 * days, "D")


def test_a_default_of_dt_is_the_step_without_times():
    model = pe.Model(lambda x, dt=0.1: x + dt, lambda x: x, 0, 1)
    live = FILTER.start(model, PRIOR, engine="numpy")
    live.predict()
    assert run(model, [np.nan]).estimate[1] == live.mean == pytest.approx(0.1)
    live.predict(1.0)
    assert live.mean == pytest.approx(1.1)


TIMED = {
    "index": pd.DataFrame({"z": NOTHING}, DAYS),
    "day": pd.DataFrame({"z": NOTHING, "day": DAYS}),
    "Time (s)": pd.DataFrame({"z": NOTHING, "Time (s)": [0, 86400, 172800]}),
    "stamp": pd.Series(NOTHING, pd.Index([0.0, 86400, 172800], name="stamp")),
    "time": xr.Dataset({"z": ("row", NOTHING)}, {"time": ("row", [0, 86400, 172800])}),
}


@pytest.mark.parametrize("name", TIMED)
def test_times_that_are_not_passed_are_warned_of_and_the_cure_works(name):
    with pytest.warns(pe.EstimationWarning, match="taken to last 1") as caught:
        run(CLOCK, TIMED[name])
    assert f"times={name!r}" in str(caught[0].message)
    assert run(CLOCK, TIMED[name], times=name).estimate[-1] == pytest.approx(172800)
    run(CLOCK, TIMED[name], dt=1)
    run(identity_model(outputs=["z"]), TIMED[name])


def test_a_log_read_from_a_file_is_warned_of_too(tmp_path):
    (tmp_path / "log.csv").write_text("t,z\n0,1\n0.1,2\n0.2,3\n")
    with pytest.warns(pe.EstimationWarning, match="Pass times="):
        run(CLOCK, pe.read_log(tmp_path / "log.csv", time="t"))


def test_every_mark_of_a_missing_value():
    model, hidden = pe.Model(lambda x: x, lambda x: [x[0], x[0]], 0, 1), np.ma.masked_equal([2.0, -999], -999)
    rows = [[2, pd.NA], [2, None], [2, np.ma.masked], hidden, pd.Series([2, None], dtype="Int64"), (2.0, np.nan)]
    for row in rows:
        live = FILTER.start(model, PRIOR, engine="numpy")
        live.update(row)
        assert live.mean == pytest.approx(1)
        for log in ([row], [[row]]):
            assert run(model, log).estimate.values.ravel()[-1] == pytest.approx(1)


def test_a_live_filter_takes_durations():
    live = FILTER.start(CLOCK, PRIOR, engine="numpy")
    for dt in (pd.Timedelta("1.5s"), datetime.timedelta(seconds=1), np.timedelta64(500, "ms")):
        live.predict(dt)
    assert live.mean == live.time == pytest.approx(3)


def test_the_variance_of_a_missing_reading_may_be_missing(engine):
    model, z = identity_model(0, lambda u: u[0]), [1, np.nan, 3]
    assert FILTER.run(model, z, PRIOR, inputs=z, engine=engine).estimate[-1] == pytest.approx(6 / 7)
    live = FILTER.start(model, PRIOR, engine=engine)
    for value in z:
        live.predict(u=value)
        live.update(value)
    assert live.mean == pytest.approx(6 / 7)


@pytest.mark.parametrize("noise", [lambda u: u, lambda u: np.diag(u)], ids=["diagonal", "matrix"])
def test_a_missing_variance_does_not_reach_the_other_output(noise, engine):
    model, z = pe.Model(lambda x: x, lambda x: [x[0], x[0]], 0, noise), [[np.nan, 1], [3, np.nan]]
    assert FILTER.run(model, z, PRIOR, inputs=z, engine=engine).estimate[-1] == pytest.approx(6 / 7)
    live = FILTER.start(model, PRIOR, engine=engine)
    for row in z:
        live.update(row, u=row)
    assert live.mean == pytest.approx(6 / 7)


@pytest.mark.parametrize(
    ("model", "z"),
    [
        (identity_model(0, lambda u: u[0]), [1, 2]),
        (pe.Model(lambda x, u: x + np.where(u[0] > 0, 1, 0), lambda x: x, 0, 1), [1, np.nan]),
        (pe.Model(lambda x: x, lambda x: x, lambda u: np.fmax(u[0], 0), 1), [1, np.nan]),
    ],
    ids=["a reading's variance", "a comparison", "the process noise"],
)
def test_an_input_that_is_used_may_not_be_missing(model, z):
    with pytest.raises(ValueError, match=r"inputs holds nan at index \(1, 0\)"):
        run(model, z, inputs=[1, np.nan])
    live = FILTER.start(model, PRIOR, engine="numpy")
    with pytest.raises(ValueError, match="u holds nan"):
        live.update(z[1], u=np.nan, time=1.0)
    assert (live.mean, live.time) == (0, 0)


def test_a_first_row_that_only_updates_needs_no_input():
    model = pe.Model(lambda x, u: x + u, lambda x: x, 0, 1)
    assert run(model, [2, np.nan], inputs=[np.nan, 5], times=[0, 1]).estimate[-1] == pytest.approx(6)


def test_one_table_holds_times_inputs_and_readings():
    model = pe.Model(lambda x, u, dt: x + u * dt, lambda x: x, 0, 1, inputs=["speed"])
    frame = pd.DataFrame({"time": [0, 2.0], "speed": [0, 3.0], "reading": [2, np.nan]})
    assert run(model, frame, times="time").estimate[-1] == pytest.approx(7)


def test_a_result_beyond_the_memory_is_refused_at_once():
    model, prior = pe.Model(lambda x: x, lambda x: x[0], 1, 1), pe.Gaussian(np.zeros(1000), 1)
    with pytest.raises(MemoryError, match=r'7,4\d\d.\d GiB.*keep="variance"'):
        FILTER.run(model, np.zeros(10**6), prior)
    with pytest.raises(MemoryError, match="10,000,000,000,000 steps"):
        FILTER.forecast(CLOCK, run(CLOCK, NOTHING), 10**13)


BAD_INPUT = {
    "times and dt are both": {"times": [1, 2, 3], "dt": 1},
    "dt is 0": {"dt": 0},
    "dt is -1": {"dt": -1},
    "times holds text": {"times": ["1", "2", "3"]},
    "times holds NaT at index 1": {"times": [DAYS[0], pd.NaT, DAYS[2]]},
    "times holds nan": {"times": [0, pd.NA, 1]},
    "times are dates": {"times": DAYS, "start_time": 0},
    "Unknown column 'time'": {"times": "time"},
    "keep: .* Did you mean 'variance'": {"keep": "variances"},
    r"noise has shape \(2,\)": {"noise": [1, 1]},
    "noise of row 1 .*negative": {"noise": [1, -1, 1]},
    "noise of row 2 holds nan": {"noise": [1, 1, np.nan]},
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_names_the_argument(message):
    with pytest.raises(ValueError, match=message):
        run(CLOCK, [1, 2, 3], **BAD_INPUT[message])


TWO = pe.Model(lambda x: x, lambda x: [x[0], 0 * x[0]], 0, 1, outputs=["near", "far"])
SWAPPED = pd.DataFrame({"far": [50.0, 60.0], "near": [2.0, 4.0]})
NAMED_ROWS = {
    "Series": [row for _, row in SWAPPED.iterrows()],
    "DataArrays": list(xr.DataArray(SWAPPED)),
    "named tuples": list(SWAPPED.itertuples(index=False)),
    "named tuples with an index": list(SWAPPED.itertuples()),
    "dicts": SWAPPED.to_dict("records"),
}


@pytest.mark.parametrize("form", NAMED_ROWS)
def test_labelled_rows_are_matched_by_name(form):
    live = FILTER.start(TWO, PRIOR, engine="numpy")
    for row in NAMED_ROWS[form]:
        live.update(row)
    assert live.mean == pytest.approx(2)
    assert run(TWO, NAMED_ROWS[form]).estimate[-1] == pytest.approx(2)


def test_labelled_columns_are_matched_by_name():
    for table in (SWAPPED.to_records(index=False), SWAPPED.to_dict("list")):
        assert run(TWO, table).estimate[-1] == pytest.approx(2)


@pytest.mark.parametrize("argument", ["inputs", "times", "noise"])
def test_rows_in_another_order_are_warned_of(argument):
    with pytest.warns(pe.EstimationWarning, match=f"{argument} has the index labels of measurements in another order"):
        run(TWO, SWAPPED[::-1], **{argument: SWAPPED.near})
    run(TWO, SWAPPED.set_axis([7, 8]), **{argument: SWAPPED.near})
