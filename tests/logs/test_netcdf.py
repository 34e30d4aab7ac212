import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from probe_estimation.logs import read_log

STEPS = np.array([0, 1, 2_500_000_000], dtype="timedelta64[ns]")
START = np.datetime64("2024-03-14T08:00:00", "ns")


@pytest.fixture
def save(tmp_path):
    def save(form="NETCDF4", **variables):
        path = tmp_path / "log.dat"
        xr.Dataset(variables).to_netcdf(path, format=form, engine="netcdf4")
        return path

    return save


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_same_as_csv(save, read, form):
    path = save(form, t=("k", [1.0, 2.0], {"units": "s"}), Volts=("k", [4.25, np.nan], {"units": "V"}))
    log, text = read_log(path, ["volts"], time="T"), read("t,Volts\ns,V\n1,4.25\n2,\n", ["volts"], time="T")
    xr.testing.assert_identical(log.volts.drop_vars("line"), text.volts.drop_vars("line"))
    assert log.line.values.tolist() == [1, 2]


@pytest.mark.parametrize("times", [START + STEPS, STEPS + STEPS[-1]], ids=["dates", "durations"])
def test_stamps_keep_their_nanoseconds(save, times):
    log = read_log(save(time=("time", times), v=("time", [1, 2, 3])), time="time")
    assert log.time.values.tolist() == [0, 1e-9, 2.5]
    assert log.v.dtype == np.float64


def test_origin_and_skipped_variables(save):
    path = save(t=("k", START + STEPS), v=("k", [1, 2, 3]), n=("k", list("abc")), m=(("k", "j"), np.eye(3)))
    log = read_log(path, time="t")
    assert list(log) == ["v"]
    assert log.attrs == {"skipped_columns": ["n", "m"], "time_origin": "2024-03-14T08:00:00"}


def test_unwritten_records_are_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "log.nc", "w") as file:
        file.createDimension("k", 2)
        file.createVariable("v", "f4", "k")[0] = 1.5
    assert_array_equal(read_log(tmp_path / "log.nc").v, [1.5, np.nan])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"t": ("k", [1, 0]), "v": ("k", [1, 2])}, "row 2, column 't': time runs backwards"),
        ({"t": ("k", [0, 1]), "v": ("k", [1, np.inf])}, "row 2, column 'v'.*infinite"),
        ({"t": ("k", np.array([START, "NaT"], "M8[ns]")), "v": ("k", [1, 2])}, "row 2.*time is missing"),
        ({"t": ("k", [0, 1]), "v": ("j", [1, 2])}, "one dimension"),
        ({"t": ("k", [0, 1]), "v": (("k", "j"), np.eye(2))}, "one dimension"),
        ({"t": ("k", [0, 1]), "v1": ("k", [1, 2])}, "Did you mean 'v1'"),
    ],
)
def test_refused(save, variables, message):
    with pytest.raises(ValueError, match=message):
        read_log(save(**variables), ["v"], time="t")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_cut_off_file(save, form):
    path = save(form, v=("k", np.ones(1000)))
    path.write_bytes(path.read_bytes()[:4000])
    with pytest.raises(ValueError, match="cut off"):
        read_log(path)
