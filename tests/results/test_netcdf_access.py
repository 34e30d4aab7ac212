"""netCDF files from several threads, and in folders that the netCDF library cannot name."""

import subprocess
import sys

import netCDF4
import pytest
import xarray as xr
from common import identity_model

import probe_estimation as pe

THREADS = """
from concurrent.futures import ThreadPoolExecutor
import probe_estimation as pe

model = pe.Model(lambda x: x, lambda x: x, 1, 1)
result = pe.Pipeline().run(model, [1, 2, 3], pe.Gaussian(0, 1), engine="numpy")

def save_and_load(k):
    pe.save(result, f"{k}.nc")
    return pe.load(f"{k}.nc").identical(result)

with ThreadPoolExecutor(4) as pool:
    assert all(pool.map(save_and_load, range(40)))
"""


def test_threads_save_and_load_at_once(tmp_path):
    # The failure is a crash, so it gets a process of its own.
    subprocess.run([sys.executable, "-c", THREADS], cwd=tmp_path, check=True, timeout=300)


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
    result = pe.Pipeline().run(identity_model(), [1, 2, 3], pe.Gaussian(0, 1), engine="numpy")
    pe.save(result, folder / "run.nc")
    xr.testing.assert_identical(pe.load(folder / "run.nc"), result)
    assert [path.name for path in folder.iterdir()] == ["run.nc"]
    for content in ("", "not netCDF"):
        (folder / "run.nc").write_text(content)
        with pytest.raises(ValueError, match="cannot be read as netCDF"):
            pe.load(folder / "run.nc")
