from datetime import datetime, timedelta
from itertools import accumulate

import pytest
from hypothesis import given
from hypothesis import strategies as st

from probe_estimation import EstimationWarning
from probe_estimation.logs import read_log


def table(*times):
    return "t;v\n" + "".join(f"{time};1\n" for time in times)


@pytest.mark.parametrize(
    ("times", "seconds", "origin"),
    [
        (["5", "5", "7,5"], [5, 5, 7.5], None),
        (["00:00:05.033", "44:51:08.650"], [0, 161463.617], "00:00:05.033"),
        (["12:00:00 AM", "12:00:00,5 pm", "1:00 PM"], [0, 43200.5, 46800], "12:00:00 AM"),
        (["2024-02-28", "2024-03-01 00:01"], [0, 172860], "2024-02-28T00:00:00"),
        (["12/03/2024 23:00", "13/03/2024 01:00"], [0, 7200], "2024-03-12T23:00:00"),
        (["01/02/2024 10:00", "01/02/2024 11:00"], [0, 3600], "01/02/2024 10:00"),
        (["2024-10-27T02:50:00+02:00", "2024-10-27T02:10:00+01:00"], [0, 1200], "2024-10-27T00:50:00Z"),
        (["2024-01-01T00:00:00Z", "2024-01-01T00:00:00.000000001Z"], [0, 1e-9], "2024-01-01T00:00:00Z"),
    ],
)
def test_times(read, times, seconds, origin):
    log = read(table(*times), time="t")
    assert log.time.values.tolist() == seconds
    assert log.attrs.get("time_origin") == origin


@given(
    start=st.datetimes(datetime(1990, 1, 13), datetime(2060, 1, 1)).filter(lambda moment: moment.day > 12),
    steps=st.lists(st.timedeltas(timedelta(0), timedelta(days=40)), max_size=5),
    date=st.sampled_from(["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%Y", "%B %d, %Y"]),
    clock=st.sampled_from([" %H:%M:%S.%f", " %I:%M:%S.%f %p", "T%H:%M:%S,%f"]),
)
def test_stamps_agree_with_datetime(tmp_path_factory, start, steps, date, clock):
    moments = list(accumulate(steps, initial=start))
    path = tmp_path_factory.getbasetemp() / "stamps.csv"
    path.write_text(table(*(moment.strftime(date + clock) for moment in moments)))
    log = read_log(path, time="t")
    assert log.time.values.tolist() == pytest.approx([(x - start).total_seconds() for x in moments], abs=1e-8)
    assert log.attrs["time_origin"] == start.isoformat()


@pytest.mark.parametrize(
    ("times", "row", "cure", "seconds"),
    [
        (["01/02/2024", "02/02/2024"], 3, {"date_order": "DMY"}, [0, 86400]),
        (["01/02/2024", "02/02/2024"], 3, {"date_order": "MDY"}, [0, 31 * 86400]),
        (["24/03/14", "24/03/15"], 3, {"date_order": "YMD"}, [0, 86400]),
        (["23:59:59", "00:00:01"], 3, {"midnight": True}, [0, 2]),
        (["10:30", "10:45"], 2, {"time_format": "%M:%S"}, [0, 15]),
        (["20240314_235959", "20240315_000001"], 2, {"time_format": "%Y%m%d_%H%M%S"}, [0, 2]),
        (["0", "2", "1"], 4, {"last_row": 3}, [0, 2]),
        (["", "08:00:00"], 2, {"first_row": 3}, [0]),
        (["0", "", "1"], 3, {"first_row": 4}, [1]),
        (["08:00:00", "", "08:00:01"], 3, {"last_row": 2}, [0]),
    ],
)
def test_the_named_option_cures(read, times, row, cure, seconds):
    with pytest.raises(ValueError, match=f"row {row}, column 't'.*{next(iter(cure))}="):
        read(table(*times), time="t")
    assert read(table(*times), time="t", **cure).time.values.tolist() == seconds


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (["2024-02-28", "2024-02-30"], {}),
        (["13/01/2024", "01/14/2024"], {}),
        (["2024-01-01", "9024-01-01"], {}),
        (["2024-01-01 10:00", "11:00:00"], {}),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], {}),
        (["1:00 AM", "13:00 PM"], {}),
        (["10:00:00", "09:59:59"], {"midnight": True}),
        (["10:00", "soon"], {"time_format": "%H:%M"}),
    ],
)
def test_impossible_times(read, times, options):
    with pytest.raises(ValueError, match="row 3, column 't'"):
        read(table(*times), time="t", **options)


def test_date_and_clock_in_two_columns(read):
    log = read("Date,Time,v\n14.03.2024,23:59:00,1\n15.03.2024,00:01:00,2\n", time=["date", "time"])
    assert log.time.values.tolist() == [0, 120]


def test_a_date_without_its_clock_is_not_midnight(read):
    with pytest.raises(ValueError, match="row 3, column 'Time': the time is missing"):
        read("Date,Time,v\n14.03.2024,23:59:00,1\n15.03.2024,,2\n", time=["date", "time"])


@pytest.mark.parametrize(
    ("times", "time_format", "hours", "origin"),
    [
        (["2024-01", "2024-02"], "%Y-%m", 31 * 24, "2024-01-01T00:00:00"),
        (["2024-W01-1 10", "2024-W02-1 11"], "%G-W%V-%u %H", 7 * 24 + 1, "2024-01-01T10:00:00"),
        (["31.03. 23:00", "01.04. 01:00"], "%d.%m. %H:%M", 2, "31.03. 23:00"),
    ],
)
def test_a_format_with_part_of_a_date(read, times, time_format, hours, origin):
    log = read(table(*times), time="t", time_format=time_format)
    assert log.time.values.tolist() == [0, 3600 * hours]
    assert log.attrs["time_origin"] == origin


def test_a_late_date_settles_the_order(read):
    log = read(table(*["11/03/2024"] * 7000, "12/03/2024", "13/03/2024"), time="t")
    assert log.time.values[-3:].tolist() == [0, 86400, 172800]


@pytest.mark.parametrize(
    ("text", "unit", "step"),
    [
        ("t,v\n[ms],[V]\n0,1\n300,1\n", "ms", 0.3),
        ("t_min,v\n0,1\n2,1\n", "min", 120),
        ("date,v\n45365.25,1\n45365.75,1\n", "d", 43200),
    ],
)
def test_numbers_that_are_not_seconds(read, text, unit, step):
    with pytest.warns(EstimationWarning, match=f"time_unit='{unit}'"):
        read(text, time="#1")
    assert read(text, time="#1", time_unit=unit).time.diff("row").item() == step


def test_a_weekday_is_no_date(read):
    with pytest.raises(ValueError, match="weekday but no date"):
        read(table("Mon 10:00", "Wed 11:00"), time="t", time_format="%a %H:%M")
