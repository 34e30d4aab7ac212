"""Data in the wrong unit, or with the wrong sign, is never filtered without a word."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import probe_estimation as pe
from probe_estimation.jobs import load_job
from probe_estimation.jobs.examples import write_example
from probe_estimation.model.units import conversion


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cell")
    write_example("cell", folder)
    return folder


@pytest.fixture
def log(example):
    return pd.read_csv(example / "cell.csv")


@pytest.fixture
def filtered(command, example):
    def run(log, current="current_A", more=""):
        text = (example / "cell.toml").read_text().replace("cell_ocv.csv", (example / "cell_ocv.csv").as_posix())
        Path("job.toml").write_text(text.replace("current_A", current) + more)
        log.to_csv("log.csv", index=False)
        return command("job.toml", "log.csv")

    return run


@pytest.mark.parametrize(
    ("unit", "wanted", "factor"),
    [
        ("mA", "A", 1e-3),
        ("Amps", "A", 1),
        ("deg/s", "rad/s", np.pi / 180),
        ("km/h", "m/s", 1 / 3.6),
        ("g", "m/s²", 9.80665),
        ("m s^-2", "m/s2", 1),
        ("%", "", 0.01),
        ("µT", "gauss", 0.01),
        ("mOhm", "Ω", 1e-3),
        ("Ah", "A", None),
        ("°F", "°C", None),
        ("furlong", "m", None),
    ],
)
def test_conversions(unit, wanted, factor):
    assert conversion(unit, wanted) == pytest.approx(factor)


def test_milliamperes_in_a_job(filtered, log):
    expected, log["I (mA)"] = filtered(log), 1000 * log.current_A
    with pytest.warns(pe.EstimationWarning) as caught:
        assert "Implausible" in filtered(log, "I (mA)")
    messages = " ".join(str(each.message) for each in caught)
    assert 'scale = { "I (mA)" = 0.001 }' in messages
    assert "far outside its physical range" in messages
    assert filtered(log, "I (mA)", 'scale = { "I (mA)" = 0.001 }') == expected
    assert filtered(log.assign(**{"I (mA)": log.current_A}), "I (mA)", 'scale = { "I (mA)" = 1 }') == expected


def test_a_reversed_current_is_suspected(filtered, log):
    assert "check units and signs" in filtered(log.assign(current_A=-log.current_A))


def test_a_sign_from_a_mode_column(filtered, log):
    unsigned = log.assign(current_A=log.current_A.abs(), State=np.where(log.current_A < 0, "D", "C"))
    sign = 'sign = { current_A = "State" }\n'
    expected = filtered(log)
    assert filtered(unsigned, more=sign + "codes = { State = { C = 1, D = -1 } }") == expected
    with pytest.warns(pe.EstimationWarning) as caught:
        filtered(unsigned)
    assert sign.strip() in str(caught[0].message).replace('"current_A"', "current_A")
    with pytest.raises(ValueError, match=r"column 'State'.*codes="):
        filtered(unsigned, more=sign)
    numbered = unsigned.replace({"State": {"C": "1", "D": "2"}})
    with pytest.raises(ValueError, match="numbers the modes"):
        filtered(numbered, more=sign)
    assert filtered(numbered, more=sign + "codes = { State = { 1 = 1, 2 = -1 } }") == expected


def test_a_testers_unsigned_export_with_the_keys_that_the_warning_names(cli, example, recorded):
    export = recorded / "raw" / "exports" / "maccor_days_unsigned.txt"
    assert "cell_ocv.csv" in cli("init", export, "--model", "cell", "--out", "job.toml")
    shutil.copy(example / "cell_ocv.csv", ".")
    with pytest.warns(pe.EstimationWarning, match="'Amps' is never negative") as caught:
        load_job("job.toml").read([export])
    keys = re.search(r"set (sign .*) and (codes .*), with", str(caught[0].message)).groups()
    Path("job.toml").write_text(Path("job.toml").read_text() + "\n".join(keys))
    assert load_job("job.toml").read([export]).inputs[[0, 2, -1], 0].tolist() == [0, -0.50401, 1.49996]


def test_milliamperes_in_python(example, log):
    job, current = load_job(example / "cell.toml"), 1000 * log.current_A
    pipeline, data = pe.Pipeline(), (job.model, log.voltage_V, job.prior)
    with pytest.warns(pe.EstimationWarning, match=r"soc reaches -\d+.*units.*signs"):
        pipeline.run(*data, inputs=current.to_numpy(), dt=1)

    current.rename("Current (mA)").to_csv(example / "milli.csv")
    for inputs in (current.rename("I/mA"), pe.read_log(example / "milli.csv", "current")):
        with pytest.warns(pe.EstimationWarning) as caught:
            pipeline.run(*data, inputs=inputs, dt=1)
        assert "is in mA, but the model takes 'current' in A. Multiply it by 0.001" in str(caught[0].message)


def test_milliamperes_in_a_live_filter(example, log):
    job = load_job(example / "cell.toml")
    live = pe.Pipeline().start(job.model, job.prior)

    def follow():
        for voltage in log.voltage_V[:200]:
            live.predict(1.0, u=[-2000.0])
            live.update(voltage, u=[-2000.0])

    with pytest.warns(pe.EstimationWarning, match="physical range") as caught:
        follow()
    assert len(caught) == 1
