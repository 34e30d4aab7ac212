"""The examples' jobs on recorded logs. The manual's pages state these figures."""

import re
import shutil
from pathlib import Path

import numpy as np
import pages
import pandas as pd
import pytest

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


def write_job(page, name, **mean):
    """Copy a job from a page of the manual, with another prior mean."""
    text = next(block.text for block in pages.blocks(EXAMPLES / page) if block.file == name)
    entries = ", ".join(f"{state} = {value}" for state, value in mean.items())
    Path("job.toml").write_text(re.sub(r"(?m)^mean = .*", f"mean = {{ {entries} }}", text), encoding="utf-8")


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("drive", ["1_la92", "3_hwfet"])
def test_recorded_cell_stays_inside_its_band_on_the_other_cycles(command, recorded, drive):
    shutil.copy(recorded / "battery_ocv_table_25degC.csv", "ocv.csv")
    log = recorded / f"battery_drive{drive}_25degC.csv"
    write_job("cell.md", "panasonic.toml", soc=0.7, polarization=0)
    assert "Diagnosis       - The innovations of 'voltage'" in command("job.toml", log, "--out", "out.csv")
    rows = pd.read_csv("out.csv")
    errors = rows.estimate_soc - pd.read_csv(log).soc_ref_fraction
    assert np.mean(errors.abs() <= 1.96 * rows.std_soc) >= 0.88
    assert 1.96 * rows.std_soc.mean() <= 0.03


def test_recorded_raw_export_of_the_tester(command, recorded):
    shutil.copy(recorded / "battery_ocv_table_25degC.csv", "ocv.csv")
    write_job("cell.md", "panasonic.toml", soc=0.705, polarization=0)
    job = Path("job.toml").read_text(encoding="utf-8").partition("[log]")[0]
    # Charge was drawn between these rows without being logged, so only the voltage can tell.
    job = job.replace("[prior]", "soc_noise = 1e-3\n[prior]")
    Path("job.toml").write_text(job + '[pipeline]\nrule = "ekf"\n[log]\ntime = "Time Stamp"', encoding="utf-8")
    export = recorded / "raw" / "3541_TS003152.csv"
    command("job.toml", export, "--out", "out.csv")
    rows, counter = pd.read_csv("out.csv"), pd.read_csv(export, sep=";", skiprows=31, header=None)[10]
    assert len(rows) == 15
    assert rows.time[1] == 3 * 3600 + 29
    assert rms((rows.estimate_soc - (1 + counter / 2.99732))[2:]) < 0.05


@pytest.mark.parametrize("run", [1, 2])
def test_recorded_robot(command, recorded, run):
    shutil.copy(recorded / "robot_landmarks.csv", ".")
    truth = pd.read_csv(recorded / f"robot_run{run}_truth.csv", index_col="time_s")
    write_job("robot.md", "woods.toml", x=truth.x_m[0], y=truth.y_m[0], heading=truth.heading_rad[0])
    parts = [recorded / f"robot_run{run}_{part}.csv" for part in ("odometry", "measurements")]
    command("job.toml", *parts, "--out", "out.csv")
    rows = pd.read_csv("out.csv").groupby("time").last()
    assert rows.index.tolist() == truth.index.tolist()
    errors = np.hypot(rows.estimate_x - truth.x_m, rows.estimate_y - truth.y_m)
    error = rms(errors[truth.valid == 1])
    assert error <= 0.030
    assert f"| {error:.3f} m |" in (EXAMPLES / "robot.md").read_text(encoding="utf-8")
