"""A file as people save it gives the same numbers as a clean one."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from probe_estimation import EstimationWarning
from probe_estimation.logs import read_log

SAME_TABLE = {
    "clean": ("t,v\n0,1.5\n1,-2.25\n", [2, 3]),
    "no final line end": ("t,v\n0,1.5\n1,-2.25", [2, 3]),
    "mixed line ends": ("t,v\r0,1.5\r\n1,-2.25\n", [2, 3]),
    "blank rows": ("\nt,v\n\n0,1.5\n  \n,\n1,-2.25\n\n\x1a", [4, 7]),
    "padding and case": (' T , "V"\n 0 , 1.5\n1, "-2.25"\n', [2, 3]),
    "trailing separators": ("t;v;\n0;1,5;\n1;-2,25;\n", [2, 3]),
    "trailing separators in the data only": ("t,v\n0,1.5,\n1,-2.25,\n", [2, 3]),
    "separator line": ("sep=;\nt;v\n0;1,5\n1;-2,25\n", [3, 4]),
    "quoted decimal commas": ('t,v\n0,"1,5"\n1,"-2,25"\n', [2, 3]),
    "aligned with spaces": ("# t     v\n  0   1.5 \n  1 -2.25\n", [2, 3]),
    "bars": ("t|v\n0|1.5\n1|-2.25\n", [2, 3]),
    "comments": ("# bench 2\n# t,v\n0,1.5\n# paused\n1,-2.25\n", [3, 5]),
    "settings above": ("Operator,Ann\nRate,10\nGain,2\nCells,1\nt,v\n0,1.5\n1,-2.25\n", [6, 7]),
    "date above": ("Run 4\n2024-03-14,08:00:00\nt,v\n0,1.5\n1,-2.25\n", [4, 5]),
    "group names above": ("Clock,Cell\nt,v\ns,V\n0,1.5\n1,-2.25\n", [4, 5]),
    "dimensionless unit": ("t,v\ns,1\n0,1.5\n1,-2.25\n", [3, 4]),
    "note of two lines": ('t,note,v\n0,"a,\nb",1.5\n1,c,-2.25\n', [2, 4]),
    "labels first": ("id,t,v\nA,0,1.5\nB,1,-2.25\n", [2, 3]),
    "typographic signs": ("t,v\n\uff10,1.5\n1,\u22122.25\n", [2, 3]),
    "code fence": ("```csv\nt,v\n0,1.5\n1,-2.25\n```\n", [3, 4]),
}


@pytest.mark.parametrize("columns", [None, ["t", "v"]])
@pytest.mark.parametrize(("text", "lines"), SAME_TABLE.values(), ids=SAME_TABLE)
def test_spellings_of_one_table(read, text, lines, columns):
    log = read(text, columns)
    assert {name.lower(): log[name].values.tolist() for name in log} == {"t": [0, 1], "v": [1.5, -2.25]}
    assert log.line.values.tolist() == lines


@settings(max_examples=150)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_infinity=False)] * 2), min_size=1, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["Run 7, bench; B"], []], [["Rate", "10"], ["By", "Zoé"]]]),
    units=st.sampled_from([[], [["s", "°C", "A"]], [["[s]", "[°C]", "[A]"]]]),
    case=st.sampled_from([str, str.upper, " {} ".format]),
    gap=st.sampled_from(["", "NaN", "NA"]),
)
def test_round_trip(tmp_path_factory, rows, marks, encoding, line_end, quoting, title, units, case, gap):
    delimiter, decimal = marks
    table = [(index / 2, *row) for index, row in enumerate(rows)]
    cells = [[gap if np.isnan(x) else repr(x).replace(".", decimal) for x in row] for row in table]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    writer.writerows([*title, map(case, ["time", "température", "current"]), *units, *cells])
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes(text.getvalue().encode(encoding))

    log = read_log(path, ["température", "current"], time="time")

    assert_array_equal(np.column_stack([log.time, log["température"], log.current]), table)
    assert log.line[0] == len(title) + len(units) + 2
    assert log["température"].attrs == ({"units": "°C"} if units else {})


@pytest.mark.parametrize(("name", "encoding"), [("Напряжение", "cp1251"), ("电压", "gbk"), ("電圧", "cp932")])
def test_the_names_asked_for_settle_the_code_page(read, name, encoding):
    content = f"t;{name}\n0;1,5\n".encode(encoding)
    assert read(content, [name])[name] == 1.5
    assert name in read(content, encoding=encoding)
    with pytest.warns(EstimationWarning, match="encoding="):
        read(content)


@pytest.mark.parametrize("cells", ["1.234,5;0,5", "1\u00a0234,5;0,5", "1,234.5;0.5", "1'234.5;0.5"])
def test_thousands(read, cells):
    assert read(f"a;b\n{cells}\n").a == 1234.5


def test_the_decimal_mark_may_show_only_late(read):
    log = read("a;b\n" + "1;1,234\n" * 7000 + "1;0,5\n")
    assert log.b.values[[0, -1]].tolist() == [1.234, 0.5]


def test_long_log_keeps_every_bit_and_line(read):
    values = np.random.default_rng(0).normal(size=20_000).tolist()
    log = read("k,v\n" + "".join(f"{k},{v!r}\n\n" for k, v in enumerate(values)), ["v"], time="k")
    assert_array_equal(log.v, values)
    assert_array_equal(log.line, 2 + 2 * np.arange(20_000))
    assert log.attrs["skipped_rows"] == 20_000


def test_text_columns_are_listed(read):
    log = read("t,mode,v,ok\n0,rest,1,True\n1,run,,False\n")
    assert list(log) == ["t", "v"]
    assert log.attrs["skipped_columns"] == ["mode", "ok"]


def test_a_column_of_words_and_numbers_is_not_left_quietly(read):
    with pytest.warns(EstimationWarning, match="Column 'v' is left out.*'ERR' in row 2"):
        assert list(read("t,v\n0,ERR\n1,ERR\n2,5\n")) == ["t"]


def test_an_early_row_without_numbers_is_data(read):
    log = read("id,u,v\nA,1,\nB,,\nC,3,4\n")
    assert_array_equal(log.u, [1, np.nan, 3])


def test_picking_among_equal_names(read):
    log = read("t,T,x,x,\n1,2,3,4,5\n", ["t", "T", "x#1", "X#2", "#5"])
    assert [log[name].item() for name in log] == [1, 2, 3, 4, 5]
    assert list(read("t,T,x,x,\n1,2,3,4,5\n")) == ["t", "T", "x#1", "x#2", "#5"]


def test_a_column_named_like_a_coordinate(read):
    log = read("time,line\n5,7\n", time="time")
    assert (log.time.item(), log.line.item(), log["line#1"].item()) == (5, 2, 7)


def test_tester_export(recorded):
    path = recorded / "raw" / "3541_TS003152.csv"
    log = read_log(path, ["voltage", "AhAccu", "Status#2"], time="Time Stamp")
    assert log.line.values.tolist() == list(range(32, 47))
    assert log.voltage.values[[0, -1]].tolist() == [4.16854, 3.22468]
    assert log.AhAccu.attrs["units"] == "Ah"
    assert log.attrs["time_origin"] == "2017-04-27T08:52:03"
    assert log.time[-1] == 2 * 86400 + 4 * 3600 + 11 * 60 + 10

    whole = read_log(path, time="Prog Time")
    assert whole.time[-1] == 187867.734  # from 00:00:05.033 to 52:11:12.767
    assert whole.attrs["skipped_columns"] == ["Time Stamp", "Status#1", "Step Time", "Procedure"]


def test_recorded_logs_agree_with_numpy(recorded):
    paths = sorted(recorded.glob("*.csv"))
    assert paths
    for path in paths:
        assert_array_equal(read_log(path).to_dataarray().T, np.loadtxt(path, delimiter=",", skiprows=1))
