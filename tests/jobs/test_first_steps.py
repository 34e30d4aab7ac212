"""The commands that lead from nothing, or from a file of one's own, to a job that runs."""

import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import probe_estimation as pe
from probe_estimation.jobs import load_job


def suggested(printed):
    """The arguments of the command that another ends by suggesting."""
    return shlex.split(printed.splitlines()[-1])[1:]


def test_version(cli):
    assert cli("--version") == f"probe-estimation {pe.__version__}\n"


@pytest.mark.parametrize("name", ["cell", "robot", "terrain_map", "tracker", "terrain", "pendulum", "manoeuvring"])
def test_each_example_follows_its_truth(cli, name):
    if name == "manoeuvring":
        pytest.importorskip("probe_tracking")
    assert name in cli("example").split()
    *arguments, _, _ = suggested(cli("example", name, "--out", "my folder/new"))
    assert "consistent" in cli(*arguments, "--out", "out.csv")
    rows, log = pd.read_csv("out.csv").iloc[-1], pd.read_csv(arguments[2]).iloc[-1]
    for state in load_job(arguments[1]).model.states:
        assert abs(rows[f"estimate_{state}"] - log[f"true_{state}"]) < 4 * rows[f"std_{state}"]


def test_an_example_does_not_replace_what_was_edited(cli):
    for _ in range(2):
        cli("example", "tracker")
    Path("tracker.csv").unlink()
    Path("tracker.py").write_text("mine")
    with pytest.raises(FileExistsError, match=r"tracker\.py exists"):
        cli("example", "tracker")
    assert (Path("tracker.py").read_text(), Path("tracker.csv").exists()) == ("mine", False)
    with pytest.raises(ValueError, match="Did you mean 'cell'"):
        cli("example", "cel", "--out", "other")
    assert not Path("other").exists()


def write_log(name="bench.csv", current='I "a" (mA)', **more):
    rng = np.random.default_rng(0)
    columns = {"Step time (s)": np.arange(50) % 10, "time_ms": 200 * np.arange(50), "Mode": "load"}
    columns |= {"Voltage/V": rng.normal(3.9, 0.01, 50), current: rng.normal(-500, 5, 50)} | more
    pd.DataFrame(columns).to_csv(name, index=False)


def test_init_shows_a_log_and_writes_a_job_that_runs(cli):
    write_log()
    printed = cli("init", "bench.csv")
    shown = " ".join(printed.split())
    for text in ('I "a" (mA) mA', "Mode (text)", "Rows 50", "'time_ms', taken to count in ms", "Time step 0.2 s"):
        assert text in shown
    assert "over 9.8 s" in cli(*suggested(printed), "--out", "out.csv")
    assert pd.read_csv("out.csv").estimate_voltage.mean() == pytest.approx(3.9, abs=0.01)
    Path("bench_job.toml").write_text("mine")
    with pytest.raises(FileExistsError, match="--out"):
        cli("init", "bench.csv")


def test_init_matches_a_ready_system_by_names_and_units(cli):
    write_log()
    cli("init", "bench.csv", "--model", "cell", "--out", "job.toml")
    assert tomllib.loads(Path("job.toml").read_text())["log"] == {
        "time": "time_ms",
        "time_unit": "ms",
        "measurements": {"voltage": "Voltage/V"},
        "inputs": {"current": 'I "a" (mA)'},
        "scale": {'I "a" (mA)': 0.001},
    }


def test_init_prefers_stamps_to_dates_and_keeps_like_names_apart(cli):
    rows = ["Date,Stamp,v_1,v,V", "2024-03-12,2024-03-12 10:00,1,2,3", "2024-03-13,2024-03-13 11:00,4,5,6"]
    Path("log.csv").write_text("\n".join(rows))
    cli("init", "log.csv")
    log = load_job("log_job.toml").read([Path("log.csv")])
    assert (log.times.tolist(), log.measurements.tolist()) == ([0, 25 * 3600], [[1, 2, 3], [4, 5, 6]])


def test_init_takes_a_file_for_each_sensor(cli):
    *files, _, _ = suggested(cli("example", "robot"))[2:]
    cli("init", *files, "--model", "robot", "--out", "job.toml")
    assert cli("filter", "job.toml", *files) == cli("filter", "robot.toml", *files)
    assert "Rows 840" in " ".join(cli(*suggested(cli("init", *files))).split())


def test_init_matches_the_axes_of_an_autopilots_columns(cli):
    pytest.importorskip("probe_navigation")
    gyro, accel = ([f"{name}[{k}]" for k in range(3)] for name in ("gyro_rad", "accelerometer_m_s2"))
    pd.DataFrame(np.eye(7), columns=["gyro_dt", *accel[::-1], *gyro]).assign(t=range(7)).to_csv("imu.csv", index=False)
    Path("fixes.csv").write_text("t,SdEast,PosNorth,PosEast\n0,1,2,3\n1,1,2,3\n")
    printed = cli("init", "imu.csv", "fixes.csv", "--model", "inertial", "--out", "job.toml")
    assert "No column was found for position_up." in printed
    imu, fixes = tomllib.loads(Path("job.toml").read_text())["log"]
    assert imu["inputs"] == {"gyro": gyro, "accel": accel}
    assert fixes["measurements"].items() >= {"position_east": "PosEast", "position_north": "PosNorth"}.items()
    assert imu["measurements"] == {"position_up": "PUT THE COLUMN OF position_up HERE"}


