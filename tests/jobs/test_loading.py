import numpy as np
import pytest
import xarray as xr

import probe_estimation as pe
from probe_estimation.jobs import load_job

CODE = """
import attrs
import probe_estimation as pe

def make(gain=1.0):
    return pe.Model(lambda x: x, lambda x, p: x[0], 1, 1, states=["a", "b"], outputs=["z"], parameters={"gain": gain})

@attrs.frozen
class System:
    gain: float = 1.0

    def model(self):
        return make(self.gain)

model, system, number = make(), System(), 3
"""
JOB = """model = "mine.py:model"
[parameters]
gain = 2.0
[prior]
mean = { b = 2, a = 1 }
std = [3, 4]
[pipeline]
preset = "F4"
rule = { name = "ukf", alpha = 0.5 }
[log]
measurements = { z = "reading" }
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "mine.py").write_text(CODE)

    def edited(old="", new="", encoding="utf-8"):
        assert old in JOB
        (tmp_path / "job.toml").write_text(JOB.replace(old, new, 1), encoding=encoding)
        return load_job(tmp_path / "job.toml")

    return edited


@pytest.mark.parametrize("name", ["mine.py:model", "mine.py:make", "mine.py:System", "mine.py:system", "mine:model"])
def test_a_model_from_code_beside_the_file(load, name):
    job = load("mine.py:model", name)
    assert job.model.parameters.gain == 2
    assert job.prior == pe.Gaussian([1, 2], [9, 16])
    assert job.pipeline == pe.Pipeline.preset("F4", pe.rules.Unscented(alpha=0.5))


def test_an_installed_model_and_the_least_that_a_file_needs(load):
    job = load(JOB, 'model = "probe_estimation.systems:Terrain"\nprior = { mean = [5, 5], covariance = 0.2 }')
    assert (job.model.states, job.pipeline, job.smooth) == (("x", "y"), pe.Pipeline(), False)


def test_changed_code_is_run_again(load, tmp_path):
    load()
    (tmp_path / "mine.py").write_text("x = 1\n1 / 0")
    with pytest.raises(ValueError, match=r"failed to load at line 2 \(ZeroDivisionError"):
        load()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_of_editors(load, encoding):
    assert load("reading", "température", encoding).columns.measurements == ("température",)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("[pipeline]", "[pipline]", "Did you mean 'pipeline'"),
        ("gain", "gian", r"\[parameters\].*Did you mean 'gain'"),
        ("std", "stdev", r"\[prior\].*Did you mean 'std'"),
        ("preset", "prest", r"\[pipeline\].*Did you mean 'preset'"),
        ("alpha", "alfa", "Did you mean 'alpha'"),
        ('"ukf"', '"ukff"', "Did you mean 'ukf'"),
        ("measurements", "measurement", r"\[log\].*Did you mean 'measurements'"),
        ("[log]", '[log]\ndecimals = ","', "Did you mean 'decimal'"),
        ("[log]", "[log]\nscale = { readin = 2 }", "Did you mean 'reading'"),
        ("[log]", "[log]\nsmooth = true", "smooth belongs at the top"),
        ("[parameters]", 'smooth = "no"\n[parameters]', "Give true or false"),
        ("2.0", "{ grid = [0, 1], valeus = [1, 2] }", "gain: .*Did you mean 'values'"),
        ("2.0", '"2,5"', "gain is '2,5'. Give a number"),
        ("2.0", "2,5", "not valid TOML.*gain = 2,5"),
        ("b = 2, ", "", "mean lacks the state 'b'"),
        ("{ b = 2, a = 1 }", "[1, 2, 3]", "prior has 3 state"),
        ("[3, 4]", "[3, -4]", "zero or more"),
        ("[3, 4]", "[3, 4]\ncovariance = 1", "either std"),
        ('{ z = "reading" }', '["p", "q"]', "names 2 column"),
        ("mine.py:model", "cel", "Did you mean 'cell'"),
        ("mine.py:model", "mine.py:modle", "Did you mean 'model'"),
        ("mine.py:model", "mine.py:number", "Name a pe.Model"),
        ("mine.py:model", "mine.py", "names only a file"),
        ("mine.py:model", "other.py:model", "does not exist"),
    ],
)
def test_mistakes_are_named(load, old, new, complaint):
    with pytest.raises(ValueError, match=rf"job\.toml: .*{complaint}"):
        load(old, new)


@pytest.mark.parametrize("file", ["map.csv", "map.nc", "map.npz"])
def test_a_grid_from_each_kind_of_file(load, tmp_path, file):
    x, y = np.array([0.0, 1, 3]), np.array([9.0, 7, 6])
    grid = xr.DataArray(10 * x[:, None] + y, {"x": x, "y": y}, name="h")
    grid.to_dataframe().sample(frac=1, random_state=0).to_csv(tmp_path / "map.csv")
    grid.T.to_netcdf(tmp_path / "map.nc")
    np.savez(tmp_path / "map.npz", x=x, y=y, h=grid.values)
    job = load("2.0", f'{{ file = "{file}", grid = ["x", "y"], values = "h", beyond = "hold" }}')
    assert job.model.parameters.gain([2, 50], 6.5) == pytest.approx([26.5, 36.5])
    assert tmp_path / file in job.sources


def test_arrays_and_curves(load, tmp_path):
    (tmp_path / "t.csv").write_text("x;y\n0;1,5\n2;2,5\n")
    assert load("2.0", '{ file = "t.csv", columns = ["y", "x"] }').model.parameters.gain.tolist() == [
        [1.5, 0],
        [2.5, 2],
    ]
    assert load("2.0", '{ file = "t.csv", grid = "x", values = "y" }').model.parameters.gain(1) == 2
    assert load("2.0", "{ grid = [0, 2], values = [1.5, 2.5] }").model.parameters.gain(1) == 2


@pytest.mark.parametrize(("rows", "complaint"), [("0,1\n1,\n", "row 3, column 'y'"), ("0,1\n0,2\n1,3\n", "one row")])
def test_a_table_with_a_hole_or_a_repeat(load, tmp_path, rows, complaint):
    (tmp_path / "t.csv").write_text("x,y\n" + rows)
    with pytest.raises(ValueError, match=complaint):
        load("2.0", '{ file = "t.csv", grid = "x", values = "y" }')


def test_a_plugins_system(load):
    class Gauge:
        def __init__(self, gain):
            self.gain = gain

        def model(self):
            return pe.Model(abs, sum, self.gain, 1, states=["a", "b"], outputs=["z"])

    class Plugin:
        @pe.hookimpl
        def probe_system_models(self):
            return {"gauge": Gauge}

    pe.register(Plugin)
    try:
        assert load("mine.py:model", "gauge").model.process_noise == 2
    finally:
        pe.unregister(Plugin)
