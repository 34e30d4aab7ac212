"""Compiling an exported filter, and driving it as a live one is driven."""

import ctypes
import re
import shutil
import subprocess

import numpy as np
import pytest

import probe_estimation as pe

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Wconversion", "-Wdouble-promotion", "-Werror"]
# Arduino compiles a sketch's files as C++11.
AS_CPP = ["g++", "-x", "c++", "-std=c++11", *STRICT[1:]]
FIELDS = ("mean", "covariance", "innovation", "nis", "log_likelihood", "backed_out", "gated", "status", "time")
needs_gcc = pytest.mark.skipif(not (shutil.which("gcc") and shutil.which("nm")), reason="needs gcc and nm")


def gcc(*arguments, command=("gcc", *STRICT)):
    done = subprocess.run([*command, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]


class CFilter:
    def __init__(self, folder, pipeline, model, prior, command=("gcc", *STRICT), **options):
        source, header = pe.export_c(pipeline, model, prior, folder / "f", **options)
        gcc("-shared", "-fPIC", source, "-o", folder / "f.so", "-lm", command=command)
        self.source, self.real = source, ctypes.c_float if options.get("precision") == "single" else ctypes.c_double
        self.library, fields = ctypes.CDLL(str(folder / "f.so")), []
        for kind, name, length in re.findall(
            r"^  (int|float|double) (\w+)(?:\[(\d+)\])?;", header.read_text(), re.MULTILINE
        ):
            scalar = getattr(ctypes, f"c_{kind}")
            fields.append((name, scalar * int(length) if length else scalar))
        self.struct = type("Filter", (ctypes.Structure,), {"_fields_": fields})()
        ctypes.memset(ctypes.byref(self.struct), 0xFF, ctypes.sizeof(self.struct))  # init may rely on nothing
        self.library.f_init(ctypes.byref(self.struct))

    def predict(self, dt=1.0, u=None):
        return self.library.f_predict(ctypes.byref(self.struct), self.real(dt), self._array(u))

    def update(self, z, u=None):
        return self.library.f_update(ctypes.byref(self.struct), self._array(z), self._array(u))

    def __getattr__(self, name):
        return np.array(getattr(self.struct, name))

    def _array(self, values):
        return None if values is None else (self.real * np.size(values))(*np.ravel(values))


def history(live, measurements, inputs=None, dts=None):
    """Drive a filter of either kind through a log, and return its fields after each row."""
    rows = []
    for k, z in enumerate(measurements):
        live.predict(1.0 if dts is None else dts[k], None if inputs is None else inputs[k])
        live.update(z)
        rows.append([np.ravel(getattr(live, name)).astype(float) for name in FIELDS])
    return dict(zip(FIELDS, map(np.array, zip(*rows, strict=True)), strict=True))


def gaps(found, expected):
    """Return each field's largest difference: for a covariance relative to its deviations, else to 1 + |value|."""
    n = expected["mean"].shape[1]
    deviations = np.sqrt(expected["covariance"][:, :: n + 1])
    scales = {name: 1 + np.abs(values) for name, values in expected.items()}
    scales["covariance"] = (deviations[:, :, None] * deviations[:, None]).reshape(-1, n * n)
    for name in FIELDS:
        np.testing.assert_array_equal(np.isnan(found[name]), np.isnan(expected[name]), err_msg=name)
    return {name: np.nanmax(np.abs(found[name] - expected[name]) / scales[name]) for name in FIELDS}


def largest_gap(folder, pipeline, model, prior, *log, engine="compiled", **options):
    """Return the largest of the `gaps` between an exported filter and a live one, and the former's history."""
    found = history(CFilter(folder, pipeline, model, prior, **options), *log)
    expected = history(pipeline.start(model, prior, engine=engine, start_time=options.get("start_time", 0)), *log)
    return max(gaps(found, expected).values()), found


def simulated(system):
    """Return the model, the prior, the measurements and the inputs of the paper's first run."""
    run = pe.Study(system, {"": pe.Pipeline(rule="ekf")}, runs=1, seed="paper").run(engine="numpy")
    run, scenario = run.isel(pipeline=0, setup=0, run=0), getattr(pe.systems, system.title())().scenario()
    return scenario.model, pe.Gaussian(run.estimate[0], scenario.prior), run.measurement.values[1:], scenario.inputs


def recorded_cell(folder):
    """The same for the US06 drive cycle that P. Kollmeyer recorded on a Panasonic 18650PF cell."""
    curve, log = (
        np.loadtxt(folder / f"battery_{name}_25degC.csv", delimiter=",", skiprows=1)
        for name in ("ocv_table", "drive2_us06")
    )
    circuit = {"capacity": 2.99732, "series_resistance": 0.035, "rc_resistance": 0.052, "time_constant": 144.0}
    cell = pe.systems.Cell(ocv=pe.Table(*curve.T), measurement_std=0.023, **circuit)
    return cell.model(), pe.Gaussian([0.705, 0.0], [0.3**2, 0.01**2]), log[:, 2], log[:, 1]