def test_init_takes_the_option_that_a_message_names(cli):
    Path("log.csv").write_text("v;w\n1,234;1\n1,235;2\n")
    with pytest.raises(ValueError, match=r"decimal=.*--set"):
        cli("init", "log.csv")
    printed = cli("init", "log.csv", "--set", "decimal=,", "--set", "first_row=3")
    assert "none found" in printed
    assert "v = 1.235" in cli(*suggested(printed))


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("px4_microseconds.csv", "'timestamp', taken to count in us"),
        ("maccor_days_unsigned.txt", "'TestTime'"),
        ("neware_nested.csv", "'Total Time'"),
        ("pec_two_tables.csv", "'Total Time (Seconds)'"),
        ("novonix_json_preamble.csv", "'Run Time (h)', taken to count in h"),
    ],
)
def test_init_on_instruments_exports(cli, recorded, name, time):
    printed = cli("init", recorded / "raw" / "exports" / name, "--out", "job.toml")
    assert time in printed
    Path("job.toml").write_text('engine = "numpy"\n' + Path("job.toml").read_text("utf-8"), "utf-8")
    assert "Last estimate" in cli(*suggested(printed))


def test_fit_recovers_the_simulated_cell_and_keeps_the_job(cli):
    cli("example", "cell", "--out", "here")
    job = Path("here/cell.toml")
    job.write_text(job.read_text().replace("0.035", "0.08").replace("std = 0.02", "std = 0.1"))
    cli("fit", job, "here/cell.csv", "--parameters", "series_resistance,measurement_std", "--out", "fitted.toml")
    parameters = load_job("fitted.toml").model.parameters
    assert (parameters.series_resistance, parameters.measurement_std) == pytest.approx((0.035, 0.02), rel=0.05)
    assert "# ohms; fitted, +/- 0.000" in Path("fitted.toml").read_text()
    assert "capacity = 3.0  # Ah" in Path("fitted.toml").read_text()


CODE = """import probe_estimation as pe
def make(offset=0.0, scale=1.0):
    values = {"offset": offset, "scale": 2 * scale}
    return pe.Model(lambda x: x, lambda x, p: x + p.offset, 0.0, 1.0, outputs=["z"], parameters=values)
"""


def test_fit_takes_a_reference_a_covariance_priors_and_a_limit(cli):
    truth = np.where(np.arange(40) % 4, np.nan, np.random.default_rng(0).normal(0, 2, 40))
    pd.DataFrame({"z": np.zeros(40), "truth": truth}).to_csv("log.csv")
    blind = 'pe.Model(lambda x: 0 * x, lambda x: 0 * x, 1.0, 1.0, states=["x"], outputs=["z"])'
    Path("mine.py").write_text(f"import probe_estimation as pe\nmodel = {blind}\n")
    job = 'model = "mine.py:model"\n[prior]\nmean = 0\nstd = 1\n[fit]\nreference = { x = "truth" }\n'
    Path("job.toml").write_text(job + "priors.process_noise = { median = 9, factor = 1.001 }\n")
    for name, expected in (("process_covariance", np.nanmean(truth**2)), ("process_noise", 9)):
        cli("fit", "job.toml", "log.csv", "--parameters", name)
        assert load_job("job_fitted.toml").model.process_noise.item() == pytest.approx(expected, rel=1e-3)
    with pytest.warns(pe.EstimationWarning, match="max_iterations=1"):
        cli("fit", "job.toml", "log.csv", "--parameters", "process_noise", "--max-iterations", "1")
    Path("job.toml").write_text(job + "priors.process_noise = 3\n")
    with pytest.raises(ValueError, match=r"\[fit\]: priors.process_noise: it is 3"):
        load_job("job.toml")


@pytest.mark.parametrize("table", ["", "parameters = { offset = 1 }", "parameters.offset = 1"])
def test_fit_gives_the_samples_mean_and_variance(cli, table):
    z = np.random.default_rng(0).normal(3, 0.5, 200)
    pd.DataFrame({"z": z}).to_csv("log.csv")
    Path("mine.py").write_text(CODE)
    Path("job.toml").write_text(f'model = "mine.py:make"\n{table}\n[prior]\nmean = 0\nstd = 0\n')
    with pytest.raises(ValueError, match="The model has offset, scale, process_noise, measurement_noise"):
        cli("fit", "job.toml", "log.csv")
    with pytest.raises(ValueError, match="Setting scale under"):
        cli("fit", "job.toml", "log.csv", "--parameters", "scale")
    cli("fit", "job.toml", "log.csv", "--parameters", "offset", "--parameters", "measurement_noise")
    model = load_job("job_fitted.toml").model
    assert (model.parameters.offset, model.measurement_noise) == pytest.approx((z.mean(), z.var()), rel=2e-3)
