"""netCDF files from several threads, while open elsewhere, and in folders that the library cannot name."""

import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr
from common import identity_model

import probe_estimation as pe

THREADS = """
from concurrent.futures import ThreadPoolExecutor
import xarray as xr
import probe_estimation as pe

model = pe.Model(lambda x: x, lambda x: x, 1, 1)
result = pe.Pipeline().run(model, [1, 2, 3], pe.Gaussian(0, 1), engine="numpy")

def save_and_load(k):
    pe.save(result, f"{k}.nc")
    return pe.load(f"{k}.nc").identical(result)

with ThreadPoolExecutor(4) as pool:
    assert all(pool.map(save_and_load, range(40)))

held = xr.open_dataset("0.nc")
for _ in range(3):
    assert pe.load("0.nc").identical(result)
    assert pe.read_log("0.nc", ["nis"]).sizes["row"] == 4
pe.save(result.isel(step=[0]), "0.nc")
assert held.load().equals(result) and pe.load("0.nc").sizes["step"] == 1
"""


def test_threads_and_another_reader_share_files(tmp_path):
    # The failure is a crash, so it gets a process of its own.
    subprocess.run([sys.executable, "-c", THREADS], cwd=tmp_path, check=True, timeout=300)


def short_run(**options):
    return pe.Pipeline().run(identity_model(), [1, 2, 3], pe.Gaussian(0, 1), engine="numpy", **options)


@pytest.mark.skipif(sys.platform == "win32", reason="HDF5's lock is another there")
def test_a_file_that_is_being_written_is_refused(tmp_path):
    pe.save(result := short_run(), path := tmp_path / "run.nc")
    with netCDF4.Dataset(path, "a"):
        for read in (pe.load, pe.read_log):
            with pytest.raises(ValueError, match="open for writing"):
                read(path)
    xr.testing.assert_identical(pe.load(path), result)


def test_a_file_that_windows_will_not_replace_stays_as_it_was(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    (path := tmp_path / "run.csv").write_text("earlier")
    monkeypatch.setattr(type(path), "replace", refuse)
    with pytest.raises(PermissionError, match=r"run\.csv\. Close it"):
        pe.save(short_run(), path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("start", ["1500-03-01", "2300-03-01T00:00:00.001", "2024-03-01T00:00:00.000000001"])
def test_dates_of_any_century_come_back_as_dates(tmp_path, start):
    result = short_run(times=np.datetime64(start) + np.array([0, 1, 1000], "m8[s]"))
    result["due"] = result.time.where(result.step > 0).variable
    pe.save(result, tmp_path / "run.nc")
    loaded = pe.load(tmp_path / "run.nc")
    assert loaded.time.dtype.kind == loaded.due.dtype.kind == "M"
    xr.testing.assert_identical(loaded, result)


class WindowsDataset(netCDF4.Dataset):
    """Fails on paths outside ASCII, as netCDF4 does on Windows."""

    def __init__(self, path, *arguments, **options):
        if not str(path).isascii():
            raise PermissionError(13, "Permission denied")
        super().__init__(path, *arguments, **options)


@pytest.mark.parametrize("slab", [64_000_000, 8])
def test_a_folder_outside_ascii(tmp_path, monkeypatch, slab):
    folder = tmp_path / "Données 测试"
    folder.mkdir()
    monkeypatch.setattr(netCDF4, "Dataset", WindowsDataset)
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    monkeypatch.setattr("probe_estimation.results.files.SLAB_BYTES", slab)
    pe.save(result := short_run(), folder / "run.nc")
    xr.testing.assert_identical(pe.load(folder / "run.nc"), result)
    assert [path.name for path in folder.iterdir()] == ["run.nc"]
    for content in ("", "not netCDF"):
        (folder / "run.nc").write_text(content)
        with pytest.raises(ValueError, match="cannot be read as netCDF"):
            pe.load(folder / "run.nc")
