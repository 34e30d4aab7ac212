"""What cannot be read safely is refused with its place, and the option that the message names cures it."""

import gzip
import re

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from probe_estimation.logs import limits, read_log

CURABLE = [
    ("t;v\n0;1,234\n", "row 2, column 'v'", {"decimal": ","}, [1.234]),
    ("t;v\n0;1.234\n", "row 2, column 'v'", {"decimal": ","}, [1234]),
    ('t,v\n0,"1,234"\n', "row 2, column 'v'", {"decimal": "."}, [1234]),
    ("t;v\n0,5;1.234\n", "row 2, column 'v'", {"decimal": ","}, [1234]),
    ("t,v\n0,1\n1,OVLD\n", "row 3, column 'v'", {"missing": ["OVLD"]}, [1, nan]),
    ("t,v\n0,1\n1,1_0\n", "row 3, column 'v'", {"last_row": 2}, [1]),
    ("t,v\n0,1\n1,-inf\n", "row 3, column 'v'", {"missing": ["-inf"]}, [1, nan]),
    ("t,v\n0,1\n1,1e999\n", "row 3, column 'v'", {"missing": ["1e999"]}, [1, nan]),
    ("t,v\n0,1\n\n1", "row 4, column 'v'", {"ragged": True}, [1, nan]),
    ("t,v\n0,1\n1,2,\n", "row 3, column 3", {"ragged": True}, [1, 2]),
    ("t,v\n0,1\nEnd of test\n", "row 3, column 'v'", {"last_row": 2}, [1]),
    ("t,v\n0,1\n1,2\nTotal,3\n", "row 4, column 't'", {"last_row": 3}, [1, 2]),
    ("t,v\n0,1\nt,v\n1,2\n2,3\n", "row 3, column '", {"first_row": 4}, [2, 3]),
    ("t,v\ns,V\nSmp,Avg\n0,1\n1,2\n", "row 3, column '", {"first_row": 4}, [1, 2]),
    ('t,v\n0,1\n1,"2\n2,3\n', "row 3", {"last_row": 2}, [1]),
    ("400,v\n0,1\n", "row 1", {"header_row": 1}, [1]),
]


@pytest.mark.parametrize("columns", [None, ["v"]])
@pytest.mark.parametrize(("text", "place", "cure", "expected"), CURABLE)
def test_the_named_option_cures(read, text, place, cure, expected, columns):
    with pytest.raises(ValueError, match=f"log.csv: .*{place}.*{next(iter(cure))}="):
        read(text, columns)
    assert_array_equal(read(text, columns, **cure).v, expected)


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("t,voltage\n0,1\n", ["volage"], "Did you mean 'voltage'?"),
        ("v,v\n0,1\n", ["v"], "Ask for 'v#1' or 'v#2'"),
        ("t,line\n0,1\n", ["line"], "'line#1'"),
        ("t,v\n0,True\n", ["v"], "row 2, column 'v': 'True' is not a number"),
        ("t,v\n0,1\n1,2,5\n", None, "row 3, column 3"),
        ("t,v,\n0,1,\n1,2,5\n", None, "row 3, column 3"),
        ("t;v\n0,5;1,5\n1,5;2.5\n", None, "row 3, column 'v'"),
        ("t,v\n0,1\n1,2\x005\n", None, "row 3, column 'v'"),
        ('t,v,n\n0,1,"\n1,2,x\n2,3,"\n', None, "row 2, column 'n': a quote opens"),
        ("t,v\n" + "0,1\n" * 9000 + "0,x\n", None, "row 9002, column 'v'"),
        ("a,b\nx,y\nz,w\n", None, "no rows of data"),
        ("t,v\n", None, "no rows of data"),
        ("# rate,10\n", None, "no column names"),
        ("#\0\n1 2\n", None, "row 2, column 2"),
        ("", None, "nothing to read"),
        (gzip.compress(b"t,v\n0,1\n", mtime=0)[:-9], None, "cut off"),
        (np.arange(100.0).tobytes(), None, "no known kind of log"),
        ("t,v\n0," + "1" * 2_000_000, None, "row 2 is longer than the limit"),
        ("x," * 10_001 + "\n" + "1," * 10_001, None, "limit of 10,000"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refused(read, content, columns, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(content, columns)


@pytest.mark.parametrize("limit", ["FILE_BYTES", "VALUES"])
def test_size_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(ValueError, match="limit of 3"):
        read("t,v\n0,1\n1,2\n")


@pytest.mark.parametrize(
    "option",
    [
        {"encoding": "utf-9"},
        {"encoding": 1252},
        {"delimiter": ";;"},
        {"decimal": "·"},
        {"first_row": 0},
        {"last_row": True},
        {"ragged": "yes"},
        {"date_order": "DM"},
    ],
)
def test_bad_options_are_named(read, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        read("t,v\n0,1\n", **option)


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_log(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="folder"):
        read_log(tmp_path)


def test_no_names(read):
    with pytest.raises(ValueError, match="header_row=0"):
        read("0,1\n1,2\n")
    assert read("0,1\n1,2\n", ["#2"], header_row=0)["#2"].values.tolist() == [1, 2]


def test_missing_value_codes_match_as_numbers(read):
    assert_array_equal(read("t,v\n0,-999.0\n1,2\n", missing="-999").v, [nan, 2])
