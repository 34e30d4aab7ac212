"""Jobs whose sensors write separate files, and whose models have blocks and rotations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import probe_estimation as pe
from probe_estimation.jobs import load_job

CODE = """import numpy as np
import probe_estimation as pe
cart = pe.Model(lambda x, u, dt: x + u * dt, lambda x: [x[0], 2 * x[0]], lambda dt: 0.5 * dt, 1.0,
                states=["level"], outputs=["near", "far"], inputs=["rate"])
body = pe.Model(
    lambda x, u, w, dt: {"attitude": x.attitude * pe.Rotation.from_rotvec(dt * (u - x.bias + w))},
    lambda x: {"seen": x.attitude},
    0.01**2,
    0.02**2,
    states={"attitude": "rotation", "bias": 3},
    outputs={"seen": "rotation"},
    inputs=["gyro_x", "gyro_y", "gyro_z"],
)
class SelfStarting:
    def model(self):
        return cart
    def prior(self, measurements, inputs, times):
        return pe.Gaussian(np.nanmax(measurements), 0)
    def report(self, result):
        return result.assign(double=2 * result.estimate[:, 0].drop_vars("state"))
"""
CART = """model = "mine.py:cart"
engine = "numpy"
prior = { mean = 0, std = 1 }
[[log]]
time = "t"
inputs = { rate = "r" }
[[log]]
time = "t"
measurements = { near = "a" }
[[log]]
time = "ms"
time_unit = "ms"
measurements = { far = "b" }
scale = { b = 0.1 }
"""
FILES = {"rate.csv": "t,r\n0,9\n1,1\n2,2\n3,3\n", "near.csv": "t;a\n0,5;1\n2;\n3;6\n", "far.csv": "ms,b\n3000,110\n"}
# The same, merged by hand: a step takes the first rate at or after its end.
TIMES, RATES = [0, 0.5, 1, 2, 3], [9, 1, 1, 2, 3]
READINGS = [[nan, nan], [1, nan], [nan, nan], [nan, nan], [6, 11]]


@pytest.fixture
def run(command):
    def run(job=CART, files=FILES):
        for name, text in {"mine.py": CODE, "job.toml": job, **files}.items():
            Path(name).write_text(text)
        summary = command("job.toml", *files, "--out", "out.nc")
        return xr.load_dataset("out.nc").assign_attrs(summary=" ".join(summary.split()))

    return run


def by_hand(**options):
    job = load_job("job.toml")
    return job.pipeline.run(job.model, READINGS, job.prior, inputs=RATES, times=TIMES, engine="numpy", **options)


def test_three_files_give_what_their_merged_rows_give(run):
    result = run()
    assert_allclose(result.estimate, by_hand().estimate)
    assert result.line_2.values.tolist() == [0, 0, 2, 0, 3, 4]
    assert "Missing 1 (20.0%), first in row 4 of rate.csv and row 3 of near.csv Partly missing 0" in result.summary


def test_stamps_of_several_files_share_one_clock(run):
    files = {
        "rate.csv": "t,r\n" + "".join(f"2024-03-14T10:00:0{k}Z,{r}\n" for k, r in enumerate([9, 1, 2, 3])),
        "near.csv": "t,a\n2024-03-14T11:00:00.5+01:00,1\n2024-03-14T11:00:03+01:00,6\n",
        "far.csv": "ms,b\n2024-03-14T10:00:03Z,110\n",
    }
    result = run(files=files)
    assert_allclose(result.estimate, by_hand().estimate)
    assert result.time_origin == "2024-03-14T10:00:00Z"


def test_an_input_beside_readings_drives_the_rows_of_other_files(run):
    job = CART.replace('[[log]]\ntime = "t"\nmeasurements', "measurements")
    result = run(job, {"both.csv": "t,r,a\n0,9,\n1,1,\n3,3,\n", "far.csv": "ms,b\n2000,\n"})
    assert_allclose(result.estimate[1:, 0], [0, 1, 4, 7], atol=1e-12)


def test_each_readings_own_noise(run):
    job = CART.replace('"a" }', '"a" }\nstd = { near = "s" }').replace("scale", 'std = { far = "s" }\nscale')
    result = run(job, FILES | {"near.csv": "t,a,s\n0.5,1,0.1\n3,6,3\n", "far.csv": "ms,b,s\n3000,110,0.5\n"})
    noise = [[1, 1], [0.01, 1], [1, 1], [1, 1], [9, 0.25]]
    assert_allclose(result.estimate, by_hand(noise=noise).estimate)


def test_a_system_may_find_its_prior_and_add_to_the_result(run):
    result = run(CART.replace(":cart", ":SelfStarting").replace("prior = { mean = 0, std = 1 }", ""))
    assert (result.estimate[0, 0], result.double[0]) == (11, 22)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('time = "ms"\n', "", r"\[\[log\]\] 3: each of several logs needs its time"),
        ('far = "b"', 'near = "b"', "measurements lacks the output 'far'"),
        ('far = "b"', 'fer = "b"', r"\[\[log\]\] 3: .*Did you mean 'far'"),
        ('"a" }', '"a" }\nstd = { near = "a" }', "std lacks the output 'far'"),
        ("scale = { b = 0.1 }", '[[log]]\ntime = "t"\nmeasurements = { far = "b" }', r"describes 4 log\(s\), and 3"),
        ("prior = { mean = 0, std = 1 }", "", "'prior' is missing"),
    ],
)
def test_mistakes_are_named(run, old, new, complaint):
    with pytest.raises(ValueError, match=complaint):
        run(CART.replace(old, new))


def test_a_warning_names_its_file(run):
    with pytest.warns(pe.EstimationWarning) as caught:
        run(CART.replace('time_unit = "ms"\n', ""))
    assert str(caught[0].message).startswith("far.csv: Column 'ms'")


BODY = """model = "mine.py:body"
[prior]
mean = { bias = 0, attitude = { euler = "ZYX", degrees = [90, 0, 10] } }
std = { attitude = [0.1, 0.1, 0.3], bias = 0.01 }
[[log]]
time = "t"
inputs = { gyro = ["x", "y", "z"] }
[[log]]
time = "t"
measurements = { seen = ["x", "y", "z", "w"] }
"""


def test_a_turning_body_is_followed_through_quaternions_of_either_sign(run):
    start, rate, times = Rotation.from_euler("ZYX", [90, 0, 10], degrees=True), [0.3, -0.2, 1.0], np.arange(41) / 10
    truth = lambda t: start * Rotation.from_rotvec(np.outer(t, rate))
    gyro = pd.DataFrame(np.tile(rate, (41, 1)), columns=list("xyz")).assign(t=times)
    seen = pd.DataFrame(truth([0.55, 1.55, 2.55]).as_quat() * [[1], [-1], [nan]], columns=list("xyzw"))
    result = run(BODY, {"gyro.csv": gyro.to_csv(), "seen.csv": seen.assign(t=[0.55, 1.55, 2.55]).to_csv()})
    errors = truth(result.time[1:]).inv() * Rotation.from_rotvec(result.estimate.values[1:, :3])
    assert errors.magnitude().max() < 1e-3
    assert result.covariance[-1, 2, 2] < 0.05**2
    assert "Rows 44 over 4 s Missing 1" in result.summary


def test_a_quaternion_with_its_scalar_first_is_warned_of(run):
    with pytest.warns(pe.EstimationWarning, match="List w last"):
        run(BODY.replace('"x", "y", "z", "w"', '"w", "x", "y", "z"'), dict.fromkeys("ab", "t,x,y,z,w\n0,0,0,0,1\n"))


def test_a_quaternion_of_the_wrong_length_is_refused_with_its_row(run):
    with pytest.raises(ValueError, match=r"seen\.csv: row 3, column 'x'.*length"):
        run(BODY, {"gyro.csv": "t,x,y,z\n0,0,0,0\n", "seen.csv": "t,x,y,z,w\n0,0,0,0,1\n1,0,0,0,2\n"})


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("bias = 0,", "", "mean has nothing for 'bias'"),
        ("bias = 0,", "bias = [0, 0],", "block 'bias'"),
        ('{ euler = "ZYX", degrees = [90, 0, 10] }', "[0, 0, 0, 2]", "block 'attitude'"),
        ("[0.1, 0.1, 0.3]", "[0, 0, 0, 1]", r"std\.attitude"),
        ('"y", "z", "w"]', '"y"]', r"measurements\.seen names 2 column"),
    ],
)
def test_mistakes_in_blocks_are_named(run, old, new, complaint):
    with pytest.raises(ValueError, match=complaint):
        run(BODY.replace(old, new), {"a.csv": "", "b.csv": ""})
