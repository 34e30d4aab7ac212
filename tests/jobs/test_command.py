import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import probe_estimation as pe
from probe_estimation.core import capacity
from probe_estimation.results import frames

CODE = """import probe_estimation as pe
def make(state="level", bearing=False):
    return pe.Model(lambda x, u, dt: x + u * dt, lambda x: x, lambda dt: 0.5 * dt, 1.0,
                    states=[state], outputs=["z"], inputs=["rate"], angles=["z"] if bearing else None)
"""
JOB = """model = "mine.py:make"
engine = "numpy"
smooth = true
[parameters]
[prior]
mean = 0
std = 1
[pipeline]
gate = 0.999
[log]
time = "t"
"""
LOG = "Bench 4\nt,rate,z\n0,0,1\n1,1,\n\n3,0.5,2.5\n4,0,90\n4,0,3\n"


def write(job=JOB, log=LOG):
    for name, text in (("mine.py", CODE), ("job.toml", job), ("log.csv", log)):
        Path(name).write_text(text, encoding="utf-8")


def table(command):
    command("job.toml", "log.csv", "--out", "out.csv")
    return pd.read_csv("out.csv", dtype=str).astype(object).map(float)


def test_both_formats_hold_what_the_library_gives(command, monkeypatch):
    write()
    monkeypatch.setattr(frames, "CELLS_PER_BLOCK", 25)
    model = pe.Model(lambda x, u, dt: x + u * dt, lambda x: x, lambda dt: 0.5 * dt, 1.0)
    data = {"inputs": [0, 1, 0.5, 0, 0], "times": [0, 1, 3, 4, 4], "smooth": True, "engine": "numpy"}
    expected = pe.Pipeline(gate=0.999).run(model, [1, np.nan, 2.5, 90, 3], pe.Gaussian(0, 1), **data)
    command("job.toml", "log.csv", "--out", "out.nc")
    saved, rows = xr.load_dataset("out.nc"), table(command)
    for name in expected:
        np.testing.assert_array_equal(saved[name], expected[name])
    assert rows.line.tolist() == saved.line.values[1:].tolist() == [3, 4, 6, 7, 8]
    assert rows.estimate_level[0] == pytest.approx(0.5)
    np.testing.assert_array_equal(rows.smoothed_estimate_level, expected.smoothed_estimate[1:, 0])
    np.testing.assert_array_equal(rows.std_level, np.sqrt(expected.covariance[1:, 0, 0]))
    np.testing.assert_array_equal(rows.nis, expected.nis[1:])


def test_a_netcdf_log_gives_the_same(command):
    write()
    expected = command("job.toml", "log.csv")
    pd.read_csv("log.csv", skiprows=1).to_xarray().to_netcdf("log.nc")
    assert re.sub(r"row \d", "", command("job.toml", "log.nc")) == re.sub(r"row \d", "", expected)


def test_the_summary(command):
    write()
    summary = " ".join(command("job.toml", "log.csv").split())
    assert "Missing 1 (20.0%), first in row 4" in summary
    assert "Gated 1 (20.0%), first in row 7" in summary
    # By hand, the three NIS are 1/2, 0 and 3/26. Tables give chi-square with 3 degrees 0.216 and 9.348.
    assert f"NIS {(1 / 2 + 3 / 26) / 3:.3f} per component, against 95% bounds of 0.072 to 3.116 consistent" in summary
    write(log="t,rate,z\n0,0,4\n")
    assert "too high" in command("job.toml", "log.csv")


def test_a_particle_filter(command):
    write()
    expected = table(command)
    write(JOB.replace("gate = 0.999", "particles = 4000").replace("smooth = true", ""), LOG.replace("90", ""))
    np.testing.assert_allclose(table(command).estimate_level, expected.estimate_level, atol=0.08)
    assert "effective" in command("job.toml", "log.csv")
    write(JOB.replace("gate", "particles = 4000\ngate"))
    with pytest.raises(ValueError, match="particle filter, which has no gate"):
        command("job.toml", "log.csv")


def test_a_log_without_a_measurement_says_so(command):
    write(log="t,rate,z\n0,0,\n1,1,\n")
    assert "only a prediction" in command("job.toml", "log.csv", "--plot", "out.png")


