"""What instruments really write: units in names and cells, nested tables, counters, and clocks that change."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from probe_estimation import EstimationWarning, read_log
from probe_estimation.data.sensors import on_one_clock


def table(times, name="t"):
    return f"{name},v\n" + "".join(f"{time},1\n" for time in times)


@pytest.fixture
def exports(recorded):
    return recorded / "raw" / "exports"


def test_px4(exports):
    with pytest.warns(EstimationWarning, match="time_unit='us'"):
        read_log(exports / "px4_microseconds.csv", time="timestamp")
    log = read_log(exports / "px4_microseconds.csv", time="timestamp", time_unit="us")
    assert log.time.values[:2].tolist() == [20.326716, 20.488019]
    assert log["accelerometer_m_s2[2]"].attrs == {"units": "m/s2"}


def test_maccor(exports):
    log = read_log(exports / "maccor_days_unsigned.txt", time="TestTime", codes={"State": {"C": 1, "D": -1, "R": 0}})
    assert_allclose(log.time[[1, 2, -1]], [5, 5.05000019, 3 * 3600 + 17 * 60 + 14.42000008], atol=1e-8)
    assert (log.Amps * log.State).values[[0, 2, -1]].tolist() == [0, -0.50401, 1.49996]


@pytest.mark.parametrize("options", [{}, {"ragged": True, "first_row": 5}, {"header_row": 3}, {"ragged": True}])
@pytest.mark.parametrize("columns", [None, ["Voltage(V)"]])
def test_neware(exports, columns, options):
    path = exports / "neware_nested.csv"
    samples = [line.split(",") for line in path.read_text().splitlines()[3:] if line.startswith(",,")]
    log = read_log(path, columns, time="Total Time", **options)
    assert log["Voltage(V)"].values.tolist() == [float(cells[6]) for cells in samples]
    assert log.time[-1] == 213


@pytest.mark.parametrize("columns", [None, ["Voltage (mV)"]])
def test_pec(exports, columns):
    log = read_log(exports / "pec_two_tables.csv", columns, time="Total Time (Seconds)")
    assert (log.header_row, log.sizes["row"]) == (33, 17)
    assert (log["Voltage (mV)"][0], log["Voltage (mV)"].units) == (3272.632, "mV")


def test_novonix(exports):
    assert read_log(exports / "novonix_json_preamble.csv").header_row == 21
    with pytest.warns(EstimationWarning, match="time_unit='h'"):
        read_log(exports / "novonix_json_preamble.csv", time="Run Time (h)")
    log = read_log(exports / "novonix_json_preamble.csv", time="Date and Time")
    assert (log.header_row, log["Potential (V)"][0], log.time[2]) == (21, 3.84318331, 25)


@pytest.mark.parametrize("padded", [False, True])
def test_only_the_innermost_of_nested_tables_holds_samples(read, padded):
    rows = ["Step,Kind,Charge", ",t,v,i", "1,rest,0.5", ",0,4.1,0", ",1,4.2,0", "2,load,0.7", ",2,4.0,1"]
    log = read("".join(row + "," * (3 - row.count(",")) * padded + "\n" for row in rows), ["v"], time="t")
    assert (log.v.values.tolist(), log.skipped_rows) == ([4.1, 4.2, 4.0], 2)


def test_an_index_without_a_name_is_no_outer_table(read):
    assert read("Bench,cell,operator\n,t,v\n0,0,4.1\n1,1,4.2\n", "v").v.values.tolist() == [4.1, 4.2]


@pytest.mark.parametrize("summary", ["0.102,step end", "00:02:51,0.102"])
def test_a_short_row_of_another_shape_is_no_silent_sample(read, summary):
    with pytest.warns(EstimationWarning, match="Row 4 is short"):
        read(f"a,b,v\n1,2,3\n1,2,3\n{summary}\n1,2,3\n", ["v"], ragged=True)


def test_the_names_asked_for_pick_the_second_table(read):
    assert read("a,b\n1,2\n\nt,v\n0,5\n1,6\n", ["v"], time="t").v.values.tolist() == [5, 6]


@pytest.mark.parametrize("columns", [None, ["v"]])
@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("t,v\n0,4.033 V\n1,\n2,0\n", "V"),
        ("t;v\n0;4,033mA\n1,5;NA\n2;0,0mA\n", "mA"),
        ("t,v\n0 s,4.033 °C\n1 s,\n2 s,0 °C\n", "°C"),
        ("t,v\n0,4.033%\n1,\n2,0%\n", "%"),
    ],
)
def test_cells_with_units(read, text, unit, columns):
    log = read(text, columns, time="t")
    assert_array_equal(log.v, [4.033, nan, 0])
    assert log.v.units == unit


@pytest.mark.parametrize("cell", ["998 mV", "998", "4.1 volt-ish", "<0.001", "about 4.1", "4.1*"])
def test_a_reading_is_never_advised_away(read, cell):
    with pytest.raises(ValueError, match="row 3, column 'v'") as caught:
        read(f"t,v\n0,4.033 V\n1,{cell}\n", ["v"])
    assert "missing=" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *{"Current (mA)": "mA", "Current[A]": "A", "I/mA": "mA", "current_A": "A", "Temp °C": "°C"}.items(),
        *{"speed_m_per_s": "m/s", "gyro_x_rad_s": "rad/s", "acc_m_s2": "m/s2", "pos_N_m": "m", "soc_%": "%"}.items(),
        *dict.fromkeys(["voltage_min", "true_q_w", "gyro[0]", "phase_C", "motor_m1", "Aux #1", "s"]).items(),
    ],
)
def test_a_unit_in_a_name_is_kept(read, name, unit):
    assert read(f"t,{name}\n0,1\n")[name].attrs.get("units") == unit


def test_a_name_may_leave_out_its_unit(read):
    assert read("t,Current (mA)\n0,1\n", ["current"]).current.units == "mA"
    with pytest.raises(ValueError, match=r"Ask for 'I/mA' or 'I/A'"):
        read("I/mA,I/A\n0,1\n", ["I"])


def test_codes(read):
    text = "mode,v\nrest,1\n,1\nLOAD,1\n2,1\n"
    assert_array_equal(read(text, codes={"mode": {"rest": 0, "load": -1, 2: 5}})["mode"], [0, nan, -1, 5])
    with pytest.raises(ValueError, match=r"row 5, column 'mode'.*codes="):
        read(text, codes={"mode": {"rest": 0, "load": -1}})


@pytest.mark.parametrize(
    ("name", "first", "step", "unit"),
    [
        *[(name, 0, 1, "us") for name in ("time_utc_usec", "TimeUS", "t_us_boot", "micros", "Time (µs)")],
        *[(name, 0, 1, "ms") for name in ("time_boot_ms", "timeMs", "millis", "t [msec]")],
        ("t", 1_700_000_000_000, 10, "ms"),
        ("t", 1_700_000_000_000_000, 10, "us"),
        ("t", 1_700_000_000_000_000_000, 10, "ns"),
        ("t", 20_326_716, 4888, "us"),
        ("timestamp", 5000, 20, "ms"),
    ],
)
def test_counters_are_not_silently_seconds(read, name, first, step, unit):
    with pytest.warns(EstimationWarning, match=f"time_unit='{unit}'"):
        read(table(range(first, first + 3 * step, step), name), time="#1")


@pytest.mark.parametrize(
    ("first", "step", "units"),
    [
        (112_327_000_000, 20_000_000, ["ns"]),  # a simulator's clock, after two minutes
        (1_700_000_000_000, 20_000_000, ["ms", "ns"]),  # the same after half an hour, or a date in 2023
        (631_152_000_000, 86_400_000, ["ms"]),  # each day, from 1990
    ],
)
def test_a_large_count_need_not_be_a_date(read, first, step, units):
    with pytest.warns(EstimationWarning) as caught:
        read(table(range(first, first + 3 * step, step), "%time"), time="#1")
    assert re.findall(r"time_unit='(\w+)'", str(caught[0].message)) == units


@pytest.mark.parametrize(
    ("name", "first", "step"), [("t", 0, 60), ("time", 0, 3600), ("timestamp", 1_700_000_000, 10), ("t_s", 0, 4888)]
)
def test_seconds_pass_quietly(read, name, first, step):
    assert read(table([first, first + step], name), time="#1").time.values.tolist() == [first, first + step]


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize(("unit", "step"), [("ns", 1e-7), ("s", 100)])
def test_large_whole_numbers_keep_their_steps(read, quote, unit, step):
    times = [f"{quote}{1_700_000_000_000_000_001 + 100 * k}{quote}" for k in range(4)]
    log = read(table(times), time="t", time_unit=unit)
    assert_allclose(np.diff(log.time), step, rtol=1e-14)
    assert log.time_origin.replace(".", "").startswith("1700000000000000001")


def test_times_that_have_lost_their_digits(read):
    with pytest.warns(EstimationWarning, match="too few digits"):
        read(table(f"1700000000.000000{k}00" for k in range(9)), time="t")


@pytest.mark.parametrize("minutes", [1, 10, 30])
@pytest.mark.parametrize(
    ("zone", "start"), [("Europe/Berlin", "2024-10-26 23:00"), ("America/Denver", "2024-11-03 06:00")]
)
def test_the_end_of_daylight_saving(read, zone, start, minutes):
    moments = pd.date_range(start, periods=240 // minutes, freq=f"{minutes}min", tz="UTC").repeat(2)
    text = table(moments.tz_convert(zone).tz_localize(None))
    with pytest.raises(ValueError, match=r"daylight saving.*time_zone=") as caught:
        read(text, time="t")
    assert "sort" not in str(caught.value).lower()
    assert_array_equal(read(text, time="t", time_zone=zone).time, (moments - moments[0]).total_seconds())


@pytest.mark.parametrize(
    ("start", "step"), [("2024-03-30 22:00", "1min"), ("2024-03-30 22:00", "1h"), ("2024-10-26 22:00", "1h")]
)
def test_a_change_of_clocks_that_leaves_time_in_order(read, start, step):
    moments = pd.date_range(start, periods=300, freq=step, tz="UTC")
    text = table(moments.tz_convert("Europe/Berlin").tz_localize(None))
    with pytest.warns(EstimationWarning, match="time_zone="):
        read(text, time="t")
    log = read(text, time="t", time_zone="Europe/Berlin")
    assert_array_equal(log.time, (moments - moments[0]).total_seconds())
    assert log.time_origin == moments[0].isoformat().replace("+00:00", "Z")
    assert read(table(moments.tz_localize(None)), time="t").time[-1] == log.time[-1]


def test_a_stamp_that_the_zone_skips(read):
    with pytest.raises(ValueError, match=r"row 3.*does not exist in Europe/Berlin"):
        read(table(["2024-03-31 01:30", "2024-03-31 02:30"]), time="t", time_zone="Europe/Berlin")


@pytest.mark.parametrize("stamp", ["9999-12-31T23:59:59-05:00", "0001-01-01T00:00:00+05:00", "9999-12-31 24:00:00"])
def test_the_ends_of_the_calendar(read, stamp):
    with pytest.raises(ValueError, match=r"row 2, column 't'.*calendar"):
        read(table([stamp]), time="t")


def test_a_clock_that_was_never_set(read):
    assert read(table(["0001-01-01 00:00:01", "0001-01-01 00:00:03.5"]), time="t").time.values.tolist() == [0, 2.5]


@given(st.lists(st.timedeltas(pd.Timedelta(0), pd.Timedelta(days=900)), min_size=1, max_size=5).map(sorted))
def test_elapsed_days_as_python_writes_them(tmp_path_factory, durations):
    path = tmp_path_factory.getbasetemp() / "elapsed.csv"
    path.write_text(table(f'"{each}"' for each in durations))
    assert_allclose(read_log(path, time="t").time, [(x - durations[0]).total_seconds() for x in durations], atol=1e-8)


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        (["2024-03-14 23:59:59", "2024-03-15 00:00:00"], ["2024-03-15 00:00:01.5"], {}),
        (["2024-03-14T10:00:00Z", "2024-03-14T10:00:01Z"], ["2024-03-14T12:00:02.5+02:00"], {}),
        (["01/02/2024 10:00:00", "01/02/2024 10:00:01"], ["01/02/2024 10:00:02.5"], {}),
        (["10:00.0", "10:01.0"], ["10:02.5"], {"time_format": "%M:%S.%f"}),
        ([17 * 10**17, 17 * 10**17 + 10**9], [17 * 10**17 + 25 * 10**8], {"time_unit": "ns"}),
    ],
)
def test_logs_on_one_clock(read, first, second, options):
    times = [read(table(each), time="t", **options).time for each in (second, first)]
    assert [each.tolist() for each in on_one_clock(times)] == [[2.5], [0, 1]]


@pytest.mark.parametrize("other", ["5", "10:00:00", "2024-03-14T10:00:00Z"])
def test_clocks_that_cannot_be_compared(read, other):
    with pytest.raises(ValueError, match="cannot be compared"):
        on_one_clock([read(table([each]), time="t").time for each in ("2024-03-14 10:00:00", other)])
