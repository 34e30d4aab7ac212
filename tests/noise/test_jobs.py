import numpy as np
import pytest
from typer.testing import CliRunner

import probe_estimation as pe
from probe_estimation.cli import app

MODEL = (
    'import probe_estimation as pe\nmodel = pe.Model(lambda x: x, lambda x: [x[0], x[0]], 0.1, 1.0, outputs=["a", "b"])'
)
JOB = """model = "model.py:model"
[parameters.measurement_noise]
a = { distribution = "student_t", scale = 0.5, degrees = 4 }
b = 0.04
[prior]
mean = [0.0]
std = [1.0]
[pipeline]
gate = 0.999
gating = "output"
[log]
measurements = ["a", "b"]
"""


@pytest.fixture
def filtered(tmp_path, monkeypatch):
    def run(job):
        for name, text in {"model.py": MODEL, "job.toml": job, "log.csv": "a,b\n2,0.1\n0.3,50\n"}.items():
            (tmp_path / name).write_text(text)
        return CliRunner().invoke(app, ["filter", "job.toml", "log.csv", "--out", "out.nc"], catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    return run


def test_a_job_states_a_distribution_and_gates_by_output(filtered):
    assert "Rejected        b: 1 (50.0%)" in filtered(JOB).stdout
    model = pe.Model(lambda x: x, lambda x: [x[0], x[0]], 0.1, [pe.noise.StudentT(0.5, 4), 0.04])
    expected = pe.Pipeline().run(model, [[2, 0.1], [0.3, np.nan]], pe.Gaussian(0.0, 1.0))
    np.testing.assert_allclose(pe.load("out.nc").estimate, expected.estimate)


@pytest.mark.parametrize(("old", "new"), [("student_t", "studnet_t"), ("degrees", "degree"), ("0.5", "-0.5")])
def test_a_mistake_in_a_distribution_is_named(filtered, old, new):
    with pytest.raises(ValueError, match=f"measurement_noise.*{new}"):
        filtered(JOB.replace(old, new))
