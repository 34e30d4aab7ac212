"""One table gives the same log in every format."""

import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime, time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy.io import savemat

from probe_estimation import read_log

FRAME = pd.DataFrame(
    {
        "stamp": pd.to_datetime(["2024-03-14 23:59:59", "2024-03-15 00:00:00", "2024-03-15 00:00:02"]),
        "mode": ["rest", "load", "load"],
        "current_mA": [0.1, np.nan, -1500.25],
        "count": [1, 2, 3],
    }
)


def to_matlab(frame, path):
    texts = frame.select_dtypes(exclude="number").astype(str)
    fields = {name: texts[name].to_numpy(object) if name in texts else frame[name].to_numpy() for name in frame}
    savemat(path, {"meas": fields}, oned_as="column")


WRITERS = {
    **dict.fromkeys(["csv", "csv.gz", "csv.bz2", "csv.xz", "csv.zip"], lambda x, path: x.to_csv(path, index=False)),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.set_index("stamp").to_parquet(path),
    "mat": to_matlab,
    "nc": lambda frame, path: frame.astype({"mode": object}).set_index("stamp").to_xarray().to_netcdf(path),
}


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    """The table in one format, under a name that does not tell which, in a folder whose name is not ASCII."""
    WRITERS[request.param](FRAME, tmp_path / f"log.{request.param}")
    (tmp_path / "Prüfung θ").mkdir()
    return (tmp_path / f"log.{request.param}").rename(tmp_path / "Prüfung θ" / "log.dat")


def test_the_same_log(path):
    log = read_log(path, time="stamp")
    assert list(log) == ["current_mA", "count"]
    assert_array_equal(log.current_mA, FRAME.current_mA)
    assert log.current_mA.units == "mA"
    assert (log.time.values.tolist(), log.time_origin) == ([0, 1, 3], "2024-03-14T23:59:59")
    assert log.skipped_columns == ["mode"]
    part = read_log(path, ["mode", "count"], codes={"mode": {"load": -1}}, missing="3", first_row=int(log.line[1]))
    assert_array_equal(part.to_dataarray(), [[-1, -1], [2, np.nan]])


def test_a_file_that_was_cut_off(path):
    if b"rest,0.1" in path.read_bytes():
        path.write_bytes(path.read_bytes()[:-15])
    else:
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match=r"log\.dat: "):
        read_log(path)


def test_threads_read_netcdf_at_once(tmp_path):
    paths = [tmp_path / f"{k}.nc" for k in range(4)]
    for k, path in enumerate(paths):
        xr.Dataset({"v": ("row", np.full(1000, k))}).to_netcdf(path)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda path: read_log(path).v.values[-1], paths * 25)) == [0, 1, 2, 3] * 25


@pytest.mark.parametrize(
    ("kind", "modules", "extra"), [("xlsx", ["openpyxl"], "excel"), ("parquet", ["pyarrow", "fastparquet"], "parquet")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, kind, modules, extra):
    WRITERS[kind](FRAME, tmp_path / f"log.{kind}")
    for module in modules:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"pip install 'probe-estimation\[{extra}\]'"):
        read_log(tmp_path / f"log.{kind}")


def test_a_workbook_with_titles_units_and_sheets(tmp_path):
    rows = [["Cell 7,\nbench 2"], [], ["Date", "Clock", "U"], ["", "", "mV"]]
    rows += [[date(2024, 3, 14), time(23, 59), 1.234], [datetime(2024, 3, 15), time(0, 1), 1 / 4]]
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame([["Cell", 7]]).to_excel(book, sheet_name="Info", header=False, index=False)
        pd.DataFrame([["By", "Ann"]]).to_excel(book, sheet_name="Notes", header=False, index=False)
        sheet = book.book.create_sheet("Data")
        for row in [[], *rows]:
            sheet.append(row)
    with pytest.raises(ValueError, match=r"\['Info', 'Data'\]. Pass sheet="):
        read_log(tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match="Did you mean 'Data'"):
        read_log(tmp_path / "book.xlsx", sheet="Dat")
    log = read_log(tmp_path / "book.xlsx", ["U"], time=["Date", "Clock"], sheet="Data")
    assert (log.U.values.tolist(), log.U.units) == ([1.234, 0.25], "mV")
    assert (log.time.values.tolist(), log.line.values.tolist()) == ([0, 120], [6, 7])


def test_parquets_own_types(tmp_path):
    columns = {
        "zoned": pd.date_range("2024-10-27 00:30", periods=3, freq="1h", tz="UTC").tz_convert("Europe/Berlin"),
        "ticks": 17 * 10**17 + np.arange(3) * 100,
        "gappy": pd.array([1, None, 3], "Int64"),
        "flag": [True, False, True],
        "kind": pd.Categorical(["a", "b", None]),
    }
    pd.DataFrame(columns).to_parquet(tmp_path / "log.parquet")
    log = read_log(tmp_path / "log.parquet", time="zoned")
    assert_array_equal([log.time, log.gappy, log.flag], [[0, 3600, 7200], [1, np.nan, 3], [1, 0, 1]])
    assert read_log(tmp_path / "log.parquet", time="ticks", time_unit="ns").time.values.tolist() == [0, 1e-7, 2e-7]


def test_matlabs_vectors_and_matrices(tmp_path):
    savemat(tmp_path / "log.mat", {"t": [0, 1, 2], "gyro": np.arange(6.0).reshape(3, 2), "rate": 100, "note": "x"})
    log = read_log(tmp_path / "log.mat", time="t")
    assert {name: log[name].values.tolist() for name in log} == {
        "t": [0, 1, 2],
        "gyro[0]": [0, 2, 4],
        "gyro[1]": [1, 3, 5],
    }
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file")
    with pytest.raises(ValueError, match="'-v7'"):
        read_log(tmp_path / "new.mat")


def test_an_archive_of_several_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "logs.zip", "w") as archive:
        for name in "ab":
            archive.writestr(f"{name}.csv", "t,v\n0,1\n")
    with pytest.raises(ValueError, match="holds 2 files"):
        read_log(tmp_path / "logs.zip")


def test_a_calendar_without_leap_days(tmp_path):
    labels = {"units": "days since 2024-02-28", "calendar": "noleap"}
    xr.Dataset({"t": ("k", [0, 1], labels), "v": ("k", [1, 2])}).to_netcdf(tmp_path / "log.nc")
    log = read_log(tmp_path / "log.nc", time="t")
    assert (log.time.values.tolist(), log.time_origin) == ([0, 86400], "2024-02-28T00:00:00")


def test_the_original_of_the_recorded_drive(recorded):
    log = read_log(recorded / "raw" / "25degC_US06_Pan18650PF.mat", time="Time")
    assert log.sizes["row"] == 48_061
    assert log.Voltage[0] == pytest.approx(4.1780, abs=5e-5)
    assert log.skipped_columns == ["TimeStamp"]
