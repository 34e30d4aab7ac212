"""Variables inside MATLAB's structs and netCDF's groups, and the versions of MAT-file."""

import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

from probe_estimation import read_log


def values(log):
    return {name: log[name].values.tolist() for name in log}


def test_a_field_and_a_variable_of_one_name(tmp_path):
    savemat(path := tmp_path / "log.mat", {"log": {"t": [0, 1], "v": [1, 2]}, "v": [3, 4]})
    assert values(read_log(path, ["log.v", ".v", "t"], time="log.t")) == {"log.v": [1, 2], ".v": [3, 4], "t": [0, 1]}
    assert values(read_log(path)) == {"t": [0, 1], "log.v": [1, 2], ".v": [3, 4]}
    with pytest.raises(ValueError, match=r"Ask for 'log\.v' or '\.v'"):
        read_log(path, ["v"])


def test_matlab_version_4(tmp_path):
    savemat(tmp_path / "log.mat", {"t": [0.0, 1.0], "v": [3.5, 4.5]}, format="4")
    assert values(read_log(tmp_path / "log.mat", ["v"], time="t")) == {"v": [3.5, 4.5]}


def test_matlab_version_4_from_a_big_endian_machine(read):
    content = np.array([1000, 2, 1, 0, 2], ">i4").tobytes() + b"v\0" + np.array([3.5, 4.5], ">f8").tobytes()
    assert values(read(content)) == {"v": [3.5, 4.5]}


def test_the_version_is_not_taken_from_the_headers_text(read, tmp_path):
    with pytest.raises(ValueError, match=r"HDF5.*'-v7'"):
        read(b"MATLAB 7.0 MAT-file".ljust(124) + b"\0\2IM".ljust(388, b"\0") + b"\x89HDF\r\n\x1a\n")
    savemat(tmp_path / "log.mat", {"v": [1, 2]})
    assert values(read(b"From a logger".ljust(116) + (tmp_path / "log.mat").read_bytes()[116:])) == {"v": [1, 2]}


@pytest.fixture
def grouped(tmp_path):
    def save(groups):
        for k, (group, variables) in enumerate(groups.items()):
            dataset = xr.Dataset({name: ("k", each) for name, each in variables.items()})
            dataset.to_netcdf(tmp_path / "log.nc", mode="a" if k else "w", group=group)
        return tmp_path / "log.nc"

    return save


def test_a_log_inside_a_group(grouped):
    path = grouped({"drive/imu": {"t": [0, 1], "v": [1, 2]}})
    assert values(read_log(path)) == {"t": [0, 1], "v": [1, 2]}
    for name in ("v", "drive.imu.v", "drive/imu/v"):
        assert values(read_log(path, [name], time="t")) == {name: [1, 2]}


def test_two_groups_keep_their_own_rows(grouped):
    path = grouped({"imu": {"t": [0, 1], "v": [1, 2]}, "gnss": {"t": [5, 6], "x": [3, 4]}})
    assert values(read_log(path, time="gnss.t")) == {"gnss.t": [5, 6], "x": [3, 4]}
    with pytest.raises(ValueError, match=r"Ask for 'imu\.t' or 'gnss\.t'"):
        read_log(path, ["v"], time="t")
    with pytest.raises(ValueError, match="one dimension"):
        read_log(path, ["v"], time="gnss.t")


def test_a_group_does_not_disturb_the_log_at_the_top(grouped):
    path = grouped({None: {"v": [1, 2]}, "calibration": {"v": [3, 4, 5]}})
    assert values(read_log(path)) == values(read_log(path, ["v"])) == {"v": [1, 2]}
    assert values(read_log(path, ["calibration.v"])) == {"calibration.v": [3, 4, 5]}