@pytest.mark.parametrize(("rule", "levels"), [('"previous"', [0, 2, 5]), ('"next"', [0, 3, 6]), ("1000", [0, 1, 4])])
def test_gaps_in_inputs_are_filled_as_asked(command, rule, levels):
    write(JOB + f"fill = {{ rate = {rule} }}\nscale = {{ rate = 0.001 }}", "t,rate,z\n0,2000,\n1,,\n2,3000,\n")
    np.testing.assert_allclose(table(command).estimate_level, levels, atol=1e-12)


def test_read_options_and_the_priors_time(command):
    write(JOB.replace("std = 1", "std = 1\ntime = 0") + 'time_unit = "ms"\nmissing = ["OL"]', "t,rate,z\n2000,3,OL\n")
    assert table(command).estimate_level.tolist() == pytest.approx([6])


def test_warnings_of_likely_slips(command):
    write(JOB.replace('time = "t"', ""))
    with pytest.warns(pe.EstimationWarning, match="each row is taken to last 1"):
        command("job.toml", "log.csv")
    write(JOB.replace("[prior]", "bearing = true\n[prior]"), "t,rate,z\n0,0,10\n1,0,350\n")
    with pytest.warns(pe.EstimationWarning, match="row 2, column 'z'.*radians"):
        command("job.toml", "log.csv")


def test_names_stay_text(command):
    name = '=1+1;"é",$\\frac$'
    write(JOB.replace("[prior]", f"state = '{name}'\n[prior]"))
    assert f"estimate_{name}" in table(command)
    command("job.toml", "log.csv", "--plot", "out.svg")
    assert "<svg" in Path("out.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("old", "new", "plot", "complaint"),
    [
        ("2.5", "high", "old.png", r"log\.csv: row 6, column 'z'"),
        ("0.5", "", "old.png", r"log\.csv: row 6, column 'rate': the input is missing"),
        ("0.5", "1e308", "old.png", r"log\.csv: row 6 \('z' = 2.5, 'rate' = 1e\+308\).*non-finite"),
        ("", "", "absent/new.png", "--plot .* cannot be written"),
        ("", "", "new.bmp", "ends in .png"),
    ],
)
def test_a_failure_changes_no_file(command, old, new, plot, complaint):
    write(log=LOG.replace(old, new))
    for name in ("old.nc", "old.png"):
        Path(name).write_text("precious")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises((ValueError, OSError), match=complaint):
        command("job.toml", "log.csv", "--out", "old.nc", "--plot", plot)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("target", ["log.csv", "link.csv", "curve.csv"])
def test_no_input_is_overwritten(command, target):
    write(JOB.replace("[prior]", 'curve = { file = "curve.csv", columns = "x" }\n[prior]'))
    Path("mine.py").write_text(CODE.replace("make(", "make(curve, "))
    Path("curve.csv").write_text("x\n1\n")
    Path("link.csv").symlink_to("log.csv")
    with pytest.raises(ValueError, match="which this job reads"):
        command("job.toml", "log.csv", "--out", target)


def test_limits(command, monkeypatch):
    write()
    monkeypatch.setattr(capacity, "physical_memory", lambda: 100)
    monkeypatch.setattr(capacity, "SURELY_FITS", 0)
    with pytest.raises(MemoryError, match=r"first_row=? and last_row"):
        command("job.toml", "log.csv")
    Path("mine.py").write_text("import probe_estimation as pe\nmake = pe.Model(lambda x: x, lambda x: x, 1, 1)")
    for job in (JOB.replace("mean = 0", f"mean = {[0] * 1001}"), JOB + f"measurements = {['z'] * 1001}"):
        Path("job.toml").write_text(job)
        with pytest.raises(ValueError, match="limit is 1000"):
            command("job.toml", "log.csv")


def test_a_stage_from_a_module_beside_the_file_and_its_back_outs(command):
    write(JOB.replace("gate = 0.999", 'back_out = "deaf_stage:Deaf"'))
    Path("deaf_stage.py").write_text(
        "class Deaf:\n    def resolve(self, update, correction):\n        return update.prior, True\n"
    )
    assert "4 (80.0%), first in row 3, at most 4 in a row" in command("job.toml", "log.csv")


def test_a_console_that_lacks_a_letter(command):
    write(JOB.replace("[prior]", 'state = "θ"\n[prior]'))
    arguments = [sys.executable, "-m", "probe_estimation", "filter", "job.toml", "log.csv", "--out", "θ.csv"]
    done = subprocess.run(arguments, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True, check=True)
    assert rb"Last estimate   \u03b8 = " in done.stdout
